"""The boundary term under `jax.grad`: a zero whose derivative is the term, summed over a design.

The second derivative has two parts. One is the derivative of that term. The other is the boundary
term of the integrand's own first derivative, which jumps at a kink as well. A derivative whose
term is seen to be missing is NaN, as is any beyond the second if the integrand jumps or bends.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.crossing import OFFSETS
from jaxmc._boundary.field import PiecewiseIntegrand, Theta, data_of, heading_of, read_integrand
from jaxmc._boundary.term import BoundarySampler, marks_of
from jaxmc._core.autodiff import no_tangent, tangents_of
from jaxmc._core.columns import to_columns
from jaxmc._core.module import PyTree, arrays_apart
from jaxmc._core.numerics import floor_power_of_two, full_precision
from jaxmc._core.primitives import nan_derivative_if, vanishing, zero_depending_on
from jaxmc._engine.batching import Span
from jaxmc._engine.derivative import replicate_means
from jaxmc._engine.design import Design, Space
from jaxmc._engine.doubts import Doubt, Marks, raised
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import derive
from jaxmc._points.sobol import Sobol
from jaxmc._proposals.mixture import DefensiveMixture
from jaxmc._trace.derivatives import is_narrow, slopes
from jaxmc._trace.elements import element
from jaxmc._trace.program import Program, shape_of
from jaxmc._trace.switches import Role, Switch, listed, survey
from jaxmc._trace.traits import Trait

Moves = dict[int, Array]  # Tangents or values of some of the parameters, by their place.
# Outputs with lines of their own get this many for each sample, or so many in all if that is more;
# but none gets more than there are samples.
_MORE_LINES, _FREE_LINES = 4, 2**18


class Setting(NamedTuple):
    """The run that the term is summed over.

    Attributes:
        seed: For the pilot.
        plan, design, span: The run's own; no span if it is the whole design.
        length: How many indices it covered.
        means: Those of each column and replicate; or within a rule, only their shape.
        guide: See `PiecewiseIntegrand`.
    """

    seed: Array
    plan: Plan
    design: Design
    span: Span | None
    length: Any
    means: Any
    guide: DefensiveMixture | None = None


def _at_least_single(array: Array) -> Array:
    return array.astype(np.float32) if is_narrow(array.dtype) else array


def _with(theta: Theta, changed: Moves) -> Theta:
    return [changed.get(i, array) for i, array in enumerate(theta)]


def _marked(theta: Sequence[Any], places: Collection[int]) -> list[bool]:
    return [place in places for place in range(len(theta))]


def _total(tangents: Iterable[Array]) -> Array:
    return sum((t.real.sum().astype(np.float32) for t in tangents), jnp.zeros((), np.float32))


def _nan_derivative(lacking: Array, like: Array, theta: Theta, moves: Moves) -> Array:
    """A tangent along `moves` that is NaN in the rows that are `lacking`, and zero in the rest."""
    lacking = lacking[:, None] if like.ndim else lacking

    def zeros(moved: Moves) -> Array:
        return nan_derivative_if(
            lacking, jnp.zeros_like(like), zero_depending_on(moved, like.dtype)
        )

    return jax.jvp(zeros, ({i: theta[i] for i in moves},), (moves,))[1]


@dataclass(frozen=True, eq=False)
class _Rule:
    """All that the derivatives need, less its arrays, since they run after this trace has ended.

    Attributes:
        program_with: From the parameters to the integrand's program.
        setting_with: From further arrays to the `Setting`.
        space: What a sample consumes.
        lines: The user's lines that a mark may name.
    """

    program_with: Callable[[Theta], Program]
    setting_with: Callable[[list[Array]], Setting]
    space: Space
    lines: list[str]

    def _read(self, theta: Theta, along: Sequence[int] = (), order: int = 0) -> Program:
        """The integrand, or its derivative of some `order` `along` some parameters.

        The derivative takes a direction for each of those, after all the parameters.
        """

        def derivative(order: int, given: Theta, u: Array, key: Any) -> Array:
            if not order:
                return self.program_with(given[: len(theta)])(u, data_of(key))

            def moved(t: Array) -> Array:
                pairs = zip(along, given[len(theta) :], strict=True)
                changed = {i: given[i] + t[0].astype(step.dtype) * step for i, step in pairs}
                return derivative(order - 1, _with(given, changed), u, key)

            return slopes(moved, 1, u.dtype)[:, 0]

        given = [*theta, *(theta[i] for i in along)]
        return read_integrand(partial(derivative, order), given, self.space)

    def _boundary(
        self,
        theta: Theta,
        moves: Moves,
        setting: Setting,
        along: Sequence[int] = (),
        order: int = 0,
    ) -> tuple[BoundarySampler | None, Theta]:
        """Those of such a derivative, along the heading, and all that it is a function of."""
        heading = heading_of(theta, _marked(theta, along))
        given, program = [*theta, *(heading[i] for i in along)], self._read(theta, along, order)
        with full_precision():  # JAX keeps its first trace of a user's derivative rule.
            piecewise = PiecewiseIntegrand.of(program, given, _marked(given, moves), self.space)
        if piecewise is None:
            return None, given
        piecewise = piecewise._replace(guide=setting.guide)
        return BoundarySampler.of(piecewise, given, setting.seed, setting.plan.n), given

    def _summed(
        self,
        boundary: BoundarySampler,
        theta: Theta,
        moves: Moves,
        setting: Setting,
        jumps_at: Any = None,
    ) -> Array:
        """The boundary term along `moves`, for each column and replicate."""
        with full_precision():
            start, reverses = {i: theta[i] for i in moves}, boundary.piecewise.reverses(theta)

        # No derivative goes through the search for a root, but only through the sides and the root.
        size = (len(OFFSETS) + 1) * int(boundary.piecewise.whole.jaxpr.residuals())
        design, size = setting.design, size * np.dtype(self.space.dtype).itemsize
        generator, anchored = design.lines or (design.generator, design.adapted)

        def means(changed: Moves) -> Array:
            def term(u: Array, key: Any) -> Term:
                columns, limit_state = boundary.sample(theta, u, key, jumps_at, anchored)
                if reverses:
                    return Term(columns * limit_state(_with(theta, changed)))
                # Reverse mode cannot go through a loop, but can through a gradient that is known.
                rates = jax.jacfwd(lambda changed: limit_state(_with(theta, changed)))(start)
                parts = ((rates[i] * changed[i].astype(u.dtype)).sum() for i in moves)
                return Term(columns * sum(parts))

            kernel = Kernel(term, boundary.piecewise.sampled, setting.plan)
            return replicate_means(
                kernel, replace(design, generator=generator), setting.length, setting.span, size
            )

        return boundary.if_active(lambda: jax.jvp(means, (start,), (moves,))[1], setting.means)

    def _higher(
        self, along: list[int], count: int, order: int, primals: Any, first: Any, moves: Moves
    ) -> list[Array]:
        """What jumps add along `moves` to the derivative of some `order`; see `vanishing`.

        The last two `primals` say if the next derivative lacks a term, and if the one after does.
        """
        *arrays, lacking, jumps = primals[count:]
        theta, setting = lax.stop_gradient(primals[:count]), self.setting_with(arrays)
        boundary, trial = self._boundary(theta, moves, setting, along, order)
        term = jnp.zeros_like(setting.means)
        if boundary is not None:
            lacking |= boundary.incomplete if order == 1 else boundary.jumps
            jumps |= boundary.jumps
            if order == 1 and boundary.found is not None:
                term = self._summed(boundary, trial, moves, setting, [*theta, *first])
        before = _total(first).astype(term.dtype)
        term += before * _nan_derivative(lacking, term, primals[:count], moves)
        rule = partial(self._higher, sorted({*along, *moves}), count, order + 1)
        tangent = before * _total(moves.values()).astype(term.dtype)
        return [term + vanishing(rule, [*primals[:-2], jumps, jumps], [tangent], term)]

    def zeros(self, theta: Theta, arrays: list[Array], means: Array) -> tuple[Array, Marks]:
        """Zeros for each column and replicate, and marks that say nothing."""
        # All is made from the means, so that vmap batches it as it does the rule's results.
        zeros = jnp.where(means > 0, jnp.zeros_like(means), jnp.zeros_like(means))
        zero = zeros.ravel()[:1].sum().astype(np.float32)
        return zeros, Marks(dict.fromkeys(Doubt, zero), zero, self.lines)

    def derivative(self, attach: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
        """The rule for `attach`, which computes `zeros`."""
        (theta, arrays, _), moves = primals, tangents_of(tangents[0])
        (zeros, marks), setting = attach(*primals), self.setting_with(arrays)
        moved = jax.tree.map(no_tangent, marks)
        if not moves:
            return (zeros, marks), (no_tangent(zeros), moved)
        doubts, slope = [jnp.zeros(1, bool)] * 2, jnp.zeros_like(zeros)
        if boundary := self._boundary(theta, moves, setting)[0]:
            if boundary.found is not None:
                slope = self._summed(boundary, theta, moves, setting)
            slope += _nan_derivative(boundary.incomplete, zeros, theta, moves)
            own, doubts = marks_of(boundary, self.lines), [boundary.cornered, boundary.jumps]
            numbers = {doubt: zero + own.get(doubt, 0) for doubt, zero in marks.numbers.items()}
            marks = marks._replace(numbers=lax.stop_gradient(numbers))
            moved = moved._replace(
                numbers=moved.numbers | dict.fromkeys(own, raised(moves)),
                jumps=_nan_derivative(boundary.jumps.any(), marks.jumps, theta, moves),
            )
        higher = partial(self._higher, list(moves), len(theta), 1)
        slope += vanishing(higher, [*theta, *arrays, *doubts], list(moves.values()), zeros)
        return (zeros, marks), (slope, moved)


def _switches(integrand: Program) -> list[Switch] | None:
    """Those of `integrand`, the hidden ones first; None if it is smooth."""
    found = survey(integrand, [Trait.SAMPLED, Trait.KEYED], values=Trait.MOVED)
    switches = sorted(listed(found.switches), key=lambda switch: switch.role is not Role.HIDDEN)
    return switches if switches or Trait.ROUGH in found.traits else None


def _suits_elements(
    integrand: Program, switches: list[Switch], space: Space, setting: Setting
) -> bool:
    """Whether each output has limit states of its own, as the pixels of an image have."""
    outputs, count = integrand.like.size, sum(s.size for s in switches if s.role is Role.MOVING)
    placed = setting.design.adapted or setting.span or setting.guide or space.keyed
    if placed or min(outputs, count) < _MORE_LINES or space.dim > Sobol._max_dim:
        return False
    one = read_integrand(
        lambda _, u, key: element(integrand, jnp.zeros((), np.int32), u, data_of(key)), [], space
    )
    own = sum(switch.size for switch in _switches(one) or () if switch.role is Role.MOVING)
    return 0 < own * max(outputs / _MORE_LINES, _MORE_LINES) <= count


def _by_elements(integrand: Program, space: Space, setting: Setting) -> tuple[Array, list[Marks]]:
    """`boundary_tangent`, with Sobol lines for each output. A shared line would serve only one."""
    outputs, n = integrand.like.size, setting.plan.n
    lines = floor_power_of_two(min(n, max(max(_MORE_LINES * n, _FREE_LINES) // outputs, 1)))
    plan = setting.plan._replace(n=lines)

    def one(number: Array, means: Array) -> tuple[Any, list[Marks]]:
        seed = derive(derive(setting.seed, "elements"), number)
        design = Design(1, lines, Sobol()._generator(seed, space, 1, lines.bit_length() - 1), None)
        own = Setting(seed, plan, design, None, None, means[None, :1])
        return boundary_tangent(
            lambda u, key: element(integrand, number, u, data_of(key)), space, own
        )

    means = setting.means[:outputs]
    zeros, (marks,) = jax.vmap(one)(jnp.arange(outputs, dtype=np.int32), means)
    worst = jax.tree.map(lambda a: a[jnp.abs(a).argmax()], marks.numbers)
    marks = marks._replace(numbers=worst, jumps=marks.jumps.sum())
    return jnp.broadcast_to(zeros[:, 0], means.shape), [marks]


def boundary_tangent(
    value: Callable[[Array, Any], PyTree], space: Space, setting: Setting
) -> tuple[Array | None, list[Marks]]:
    """What to add to the first rows of `Moments.mean_tangent`, and the marks; none if smooth.

    Args:
        value: From uniforms and a key to what those rows are the means of.
        space: What it consumes.
        setting: The run.
    """
    integrand = read_integrand(lambda _, u, key: to_columns(value(u, key), space.dtype), [], space)
    if (switches := _switches(integrand)) is None:
        return None, []
    if _suits_elements(integrand, switches, space, setting):
        return _by_elements(integrand, space, setting)
    lines = list(dict.fromkeys(switch.line for switch in switches))
    theta, filled = arrays_apart(integrand)
    dtypes = [array.dtype for array in theta]

    def program_with(theta: Theta) -> Program:
        pairs = zip(theta, dtypes, strict=True)
        return filled([a if a.dtype == dtype else a.astype(dtype) for a, dtype in pairs])

    # The derivative needs nothing of the loop that gives the value, and a bare gradient skips it.
    means, length = setting.means[: integrand.like.size], setting.span and setting.length
    arrays, setting_with = arrays_apart(setting._replace(means=shape_of(means), length=length))
    rule = _Rule(program_with, setting_with, space, lines)
    attach = jax.custom_jvp(rule.zeros)
    attach.defjvp(partial(rule.derivative, attach), symbolic_zeros=True)
    zeros, marks = attach(list(map(_at_least_single, theta)), *lax.stop_gradient((arrays, means)))
    return zeros, [marks]
