"""An integrand and the limit states of its switches, as functions of standard normal variates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.roots import density
from jaxmc._core.module import Module
from jaxmc._core.primitives import batch_last
from jaxmc._core.reductions import least
from jaxmc._distributions.probit import normal_cdf, standard_quantile
from jaxmc._engine.design import Space
from jaxmc._engine.random import as_key
from jaxmc._proposals.mixture import DefensiveMixture, staged_draw
from jaxmc._trace.derivatives import GUARDED, NO_DERIVATIVE, slopes, widened
from jaxmc._trace.limit_states import LimitState, joined, recorded_run
from jaxmc._trace.program import Program
from jaxmc._trace.rewrites import portable_interpreter
from jaxmc._trace.scopes import pruned
from jaxmc._trace.searching import SEARCHING, given_normals
from jaxmc._trace.switches import Role, Sought, Survey, Switch, listed, selected, survey
from jaxmc._trace.traits import NONE, Trait

Theta = list[Array]
Integrand = Callable[[Theta, Array, Any], Array]  # From parameters, uniforms and a key to columns.


@jax.custom_jvp
def _threshold(p: Array) -> Array:
    """Φ⁻¹(p), within the reach of a line even at 0 and 1. Uniforms are too coarse next to 1."""
    tail = standard_quantile(jnp.maximum(jnp.minimum(p, 1 - p), 1e-16))
    return jnp.where(p > 0.5, -tail, tail)


@_threshold.defjvp
def _threshold_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z = _threshold(*primals)
    return z, tangents[0] / density(z)


def _from_normals(program: Program, theta: Theta, z: Array, data: Array) -> Array:
    u = normal_cdf(z)
    return program(theta, u, data, by=SEARCHING, watch=given_normals(u, z, _threshold))


def _traced(function: Callable[..., Any], theta: Theta, space: Space) -> Program:
    point = jax.ShapeDtypeStruct((space.dim,), space.dtype)
    program = Program.of(function, theta, point, data_of(None))
    return program.with_jaxpr(pruned(program.jaxpr))


def data_of(key: Array | None) -> Any:
    """The two words of a sample's key, if it has one."""
    return np.zeros(2, np.uint32) if key is None else jax.random.key_data(key)


def read_integrand(integrand: Integrand, theta: Theta, space: Space) -> Program:
    """`integrand` as a program of parameters, uniforms and a key's data."""

    def on_data(theta: Theta, u: Array, data: Array) -> Array:
        return integrand(theta, u, as_key(data) if space.keyed else None)

    return _traced(on_data, theta, space).with_open_choices()


def survey_of(program: Program, moved: Sequence[bool], hidden: bool = False) -> Survey:
    """The switches of such a program, if these parameters are `moved`."""
    traits = [Trait.MOVED if moves else NONE for moves in moved]
    return survey(program, [*traits, Trait.SAMPLED, Trait.KEYED], hidden=hidden)


def _has_extremes(switch: Switch) -> bool:
    return switch.size > 1 and not (switch.kind.flat or switch.kind.lattice)


class View(NamedTuple):
    """The integrand's columns, and its switches by their role; None for a role that none has."""

    value: Array
    moving: Any
    still: Any
    tally: Any


class Focus(NamedTuple):
    """Limit state number `which`, as the least of them all times those `weights` that are not zero.

    If it is a `greatest`, it is minus that.
    """

    which: Array
    weights: Array
    greatest: Array


