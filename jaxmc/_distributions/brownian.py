"""Brownian motion at a set of times, and its constructions from normal variates.

Each construction is a rotation from the variates to the scaled increments (Glasserman, *Monte Carlo
methods in financial engineering*, section 3.1). Any rotation gives the right law, so none needs a
derivative. A bridge splits each increment in two by a rotation of the plane. Principal components
rotate all of them at once, on a grid that is halved until it is small, and the bridge fills in the
rest: so no cost grows faster than the dates.
"""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.checks import one_of
from jaxmc._core.numerics import every, precise_matmul
from jaxmc._core.primitives import batch_last
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.base import Distribution, Draw, Facts, InverseMap, Placed, array_space
from jaxmc._distributions.factors import FACTOR_ROUNDINGS, eigenvectors, signs_of
from jaxmc._distributions.normal import MultivariateNormal, Normal
from jaxmc._distributions.parameters import Numbers, parameters
from jaxmc._distributions.probit import standard_quantile
from jaxmc._engine.design import Space
from jaxmc._trace.cache import staged

CONSTRUCTIONS = ("pca", "bridge", "steps")
_MOST_COMPONENTS = 256  # The bridge is left under 0.3% of the variance of an even grid.
_MOST_AT_ONCE = 64  # The first splits of a bridge run faster as one matrix.
_EVEN = 0.01  # Gaps within this share of one another have the components of an even grid.


class Split(NamedTuple):
    """The roots of the shares of each gap that go to its two parts, shaped (gaps,).

    Gaps are paired from the last. If their number is odd, the first stands alone, and is not here.
    """

    early: Array
    late: Array

    def __call__(self, coarse: Array, z: Array) -> Array:
        early, late = (root.reshape(-1, *(1,) * (z.ndim - 1)) for root in self)
        alone = len(coarse) - len(z)
        whole = coarse[alone:]
        both = early * whole + late * z, late * whole - early * z
        parts = jnp.concatenate([batch_last(a, (len(a), 1, *a.shape[1:])) for a in both], 1)
        parts = batch_last(parts, (2 * len(z), *z.shape[1:]))
        return jnp.concatenate([coarse[:1], parts]) if alone else parts


class Construction(NamedTuple):
    """A rotation of the first axis: by any `components` (m, m), and then each of the `splits`."""

    components: Array | None
    splits: list[Split]

    def __call__(self, z: Array) -> Array:
        increments = z[: len(z) - sum(len(split.early) for split in self.splits)]
        if self.components is not None:
            increments = precise_matmul(self.components, increments)
        for split in self.splits:
            increments = split(increments, z[len(increments) :][: len(split.early)])
        return increments


def _components(gaps: Array) -> Array:
    """The principal components of a path, by their scaled increments, in columns."""
    count, odd = len(gaps), 2 * np.arange(len(gaps)) + 1
    cosines = np.cos(np.pi * np.outer(odd, odd) / (4 * count + 2)) * 2 / np.sqrt(2 * count + 1)

    def computed() -> Array:
        roots, later = jnp.sqrt(gaps / gaps.sum()), np.arange(count, 0, -1).astype(gaps.dtype)
        vectors = eigenvectors(roots[:, None] * np.minimum.outer(later, later) * roots[None])
        return vectors * signs_of(vectors)

    even = gaps.max() - gaps.min() <= _EVEN * gaps.max()
    return lax.cond(even, lambda: jnp.asarray(cosines.astype(gaps.dtype)), computed)


def _halved(gaps: Array, most: int) -> tuple[Array, list[Split]]:
    """A grid of at `most` so many gaps, and the splits that lead from it to `gaps`."""
    splits = []
    while len(gaps) > most:
        alone = len(gaps) % 2
        early, late = gaps[alone::2], gaps[alone + 1 :: 2]
        splits.append(Split(*(jnp.sqrt(safe_divide(part, early + late)) for part in (early, late))))
        gaps = jnp.concatenate([gaps[:alone], early + late])
    return gaps, splits[::-1]


def construct(name: str, gaps: Array) -> Construction:
    """The construction of that name, for the `gaps` between the dates."""
    if name == "steps":
        return Construction(None, [])
    if name == "pca":
        coarse, splits = _halved(lax.stop_gradient(gaps), _MOST_COMPONENTS)
        return Construction(_components(coarse), splits)
    coarse, splits = _halved(lax.stop_gradient(gaps), _MOST_AT_ONCE)
    first = Construction(None, _halved(coarse, 1)[1])
    return Construction(first(jnp.eye(len(coarse), dtype=gaps.dtype)), splits)


class _Setup(NamedTuple):
    """What all draws share.

    Attributes:
        roots: (dates,), the square roots of the gaps between the times.
        rotation: From variates to scaled increments.
        step: The law of one of those.
        places: Where the variate of each date and component is, if they are not in that order.
    """

    roots: Array
    rotation: Construction
    step: Normal | MultivariateNormal
    places: Array | None


