"""An integrand as a function of standard normal variates, which is where a search works."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._adaptive.centring import Centring, placed_with
from jaxmc._adaptive.loop import batch_size
from jaxmc._core.autodiff import motion, safe_divide
from jaxmc._core.columns import to_columns
from jaxmc._core.module import Module, PyTree, size_of
from jaxmc._core.numerics import ceil_power_of_two
from jaxmc._core.primitives import nan_derivative_if, zero_depending_on
from jaxmc._distributions.base import Measure, is_continuous, spread_out
from jaxmc._distributions.normal import LOG_ROOT_TWO_PI, Normal
from jaxmc._distributions.probit import normal_cdf, standard_quantile
from jaxmc._engine.design import Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import uniforms
from jaxmc._proposals.fitted import flatten_sample
from jaxmc._proposals.power_map import PowerMap
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.derivatives import NO_DERIVATIVE, jacobian
from jaxmc._trace.host import with_row_check
from jaxmc._trace.logarithms import with_logarithm
from jaxmc._trace.program import Program
from jaxmc._trace.rewrites import portable_interpreter
from jaxmc._trace.scopes import pruned
from jaxmc._trace.searching import given_normals
from jaxmc._trace.support import limit_state_behind
from jaxmc._trace.switches import trace_integrand, unread_inputs

KINDS = ("value", "log", "level")
_MAX_DIM = 1024
_CURES = {  # For a function that gives several numbers, by its kind.
    "log": "Sum the terms.",
    "level": "Take the max for any, or the min for all.",
    "number": "For several, use jax.vmap over an argument that chooses one.",
}


class Point(NamedTuple):
    """A sample.

    Attributes:
        x: A point of the measure's support.
        log_weight: That of the measure over the normal law: 0 for most distributions.
        ok, rounding_share: See `Draw` and `Placed`.
    """

    x: PyTree
    log_weight: Array
    ok: Array | bool
    rounding_share: Array | float


def has_density(measure: Measure) -> bool:
    """Whether `measure` can give the log density of a sample."""
    try:
        jax.eval_shape(lambda own, x: own._log_density(x), measure, measure._space.like)
    except (TypeError, NotImplementedError):
        return False
    return True


def _steerable(measure: Measure) -> bool:
    return not measure._space.keyed or (is_continuous(measure) and has_density(measure))


def _dimension(space: Space) -> int:
    return size_of(space.like) if space.keyed else space.dim


def can_search(measure: Measure) -> bool:
    """Whether it has a `NormalTransform`."""
    return _steerable(measure) and 0 < _dimension(measure._space) <= _MAX_DIM


def _check(measure: Measure, user: str) -> None:
    if not _steerable(measure):
        raise TypeError(
            f"{user} must steer the samples, but this measure draws them from a key and has no "
            "continuous density. Build it from jaxmc's own distributions, or pass a simulator's "
            "noise as a Normal."
        )
    if not 0 < (dim := _dimension(measure._space)) <= _MAX_DIM:
        raise ValueError(f"{user} searches from 1 to {_MAX_DIM:,} dimensions; got {dim:,}.")


class NormalTransform(Module):
    """The isoprobabilistic transform x = F⁻¹(Φ(z)), by the measure's own map (Rosenblatt, 1952).

    A measure that draws from a key has none. Its samples are then `centre + spread · sinh(z)`, for
    the median and spread of a few of its draws, and are weighted by its density. That of a
    hierarchical prior may be given a `centring`.
    """

    def __init__(self, measure: Measure) -> None:
        self.measure, self.centre, self.spread = measure, None, None
        self.centring: Centring = ()

    @classmethod
    def of(cls, measure: Measure, user: str) -> NormalTransform:
        """That of `measure`, or an error that names its `user`."""
        _check(measure, user)
        if not measure._space.keyed:
            return cls(measure)
        draws = jax.vmap(flatten_sample)(spread_out(measure, 64)).astype(measure._space.dtype)
        low, centre, high = jnp.quantile(draws, np.array([0.2, 0.5, 0.8], draws.dtype), axis=0)
        return cls(measure)._replace(centre=centre, spread=(high - low) / 2)

    @property
    def dim(self) -> int:
        """The number of variates."""
        return self.measure._space.dim if self.centre is None else len(self.centre)

    @property
    def space(self) -> Space:
        """What a draw from a `DefensiveMixture` of its variates consumes."""
        space = self.measure._space
        return space._replace(dim=self.dim + 1, keyed=False, bounded=False, searched=True)

    def at(self, z: Array) -> Point:
        """The sample that `z` stands for."""
        measure = self.measure
        if self.centre is None or self.spread is None:
            ((x, weight, ok), rounding_share), moved = placed_with(self.centring, measure, z)
            log_weight = jnp.zeros((), z.dtype) if weight is None else jnp.log(jnp.abs(weight))
            return Point(x, log_weight.astype(z.dtype) + moved, ok, rounding_share)
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, z.dtype), measure._space.like)
        x = ravel_pytree(zeros)[1](self.centre + self.spread * jnp.sinh(z))
        x = jax.tree.map(lambda a, like: a.astype(like.dtype), x, measure._space.like)
        log_jacobians = jnp.log(self.spread * jnp.cosh(z)) + z * z / 2 + LOG_ROOT_TWO_PI
        log_weight = measure._log_density(x).astype(z.dtype) + log_jacobians.sum()
        return Point(measure._or_typical(log_weight != -np.inf, x), log_weight, True, 0.0)

    def held(self, z: Array) -> Point:
        """The same, where the measure's parameters change the weight and move only the support.

        Were the sample to follow them, the derivative of a sharp likelihood would be mostly noise.
        """
        measure = self.measure._lumped()
        if not has_density(measure) or measure._space.atoms:
            return self.at(z)
        point = lax.stop_gradient(self).at(z)
        x, log_jacobian = measure._motion().carry(point.x)
        log_density = measure._log_density(x).astype(z.dtype)
        change = motion(jnp.where(jnp.isfinite(log_density), log_density, 0))
        change += jnp.asarray(log_jacobian).astype(z.dtype)
        # A singular normal has no density, and must be followed. That would move a discrete choice.
        singular = jnp.isnan(log_density)
        if not is_continuous(measure):
            change = nan_derivative_if(singular, change, zero_depending_on(measure, z.dtype))
        elif not measure._space.keyed:
            followed = self.at(z)
            x = jax.tree.map(partial(jnp.where, singular), followed.x, x)
            change = jnp.where(singular, motion(followed.log_weight), change)
        return point._replace(x=x, log_weight=point.log_weight + change)

    def followed(self, z: Array) -> Point:
        """The same, where the sample follows the measure's parameters if it can."""
        return self.at(z) if self.centre is None else self.held(z)


