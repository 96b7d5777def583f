"""Numbers with error bars as text and HTML, and the diagnostics that print as tables."""

from __future__ import annotations

import html
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._core.module import Module, PyTree, is_array, size_of
from jaxmc._core.tracing import is_traced

MAX_ROWS = 12


def with_error(value: complex, stderr: float) -> str:
    """`value ± stderr`, with the error to two figures and the value to the same place."""
    if not (np.isfinite(value) and np.isfinite(stderr) and stderr > 0):
        return f"{value:.6g} ± {stderr:.2g}"
    place = math.floor(math.log10(float(f"{stderr:.1e}"))) - 1
    exponent = math.floor(math.log10(max(abs(value), stderr)))
    exponent = 0 if -5 < exponent < 7 and place <= 0 else exponent
    digits, unit = max(exponent - place, 0), 10.0**exponent
    text = f"{value / unit:.{digits}f}"
    text = f"({text})" if isinstance(value, complex) else text
    text = f"{text} ± {stderr / unit:.{digits}f}"
    return f"({text})e{exponent:+03d}" if exponent else text


def entries(tree: PyTree, *others: PyTree) -> Iterator[tuple[Any, ...]]:
    """A label such as `['a'][0, 1]` for each number in `tree`, it, and its peers in `others`."""
    leaves = zip(jax.tree.leaves_with_path(tree), *map(jax.tree.leaves, others), strict=True)
    for (path, leaf), *peers in leaves:
        arrays = [np.asarray(array) for array in (leaf, *peers)]
        for index in np.ndindex(arrays[0].shape):
            label = jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            yield label, *(array[index].item() for array in arrays)


def text_table(rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """Rows in aligned columns, then the notes."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *notes])


def html_table(rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """The first row as a header over the others, then the notes. All text is escaped."""

    def line(row: Sequence[str], tag: str) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    table = f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    # These classes keep Jupyter from summary dollar signs in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{paragraphs}</div>'


class Tabular:
    """Something that shows itself as a table with notes, in a terminal and in a notebook."""

    def _table(self) -> tuple[list[list[str]], list[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


class Choice(Tabular, Module):
    """The candidates that a pilot weighed, and the one that it took. It prints as a table.

    Attributes:
        ways: Their names. The first is that of `method=None`.
        index: The number of the one that was taken.
        forecasts: The standard error that the pilot expected of each, over the integral of |f|;
            infinite for one that it ruled out. They are rough, and only rank them.
            Preintegration, which comes last, has none.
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
        return np.median(np.reshape(self.forecasts, (len(usual), -1))[usual], 0)

    def summary(self) -> str:
        """One sentence."""
        if self.reason:
            return f"Auto took {self.name}, since {self.reason}."
        if len(taken := self._taken()) > 1:
            ways = "; ".join(f"{name} in {count}" for name, count in taken)
            return f"Of {np.size(self.index)} runs, Auto chose {ways}."
        if (place := self.ways.index(self.name)) >= len(forecasts := self._typical()):
            return f"Auto chose {self.name}: its pilot expected less error than from any other."
        usual, own = map(float, forecasts[[0, place]])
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
        rows = [list(row) for row in zip_longest(self.ways, errors, fillvalue="")]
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
        several = size_of(self.mean) > count
        notes = ["These are the first number's. Index the estimate for another."] * several
        return [["level", "mean", "variance", "cost", "samples"], *rows], notes
