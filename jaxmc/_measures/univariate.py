"""Distributions of independent real components, drawn by inverting their distribution function."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxmc._base.autodiff import log_where
from jaxmc._engine.random import inside
from jaxmc._engine.space import Space
from jaxmc._measures.base import Chart, Distribution, Draw, Facts, Motion, array_space


class Univariate(Distribution):
    """A subclass gives the elementwise `_quantile`, `_log_pdf` and `_cdf`, and `_valid`.

    It overrides `_log_tail` and `_tail_quantile` as well if it can do better far from the centre.
    """

    _bounded: ClassVar[bool] = False
    _everywhere: ClassVar[bool] = False

    @property
    def _template(self) -> Array:
        """An array with the shape and type of a sample."""
        return jax.tree.leaves(self)[0]

    @property
    def _space(self) -> Space:
        return array_space(self._template, bounded=self._bounded, everywhere=self._everywhere)

    def _valid(self) -> Array | bool:
        """Whether the parameters are in range."""
        return True

    def _support(self) -> tuple[Any, Any] | None:
        """Elementwise bounds of a sample, or None if there are none."""
        return None

    def _quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def _log_pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        raise TypeError(
            f"{type(self).__name__} has no distribution function, and one is needed here."
        )

    def _log_tail(self, x: Array, upper: Array) -> Array:
        """The log mass below the finite point `x`, or above it where `upper` holds."""
        mass = jnp.where(upper, 1 - self._cdf(x), self._cdf(x))
        return log_where(mass > 0, mass)

    def _tail_quantile(self, log_mass: Array, upper: Array) -> Array:
        """The inverse of `_log_tail`."""
        return self._quantile(inside(jnp.where(upper, -jnp.expm1(log_mass), jnp.exp(log_mass))))

    def _from_normal(self, z: Array) -> Array:
        """The quantile at Φ(z), accurate in both tails."""
        return self._tail_quantile(log_ndtr(-jnp.where(z > 0, z, -z)), z > 0)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return Draw(self._quantile(u.reshape(self._template.shape)))

    def _locate(self, x: Array) -> Array:
        try:
            return jnp.exp(self._log_tail(x, jnp.zeros(x.shape, bool))).ravel()
        except (TypeError, NotImplementedError):  # It has no distribution function.
            return self._bisect(x).ravel()

    def _bisect(self, x: Array) -> Array:
        def halve(turn: Array, u: Array) -> Array:
            step = jnp.exp2(-2 - turn.astype(u.dtype))
            return u + jnp.where(self._quantile(u) < x, step, -step)

        start = jnp.full(x.shape, 0.5, self._space.dtype)
        return lax.fori_loop(np.int32(0), np.int32(jnp.finfo(start.dtype).nmant), halve, start)

    def _log_density(self, x: Array) -> Array:
        return self._log_pdf(x).sum()

    def _facts(self) -> Facts:
        return Facts(self._valid())

    def _motion(self) -> Motion:
        return super()._motion().within(self._support())

    def _chart(self) -> Chart:
        return super()._chart()._replace(locate=self._locate)
