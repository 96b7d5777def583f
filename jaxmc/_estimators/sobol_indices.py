"""The shares of an output's variance that each input accounts for (Sobol, 1993).

A sample is two independent draws A and B, and for each input i, the draw ABᵢ that is A but for B's
input i. Then f(B) (f(ABᵢ) − f(A)) has the first-order variance for its mean (Saltelli et al.,
2010), (f(ABᵢ) − f(A))²/2 the total one (Jansen, 1999), and (f(B) − f(A))²/2 the whole.

An error bar needs replicates, which are several times less accurate than one set of points. A
control variate wins that back: a pilot fits a `Chaos` g, whose variances are known, and those
formulas are left with the residual f − g. The three means are unbiased however poor the fit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._adaptive.loop import independent_terms, largest_round
from jaxmc._core.autodiff import safe_divide, safe_sqrt
from jaxmc._core.columns import to_columns
from jaxmc._core.module import Module, PyTree, size_of
from jaxmc._distributions.base import Measure
from jaxmc._distributions.convert import read_distribution
from jaxmc._distributions.joint import Joint
from jaxmc._driver.chaos import Chaos
from jaxmc._driver.integral import Integral
from jaxmc._driver.mean import MeanFinisher, Setup, estimate_mean
from jaxmc._driver.source import Sampler
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, derive, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._points.base import Method
from jaxmc._statistics.error_bar import STEP_FLOOR, Summary, replicate_dof
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.moments import Moments, power_of_two_below
from jaxmc._statistics.status import FAULTS, Status, flag_if
from jaxmc._trace.program import Program
from jaxmc._trace.stages import stage
from jaxmc._trace.switches import trace_integrand

_MOST_INPUTS, _MOST_OUTPUTS, _FEWEST_SAMPLES = 1024, 1024, 8


def _by_leaf(table: np.ndarray, like: PyTree, axis: int) -> list[np.ndarray]:
    return np.split(table, np.cumsum([leaf.size for leaf in jax.tree.leaves(like)])[:-1], axis)


class _Fit(Module):
    """The outputs' `centre` and `scale` (K,), and any `chaos` for them in those units."""

    def __init__(self, values: Array, live: Array, u: Array | None, bounded: bool) -> None:
        first = values[:, lax.argmax(live, 0, np.int32), None]
        values = jnp.where(live[None], values - first, 0)
        offset = safe_divide(values.sum(1), live.sum().astype(values.dtype))
        values = jnp.where(live[None], values - offset[:, None], 0)
        self.centre, size = first[:, 0] + offset, jnp.abs(values).max(1)
        size = jnp.where(size > 0, size, jnp.where(self.centre == 0, 1, jnp.abs(self.centre)))
        self.scale = power_of_two_below(size)
        self.chaos = None if u is None else Chaos.fitted(u, values / self.scale[:, None], bounded)


def _evaluated(f: Program, fit: _Fit, pair: tuple[PyTree, PyTree]) -> Array:
    """(2 + d, K), `f` in the fit's units at A, at B and at each ABᵢ."""
    (first, structure), second = jax.tree.flatten(pair[0]), jax.tree.leaves(pair[1])
    dim, dtype = size_of(first), fit.scale.dtype
    taken = np.concatenate(
        [np.zeros((1, dim), bool), np.ones((1, dim), bool), np.eye(dim, dtype=bool)]
    )
    rows = _by_leaf(taken, first, 1)

    def at(rows: Any) -> Array:
        mixed = (
            jnp.where(own.reshape(a.shape), b, a)
            for own, a, b in zip(rows, first, second, strict=True)
        )
        return (to_columns(f(jax.tree.unflatten(structure, mixed)), dtype) - fit.centre) / fit.scale

    return jax.vmap(at)(rows)


