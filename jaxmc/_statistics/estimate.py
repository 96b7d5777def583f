"""The result of every estimator."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.module import Module, PyTree, is_array
from jaxmc._statistics.choice import Choice
from jaxmc._statistics.correlation import Correlation, per_column, scaled
from jaxmc._statistics.count import Count
from jaxmc._statistics.display import MAX_ROWS, entries, html_table, text_table, with_error
from jaxmc._statistics.entries import selected
from jaxmc._statistics.levels import Levels
from jaxmc._statistics.status import EstimateError, Status, explain
from jaxmc._statistics.student import half_width


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """What the samples say about an estimate. Members are shaped like its value, except as noted.

    Attributes:
        flags: The `Status` bits of each output apart.
        dof: Degrees of freedom of the t distribution behind `interval`.
        rounding: The part of the error that the precision sets, and no `n` removes.
        tail_index: Pareto shape of the heavier tail of the weighted values. The variance is finite
            below 1/2, the mean below 1. NaN if the values are too few or too alike to tell,
            or 0 in that case under `jax.debug_nans`.
        effective_count: How many samples carry the variance, (Σd²)²/Σd⁴ for deviations d. It is
            accurate when small, and too large when large.
        hits: Number of non-zero values.
        nonfinite: Number of NaN or infinite values.
        variance_reduction: Variance of independent draws (from the same proposal, without
            controls) over the variance achieved, at equal cost. Below 1, the method hurts.
        ess: Scalar. Effective sample size of the importance weights, (Σw)²/Σw².
        coefficients: The coefficients of any controls, with one more axis, last, for the controls.
        log_normalizer: Scalar. From `self_normalized`, the log of the target's integral.
        choice: Under `Auto`, what it chose and why: print it, or read its `name` and `forecasts`.
        correlation: What `Estimate.covariance` is made from, if there is one.
        bias: From `multilevel`, the estimated size of the bias that its finest level leaves.
        levels: From `multilevel`, the mean, variance and cost of each level: print it.
    """

    flags: PyTree
    dof: PyTree
    rounding: PyTree
    tail_index: PyTree
    effective_count: PyTree
    hits: PyTree
    nonfinite: PyTree
    variance_reduction: PyTree
    ess: Array
    coefficients: PyTree = None
    log_normalizer: Array | None = None
    choice: Choice | None = None
    correlation: Correlation | None = None
    bias: PyTree = None
    levels: Levels | None = None


class Estimate(Module):
    """A Monte Carlo estimate with its error bar. An immutable pytree, made by the estimators.

    `est[i]` and `est["name"]` are the estimates of `value[i]` and `value["name"]`, each with its
    own flags. `float(est)` is the value alone, and `f"{est:.3f}"` adds its error and flags.

    Attributes:
        value: The estimate, shaped like the integrand's output. An entry that is `INVALID` is NaN,
            and so are its derivatives.
        stderr: Its standard error: real, and never below the rounding error of `value`.
        status: The bits of `Status` for all outputs together, one integer per estimate.
        diagnostics: A `Diagnostics`.

    Example:
        >>> est = mc.integrate(key, lambda x: x**2, mc.Box(3.0, 7.0), 10_000, method=mc.Plain())
        >>> low, high = est.check().interval(0.999)
        >>> bool(low < 316 / 3 < high), est.n
        (True, 10000)
    """

    # An entry knows its estimate, and a combination of estimates the tags of all their keys. A slot
    # is no part of the pytree: JAX drops it.
    __slots__ = ("_source", "_tags")
    _tags: Any
    _static = ("_logarithmic", "_partial")
    _order = ("_count", "diagnostics", "status", "stderr", "value")
    _partial = False

    def __init__(
        self,
        value: PyTree,
        stderr: PyTree,
        status: Array,
        diagnostics: Diagnostics,
        count: Count,
        logarithmic: bool = False,
    ) -> None:
        self.value = value
        self.stderr = stderr
        self.status = status
        self.diagnostics = diagnostics
        self._count = count
        self._logarithmic = logarithmic

    @property
    def n(self) -> Any:
        """Evaluations spent. Inside `jit` without 64-bit types, it saturates at 2³¹ − 1."""
        return self._count.as_integer()

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0

    @property
    def covariance(self) -> Array | None:
        """That of the errors of the flattened outputs; None unless `covariance=True` was given.

        It follows the leaves in order. A complex one gives its real, then its imaginary parts.
        """
        if (correlation := self.diagnostics.correlation) is None:
            return None
        return scaled(
            correlation.matrix(), per_column(self.stderr, self.value, np.ndim(self.status))
        )

    @property
    def _origin(self) -> tuple[Estimate, Any]:
        """The estimate that this one was cut from, or itself, and its columns' numbers there."""
        return getattr(self, "_source", (self, None))

    def __getitem__(self, index: Any) -> Estimate:
        (part, numbers), (whole, outer) = selected(self, index), self._origin
        if outer is None and numbers is not None:
            whole = self  # A member of a batch is a whole to its own entries.
        part = part._replace(_partial=True)
        part._source = whole, numbers if outer is None or numbers is None else outer[numbers]
        return part

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # Without the slot: a copy of the whole would pass for another estimate.

    def __iter__(self) -> Iterator[Estimate]:
        if not isinstance(self.value, tuple | list) and not np.ndim(self.value):
            raise TypeError(
                "Only an estimate of an array or a sequence has entries to go through. Its number "
                "is .value, and its error .stderr."
            )
        return (self[i] for i in range(len(self.value)))

    def _number(self) -> Any:
        if not is_array(self.value) or self.value.size != 1:
            raise TypeError(
                f"This estimate holds {jax.tree.map(np.shape, self.value)}, and not one number. "
                "Choose one, as est[0] or est['name'] does, or use .value."
            )
        return self.value.reshape(())

    def __float__(self) -> float:
        return float(self._number())

    def __complex__(self) -> complex:
        return complex(self._number())

    def _arithmetic(self, other: Any) -> Any:
        if not isinstance(other, Estimate | Number) and not is_array(other):
            return NotImplemented
        raise TypeError(
            "An Estimate has no arithmetic. Use .value, or keep the error bar with "
            "mc.propagate(lambda a, b: a / b, first, second)."
        )

    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = _arithmetic
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _arithmetic

    def __format__(self, spec: str) -> str:
        if not spec or not self._is_concrete():
            return repr(self)
        rows = self._rows(lambda value, stderr: f"{value:{spec}} ± {stderr:{spec}}")
        status = Status(int(np.bitwise_or.reduce(np.ravel(self.status))))
        return text_table(rows) + (f" ({status.name})" if status else "")

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The confidence interval `(low, high)`; for a complex value, two corners of a square."""

        def end(sign: int) -> PyTree:
            def move(value: Array, stderr: Array, dof: Array) -> Array:
                half = half_width(stderr, dof, level).astype(value.dtype)
                return value + half * (sign * (1 + 1j) if jnp.iscomplexobj(value) else sign)

            return jax.tree.map(move, self.value, self.stderr, self.diagnostics.dof)

        return end(-1), end(1)

    def check(self) -> Estimate:
        """Return the estimate, or raise `EstimateError` with the cause and remedy of each flag."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "check() needs concrete values. Call it outside jit, or use .ok inside."
            )
        if notes := self._notes():
            raise EstimateError("\n".join(notes))
        return self

    def _notes(self) -> list[str]:
        status = np.asarray(self.status)
        notes = explain(int(np.bitwise_or.reduce(status.ravel())))
        if notes and status.size > 1:
            notes.insert(0, f"{np.count_nonzero(status)} of {status.size} estimates are flagged.")
        if self.diagnostics.levels is not None and np.any(status & Status.NOT_CONVERGED):
            largest = max(map(np.max, jax.tree.leaves(self.diagnostics.bias)))
            notes.append(f"The bias left at the finest level is about {largest:.1e}.")
        return notes

    def _is_concrete(self) -> bool:
        leaves = jax.tree.leaves((self.value, self.stderr, self.status))
        concrete = all(is_array(leaf) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return concrete and self.status is not None

    def _rows(self, show: Callable[[Any, Any], str] = with_error) -> list[list[str]]:
        shown = itertools.islice(entries(self.value, self.stderr), MAX_ROWS)
        rows = [[label, show(value, stderr)] for label, value, stderr in shown]
        hidden = sum(leaf.size for leaf in jax.tree.leaves(self.value)) - len(rows)
        rows += [["...", f"and {hidden:,} more"]] if hidden else []
        return rows if any(label for label, _ in rows) else [row[1:] for row in rows]

    def __repr__(self) -> str:
        if not self._is_concrete():
            return f"Estimate(value={self.value}, stderr={self.stderr})"
        return text_table(self._rows(), self._notes())

    def _repr_html_(self) -> str | None:
        if not self._is_concrete() or not (rows := self._rows()):
            return None
        header = ["output", f"estimate from {np.max(self.n):,} evaluations"][-len(rows[0]) :]
        choice = self.diagnostics.choice
        chosen = [choice.summary()] if choice is not None else []
        return html_table([header, *rows], [*self._notes(), *chosen])
