"""An estimate that is made from sums by bin: its run, and its derivative on the same points.

The pilots and the method see an ordinary estimand, with a few columns that stand for the outputs.
The main pass then fills the bins. A derivative is that of the mean of another ordinary term, so it
has its boundary term as any integral does.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._boundary.rule import Setting, boundary_tangent
from jaxmc._core.autodiff import safe_divide
from jaxmc._core.columns import Columns
from jaxmc._core.module import PyTree
from jaxmc._core.numerics import ceil_power_of_two
from jaxmc._core.reductions import total
from jaxmc._core.tracing import unfused
from jaxmc._driver.mean import Finisher, Setup, with_missed
from jaxmc._driver.piles import pile_flags
from jaxmc._engine.batching import Span
from jaxmc._engine.design import Points, Space
from jaxmc._engine.doubts import Marks
from jaxmc._engine.kernel import Kernel, Term
from jaxmc._engine.plan import Plan
from jaxmc._engine.run import Outcome, Run, with_derivatives
from jaxmc._proposals.mixture import DefensiveMixture
from jaxmc._statistics.assemble import assemble
from jaxmc._statistics.bins import GROUPS, IN_BOUNDS, BinnedMean, Bins, Label
from jaxmc._statistics.correlation import check_correlated, normalized
from jaxmc._statistics.error_bar import Summary, replicate_dof, rough_summary, summarize
from jaxmc._statistics.estimate import Count, Estimate
from jaxmc._statistics.moments import Mean, Moments, products
from jaxmc._statistics.status import FAULTS, Status, union
from jaxmc._statistics.tags import tag_of

TermOf = Callable[[Array, Any], Term]
_WIDEST = 2**17  # Samples in a CPU's batch.


def _searched(edges: Array, y: Array) -> Array:
    """How many of the rising `edges` are at most `y`. It takes half the time of `searchsorted`."""
    steps = len(edges).bit_length()
    table = jnp.pad(edges, (0, 2**steps - len(edges)), constant_values=np.nan)
    passed = jnp.zeros(y.shape, np.int32)
    for step in (2**k for k in reversed(range(steps))):
        passed = jnp.where(table.at[passed + step - 1].get(**IN_BOUNDS) <= y, passed + step, passed)
    return passed


def _counted(edges: Array, y: Array) -> Array:
    """The same, and sooner if the `edges` are evenly spaced."""
    count, scale = len(edges), (len(edges) - 1) / (edges[-1] - edges[0])

    def nearest(y: Array) -> Array:
        return jnp.fmin(jnp.fmax((y - edges[0]) * scale + 0.5, 0), count - 1).astype(np.int32)

    def guessed(edges: Array, y: Array) -> Array:
        return (own := nearest(y)) + (edges.at[own].get(**IN_BOUNDS) <= y).astype(np.int32)

    even = (nearest(edges) == np.arange(count, dtype=np.int32)).all()
    return lax.cond(even, guessed, _searched, edges, y)


class _Binning(Kernel):
    """A kernel whose `Label` has a position, and gains the number of its bin between the `edges`.

    If its weight is its column, only its bin is kept. With `origins`, one for each bin, it gains
    its offset from that.
    """

    def __init__(self, term: TermOf, space: Space, plan: Plan, edges: Array, origins: Any) -> None:
        super().__init__(term, space, plan)
        self.edges, self.origins = lax.stop_gradient((edges, origins))

    @property
    def least_batch(self) -> int:
        """About as many as the table has entries, since each batch makes a table of its own."""
        return min(max(ceil_power_of_two(GROUPS * (len(self.edges) - 1)), 256), _WIDEST)

    def __call__(
        self, points: Points, limit: int | None, on_cpu: bool, differentiated: bool = False
    ) -> Term:
        term = super().__call__(points, limit, on_cpu, differentiated)
        # Fused with the look-up, the integrand would be computed one sample at a time.
        labels, any_index = term.labels, (term.value.ravel()[0] > 0).astype(np.int32)
        _, weight, y, _ = unfused(any_index, lambda: labels)
        number = (_counted if on_cpu and weight is None else _searched)(self.edges, y) - 1
        offset = None if self.origins is None else y - self.origins.at[number].get(mode="clip")
        return term._replace(labels=Label(number, weight, None if weight is None else y, offset))


def zeros_moving_as(
    term: TermOf, across: TermOf, space: Space, setting: Setting
) -> tuple[Array, list[Marks]]:
    """Zeros with the derivative of `term`'s mean, and its marks; for `across` see `Estimand`."""
    kernel, design = Kernel(term, space, setting.plan), replace(setting.design, contrast=None)
    accumulator = Mean(design.replicates, 1, None, False, kernel.columns, space.dtype)
    means = jnp.broadcast_to(setting.means, (kernel.columns, design.replicates))
    state = accumulator.empty()._replace(length=setting.length, mean=means)

    def boundary(moments: Moments, span: Span | None) -> tuple[Array | None, list[Marks]]:
        own = space._replace(dim=space.dim - (setting.guide is not None))
        return boundary_tangent(
            lambda u, key: across(u, key).value, own, setting._replace(means=means)
        )

    state, marks = with_derivatives(kernel, design, accumulator, state, setting.span, boundary)
    return state.mean_tangent.mean(1), marks


