"""Choose the tests that CI has time for, and list the others in `tests/exhaustive.txt`.

    make test-sample

As a pytest plugin, this records each test's processor time and the branches of jaxmc that it takes.
As a program, it reads that record. It keeps the tests that add the most new branches in a second,
until every branch is taken; then the cheapest case of each other test function, as time allows.
A test that is in no record, such as a new one, stays in CI.
"""

import heapq
import json
import os
import re
import sys
from pathlib import Path

import coverage
import pytest

ROOT = Path(__file__).parents[1]
RECORD, LIST = ROOT / ".pytest_cache" / "branches.jsonl", ROOT / "tests" / "exhaustive.txt"
SECONDS = 1950  # Of one core, for all the tests in CI, with those that run twice counted so.
CHEAP = 1.5  # A test that takes fewer seconds is always kept.
KEPT = re.compile("test_stored|test_structure|test_the_(readme|reference|tour)")  # So are these.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    measured = coverage.Coverage(None, branch=True, include=f"{ROOT}/jaxmc/*", config_file=False)
    measured.set_option("run:disable_warnings", ["no-data-collected"])
    start = sum(os.times()[:4])
    with measured.collect():
        result = yield
    seconds, data = sum(os.times()[:4]) - start, measured.get_data()
    arcs = {
        os.path.relpath(name, ROOT / "jaxmc"): data.arcs(name) for name in data.measured_files()
    }
    marks = [mark.name for mark in item.iter_markers()]
    line = json.dumps({"id": item.nodeid, "cpu": seconds, "marks": marks, "arcs": arcs}) + "\n"
    with RECORD.open("ab", buffering=0) as record:  # One write, since workers share the file.
        record.write(line.encode())
    return result


def read(path):
    """Each test's cost and branches."""
    costs, branches, numbers = {}, {}, {}
    for row in map(json.loads, path.read_text().splitlines()):
        costs[row["id"]] = max(row["cpu"], 0.01) * (1 + ("fast" in row["marks"]))
        arcs = ((name, *arc) for name, own in row["arcs"].items() for arc in own)
        branches[row["id"]] = {numbers.setdefault(arc, len(numbers)) for arc in arcs}
    return costs, branches


def choose(costs, branches):
    """The greedy rule for a weighted set cover (Chvátal, 1979), and then the cheapest cases."""
    kept = {test for test, cost in costs.items() if cost < CHEAP or KEPT.search(test)}
    taken, spent = set().union(*map(branches.get, kept)), sum(map(costs.get, kept))
    queue = sorted((-len(branches[test]) / costs[test], test) for test in costs.keys() - kept)
    while queue:
        _, test = heapq.heappop(queue)
        gain = len(branches[test] - taken) / costs[test]
        if queue and gain < -queue[0][0]:
            heapq.heappush(queue, (-gain, test))
        elif gain and spent + costs[test] <= SECONDS:
            kept, taken, spent = kept | {test}, taken | branches[test], spent + costs[test]
    functions = {test.partition("[")[0] for test in kept}
    for test in sorted(costs, key=costs.get):
        if (own := test.partition("[")[0]) not in functions and spent + costs[test] <= SECONDS:
            kept, functions, spent = kept | {test}, functions | {own}, spent + costs[test]
    return kept, taken


if __name__ == "__main__":
    costs, branches = read(Path(sys.argv[1]) if sys.argv[1:] else RECORD)
    kept, taken = choose(costs, branches)
    LIST.write_text("".join(f"{test}\n" for test in sorted(costs.keys() - kept)), encoding="utf-8")
    print(
        f"Kept {len(kept):,} of {len(costs):,} tests, {sum(map(costs.get, kept)):,.0f} of "
        f"{sum(costs.values()):,.0f} s, and {len(taken):,} of "
        f"{len(set().union(*branches.values())):,} branches."
    )
