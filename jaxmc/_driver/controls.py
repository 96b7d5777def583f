"""Control variates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.columns import to_columns
from jaxmc._core.module import Module, PyTree, is_array
from jaxmc._engine.kernel import Term
from jaxmc._statistics.error_bar import (
    CONSTANT_ROUNDINGS,
    REFUTING_CONFIDENCE,
    REFUTING_ROUNDINGS,
    UNSEEN_SAMPLES,
    Caveats,
    Summary,
    half_width,
    summarize,
)
from jaxmc._statistics.moments import Mean, Moments
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.held import user_function
from jaxmc._trace.program import trace

MAX_CONTROLS = 256
# A control whose variance fewer pilot samples carry would get a meaningless coefficient.
_CONTROL_ESS = 3


def _as_arrays(tree: PyTree) -> PyTree:
    """`tree`, with each list of numbers as one array."""

    def numbers(node: Any) -> bool:
        return isinstance(node, list) and all(numbers(item) or np.isscalar(item) for item in node)

    return jax.tree.map(
        lambda a: a if is_array(a) or np.isscalar(a) else np.asarray(a), tree, is_leaf=numbers
    )


class Controls(Module):
    """Functions with known integrals, whose errors are subtracted from the estimate's.

    These are control variates (Lavenberg and Welch, Manage. Sci. 27, 1981).

    The estimate is that of `f − c·(g − means)`. By default c = Cov(g)⁻¹ Cov(g, f), fitted on a
    pilot of a tenth of `n` under the same method, so the result stays unbiased. Collinear and
    constant controls are ignored. If the samples contradict `means`, the estimate is `INVALID`.
    The value's gradient is that of `f` alone.

    Args:
        g: `g(x, *args)` gives one real number, or an array or pytree of at most 256.
        means: Their integrals against the measure, in the same order.
        coefficients: Fixed c, in place of a pilot: one per control, or shaped like the output
            with one more axis, last, for the controls.

    Example:
        >>> line = mc.Controls(lambda x: x, 0.5)
        >>> unit = mc.Box(0.0, 1.0)
        >>> est = mc.integrate(key, jnp.exp, unit, 10**6, method=mc.Plain(), controls=line)
        >>> print(f"{est.diagnostics.coefficients[0]:.2f}")
        1.69
    """

    def __init__(
        self, g: Callable[..., PyTree], means: PyTree, *, coefficients: PyTree = None
    ) -> None:
        self.g: Any = user_function("Controls' g", g)
        self.means, self.coefficients = _as_arrays(means), _as_arrays(coefficients)

    def _values(self, x: PyTree, dtype: Any) -> Array:
        values, known = to_columns(self.g(x), dtype), to_columns(self.means, dtype)
        if values.shape != known.shape or not 0 < values.size <= MAX_CONTROLS:
            raise ValueError(
                f"Controls needs one mean for each value of g, and 1 to {MAX_CONTROLS} of them; g "
                f"gives {values.size} and means has {known.size}."
            )
        return values

    def _given(self, like: PyTree, count: int, dtype: Any) -> Array:
        """The user's coefficients for outputs shaped as `like`, as (columns, count)."""
        structure: Any = jax.tree.structure(like)
        given, own = jax.tree.flatten(self.coefficients)
        given = given if own == structure else [self.coefficients] * structure.num_leaves
        rows = []
        for leaf, c in zip(jax.tree.leaves(like), map(jnp.asarray, given), strict=True):
            c = c[..., None] if count == 1 and c.shape == leaf.shape else c
            if c.shape not in ((), (count,), (*leaf.shape, count)):
                raise ValueError(
                    f"coefficients need shape {(count,)} or {(*leaf.shape, count)}; got {c.shape}."
                )
            rows.append(jnp.broadcast_to(c, (*leaf.shape, count)).astype(leaf.dtype))
        return to_columns(rows, dtype).reshape(-1, count)


def read_controls(controls: Any, like: PyTree, args: Any) -> Controls | None:
    """A user's `controls`, if any, with `g` traced on samples shaped as `like`."""
    if controls is None:
        return None
    if not isinstance(controls, Controls):
        raise TypeError(f"controls must be Controls(g, means); got {type(controls).__name__}.")
    return controls._replace(g=trace("Controls' g", controls.g, like, args=args, then=lambda g: g))


def corrected(term: Term, known: Any, coefficients: Any, dtype: Any) -> Term:
    """`term`, less the errors of any controls, whose means are `known`."""
    if term.controls is None:
        return term
    correction = (coefficients * (term.controls - known)[None]).sum(1)
    return term._replace(value=to_columns(term.value, dtype) - correction, raw=term.value)


def regress(moments: Moments, accumulator: Mean) -> Array:
    """The least-squares coefficients (outputs, controls); the controls are the partner columns."""
    outputs = accumulator.columns - accumulator.partners
    eps = float(jnp.finfo(accumulator.dtype).eps)
    variance, cross = accumulator.covariance(moments)
    summary = summarize(moments, accumulator, eps, Caveats()).part(outputs)
    # A control that varies by no more than its rounding would get a huge, meaningless coefficient.
    useful = (summary.sampling > summary.rounding) & (summary.effective_count >= _CONTROL_ESS)
    inverse = jnp.where(useful, lax.rsqrt(variance[outputs:]), 0)
    correlation = jnp.nan_to_num(cross[outputs:] * inverse[:, None] * inverse[None])
    with jax.default_matmul_precision("highest"):
        precision = jnp.linalg.pinv(correlation, eps**0.7, hermitian=True)
        scaled = (cross[:outputs] * inverse[None]) @ precision
    units = moments.scale[:outputs, None] / moments.scale[None, outputs:]
    coefficients = scaled * inverse[None] * units
    return jnp.where(jnp.isfinite(coefficients), coefficients, 0)


def judge_controls(
    summary: Summary,
    raw: Summary,
    controls: Summary,
    known: Array,
    coefficients: Array,
    samples: Array,
) -> tuple[Summary, Array]:
    """The `summary` of corrected values with what the correction hides, and any flags for `known`.

    A short run may contradict a true mean by chance. The error bar then covers the gap instead.
    """
    half = half_width(controls.stderr, controls.dof, REFUTING_CONFIDENCE)
    allowed = half + REFUTING_ROUNDINGS * controls.rounding
    gap = jnp.abs(controls.value - known)
    gap = jnp.where((controls.flags == 0) & (gap > allowed), gap, 0)
    varies = controls.deviation > CONSTANT_ROUNDINGS * controls.rounding
    reach = jnp.where(varies, 2 * controls.deviation, jnp.abs(controls.value) + jnp.abs(known))
    refuted = gap > allowed + UNSEEN_SAMPLES / samples * reach
    harmful = (refuted[None] & (coefficients != 0)).any(1)
    signal = np.int32(Status.NO_SIGNAL)
    flags = summary.flags & ~signal | raw.flags & signal
    cancelled = raw.rounding + (jnp.abs(coefficients) * controls.rounding[None]).sum(1)
    summary = summary.floored(cancelled).raised((jnp.abs(coefficients) * gap[None]).sum(1))
    return summary._replace(flags=flags, hits=raw.hits), flag_if(harmful, Status.INVALID)