def trace_target(name: str, function: Any, kind: str, like: PyTree, args: Any) -> Program:
    """A user's function, which must give one real number unless its `kind` is "value"."""

    cure = _CURES.get(kind)

    def one_real(value: Any) -> Array:
        value = value if isinstance(value, dict | tuple | list | None) else jnp.asarray(value)
        if not isinstance(value, Array) or value.size != 1 or jnp.iscomplexobj(value):
            got = jax.tree.map(lambda a: jax.typeof(a).str_short(), value)
            raise ValueError(f"{name} must return one real number per sample; got {got}. {cure}")
        return value.reshape(())

    then = None if kind == "value" else one_real
    return trace_integrand(name, function, like, args=args, then=then)


class Evaluations(Module):
    """Points, and the target there, along leading axes.

    Attributes:
        is_event: Whether the target is the event that a limit state is positive, or else a density.
        z: (points, d).
        value: The limit state, or the log of the density over the normal law; −inf if undefined.
        gradient: (points, d), of that value; zero if there is none.
        log_weight: For an event, that of the `Point`.
    """

    _static = ("is_event",)

    def __init__(
        self, is_event: bool, z: Array, value: Array, gradient: Array, log_weight: Array
    ) -> None:
        self.is_event, self.z, self.value = is_event, z, value
        self.gradient, self.log_weight = gradient, log_weight

    @property
    def log_ratio(self) -> Array:
        """The log of the target over the normal law."""
        return jnp.where(self.value > 0, self.log_weight, -np.inf) if self.is_event else self.value

    @property
    def log_density(self) -> Array:
        """The log of the target, up to a constant."""
        return self.log_ratio - (self.z**2).sum(-1) / 2

    def rows(self, which: Any) -> Evaluations:
        """Some of them."""
        return jax.tree.map(lambda a: a[which], self)

    def where(self, chosen: Array, other: Evaluations) -> Evaluations:
        """These where `chosen` holds, and the others elsewhere."""
        return jax.tree.map(
            lambda a, b: jnp.where(chosen[(...,) + (None,) * (a.ndim - chosen.ndim)], a, b),
            self,
            other,
        )

    def joined(self, other: Evaluations) -> Evaluations:
        """These, and then the others."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, other)


class TargetValues(NamedTuple):
    """What a learner is told: the `evaluations`, and each one's faults and rounding share."""

    evaluations: Evaluations
    flags: Array
    rounding_share: Array


