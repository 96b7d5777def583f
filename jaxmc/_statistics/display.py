"""Numbers with error bars, and tables of them, as text and as HTML."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmc._core.module import PyTree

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