class Reading(NamedTuple):
    """The `summary` of the outputs, the `deviations` of their groups, and a `plain` error.

    Any `bias` is well within one run's error bar, but not within that of many that are merged.
    """

    summary: Summary
    deviations: Array
    plain: Array
    bias: Array | None = None


class BinnedFinisher(Finisher):
    """From `Bins` to an `Estimate`. A subclass gives `read`.

    Attributes:
        columns: For each output, the column of the estimand that stands for it.
        uneven: Whether the kernel's column may have a tail, as weights and excesses do.
    """

    _static = (*Finisher._static, "uneven")
    accumulator: BinnedMean

    def __init__(
        self, setup: Setup, accumulator: BinnedMean, like: PyTree, columns: Any, uneven: bool
    ) -> None:
        if setup.kernel.plan.covariance:
            check_correlated(like.size)
        setup = setup._replace(estimand=replace(setup.estimand, known=None))
        super().__init__(setup, accumulator, like)
        self.columns, self.uneven = columns, uneven or setup.design.adapted

    def read(self, state: Bins, whole: Summary) -> Reading:
        """That of the outputs, given the summary of the kernel's one column, the `whole`."""
        raise NotImplementedError

    def linear(self, state: Bins, whole: Summary, parts: Array, **others: Any) -> Reading:
        """That of means whose groups have these (G, outputs) `parts`, and with `others` fields."""
        sampling, deviations = self.accumulator.deviations(parts, state.moments.length)
        summary = jax.tree.map(lambda a: jnp.broadcast_to(a, sampling.shape), whole)._replace(
            value=parts.sum(0),
            stderr=sampling,
            sampling=sampling,
            rounding=jnp.zeros_like(sampling),
            dof=replicate_dof(deviations),
            **others,
        )
        samples = state.moments.length * self.accumulator.replicates
        return Reading(summary, deviations, summary.deviation * lax.rsqrt(samples))

    def checked(self, summary: Summary, samples: Array) -> Summary:
        """A summary in the units of the estimand's columns, with what the pilots found."""

        def own(array: Any) -> Any:
            return array if np.size(array) == 1 else array[self.columns]

        floors = tuple(jax.tree.map(own, a._replace(sizes=None)) for a in self.caveats.floors)
        summary = summary.with_floors(floors, samples, jnp.abs(summary.value))
        faults = union(jnp.asarray(self.caveats.flags, np.int32))
        if self.found.missed is not None:
            summary, lost = with_missed(summary, own(self.found.missed))
            faults |= lost
        if self.found.piled:
            faults |= pile_flags([own(loss.shares) for loss in self.found.piled], summary)
        return summary._replace(flags=summary.flags | faults)

    def __call__(self, state: Bins, count: Count, bounds: Array) -> Estimate:
        still = lax.stop_gradient(state)
        whole = rough_summary(still.moments, self.eps)
        if self.uneven:
            whole = summarize(still.moments, self.accumulator, self.eps, self.caveats)
        summary, deviations, plain, bias = self.read(still, whole)
        flags = summary.flags | whole.flags & FAULTS
        broken = jnp.where(flags & np.int32(Status.NONFINITE) != 0, np.nan, 0)
        value = summary.value + state.tangent + broken.astype(plain.dtype)
        summary = self.reported(summary._replace(value=value, flags=flags))
        extras: dict[str, Any] = {"choice": self.choice}
        if bias is not None:
            extras["bias"] = Columns(self.like).result(bias)
        if self.covariance:
            units = safe_divide(deviations, jnp.abs(deviations).max(1, keepdims=True))
            extras["sampled"] = normalized(products(units, units))
        mass = total(jnp.abs(still.sums[0].sum(0)))
        ess = safe_divide(jnp.sign(mass), total(safe_divide(still.norms, mass) ** 2))
        tag = tag_of(self.seed)
        return assemble(summary, Columns(self.like), count, self.valid, ess, plain, tag, **extras)


def run_binned(
    setup: Setup,
    term: TermOf,
    edges: Array,
    finisher: Callable[[BinnedMean], BinnedFinisher],
    moving: Callable[[Bins, BinnedFinisher, Setting], tuple[Array, list[Marks]]],
    origins: Array | None = None,
    guide: DefensiveMixture | None = None,
) -> Outcome:
    """Sum a `term` in the bins between some `edges`, on the design of `setup`.

    Args:
        setup: That of the estimand which stands for the outputs.
        term: It has one column, and a `Label` with a position.
        edges: A position beyond them counts in the nearest bin.
        finisher: From the accumulator to what makes the estimate.
        moving: From the final state to zeros with the derivative of the outputs, and their marks.
        origins: For each bin, the position from which offsets are measured, if they are wanted.
        guide: See `Estimand`.
    """
    design, space, plan = setup.design, setup.kernel.space, setup.kernel.plan
    kernel = _Binning(term, space, plan, edges, origins).frozen()
    kept = kernel.program.like.labels.weight is not None, origins is not None
    finish = finisher(BinnedMean(*design.table, 1, space.dtype, 0, len(edges) - 1, *kept))

    def derivative(state: Bins, span: Span | None) -> tuple[Bins, list[Marks]]:
        moments = state.moments
        setting = Setting(setup.seed, plan, design, span, moments.length, moments.mean, guide)
        tangent, marks = moving(state, finish, setting)
        return state._replace(tangent=tangent), marks

    run = Run(kernel, design, finish.accumulator, finish, spent=setup.spent)
    return replace(run, derivative=derivative).complete()