class PiecewiseIntegrand(Module):
    """Programs of parameters, normal variates and a key's data.

    Attributes:
        whole: The integrand's columns and the records of its switches; see `recorded_run`.
        moving: The `LimitState` of each switch that is sought, and no other equation.
        switches: The switches, by their role.
        moved: Which parameters the derivative is for.
        space: What a sample consumes.
        guide: What the variates are drawn from, if not their own law. It takes one more uniform.
    """

    _static = ("switches", "moved", "space")

    def __init__(self, value: Program, found: Survey, moved: Sequence[bool], space: Space) -> None:
        self.moved, self.space = tuple(moved), space
        self.guide: DefensiveMixture | None = None
        every = list(listed(found.switches))
        self.switches = {role: [s for s in every if s.role is role] for role in Role}
        theta: Any = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in value.jaxpr.inputs[:-2]]

        def recorded(theta: Theta, z: Array, data: Array) -> Any:
            given = [*theta, z, data], found.switches, value.jaxpr.outputs[0].dtype
            (result,), records = recorded_run(value.jaxpr, value.values, *given)
            return result, records

        self.whole = _traced(recorded, theta, space)
        self.moving = _traced(lambda *given: self.whole(*given)[1][Role.MOVING.name], theta, space)

    @classmethod
    def of(
        cls,
        program: Program,
        theta: Theta,
        moved: Sequence[bool],
        space: Space,
        hidden: bool = False,
    ) -> PiecewiseIntegrand | None:
        """From what `read_integrand` gave; None if the parameters move no switch.

        If `hidden`, no switch is sought along lines.
        """
        if all(s.role is Role.STILL for s in listed(survey_of(program, moved).switches)):
            return None
        wide = widened(program)
        value = _traced(lambda *given: _from_normals(wide, *given), theta, space)
        piecewise = cls(value, survey_of(value, moved, hidden), moved, space)
        try:
            jax.eval_shape(piecewise._try_slopes, theta)
        except NO_DERIVATIVE:
            return cls(value, survey_of(value, moved, hidden=True), moved, space)
        return piecewise

    @classmethod
    def of_samples(
        cls, program: Program, space: Space, sought: Sought
    ) -> PiecewiseIntegrand | None:
        """Of no parameters, where every switch that a line can follow moves; None if none can."""

        def found(program: Program) -> Survey:
            every = survey(program, [Trait.SAMPLED | Trait.MOVED, Trait.KEYED], sought)
            # An equality is nearly always a guard at one point.
            return every._replace(switches=selected(every.switches, lambda own: not own.kind.flat))

        if not found(program).switches:
            return None
        wide = widened(program)
        value = _traced(lambda *given: _from_normals(wide, *given), [], space)
        piecewise = cls(value, found(value), [], space)
        try:
            jax.eval_shape(piecewise._try_slopes, [])
        except NO_DERIVATIVE:
            return None
        return piecewise if piecewise.count else None

    def _try_slopes(self, theta: Theta) -> None:
        if self.count:
            z, data = jnp.zeros(self.space.dim, self.space.dtype), data_of(None)
            slopes(lambda t: self.limit_states(theta, z + t[0], data).gap, 1, z.dtype)

    def reverses(self, theta: Theta) -> bool:
        """Whether reverse mode can go from the limit states to the parameters that are moved."""
        z, data = jnp.zeros(self.space.dim, self.space.dtype), data_of(None)

        def gap(distance: Array) -> Array:
            moved = self.shifted(theta, theta, distance)
            return self.gap(moved, z, data, jnp.zeros((), np.int32), guarded=True)

        try:
            if "while" in self.moving.jaxpr.names:
                jax.eval_shape(jax.grad(gap), z[0])
        except NO_DERIVATIVE:
            return False
        return True

    @property
    def sampled(self) -> Space:
        """What `variates` consumes."""
        return self.space._replace(dim=self.space.dim + (self.guide is not None))

    def variates(self, u: Array) -> Array:
        """The point that the uniforms `u` stand for."""
        return standard_quantile(u) if self.guide is None else staged_draw(self.guide, u)

    def frozen(self) -> PiecewiseIntegrand:
        """The same, with no derivative in what the programs close over."""
        return self._replace(whole=self.whole.frozen(), moving=self.moving.frozen())

    def _spread(self, numbers: Any, role: Role = Role.MOVING) -> np.ndarray:
        """One item for each switch, as one for each of their limit states."""
        switches = self.switches[role]
        own = np.repeat(numbers, [switch.size for switch in switches])
        extremes = np.repeat(numbers, [2 * _has_extremes(switch) for switch in switches])
        return np.concatenate([own, extremes]) if role is Role.MOVING else own

    @property
    def count(self) -> int:
        """The number of moving limit states, less their extremes."""
        return sum(switch.size for switch in self.switches[Role.MOVING])

    @property
    def owners(self) -> np.ndarray:
        """For each moving limit state, the number of its switch."""
        return self._spread(np.arange(len(self.switches[Role.MOVING]), dtype=np.int32))

    def strict(self, role: Role = Role.MOVING) -> np.ndarray:
        """For each limit state, whether zero counts as below its threshold."""
        return self._spread([switch.kind.strict for switch in self.switches[role]], role)

    @property
    def has_corners(self) -> bool:
        """Whether a moving switch may meet a still one, or has a corner of its own."""
        rough = (Trait.ROUGH in switch.traits for switch in self.switches[Role.MOVING])
        return bool(self.switches[Role.STILL]) or any(rough)

    @property
    def may_have_corners(self) -> bool:
        """Whether that is so, or two moving ones may meet. On a line, none can."""
        return self.space.dim > 1 and (self.has_corners or self.count > 1)

    @property
    def has_lattices(self) -> bool:
        """Whether a moving limit state has several thresholds, as that of `floor` does."""
        return any(switch.kind.lattice for switch in self.switches[Role.MOVING])

    @property
    def rounds_to_uniforms(self) -> bool:
        """Whether a limit state sees the variates as uniforms, which are coarse near 1."""
        return "erfc" in self.moving.jaxpr.names

    @property
    def extremes(self) -> np.ndarray:
        """(2, count): the numbers of each moving one's least and greatest, or else its own."""
        has = np.array([_has_extremes(switch) for switch in self.switches[Role.MOVING]])
        owners, first = self.owners[: self.count], self.count + 2 * (np.cumsum(has) - has)
        numbers = first[owners] + np.arange(2)[:, None]
        return np.where(has[owners], numbers, np.arange(self.count)).astype(np.int32)

    def _with_extremes(self, limit_states: list[LimitState]) -> LimitState:
        """The moving limit states end to end, and then the least and the greatest of each switch's.

        A path is knocked out where its lowest limit state crosses zero. Following that one limit
        state finds the jump on every line, where following one date's would find it on few.
        """
        extremes = [
            jnp.stack([least(limit_state.gap), -least(-limit_state.gap)])
            for limit_state, switch in zip(limit_states, self.switches[Role.MOVING], strict=True)
            if _has_extremes(switch)
        ]
        return joined([*limit_states, *(LimitState(gap, jnp.ones_like(gap)) for gap in extremes)])

    def view(self, theta: Theta, z: Array, data: Array) -> View:
        """All that there is to see at one point."""
        value, records = self.whole(theta, z, data, by=portable_interpreter(self.whole.jaxpr))
        moving, still, tally = (lax.stop_gradient(records[role.name]) for role in Role)
        return View(
            value,
            self._with_extremes(moving) if moving else None,
            joined(still) if still else None,
            jnp.stack(tally) if tally else None,
        )

    def limit_states(self, theta: Theta, z: Array, data: Array) -> LimitState:
        """The moving limit states and their extremes."""
        by = portable_interpreter(self.moving.jaxpr)
        return self._with_extremes(self.moving(theta, z, data, by=by))

    def focus(self, which: Array, scales: Any = None) -> Focus:
        """On limit state `which`; if it is an extreme, with its members multiplied by `scales`.

        That moves no root. If the members then rise alike, secants hardly feel the kinks.
        """
        scales = np.ones((2, self.count), self.space.dtype) if scales is None else scales
        own = which == np.arange(self.count, dtype=np.int32)
        low, high = (which == numbers for numbers in self.extremes)
        weights = jnp.where(own, 1, jnp.where(low, scales[0], jnp.where(high, -scales[1], 0)))
        greatest = (which >= self.count) & ((which - self.count) % 2 == 1)
        return Focus(which, batch_last(weights), greatest)

    def limit_state(
        self, theta: Theta, z: Array, data: Array, focus: Focus, guarded: bool = False
    ) -> LimitState:
        """One moving limit state; if `guarded`, fit for reverse mode."""
        by = GUARDED if guarded else portable_interpreter(self.moving.jaxpr)
        gaps, numbers = joined(self.moving(theta, z, data, by=by))
        if self.count == 1:
            return LimitState(gaps[0], numbers[0])
        which, weights, greatest = focus
        gap = least(lax.select(weights != 0, batch_last(gaps) * weights, jnp.abs(weights) + np.inf))
        number = jnp.ones_like(gap)
        if self.has_lattices:
            number = jnp.where(which < self.count, pick(numbers, which % self.count), 1)
        return LimitState(lax.select(greatest, -gap, gap), number)

    def gap(
        self, theta: Theta, z: Array, data: Array, which: Array, guarded: bool = False
    ) -> Array:
        """That of limit state number `which`."""
        return self.limit_state(theta, z, data, self.focus(which), guarded).gap

    def shifted(self, theta: Theta, heading: Theta, distance: Array) -> Theta:
        """The parameters after going `distance` along `heading`."""
        given = zip(theta, heading, self.moved, strict=True)
        return [a + distance.astype(a.dtype) * step if moves else a for a, step, moves in given]


def heading_of(theta: Theta, moved: Sequence[bool]) -> Theta:
    """A direction in which each parameter that is `moved` grows at a pace of its own."""
    steps, start = lax.stop_gradient(list(theta)), 1
    for number, array in enumerate(steps):
        if moved[number]:
            # Multiples of the golden ratio keep neighbours well apart.
            places = jnp.arange(start, start := start + array.size, dtype=np.uint32)
            paces = (places * np.uint32(0x9E3779B9)).astype(np.float32) * 2.0**-32
            size = jnp.where((array == 0) | jnp.isinf(array), 1, jnp.abs(array)).astype(array.dtype)
            steps[number] = size * paces.reshape(array.shape).astype(array.dtype)
    return steps


def pick(table: Any, which: Array) -> Array:
    """Row number `which` of `table`."""
    table = jnp.asarray(table)
    if len(table) == 1:
        return table[0]
    return table.at[which].get(mode="promise_in_bounds", wrap_negative_indices=False)