def _variances(values: Array, chaos: Chaos | None = None, u: Any = None) -> Array:
    """One sample of the first-order variances (K, d), the total ones, and the whole (K,).

    Last comes the whole as `f` alone gives it, by which its tail is judged. A residual is largest
    in the corners, and so looks heavy even if it is bounded.
    """
    a, b, mixed = values[0], values[1], values[2:].T
    known: Any = 0, 0, 0
    plain = (b - a) ** 2 / 2
    if chaos is not None:
        alone, shared, swapped = chaos.parts(u)
        g = (alone + shared / 2).sum(2)
        mixed -= g[0, :, None] + (alone[1] - alone[0]) + (swapped - shared[0])
        a, b = residual = values[:2] - g
        # A part's variance gains twice its covariance with the residual.
        own, others = chaos.variances()
        first = own + (alone * residual[..., None]).sum(0)
        both = others + (shared * residual[..., None]).sum(0)
        known = first, first + both, (first + both / 2).sum(1)
    change = mixed - a[:, None]
    rest = b[:, None] * change, change**2 / 2, (b - a) ** 2 / 2
    return jnp.concatenate([*(jnp.ravel(x + y) for x, y in zip(known, rest, strict=True)), plain])


class _Finisher(MeanFinisher):
    """For the ratios of the variances to the whole, by the delta method."""

    def __init__(self, outputs: PyTree, inputs: PyTree, fit: _Fit, setup: Setup) -> None:
        def shaped(output: Any, own: Any) -> Any:
            return jax.ShapeDtypeStruct((*output.shape, *own.shape), fit.scale.dtype)

        like = jax.tree.map(lambda output: jax.tree.map(partial(shaped, output), inputs), outputs)
        super().__init__(setup, {"first": like, "total": like}, partners=2 * len(fit.scale))
        self.offsets = jnp.abs(fit.centre) / fit.scale
        # The place among the (K, d) columns of each number of the leaves, end to end.
        table = np.arange(size_of(like), dtype=np.int32).reshape(len(fit.scale), -1)
        blocks = (_by_leaf(rows, inputs, 1) for rows in _by_leaf(table, outputs, 0))
        order = np.concatenate([block.ravel() for row in blocks for block in row])
        self.order = np.append(order, order + len(order))

    def derived(self, summary: Summary, moments: Moments) -> Summary:
        accumulator, outputs = self.accumulator, len(self.offsets)
        count = len(self.order)
        owners = np.arange(count, dtype=np.int32) % (count // 2) // (count // 2 // outputs)
        part, whole = summary.part(0, count), jax.tree.map(lambda a: a[count + owners], summary)
        constant = whole.value == 0
        mass = jnp.where(constant, np.nan, whole.value)
        value = part.value / mass
        slope = lax.stop_gradient(value) * moments.scale[count + owners] / moments.scale[:count]
        slope = jnp.where(part.hits > 0, slope, 0)

        variances, cross = accumulator.covariance(moments)
        cross = cross[np.arange(count), owners]
        variances = variances[:count] - slope * (2 * cross - slope * variances[count + owners])
        sampling = safe_sqrt(jnp.maximum(variances, 0)) * moments.scale[:count]
        dof = jnp.minimum(part.dof, jnp.where(value > 0.5, whole.dof, np.inf))
        if accumulator.contrast is None and accumulator.has_error_bar:
            deviations = moments.replicate_deviations()
            dof = jnp.minimum(
                dof, replicate_dof(deviations[:count] - slope[:, None] * deviations[count + owners])
            )
        floors = [jnp.where(own.stderr > own.sampling, own.stderr, 0) for own in (part, whole)]
        # An input that never mattered in so many samples may yet do so now and then.
        samples = moments.length * accumulator.replicates
        unseen = jnp.where(part.hits == 0, STEP_FLOOR * mass / samples, 0)
        flags = (part.flags | whole.flags) & FAULTS | summary.flags[count + outputs + owners]
        flags |= flag_if(constant, Status.NO_SIGNAL)
        own = part._replace(stderr=sampling, sampling=sampling, dof=dof, flags=flags)
        own = own.floored(jnp.abs(value) * whole.rounding + (self.eps * self.offsets[owners]) ** 2)
        own = own.raised(jnp.maximum(floors[0], jnp.abs(value) * floors[1]) + unseen)
        return jax.tree.map(lambda a: a[self.order], own.relative_to(mass, value, self.eps))


def _pilot(seed: Array, f: Program, sampler: Sampler, plan: Plan) -> tuple[_Fit, Array, int]:
    """The fit, the faults that its samples met, and their number."""
    space = sampler.space
    by_uniforms = sampler.proposal is None and not space.keyed and space.dim == size_of(space.like)

    def term(u: Array, key: Any) -> Term:
        drawn = sampler.draw(u, key)
        live = jnp.asarray(True if drawn.live is None else drawn.live)
        return Term(jnp.where(live, to_columns(f(drawn.x), u.dtype), 0), drawn.ok, labels=(u, live))

    kernel = Kernel(term, space, plan)
    count = min(plan.pilot_size(16, 4, 2**11 if by_uniforms else 64), largest_round(kernel))
    seen = independent_terms(derive(plan.piloting(seed), "chaos"), kernel, count)
    (u, live), faults = seen.labels, flag_if(~jnp.all(seen.ok), Status.INVALID)
    fit = stage(_Fit)(seen.value[:, 0], live[0], u[:, 0] if by_uniforms else None, space.bounded)
    return fit, faults, count


def _indices(plan: Plan, key: Array, f: Program, sampler: Sampler) -> Outcome:
    seed, like = seed_of(key), sampler.measure._space.like
    fit, faults, spent = _pilot(seed, f, sampler, plan)

    def twice(measure: Measure | None) -> Any:
        return measure and Joint((measure, measure))._read()

    pairs = Sampler(twice(sampler.measure), twice(sampler.proposal))
    plain = Program.of(lambda pair: _variances(_evaluated(f, fit, pair)), (like, like))
    estimand = Integral(plain, pairs, None).estimand()

    def term(u: Array, key: Any) -> Term:
        drawn = pairs.draw(u, key)
        return Term(_variances(_evaluated(f, fit, drawn.x), fit.chaos, u), drawn.ok)

    if fit.chaos is not None:
        estimand = replace(estimand, term=term, across=lambda u, key: term(u, key).value)
    caveats, cost = estimand.caveats.added(faults), size_of(like) + 2
    estimand = replace(estimand, cost=cost, spent=spent, taken=-(-spent // cost), caveats=caveats)

    return estimate_mean(seed, estimand, plan, partial(_Finisher, f.like, like, fit))


def sobol_indices(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the share of the variance of `f` that each input has, alone and in all.

    The first-order index of an input is Var E[f | that input] / Var f. Its total index adds all of
    its interactions, so an input whose total index is small may be fixed. The keywords not listed
    here are those of `integrate`.

    Args:
        key: A JAX random key.
        f: `f(x, *args)`: a real number, an array or a pytree of them, up to 1,024 in all.
        measure: A distribution of up to 1,024 independent numbers, such as a `Joint`.
        n: The most evaluations of `f` to spend. A sample of d inputs takes d + 2.

    Returns:
        An `Estimate` of `{"first": ..., "total": ...}`, each shaped like a sample. For several
        outputs each is shaped as `jax.jacobian(f)` would be: the outputs come first.

    Example:
        >>> inputs = mc.Joint({"a": mc.Uniform(0.0, 1.0), "b": mc.Uniform(0.0, 1.0)})
        >>> est = mc.sobol_indices(key, lambda x: x["a"] + 2 * x["b"], inputs, 2**12)
        >>> first = est.value["first"]
        >>> print(f"{first['b']:.2f}")
        0.80
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, progress)
    sampler = Sampler.read(read_distribution(measure, "sobol_indices's measure"), proposal)
    like = sampler.measure._space.like
    if not sampler.measure._independent:
        raise ValueError(
            "Sobol indices are defined for independent inputs, and this measure's may depend on "
            "one another. Give each input a distribution of its own, with Normal or Joint, and "
            "make any correlated ones from those within f."
        )
    program = trace_integrand("f", f, like, args=args)
    inputs, outputs = size_of(like), size_of(program.like)
    if any(map(jnp.iscomplexobj, jax.tree.leaves((like, program.like)))):
        raise TypeError(
            "sobol_indices needs real numbers. Give the two parts of a complex one apart."
        )
    if not 0 < inputs <= _MOST_INPUTS or outputs > _MOST_OUTPUTS:
        raise ValueError(
            f"sobol_indices serves 1 to {_MOST_INPUTS:,} inputs and up to {_MOST_OUTPUTS:,} "
            f"outputs; got {inputs:,} and {outputs:,}."
        )
    if plan.n < (least := _FEWEST_SAMPLES * (inputs + 2)):
        raise ValueError(f"The indices of {inputs} inputs need n >= {least}; got n={plan.n}.")
    return plan.launch(_indices, check_key(key), program, sampler)
