"""Distributions given by a user's own sampling function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.module import PyTree
from jaxmc._distributions.base import Distribution, Draw, is_continuous
from jaxmc._distributions.parameters import default_float, float_type
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.design import Space
from jaxmc._engine.random import key_like
from jaxmc._trace.held import user_function
from jaxmc._trace.program import Program, trace


def _one_number(x: Any) -> Array:
    x = jnp.asarray(x)
    if x.shape != ():
        raise ValueError(
            f"icdf must map one uniform to one number; got shape {x.shape}. "
            "For several components use Joint."
        )
    return x


class InverseCDF(Univariate):
    """The distribution of `icdf(U)`, for one uniform U.

    This is inversion: P(F⁻¹(U) ≤ x) = F(x) (Devroye, *Non-uniform random variate generation*, 1986,
    section 2.2).

    Args:
        icdf: The quantile function, from a scalar in (0, 1) to a scalar. For several independent
            components, use `Joint`.
        log_prob: The log density, −inf outside the support. Needed only to serve as a proposal,
            with one, or with `Score`.

    Example:
        >>> rayleigh = mc.InverseCDF(lambda u: jnp.sqrt(-2 * jnp.log1p(-u)))
        >>> print(f"{mc.expect(key, lambda r: r**2, rayleigh, 2**14).value:.1f}")
        2.0
    """

    _static = ("_dtype",)

    def __init__(
        self, icdf: Callable[[Array], Any], log_prob: Callable[[Array], Any] | None = None
    ) -> None:
        self.icdf: Any = user_function("icdf", icdf)
        self._log_prob: Any = None if log_prob is None else user_function("log_prob", log_prob)
        self._dtype = default_float()

    @property
    def _template(self) -> Array:
        return np.zeros((), self._dtype)  # type: ignore[return-value]

    def _traced_icdf(self) -> Program:
        return trace("icdf", self.icdf, self._template, then=_one_number)

    def _read(self) -> Self:
        icdf = self._traced_icdf()
        log_prob = self._log_prob and trace("log_prob", self._log_prob, icdf.like)
        return self._replace(icdf=icdf, _log_prob=log_prob)

    @property
    def _space(self) -> Space:
        return super()._space._replace(like=self._traced_icdf().like)

    def _quantile(self, u: Array) -> Array:
        return self.icdf(u)

    def _log_pdf(self, x: Array) -> Array:
        if self._log_prob is None:
            raise TypeError("A density is needed here. Pass one: InverseCDF(icdf, log_prob=...).")
        return self._log_prob(x).astype(self._dtype)

    def _support(self) -> tuple[Any, Any] | None:
        if not is_continuous(self):
            return None
        ends = [jnp.full((), end, self._dtype) for end in (0, 1)]
        finite = [jnp.isfinite(self._quantile(end)) for end in ends]
        # An infinite end is asked for again at the median, so that its derivative is no NaN.
        lower, upper = (
            self._quantile(jnp.where(f, e, 0.5)) for f, e in zip(finite, ends, strict=True)
        )
        return jnp.where(finite[0], lower, -np.inf), jnp.where(finite[1], upper, np.inf)


class Simulator(Distribution):
    """Whatever `sample(key)` returns. It has no density, and works with `Plain` alone.

    `jax.grad` sees only what JAX can differentiate in `sample`. If a parameter steers a random
    choice there, use `FiniteDifference`.

    Args:
        sample: A function from one JAX key to a pytree of arrays.

    Example:
        >>> walk = mc.Simulator(lambda key: jax.random.normal(key, (9,)).cumsum())
        >>> print(f"{mc.expect(key, lambda path: path[-1] ** 2, walk, 100_000).value:.0f}")
        9
    """

    def __init__(self, sample: Callable[[Array], PyTree]) -> None:
        self.sample: Any = user_function("Simulator's sample", sample)

    def _read(self) -> Self:
        sample = trace("Simulator's sample", self.sample, key_like(), then=lambda x: x)
        return self._replace(sample=sample)

    @property
    def _space(self) -> Space:
        like = self._read().sample.like
        return Space(0, float_type(*jax.tree.leaves(like)), like, keyed=True, bounded=False)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return Draw(self.sample(key))
