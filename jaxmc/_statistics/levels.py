"""What `multilevel` saw at each level, and the bias that it infers from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._base.autodiff import safe_divide
from jaxmc._base.module import Module, PyTree, is_array
from jaxmc._statistics import thresholds
from jaxmc._statistics.display import Tabular, entries, with_error
from jaxmc._statistics.status import Status, flag_if
from jaxmc._statistics.student import half_width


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
        if not all(is_array(a) and not isinstance(a, jax.core.Tracer) for a in leaves):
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


def remaining_bias(means: Array, errors: Array) -> Array:
    """The size of the sum of all further levels' means, from those (levels, columns) so far.

    A geometric decay is fitted to the last few (Giles, Acta Numerica 24, 2015). Where they are
    lost in their noise it is taken as a halving, which is that of Euler's scheme.
    """
    means, errors = (a[1:][-thresholds.FITTED_LEVELS :] for a in (means, errors))
    unit = jnp.maximum(jnp.abs(means), errors).max(0)
    means, errors = safe_divide(means, unit[None]), safe_divide(errors, unit[None])
    doubts = errors**2 + (thresholds.DECAY_MISFIT * means) ** 2
    weights = 1 / jnp.maximum(doubts, float(jnp.finfo(means.dtype).eps) ** 2)[None]
    orders = np.linspace(*thresholds.DECAY_ORDERS, 40).astype(means.dtype)
    shapes = np.exp2(np.outer(orders, np.arange(len(means))[::-1])).astype(means.dtype)[..., None]
    last = (weights * shapes * means[None]).sum(1) / (weights * shapes**2).sum(1)
    misfit = (weights * (means[None] - last[:, None] * shapes) ** 2).sum(1)
    best = jnp.argmin(misfit + ((orders[:, None] - 1) / thresholds.DECAY_PRIOR) ** 2, 0)
    fitted = jnp.abs(jnp.take_along_axis(last, best[None], 0)[0])
    # Means that change sign fit no decay, but the last of them is still there.
    size = jnp.maximum(fitted, jnp.abs(means[-1]) - thresholds.SURE_ERRORS * errors[-1])
    return unit * size / (jnp.exp2(jnp.asarray(orders)[best]) - 1)


def bias_flag(bias: Array, stderr: Array, dof: Array) -> Array:
    """`NOT_CONVERGED` where `bias` exceeds the half-width of the error bar."""
    return flag_if(bias > half_width(stderr, dof, thresholds.TOLERANCE_LEVEL), Status.NOT_CONVERGED)
