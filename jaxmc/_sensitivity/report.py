"""The table that compares gradient estimators, with its advice."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc._statistics.display import MAX_ROWS, Tabular, entries, with_error
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import FAULTS, Status

ORDER = ("pathwise", "independent", "common", "score", "boundary", "conditioned")


_CAUSES = {
    "pathwise": "it misses a jump in the integrand, or a random choice that the parameters steer",
    "independent": "its step is too large, or its error bar too small",
    "common": "its step is too large",
    "score": "the parameters move a jump inside the integrand itself",
    "boundary": "it cannot follow some switch, or the code has no derivative",
    "conditioned": "it is not the same integral, or it still jumps",
}


_UNSAFE = FAULTS | np.int32(Status.HEAVY_TAIL | Status.LOW_ESS)


def _cost(estimate: Estimate) -> float:
    """The variance of all entries together, times the evaluations spent."""
    errors = jax.tree.leaves(estimate.stderr)
    return sum(np.sum(np.square(error, dtype=float)) for error in errors) * estimate.n


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SensitivityReport(Tabular):
    """What `compare_sensitivities` returns; it shows itself as a table.

    Attributes:
        estimates: An `Estimate` for each estimator's name.
        disagrees: For each name, whether it disagrees with those that stay valid at a jump.
    """

    estimates: dict[str, Estimate]
    disagrees: dict[str, Any]

    def _rows(self, name: str) -> Iterator[list[str]]:
        estimate, marks = self.estimates[name], ["DISAGREES"] * bool(self.disagrees[name])
        listed = entries(estimate.value, estimate.stderr, estimate.diagnostics.flags)
        for label, value, stderr, flags in itertools.islice(listed, MAX_ROWS):
            remarks = ", ".join(marks + [str(flag.name) for flag in Status(flags)])
            cost = f"{estimate.n:,}", f"{stderr**2 * estimate.n:.3g}"
            yield [name, label, with_error(value, stderr), *cost, remarks]

    def _advice(self, names: list[str]) -> Iterator[str]:
        if sum(leaf.size for leaf in jax.tree.leaves(self.estimates["common"].value)) > MAX_ROWS:
            yield f"Only the first {MAX_ROWS} entries of each are shown."
        yield from (f"{name} disagrees: {_CAUSES[name]}." for name in names if self.disagrees[name])
        costs = {name: _cost(self.estimates[name]) for name in names if not self.disagrees[name]}
        sound = [
            name for name in costs if costs[name] and not self.estimates[name].status & _UNSAFE
        ]
        if sound:
            yield f"Use {min(sound, key=costs.__getitem__)}: it agrees, with the least variance."
        if not self.disagrees["pathwise"]:
            yield (
                "A jump that no sample crosses within one step goes unseen. "
                "If one may be there, raise step or n."
            )
        elif self.disagrees["boundary"] and "conditioned" not in names:
            yield "For less variance and no bias, integrate the jump out with rao_blackwellize."

    def _table(self) -> tuple[list[list[str]], list[str]]:
        names = [name for name in ORDER if name in self.estimates]
        if not all(e._is_concrete() and np.ndim(e.status) == 0 for e in self.estimates.values()):
            return [["estimator"], *([name] for name in names)], ["Traced or batched."]
        rows = [["estimator", "entry", "estimate", "evaluations", "variance × evaluations", ""]]
        rows += [row for name in names for row in self._rows(name)]
        if not any(row[1] for row in rows[1:]):
            rows = [row[:1] + row[2:] for row in rows]
        return rows, list(self._advice(names))
