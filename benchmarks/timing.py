"""Clocks and tables."""

import time

import jax
import numpy as np


def clock(call):
    """The result of `call()`, and the seconds it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def race(calls, rounds=5):
    """The median warm times and the first calls', by name. Rounds interleave to share noise."""
    first = {name: clock(call)[1] for name, call in calls.items()}
    times = np.median([[clock(call)[1] for call in calls.values()] for _ in range(rounds)], 0)
    return dict(zip(calls, times, strict=True)), first


def table(title, header, rows):
    """Print a Markdown table, a row at a time."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