def _log_norm(values: Array, logs: Array | None) -> Array:
    """That of `values`, from the `logs` of their sizes if those are known and all are finite."""
    if logs is not None:
        overflow = lax.stop_gradient(jnp.abs(values).max())
        return jnp.where(overflow < np.inf, jax.nn.logsumexp(2 * logs) / 2, overflow)
    peak = lax.stop_gradient(jnp.abs(values).max())
    return jnp.log(peak) + jnp.log((safe_divide(values, peak) ** 2).sum()) / 2


def _of_both(kernel: Kernel, poles: PowerMap | None) -> Program:
    """The columns to search, from uniforms and their normal variates, behind any map."""
    space, program, data = kernel.space, kernel.program.frozen(), np.zeros(2, np.uint32)
    like = jax.ShapeDtypeStruct((space.dim,), space.dtype)

    def columns(u: Array, z: Any) -> Array:
        u, z, log_weight = (u, z, None) if poles is None else poles.moved(u, z)
        term = program(u, data, watch=given_normals(u, z))
        own = to_columns(term.log_weight if kernel.weighted else term.value, space.dtype)
        if log_weight is None:
            return own
        return own + log_weight if kernel.weighted else own * jnp.exp(log_weight)

    both = Program.of(columns, like, like)
    return both.with_jaxpr(pruned(both.jaxpr))


def is_on_normals(kernel: Kernel) -> bool:
    """Whether its measure takes normal variates as they are, with their far tails."""
    return unread_inputs(_of_both(kernel, None).jaxpr)[0]


