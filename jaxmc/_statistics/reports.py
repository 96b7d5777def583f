"""The diagnostics that print as tables: what `Auto` chose, and what `multilevel` saw."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._core.module import Module, PyTree, is_array
from jaxmc._core.tracing import is_traced
from jaxmc._statistics.display import Tabular, entries, with_error


class Choice(Tabular, Module):
    """The candidates that a pilot weighed, and the one that it took. It prints as a table.

    Attributes:
        ways: Their names. The first is that of `method=None`.
        index: The number of the one that was taken.
        forecasts: The standard error that the pilot expected of each, over the integral of |f|;
            infinite for one that it ruled out. They are rough, and only rank them.
        reason: Why there was no pilot, if there was none.
    """

    _static = ("ways", "reason")
    _order = ("forecasts", "index")

    def __init__(
        self, ways: tuple[str, ...], index: Array, forecasts: Array, reason: str = ""
    ) -> None:
        self.ways, self.index, self.forecasts, self.reason = ways, index, forecasts, reason

    @property
    def name(self) -> str:
        """The candidate that was taken; for a batch of estimates, the one that was taken most."""
        return self._taken()[0][0]

    def _taken(self) -> list[tuple[str, int]]:
        return Counter(self.ways[i] for i in np.ravel(self.index)).most_common()

    def _typical(self) -> np.ndarray:
        """The median forecasts of the runs that took the commonest."""
        usual = np.ravel(self.index) == self.ways.index(self.name)
        return np.median(np.reshape(self.forecasts, (-1, len(self.ways)))[usual], 0)

    def summary(self) -> str:
        """One sentence."""
        if self.reason:
            return f"Auto took {self.name}, since {self.reason}."
        if len(taken := self._taken()) > 1:
            ways = "; ".join(f"{name} in {count}" for name, count in taken)
            return f"Of {np.size(self.index)} runs, Auto chose {ways}."
        usual, own = map(float, self._typical()[[0, self.ways.index(self.name)]])
        if self.name == self.ways[0]:
            return f"Auto chose {self.name}: its pilot found nothing clearly better."
        gain = f"{usual / own:.1e}" if usual > 1e4 * own else f"{float(f'{usual / own:.2g}'):g}"
        return (
            f"Auto chose {self.name}: its pilot expected {gain} times less error than from "
            f"{self.ways[0]}."
        )

    def _table(self) -> tuple[list[list[str]], list[str]]:
        leaves = self.index, self.forecasts
        if not all(is_array(a) and not is_traced(a) for a in leaves):
            return [[f"Choice(index={self.index})"]], []
        if self.reason:
            return [[self.summary()]], []
        errors = (f"{error:.0e}" if error < np.inf else "ruled out" for error in self._typical())
        rows = [list(row) for row in zip(self.ways, errors, strict=True)]
        return [["candidate", "forecast of the relative error"], *rows], [self.summary()]


class Levels(Tabular, Module):
    """The term of each level: `f` at level 0, and then its differences. It prints as a table.

    Each member has one more axis, last, for the level. The first three are shaped like the value.

    Attributes:
        mean, stderr: The estimate of the term's mean, and its standard error.
        variance: That of one sample of it.
        samples: How many were drawn, less the pilot's.
        cost: That of one, in evaluations at level 0.
    """

    _order = ("cost", "mean", "samples", "stderr", "variance")

    def __init__(
        self, mean: PyTree, stderr: PyTree, variance: PyTree, samples: Array, cost: Array
    ) -> None:
        self.mean, self.stderr, self.variance = mean, stderr, variance
        self.samples, self.cost = samples, cost

    def of(self, pick: Callable[[PyTree], PyTree]) -> Levels:
        """The levels of some of the outputs."""
        mean, stderr, variance = map(pick, (self.mean, self.stderr, self.variance))
        return Levels(mean, stderr, variance, self.samples, self.cost)

    def _table(self) -> tuple[list[list[str]], list[str]]:
        leaves = jax.tree.leaves(self)
        if not all(is_array(a) and not is_traced(a) for a in leaves):
            return [[f"Levels(mean={self.mean})"]], []
        count = self.cost.shape[-1]
        spent: Any = (np.ravel(a)[:count] for a in (self.samples, self.cost))
        seen = zip(entries(self.mean, self.stderr, self.variance), *spent, strict=False)
        rows = [
            [str(level), with_error(mean, stderr), f"{variance:.2g}", f"{cost:g}", f"{n:,.0f}"]
            for level, ((_, mean, stderr, variance), n, cost) in enumerate(seen)
        ]
        several = sum(leaf.size for leaf in jax.tree.leaves(self.mean)) > count
        notes = ["These are the first number's. Index the estimate for another."] * several
        return [["level", "mean", "variance", "cost", "samples"], *rows], notes