def _set_up(path: Brownian) -> _Setup:
    gaps, cov = jnp.diff(path.times, prepend=jnp.zeros(1, path.times.dtype)), path.cov
    shared = safe_sqrt(gaps), construct(path.construction, gaps)
    if cov is None or not cov.ndim:
        scale = jnp.ones((), gaps.dtype) if cov is None else jnp.sqrt(cov)
        return _Setup(*shared, Normal(0, scale), None)
    step = MultivariateNormal(jnp.zeros(len(cov), cov.dtype), cov, factor="pca")._read()
    if path.construction == "steps":
        return _Setup(*shared, step, None)
    # The variates that carry the most variance come first. That of the j-th in time falls as 1/j².
    sizes = jnp.linalg.norm(step._components.factor, axis=0)
    sizes = sizes[None] / np.arange(1, 2 * len(gaps), 2).astype(gaps.dtype)[:, None]
    return _Setup(*shared, step, jnp.argsort(jnp.argsort(-sizes.ravel())))


class Brownian(Distribution):
    """Brownian motion W from W(0) = 0. A sample is W at each of the `times`.

    The constructions give one law, with gradients to `times` and `cov`. They differ in how much of
    the path the first variates decide, which evenly spread points serve best.

    Args:
        times: Rising, and not negative; they may be uneven. A sample has their shape.
        cov: The covariance of W(1), which may be singular. If it is (k, k), a sample is shaped
            (len(times), k).
        construction: `"pca"`, by principal components, suits a mean over the path. `"bridge"` draws
            the end first and then the middles, and suits a payoff at the end. `"steps"` draws the
            increments in turn. Beyond 256 times, `"pca"` takes the components of a coarser grid,
            and bridges between them.

    Example:
        >>> path = mc.Brownian(jnp.arange(1, 65) / 64)
        >>> print(f"{mc.expect(key, lambda w: (w**2).mean(), path, 2**14).value:.2f}")
        0.51
    """

    _static = ("construction",)
    _prepared: _Setup | None = None

    def __init__(
        self, times: Numbers, *, cov: Numbers | None = None, construction: str = "pca"
    ) -> None:
        given = {"times": times} | ({} if cov is None else {"cov": cov})
        self.times, *rest = parameters("Brownian", broadcast=False, **given)
        self.cov = rest[0] if rest else None
        self.construction = one_of("construction", construction, CONSTRUCTIONS)
        if self.times.ndim != 1 or not self.times.size:
            raise ValueError(
                f"Brownian needs a vector of times; got shape {self.times.shape}. For n even steps "
                "up to T, write T * jnp.arange(1, n + 1) / n."
            )
        if self.cov is not None and self.cov.shape != 2 * self.cov.shape[:1]:
            raise ValueError(
                f"Brownian needs cov shaped (k, k), or one variance; got {self.cov.shape}. For "
                "independent components use jnp.diag(variances)."
            )
        if not is_traced(self.times) and not is_rising(np.asarray(self.times)):
            raise ValueError(
                f"Brownian needs finite times that rise, from 0 or later; got {np.asarray(times)}."
            )

    def _read(self) -> Self:
        return self if self._prepared else self._replace(_prepared=staged(_set_up, self))

    @property
    def _setup(self) -> _Setup:
        return self._prepared or _set_up(self)

    @property
    def _space(self) -> Space:
        shape = self.times.shape + (() if self.cov is None else self.cov.shape[:1])
        return array_space(jax.ShapeDtypeStruct(shape, self.times.dtype), bounded=False)

    def _facts(self) -> Facts:
        valid = every([is_rising(jnp.asarray(self.times)), self._setup.step._facts().valid])
        return Facts(valid, crowding=FACTOR_ROUNDINGS if self.construction == "pca" else 1.0)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return self._from_normals(standard_quantile(u)).draw

    def _from_normals(self, z: Array) -> Placed:
        roots, rotation, step, places = self._setup
        if isinstance(step, Normal):
            return Placed(Draw(jnp.cumsum(roots * step.scale * rotation(z))))
        z = z if places is None else z.at[places].get(mode="promise_in_bounds", unique_indices=True)
        steps = rotation(batch_last(z, self._space.like.shape))
        assert step._components is not None
        steps = batch_last(precise_matmul(step._components.factor, batch_last(steps.T)).T)
        return Placed(Draw(jnp.cumsum(roots[:, None] * steps, 0)))

    def _steps(self, x: Array) -> tuple[Array, Array]:
        """The increments of `x` over the roots of their gaps, and which of those are not zero."""
        roots = self._setup.roots
        increments = jnp.diff(x, axis=0, prepend=jnp.zeros_like(x[:1]))
        return safe_divide(increments, roots.reshape(-1, *(1,) * (x.ndim - 1))), roots > 0

    def _to_normals(self, x: Array) -> Array:
        _, rotation, step, places = self._setup
        white = jax.vmap(step._to_normals)(self._steps(x)[0]).reshape(x.shape)
        z = jax.linear_transpose(rotation.__call__, white)(white)[0].ravel()
        return z if places is None else jnp.zeros_like(z).at[places].set(z)

    def _log_density(self, x: Array) -> Array:
        (roots, _, step, _), (steps, moves) = self._setup, self._steps(x)
        logs = jax.vmap(step._log_density)(steps) - x[0].size * jnp.log(jnp.where(moves, roots, 1))
        stays = (steps == 0).reshape(len(x), -1).all(1)
        return jnp.where(moves, logs, jnp.where(stays, jnp.zeros_like(logs), -np.inf)).sum()

    def _inverse(self) -> InverseMap:
        return super()._inverse()._replace(locate=lambda x: ndtr(self._to_normals(x)))


def is_rising(times: np.ndarray | Array) -> np.bool_ | Array:
    return (times[1:] > times[:-1]).all() & (times[0] >= 0) & (times[-1] < np.inf)