class Target(NamedTuple):
    """A function of normal variates to search. Nothing that comes of it has a derivative.

    Attributes:
        transform: From those variates to the samples of the measure.
        is_event: As in `Evaluations`.
        plain, with_gradient: From one `z` to its `TargetValues`.
        of_term: `with_gradient`, given also the `choice` of `with_logarithm`; None if the target
            has no terms to choose from.
        batch: The most points to evaluate at a time.
    """

    transform: NormalTransform
    is_event: bool
    plain: Callable[[Array], TargetValues]
    with_gradient: Callable[[Array], TargetValues]
    of_term: Callable[[Array, Array], TargetValues] | None
    batch: int

    @classmethod
    def of(cls, f: Program, kind: str, transform: NormalTransform, batch: int | None) -> Target:
        """|f| for the `kind` "value", exp f for "log", and the event f > 0 for "level"."""
        f = with_row_check(f.frozen(), 0)  # The run that follows makes that check.
        transform, dtype, is_event = (
            lax.stop_gradient(transform),
            transform.space.dtype,
            kind == "level",
        )

        columns = Program.of(lambda x: to_columns(f(x), dtype), transform.measure._space.like)

        def traced(z: Array, choice: Array | None = None) -> tuple[Array, TargetValues]:
            point = transform.at(z)
            values, logs = with_logarithm(columns, *jax.tree.leaves(point.x), choice=choice)
            value = _log_norm(values, logs) if kind == "value" else values[0]
            value = value if is_event else value + point.log_weight
            value = jnp.where(point.log_weight == -np.inf, -np.inf, value)
            broken = jnp.isnan(value) | (value == np.inf) & (not is_event)
            flags = flag_if(broken, Status.NONFINITE) | flag_if(~jnp.all(point.ok), Status.INVALID)
            value = jnp.where(broken, -np.inf, jnp.minimum(value, float(jnp.finfo(dtype).max)))
            log_weight = point.log_weight if is_event else jnp.zeros((), dtype)
            seen = Evaluations(is_event, z, value, jnp.zeros_like(z), log_weight)
            return value[None], TargetValues(seen, flags, jnp.asarray(point.rounding_share, dtype))

        like = jax.ShapeDtypeStruct((transform.dim,), dtype)
        program = Program.of(traced, like)
        program = program.with_jaxpr(pruned(program.jaxpr))

        def plain(z: Array) -> TargetValues:
            return program(z, by=portable_interpreter(program.jaxpr))[1]

        def differentiated(program: Program, z: Array, *choice: Array) -> TargetValues:
            (gradient,), found = jacobian(lambda z: program(z, *choice), z)
            sound = jnp.isfinite(gradient) & (found.evaluations.value > -np.inf)
            seen = found.evaluations._replace(gradient=jnp.where(sound, gradient, 0))
            return found._replace(evaluations=seen)

        with_gradient, of_term = plain, None
        with contextlib.suppress(*NO_DERIVATIVE):
            with_gradient = Program.of(partial(differentiated, program), like)  # type: ignore[assignment]
            if not is_event:
                chosen = Program.of(traced, like, choice := np.uint32(0))
                if not unread_inputs(pruned(chosen.jaxpr))[1]:
                    of_term = Program.of(partial(differentiated, chosen), like, choice)
        batch = batch_size(batch, program.jaxpr.footprint())
        return cls(transform, is_event, plain, with_gradient, of_term, batch)

    @classmethod
    def of_kernel(cls, kernel: Kernel, poles: PowerMap | None) -> Target:
        """That of a kernel's term: the limit state behind it, if it is zero outside some region."""
        space, both = kernel.space, _of_both(kernel, poles)
        like = jax.ShapeDtypeStruct((space.dim,), space.dtype)
        f, kind = Program.of(lambda z: limit_state_behind(both, normal_cdf(z), z), like), "level"
        if kernel.weighted or f.like is None:
            f = Program.of(lambda z: both(normal_cdf(z), z), like)
            kind = "log" if kernel.weighted else "value"
        standard = Normal(np.zeros(space.dim, space.dtype), np.ones((), space.dtype))
        f, batch = f.with_jaxpr(pruned(f.jaxpr)), kernel.plan.batch_size
        return cls.of(f, kind, NormalTransform(standard), batch)

    def in_batches(self, one: Callable[..., TargetValues], *rows: Array) -> TargetValues:
        """`one`, of each of some `rows`."""
        count = len(rows[0])
        if (turns := -(-count // self.batch)) == 1:
            return jax.vmap(one)(*rows)
        # Equal batches, if there are any of a fair size, spare a second compilation.
        even = (count // k for k in range(turns, 2 * turns + 1) if count % k == 0)
        return lax.map(lambda row: one(*row), rows, batch_size=next(even, self.batch))

    def evaluator(self, gradients: bool) -> Callable[[Array], TargetValues]:
        """Its `evaluate`, for points in rows."""
        return partial(self.in_batches, self.with_gradient if gradients else self.plain)

    def unevaluated(self, count: int) -> Evaluations:
        """So many points, at which nothing has been seen yet."""
        zeros = jnp.zeros((count, self.transform.dim), self.transform.space.dtype)
        return Evaluations(self.is_event, zeros, zeros[:, 0] - np.inf, zeros, zeros[:, 0])


def uniforms_like(seed: Array, turn: Array, z: Array) -> Array:
    """For each row of `z`, fresh uniforms: one to decide by, and one for each dimension."""
    count, dim = z.shape
    return uniforms(seed, dim + 1, turn, ceil_power_of_two(count), z.dtype)[:, :count].T


def normals_like(seed: Array, turn: Array, z: Array) -> tuple[Array, Array]:
    """The same, as that first uniform and as normal variates."""
    u = uniforms_like(seed, turn, z)
    return u[:, 0], standard_quantile(u[:, 1:])
