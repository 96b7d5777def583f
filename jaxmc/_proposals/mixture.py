"""The defensive Gaussian mixture: q = a₀ p + Σ aⱼ N(shiftⱼ, I) + Σ wₖ N(meanₖ, covarianceₖ).

The share a₀ of the measure p bounds every weight by 1/a₀ (Hesterberg, Technometrics 37, 1995). The
coordinates are normal variates, in which p is standard; or `on_cube`, uniforms, with no shifts.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.numerics import precise_matmul
from jaxmc._core.reductions import dot, row_sum, shares
from jaxmc._distributions.normal import LOG_ROOT_TWO_PI
from jaxmc._distributions.probit import normal_cdf, standard_quantile
from jaxmc._engine.random import inside
from jaxmc._proposals.gaussians import Gaussians, LogSum, tempered
from jaxmc._proposals.transport import Proposal
from jaxmc._trace.stages import stage

DEFENCE = 0.05
SHIFTS_AT_ONCE = 8  # There is one shift, or a multiple of this many.
_ROW = 16  # See `_passed`.
_SCALES = np.array([1.0, 0.3, 1.4, 2.2])  # On a peak, each normal comes in these sizes,
_FIRST_SHARES = np.array([0.4, 0.15, 0.25, 0.1])  # and starts with these shares of its weight.
# Weights are multiples of these steps, which even points then share out exactly.
_PEAK_STEP, _SHIFT_STEP = 2.0**-8, 2.0**-12
_PEAK_DEFENCE, _EVENT_DEFENCE = 2 * _PEAK_STEP, 1 / 16
_MARGIN, _LEAST_WIDTH = 1.1, 1e-4  # Of one normal over a whole event.


def _in_use(weights: Array) -> Array:
    """The number of rows up to the last that has any weight."""
    used = (weights > 0).reshape(len(weights), -1).any(1)
    return jnp.where(used, np.arange(1, len(used) + 1, dtype=np.int32), 0).max()


def _passed(ends: Array, coin: Array) -> Array:
    """How many of some rising `ends` each `coin` has reached.

    By counting, since XLA would copy a binary search into the loop of each coordinate. Of many, it
    counts whole rows, and then within the next.
    """
    if len(ends) <= 4 * _ROW:
        return (ends.reshape(-1, *(1,) * coin.ndim) <= coin[None]).sum(0, dtype=np.int32)
    table = jnp.pad(ends, (0, _ROW - len(ends) % _ROW), constant_values=2).reshape(-1, _ROW)
    rows = _passed(table[:-1, -1], coin)
    own = table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return _ROW * rows + (own <= coin[..., None]).sum(-1, dtype=np.int32)


def _log_measure(x: Array, on_cube: bool, along: Array | None = None) -> Array:
    """log p, on the scale of `Gaussians.log_kernels`."""
    if on_cube:
        return jnp.full((), len(x) * LOG_ROOT_TWO_PI, x.dtype)
    return (0 if along is None else dot(x * along) ** 2) / 2 - dot(x * x) / 2


class Parts(NamedTuple):
    """At some points, the density of each part of a mixture over that of the whole.

    Attributes:
        gaussians: (k, variants, points).
        shifted: (points,), of the shifted normals together.
        log_ratio: (points,), log q/p. The measure's own part is the exponential of minus this.
    """

    gaussians: Array
    shifted: Array
    log_ratio: Array


class DefensiveMixture(NamedTuple):
    """The mixture. Its cost goes with the rows that have weight, so those come first.

    Attributes:
        shifts: (s, d), the means of normals of unit covariance. The first is zero: the measure.
        shift_weights: (s,).
        gaussians: Any other components.
        weights: (k, variants), theirs. All the weights sum to one.
    """

    shifts: Array
    shift_weights: Array
    gaussians: Gaussians | None
    weights: Array

    def rounded(self, step: float = 2.0**-22) -> DefensiveMixture:
        """With weights that are multiples of `step`, and add exactly. The measure has the rest."""
        shifts, weights = (
            jnp.floor(jnp.nan_to_num(a) / step) * step
            for a in (self.shift_weights.at[0].set(0), self.weights)
        )
        rest = 1 - shifts.sum() - weights.sum()
        return self._replace(shift_weights=shifts.at[0].set(rest), weights=weights)

    def draw(self, u: Array) -> Array:
        """Normal variates, from a uniform to choose by and one more for each dimension."""
        return self.place(u[0], u[1:])

    def place(self, coin: Array, v: Array, on_cube: bool = False) -> Array:
        """The points that uniforms `v` (d, ...) give, in the components chosen by a `coin`."""
        which = _passed(jnp.cumsum(jnp.append(self.shift_weights, self.weights))[:-1], coin)
        normals = standard_quantile(v)
        x = v if on_cube else normals
        if len(self.shifts) > 1:
            # A reflection turns the first variate, which even points serve best, along the shift.
            lengths = jnp.linalg.norm(self.shifts, axis=1, keepdims=True)
            mirrors = safe_divide(self.shifts, lengths)
            mirrors = mirrors.at[:, 0].add(jnp.where(mirrors[:, 0] < 0, -1, 1).astype(v.dtype))
            mirrors *= 2**0.5 / jnp.linalg.norm(mirrors, axis=1, keepdims=True)
            shift, mirror = (a.T.at[:, which].get(mode="clip") for a in (self.shifts, mirrors))
            x = shift + normals - mirror * row_sum(mirror * normals)[None]
        if self.gaussians is None:
            return x
        return self.gaussians.draw(which - len(self.shifts), normals, x, _in_use(self.weights))

    def _shifted(self, x: Array, along: Array | None = None) -> LogSum:
        """The shifts' part of q/p: Σ aⱼ exp(shiftⱼ · x − |shiftⱼ|²/2)."""
        offsets = jnp.log(self.shift_weights) - (self.shifts**2).sum(1) / 2
        if len(self.shifts) == 1:
            return LogSum.of(offsets[0] + 0 * x[0])

        def add(turn: Array, total: LogSum) -> LogSum:
            shifts, own = (
                lax.dynamic_slice_in_dim(a, turn * SHIFTS_AT_ONCE, SHIFTS_AT_ONCE)
                for a in (self.shifts, offsets)
            )
            logs = precise_matmul(shifts, x) + own
            if along is not None:
                ahead = precise_matmul(shifts, along)
                logs += ahead * (ahead / 2 - dot(x * along))
            return total.plus(logs)

        turns = -(-_in_use(self.shift_weights) // SHIFTS_AT_ONCE)
        return lax.fori_loop(np.int32(0), turns, add, LogSum.of(jnp.full((), -np.inf, x.dtype)))

    def log_ratio(self, x: Array, along: Array | None = None, on_cube: bool = False) -> Array:
        """log q/p: at `x`, or of their integrals on the line through it `along` a unit vector."""
        total = self._shifted(x, along)
        if self.gaussians is None:
            return total.log
        given = jnp.log(self.weights), _log_measure(x, on_cube, along), _in_use(self.weights)
        return self.gaussians.added_to(total, x, *given, along).log

    def parts(self, x: Array, on_cube: bool = False) -> Parts:
        """The E-step of EM, at the rows of `x`. Times its weight, a part is a responsibility."""
        logs = jax.vmap(lambda own: jax.vmap(own.log_kernels, 0, 1)(x))(self.gaussians)
        logs -= jax.vmap(lambda x: _log_measure(x, on_cube))(x)[None, None]
        others = self._replace(shift_weights=self.shift_weights.at[0].set(0))
        shifted = jax.vmap(others._shifted)(x).log
        log_ratio = jax.nn.logsumexp(logs + jnp.log(self.weights)[..., None], (0, 1))
        log_ratio = jnp.logaddexp(jnp.logaddexp(shifted, jnp.log(self.shift_weights[0])), log_ratio)
        return Parts(
            jnp.where(self.weights[..., None] > 0, jnp.exp(logs - log_ratio[None, None]), 0),
            safe_divide(jnp.exp(shifted - log_ratio), others.shift_weights.sum()),
            log_ratio,
        )


# For use beside an integrand, so that they are not compiled again with each.
staged_draw, staged_log_ratio = stage(DefensiveMixture.draw), stage(DefensiveMixture.log_ratio)


class MixtureProposal(Proposal):
    """A mixture as one of `Auto`'s proposals.

    With a setting of 1 it is its first normal alone, at its widest, and a share `defence` of the
    measure. With none of that, a smooth peak fades out at every face, as a lattice wants.
    """

    _static = ("bounded", "on_cube", "defence")

    def __init__(
        self, mixture: DefensiveMixture, bounded: bool, on_cube: bool, defence: float
    ) -> None:
        self.mixture, self.bounded, self.on_cube, self.defence = mixture, bounded, on_cube, defence

    @classmethod
    def on_peaks(cls, means: Array, widths: Array, used: Array, bounded: bool) -> MixtureProposal:
        """A first guess: the first `used` of some normals with independent axes."""
        weights = _peak_weights(jnp.zeros((len(means), len(_SCALES)), means.dtype), used, 1.0)
        measure = 0 * means[:1], jnp.full(1, _PEAK_DEFENCE, means.dtype)
        mixture = DefensiveMixture(*measure, Gaussians.diagonal(means, widths, _SCALES), weights)
        return cls(mixture, bounded, bounded, 0.0)

    @classmethod
    def shifted(
        cls, shifts: Array, parts: Array, bounded: bool, event: tuple[Array, Array] | None
    ) -> MixtureProposal:
        """Shifted normals, in these `parts`.

        An `event` is some points, and whether each is in it. One normal over those serves a
        boundary that curves too much for shifts.
        """
        gaussians, weights = None, jnp.zeros((0, 1), shifts.dtype)
        if event is not None:
            z, own = event[0], shares(event[1].astype(shifts.dtype))
            widths = jnp.maximum(_MARGIN * jnp.sqrt(own @ (z - (own @ z)[None]) ** 2), _LEAST_WIDTH)
            gaussians = Gaussians.diagonal((own @ z)[None], widths[None])
            weights = jnp.zeros((1, 1), shifts.dtype)
        mixture = DefensiveMixture(shifts, (1 - DEFENCE) * parts, gaussians, weights)
        return cls(mixture.rounded(_SHIFT_STEP), bounded, False, _EVENT_DEFENCE)

    def _at(self, setting: Any) -> DefensiveMixture:
        if (mixture := self.mixture).gaussians is None:
            return mixture
        usual = mixture.shift_weights, mixture.weights
        alone = [np.zeros(a.shape, a.dtype) for a in usual]
        alone[0][0], alone[1][0, -1] = self.defence, 1 - self.defence
        shifts, weights = (jnp.where(setting > 0, *pair) for pair in zip(alone, usual, strict=True))
        return mixture._replace(shift_weights=shifts, weights=weights)

    def _log_ratio(self, x: Array, setting: Any) -> Array:
        return jax.vmap(lambda x: self._at(setting).log_ratio(x, None, self.on_cube), 1)(x)

    def sample(self, v: Array, coins: Any = None, setting: Any = 0.0) -> tuple[Array, Array]:
        x = self._at(setting).place(coins, v, self.on_cube)
        weights = jnp.exp(-self._log_ratio(x, setting))
        if not self.on_cube:
            # Where the weight underflows, the integrand sees a harmless point.
            x = jnp.where(weights[None] > 0, x, 0)
            return normal_cdf(x) if self.bounded else x, weights
        weights = jnp.where(row_sum(jnp.abs(jnp.floor(x))) == 0, weights, 0)
        return jnp.where(weights[None] > 0, inside(x), v), weights

    def log_prob(self, x: Array, setting: Any = 0.0) -> Array:
        in_normals = self.bounded and not self.on_cube
        return self._log_ratio(standard_quantile(x) if in_normals else x, setting)

    def fit(self, v: Array, x: Array, sizes: Array, caution: Array) -> Self:
        """One step of importance-weighted EM (Cappé et al., Stat. Comput. 18, 2008)."""
        mixture, used = self.mixture, _in_use(self.mixture.weights)
        assert mixture.gaussians is not None
        responsibilities = mixture.parts(x.T, self.on_cube).gaussians * mixture.weights[..., None]
        masses = responsibilities @ sizes / len(sizes)
        # Variants overlap, so that plain steps would take long to tell which of them serves.
        gains = masses * safe_divide(masses, mixture.weights) ** 4
        masses = masses.sum(1, keepdims=True) * shares(gains)
        own = tempered(sizes, responsibilities.sum(1), 4 * len(x) + 16)
        own *= safe_divide(own.sum(1, keepdims=True), (own**2).sum(1, keepdims=True))
        gaussians = mixture.gaussians.refitted(x.T, None, lambda k: own[k], used, _scaled)
        used = jnp.where(caution > 0, _distinct(gaussians, masses.sum(1), used), used)
        weights = _peak_weights(masses, used, caution)
        return self._replace(mixture=mixture._replace(gaussians=gaussians, weights=weights))


def _scaled(deviations: Array, lengths: Array) -> Array:
    return _SCALES.astype(deviations.dtype)[:, None] * deviations[None]


def _peak_weights(masses: Array, used: Array, caution: Any) -> Array:
    """Weights for `masses` (k, variants), with a share `caution` spread as at the start."""
    dtype, rows = masses.dtype, np.arange(len(masses), dtype=np.int32)[:, None]
    first = _FIRST_SHARES.astype(dtype)[None] / jnp.maximum(used, 1).astype(dtype)
    wanted = jnp.where(rows < used, (1 - caution) * masses + caution * first, 0)
    # Each normal keeps a step for its fitted size, and one for its widest.
    least = jnp.where(rows < used, np.array([[1, 0, 0, 1]], dtype) * _PEAK_STEP, 0)
    spare = 1 - _PEAK_DEFENCE - least.sum()
    counts = jnp.floor(jnp.nan_to_num(safe_divide(wanted, wanted.sum())) * spare / _PEAK_STEP)
    weights = (least + counts * _PEAK_STEP).ravel()
    heaviest = np.arange(weights.size, dtype=np.int32) == lax.argmax(weights, 0, np.int32)
    return (weights + jnp.where(heaviest, 1 - _PEAK_DEFENCE - weights.sum(), 0)).reshape(
        masses.shape
    )


def _distinct(gaussians: Gaussians, masses: Array, used: Array) -> Array:
    """The number of normals up to the last that is not within an earlier, heavier one."""
    means, volumes = gaussians.means, gaussians.log_volumes[:, 0]
    count, dim = means.shape
    gaps = gaussians.whiteners @ (means.T[None] - means[..., None])
    within = row_sum(gaps.swapaxes(0, 1) ** 2) < 1 + 1.5 * dim
    # A spike on a slab has the same centre.
    within &= jnp.abs(volumes[:, None] - volumes[None]) < 0.7 * dim
    numbers = np.arange(count, dtype=np.int32)
    within &= (numbers[:, None] < numbers[None]) & (masses[:, None] >= masses[None])
    own = ~(within & ~within.any(0)[:, None]).any(0) & (numbers < used)
    return jnp.where(own, numbers + 1, 0).max()
