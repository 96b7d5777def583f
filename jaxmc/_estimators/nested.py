"""A function of a conditional mean, averaged: by multilevel Monte Carlo over the inner sample size.

Each level has four times the inner points of the last. Its term is g at their mean, less the mean
of g at those of their four quarters, so what is linear in the inner error cancels (Giles and Goda,
Stat. Comput. 29, 2019). The inner points are a shifted lattice, whose quarters are the lattice of
the level below under other shifts. The shift is part of the outer sample.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.columns import as_inexact, to_columns
from jaxmc._core.module import Module, PyTree
from jaxmc._core.numerics import every, floor_power_of_two
from jaxmc._distributions.base import Facts, Measure
from jaxmc._distributions.chain import Chain, outline_of
from jaxmc._distributions.convert import gives_measure, read_distribution
from jaxmc._distributions.joint import common_space, draw_from, member_key
from jaxmc._driver.piles import Piles, piles_of
from jaxmc._driver.rounding import is_resolved
from jaxmc._driver.source import Sampler, may_step
from jaxmc._engine.design import Space
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key, inside, seed_of
from jaxmc._engine.run import Outcome
from jaxmc._estimators.level_corrections import Level
from jaxmc._estimators.multilevel import estimate_levels
from jaxmc._estimators.telescoping_sum import Hierarchy
from jaxmc._points.base import Method
from jaxmc._points.lattice import generating_vector
from jaxmc._statistics.estimate import Estimate
from jaxmc._trace.program import Program, trace
from jaxmc._trace.switches import may_jump, trace_integrand

_GROWTH, _MOST_LEVELS, _MOST_INNER, _FEWEST = 4, 3, 2**16, 2**10


def _inner_sizes(n: int) -> list[int]:
    """The greatest is about √n/4, so that a bias of one over it is near the sampling error."""
    top = floor_power_of_two(min(n // 256, math.isqrt(n) // 4, _MOST_INNER))
    return [top // _GROWTH**k for k in reversed(range(_MOST_LEVELS)) if top >= _GROWTH**k]


def _lattice(size: int, parts: int, shift: Array) -> Array:
    """(parts, points, dim): so many interleaved parts of a lattice, under the tent transform."""
    numbers = np.arange(size, dtype=np.uint64).reshape(-1, parts).T[..., None]
    vector = np.resize(generating_vector(), len(shift)).astype(np.uint32) % np.uint32(size)
    places = jnp.asarray(numbers.astype(np.uint32)) * vector[None, None] % np.uint32(size)
    # Without a remainder, which would pass for a jump.
    wrapped = jnp.abs(places.astype(shift.dtype) / size - 1 + shift[None, None])
    return inside(2 * jnp.minimum(wrapped, 1 - wrapped))


class _Problem(Module):
    """E g(x, E[f(x, y) | x]), for x from `outer`, and y from `inner` or from `inner(x)`."""

    def __init__(self, g: Program, f: Program, outer: Sampler, inner: Measure | Program) -> None:
        self.g, self.f, self.outer, self.inner = g, f, outer, inner

    def given(self, x: PyTree) -> Measure:
        """The inner measure."""
        return self.inner(x) if isinstance(self.inner, Program) else self.inner


class _Correction(Level):
    """The term of a level with so many inner points, in so many `parts`."""

    _static = ("size", "parts")

    def __init__(self, problem: _Problem, size: int, parts: int) -> None:
        self.problem, self.size, self.parts = problem, size, parts

    @property
    def fine(self) -> Program:
        return self.problem.g

    @property
    def space(self) -> Space:
        spaces = self.problem.outer.space, outline_of(self.problem.inner)._space
        return common_space(spaces, sum(space.dim for space in spaces), None)

    @property
    def jumps(self) -> bool:
        own = self.problem
        moving = isinstance(own.inner, Program) and may_jump(own.inner)
        fixed = isinstance(own.inner, Measure) and may_step(own.inner)
        return moving or fixed or may_step(own.outer.proposal or own.outer.measure, own.f, own.g)

    @property
    def piles(self) -> Piles | None:
        own = self.problem
        both = Chain(own.outer.measure)._replace(members=[own.outer.measure, own.inner])

        def alone(sample: tuple[PyTree, PyTree]) -> PyTree:
            """`f`, and `g` as one inner point would give it."""
            mean = as_inexact(own.f(*sample), self.space.dtype)
            return mean, own.g(sample[0], mean)

        program = Program.of(alone, both._space.like)
        return next(iter(piles_of(Sampler(both), program, lambda x: Term(program(x)))), None)

    def facts(self) -> Facts:
        outer, inner = self.problem.outer, self.problem.inner
        facts, fixed = outer.facts(), inner if isinstance(inner, Measure) else None
        return facts._replace(valid=facts.valid & is_resolved((outer, fixed)))

    def term(self, u: Array, key: Array | None) -> Term:
        own, space = self.problem, self.problem.outer.space
        drawn = own.outer.draw(u[: space.dim].astype(space.dtype), member_key(key, 0))
        inner = own.given(drawn.x)

        def at(v: Array, number: Any) -> tuple[PyTree, Any]:
            y, _, ok = draw_from(inner, v, member_key(key, number))
            return as_inexact(own.f(drawn.x, y), u.dtype), jnp.asarray(ok)

        def outcome(mean: PyTree) -> Array:
            return to_columns(drawn.weigh(own.g(drawn.x, mean), u.dtype), u.dtype)

        numbers = np.arange(1, self.size + 1, dtype=np.uint32).reshape(self.parts, -1)
        points = _lattice(self.size, self.parts, u[space.dim :])
        values, sound = jax.vmap(jax.vmap(at))(points, numbers)
        means = jax.tree.map(lambda a: a.mean(1), values)
        fine = outcome(jax.tree.map(lambda a: a.mean(0), means))
        value = fine - jax.vmap(outcome)(means).mean(0) if self.parts > 1 else fine
        # A comparison in g would pass over a NaN.
        broken = jnp.isnan(to_columns(means, u.dtype)).any()
        ok = every([drawn.ok, sound, inner._facts().valid])
        return Term(jnp.where(broken, np.nan, value), ok, raw=fine)


def _nested(plan: Plan, key: Array, problem: _Problem) -> Outcome:
    sizes = _inner_sizes(plan.n)
    levels = [_Correction(problem, size, _GROWTH if i else 1) for i, size in enumerate(sizes)]
    # The fewest inner points give the heaviest tail. The corrections are sparse, and only look so.
    hierarchy = Hierarchy(
        tuple(sizes), sizes[-1], math.log2(_GROWTH), to_limit=True, own_tails=False
    )
    return estimate_levels(seed_of(key), levels, hierarchy, plan)


def nested(
    key: Array,
    g: Callable[..., PyTree],
    f: Callable[..., PyTree],
    outer: Any,
    inner: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
) -> Estimate:
    """Estimate E[g(X, E[f(X, Y) | X])], such as an information gain or the risk of an option book.

    An estimate within an estimate is biased unless `g` is linear. This one estimates what bias its
    largest inner sample leaves, as `diagnostics.bias`, and has that in its error bar. If the bias
    is most of the bar and hardly falls, the estimate is `NOT_CONVERGED`. The keywords not listed
    here are those of `integrate`.

    Args:
        key: A JAX random key.
        g: `g(x, mean, *args)`, where the mean is shaped like the output of `f`.
        f: `f(x, y, *args)`: a number, an array or a pytree of them.
        outer: The distribution of x.
        inner: That of y, or a function of x that gives it.
        n: The most evaluations of `f` to spend, at least 1,024.
        method: For the outer samples, as for `multilevel`.
        proposal: For x. It must be positive everywhere.

    Example:
        >>> z, positive = mc.Normal(0.0, 1.0), lambda x, mean: jnp.maximum(mean, 0)
        >>> print(f"{mc.nested(key, positive, lambda x, y: x + y, z, z, 2**16).value:.2f}")
        0.40
    """
    plan = Plan(n, method, rtol, atol, batch_size, mesh, covariance=covariance)
    if plan.n < _FEWEST:
        raise ValueError(f"nested needs n >= {_FEWEST:,}; got n={plan.n}.")
    sampler = Sampler.read(read_distribution(outer, "nested's outer"), proposal)
    if sampler.may_miss:
        raise ValueError("nested needs a proposal that is positive everywhere, as a Normal is.")
    like = sampler.measure._space.like

    def read(measure: Any) -> Measure:
        return read_distribution(measure, "nested's inner")

    law: Any = trace("inner", inner, like, then=read) if gives_measure(inner) else read(inner)
    space = outline_of(law)._space
    program = trace("f", f, like, space.like, args=args)
    dtype = np.result_type(sampler.space.dtype, space.dtype)
    mean = jax.eval_shape(lambda a: as_inexact(a, dtype), program.like)
    problem = _Problem(trace_integrand("g", g, like, mean, args=args), program, sampler, law)
    return plan.launch(_nested, check_key(key), problem)
