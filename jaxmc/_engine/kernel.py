"""An estimator's per-sample function, traced and ready to run on batches."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff import safe_divide
from jaxmc._core.columns import Columns, to_columns
from jaxmc._core.module import Module, PyTree
from jaxmc._core.reductions import mean
from jaxmc._engine.design import Points, Space
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import as_key, key_like
from jaxmc._statistics.moments import power_of_two_below
from jaxmc._statistics.status import Status, flag_if
from jaxmc._trace.host import with_row_check
from jaxmc._trace.program import Program
from jaxmc._trace.ranges import Range, output_ranges, range_of
from jaxmc._trace.rewrites import interpreter_for
from jaxmc._trace.searching import given_normals
from jaxmc._trace.stages import stage


class Term(NamedTuple):
    """What one sample contributes.

    Attributes:
        value: A pytree whose mean is the answer.
        ok: False if an assumption was seen to fail.
        weight: The importance weight within `value`, for the effective sample size.
        noise: Like `value`: the rounding error left in it by terms that cancelled.
        controls: A vector whose mean is known.
        raw: What `value` was before the controls corrected it.
        log_weight: An unnormalised weight that is not within `value`, for ratio estimators.
        labels: What an accumulator needs to know of the sample, and does not average.
    """

    value: PyTree
    ok: Array | bool = True
    weight: Array | None = None
    noise: PyTree = None
    controls: Array | None = None
    raw: PyTree = None
    log_weight: Array | None = None
    labels: Any = None


_AVERAGED = ("value", "raw", "noise", "weight", "controls")  # The order of their columns.


class PilotValues(NamedTuple):
    """The weighted values at some points, in a form that can be squared at any scale.

    Attributes:
        values: (columns, points), each column over its mean size. Zero where one is not finite.
        log_unit: (columns,), the log of that mean size.
        flags: The faults among them. A fit steers away from those, so the flags must outlive it.
        weighted: Whether the first column is an unnormalised weight, and a factor of the others.
    """

    values: Array
    log_unit: Array
    flags: Array
    weighted: bool

    @classmethod
    def of(cls, term: Term, weights: Array | None = None) -> PilotValues:
        """From an evaluated batch, and any importance weights of its points."""
        values, shift = term.value, jnp.zeros((), term.value.dtype)
        if term.log_weight is not None:
            shift = jnp.where(jnp.isfinite(term.log_weight), term.log_weight, -np.inf).max()
            shift = jnp.maximum(shift, float(jnp.finfo(values.dtype).min))
            weight = jnp.exp(term.log_weight - shift)[None]
            values = jnp.concatenate([weight, weight * values])
        values = (values if weights is None else values * weights[None]).reshape(len(values), -1)
        finite = jnp.isfinite(values)
        flags = flag_if(~finite.all(), Status.NONFINITE) | flag_if(
            ~jnp.all(term.ok), Status.INVALID
        )
        values = jnp.where(finite, values, 0)
        scale = power_of_two_below(jnp.abs(values).max(1))
        values *= (1 / scale)[:, None]
        unit = mean(jnp.abs(values))
        values, log_unit = (
            safe_divide(values, unit[:, None]),
            jnp.log(unit) + jnp.log(scale) + shift,
        )
        return cls(values, log_unit, flags, term.log_weight is not None)

    def in_one_unit(self, which: int | None = None) -> tuple[Array, Array]:
        """The columns to adapt to, in the unit of the largest, and the log of that unit.

        They are the weight, if there is one; or else number `which`, or all.
        """
        first = 0 if self.weighted else which
        columns = slice(None) if first is None else slice(first, first + 1)
        logs = self.log_unit[columns]
        log_unit = jnp.maximum(logs.max(), float(jnp.finfo(logs.dtype).min))
        return self.values[columns] * jnp.exp(logs - log_unit)[:, None], log_unit


def shapes_of(term: Callable[[Array, Any], Term], space: Space) -> Term:
    """The shapes and types of `term(u, key)`."""
    u = jax.ShapeDtypeStruct((space.dim,), space.dtype)
    return jax.eval_shape(term, u, key_like() if space.keyed else None)


class Kernel(Module):
    """A function `(u, key) -> Term` on `space`, traced once, and the plan for running it."""

    _static = ("space", "taken", "may_vanish")
    taken = 0  # Samples of its budget that have gone to a check or a pilot.
    may_vanish = True  # Whether a log weight may be −inf, where its derivative may be NaN.

    def __init__(self, term: Callable[[Array, Any], Term], space: Space, plan: Plan) -> None:
        def on_data(u: Array, data: Array) -> Term:
            return term(u, as_key(data) if space.keyed else None)

        u, data = jax.ShapeDtypeStruct((space.dim,), space.dtype), np.zeros(2, np.uint32)
        # n is a promise about f, so the driver checks a host function's rows once, and counts that.
        program = with_row_check(Program.of(on_data, u, data), 0)
        self.program, self.space, self.plan = program, space, plan

    @property
    def parts(self) -> dict[str, slice]:
        """The columns of each member of the term that is averaged, if it has that member."""
        like, parts, start = self.program.like, {}, 0
        for name in _AVERAGED:
            if (member := getattr(like, name)) is not None:
                parts[name] = slice(start, start := start + Columns(member).size)
        return parts

    @property
    def columns(self) -> int:
        """Number of real values per sample."""
        return max(part.stop for part in self.parts.values())

    @property
    def weighted(self) -> bool:
        """Whether the term has an unnormalised weight."""
        return self.program.like.log_weight is not None

    @property
    def footprint(self) -> int:
        """The size of the largest array that differs from one sample to the next."""
        return max(self.space.dim, self.program.jaxpr.footprint(), self.columns, 1)

    @property
    def sample_bytes(self) -> int:
        """The bytes of that array."""
        return self.footprint * np.dtype(self.space.dtype).itemsize

    @property
    def least_batch(self) -> int:
        """The fewest samples that pay for what a CPU must do once for each batch."""
        return 256

    @property
    def residual_bytes(self) -> int:
        """About how many bytes reverse mode keeps of each sample."""
        return int(self.program.jaxpr.residuals()) * np.dtype(self.space.dtype).itemsize

    def bounds(self) -> Array:
        """(2, columns): the most that each can be, and minus the least; last, of any log weight.

        Those that the program does not show are infinite.
        """
        space, like, program = self.space, self.program.like, self.program.frozen()

        def ends() -> Array:
            cube = Range(*(jnp.full(space.dim, end, space.dtype) for end in (0, 1)))
            found, shapes = output_ranges(program, cube, None), jax.tree.leaves(like)
            ranges = map(range_of, found, shapes)
            sides = (
                jax.tree.unflatten(jax.tree.structure(like), own)
                for own in zip(*ranges, strict=True)
            )
            low, high = (
                to_columns([getattr(own, name) for name in (*_AVERAGED, "log_weight")], space.dtype)
                for own in sides
            )
            return jnp.nan_to_num(jnp.stack([high, -low]), nan=np.inf, posinf=np.inf)

        return stage(ends)()

    def frozen(self) -> Kernel:
        """The same function with no derivative."""
        return self._replace(program=self.program.frozen())

    def __call__(
        self, points: Points, limit: int | None, on_cpu: bool, differentiated: bool = False
    ) -> Term:
        """Evaluate a batch: `value` holds all the columns, and the batch's axes come last.

        Args:
            points: The batch.
            limit: The most samples to evaluate at a time.
            on_cpu: Whether this is compiled for a CPU.
            differentiated: Whether a derivative may be taken. Then `ok` is that of each column
                and of any weight, and false where it is not finite.
        """
        by = interpreter_for(self.program.jaxpr, on_cpu=on_cpu, differentiated=differentiated)

        def one(u: Array, data: Array, z: Array | None) -> Term:
            term = self.program(u, data, by=by, watch=None if z is None else given_normals(u, z))
            columns = to_columns([getattr(term, name) for name in _AVERAGED], self.space.dtype)
            # Once the batch is reshaped, a GPU would have to write out the values to test them.
            finite = jnp.isfinite(columns)
            finite = jnp.append(finite, True) if self.weighted else finite
            ok = term.ok & finite if differentiated else term.ok
            return Term(columns, ok, log_weight=term.log_weight, labels=term.labels)

        shape = points.u.shape[1:]
        keys = jnp.zeros((2, *shape), np.uint32) if points.keys is None else points.keys
        if limit is None or limit >= math.prod(shape):
            each = one
            for axis in range(1, len(shape) + 1):
                each = jax.vmap(each, -axis, -axis)
            return each(points.u, keys, points.z)
        rows = jax.tree.map(
            lambda a: a.reshape(len(a), math.prod(shape)).T, (points.u, keys, points.z)
        )
        flat = lax.map(lambda row: one(*row), rows, batch_size=limit)
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1).reshape(*a.shape[1:], *shape), flat)
