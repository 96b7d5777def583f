"""The mean of an `Estimand`: its pilots, its main run, and the judgement of the result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._engine.columns import Columns, to_columns
from jaxmc._engine.count import Count
from jaxmc._engine.estimate import Estimate
from jaxmc._engine.kernel import Kernel, Sample
from jaxmc._engine.loop import Loop
from jaxmc._engine.moments import Mean, Moments
from jaxmc._engine.random import derive
from jaxmc._engine.reading import Reading, read
from jaxmc._engine.run import Run
from jaxmc._engine.status import FAULTS, Status, flag_if, union
from jaxmc._engine.student import half_width
from jaxmc._estimators.assemble import assemble, effective_size, too_few
from jaxmc._estimators.controls import regress
from jaxmc._estimators.estimand import Estimand
from jaxmc._estimators.pilot import faults_of, pilot_run
from jaxmc._estimators.plan import Plan
from jaxmc._methods.base import Task
from jaxmc._methods.plain import Plain


class _Driver:
    """One run. The kernel's columns are `value, raw value, controls, noise, weight`, as needed."""

    def __init__(self, seed: Array, estimand: Estimand, plan: Plan) -> None:
        self.seed, self.estimand, self.plan = seed, estimand, plan
        self.space, self.dtype = estimand.space, estimand.space.dtype
        self.method = plan.method_for(self.space)
        self.budget = (plan.n - estimand.spent) // estimand.cost
        self.flags: Any = estimand.flags
        self.coefficients: Array | None = None
        self.missed: Array | None = None
        self.like: Any = None
        self.sizes: dict[str, int] = {}

    def _known(self) -> Array:
        return lax.stop_gradient(to_columns(self.estimand.controls.means, self.dtype))

    def _pilot_size(self, share: int, least: int, most: int) -> int:
        cost = self.estimand.cost
        return self.plan.pilot(share, least * cost, most * cost) // cost

    def _fit_controls(self) -> None:
        controls, count = self.estimand.controls, self._known().size
        if controls.coefficients is not None:
            like = self.space.shapes_of(self.estimand.term).value
            self.coefficients = lax.stop_gradient(controls._given(like, count, self.dtype))
            return
        method = self.method._for_pilot()
        n = self._pilot_size(10, max(32 + 8 * count, method._minimum(self.space)), 2**17)
        if n < count + 3:
            raise ValueError(
                f"Fitting {count} controls needs n >= {4 * (count + 3) * self.estimand.cost}; got "
                f"n={self.plan.n}. Raise n, or give Controls its coefficients."
            )

        def sample(u: Array, key: Any) -> Sample:
            term = self.estimand.term(u, key)
            return Sample(to_columns((term.value, term.controls), self.dtype), term.ok)

        method = method if n >= method._minimum(self.space) else Plain()
        seed, execution = derive(self.seed, "controls"), self.plan.execution
        moments, accumulator = pilot_run(seed, sample, self.space, n, execution, method, count)
        self.coefficients = regress(moments, accumulator)
        self.budget -= accumulator.design.lanes * accumulator.design.steps
        self.flags |= faults_of(moments)

    def _look_outside(self) -> None:
        missed, space = self.estimand.missed, self.estimand.measure_space
        assert missed is not None and space is not None
        n = self._pilot_size(64, 32, 2**15)
        if n < 1:
            raise ValueError(
                f"This proposal may miss part of the measure, and checking that needs "
                f"n >= {4 * self.estimand.cost}; got n={self.plan.n}."
            )

        def sample(u: Array, key: Any) -> Sample:
            term = missed(u, key)
            value = jnp.abs(to_columns(term.value, self.dtype))
            if self.coefficients is not None and term.controls is not None:
                value += (jnp.abs(self.coefficients * term.controls[None])).sum(1)
            return Sample(value)

        seed = derive(self.seed, "probe")
        self.missed = pilot_run(seed, sample, space, n, self.plan.execution)[0].average()
        self.budget -= n

    def _sample(self, u: Array, key: Any) -> Sample:
        term = self.estimand.term(u, key)
        self.like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), term.value)
        groups = {"value": to_columns(term.value, self.dtype)}
        if self.coefficients is not None and term.controls is not None:
            controls = lax.stop_gradient(term.controls)
            correction = (self.coefficients * (controls - self._known())[None]).sum(1)
            raw = groups["value"]
            groups = {"value": raw - correction, "raw": raw, "controls": controls}
        for name, extra in (("noise", term.noise), ("weight", term.weight)):
            if extra is not None:
                groups[name] = lax.stop_gradient(to_columns(extra, self.dtype))
        self.sizes = {name: group.size for name, group in groups.items()}
        return Sample(jnp.concatenate(list(groups.values())), term.ok)

    def run(self) -> Estimate:
        estimand, plan = self.estimand, self.plan
        if estimand.controls is not None:
            self._fit_controls()
        if estimand.missed is not None:
            self._look_outside()
        if self.budget < 2:
            raise ValueError(
                f"Each sample costs {estimand.cost} evaluations here, and an error bar needs two "
                f"samples after any pilot; got n={plan.n}. Raise n."
            )
        self.method._check(self.space, self.budget)
        kernel = Kernel.trace(self._sample, self.space)
        task = Task(kernel.frozen(), plan.execution, self.sizes["value"], plan.first_stage)
        design = self.method._design(self.seed, self.budget, task)
        design = replace(design, crowding=design.crowding * estimand.crowding)
        self.flags |= design.flags
        self.accumulator = Mean(design, kernel.columns, self.dtype)
        before = plan.n - (plan.n - estimand.spent) % estimand.cost - self.budget * estimand.cost
        loop = Loop(design, kernel, plan.execution)
        return plan.complete(Run(loop, self.accumulator, self._finish, estimand.cost, before))

    def _with_controls(self, reading: Reading, raw: Reading, controls: Reading) -> Reading:
        assert self.coefficients is not None
        error = jnp.abs(controls.value - self._known())
        allowed = half_width(controls.stderr, controls.dof, 1 - 1e-7) + 8 * controls.rounding
        refuted = (controls.flags == 0) & (error > allowed)
        harmful = (refuted[None] & (self.coefficients != 0)).any(1)
        signal = np.int32(Status.NO_SIGNAL)
        flags = reading.flags & ~signal | raw.flags & signal | flag_if(harmful, Status.INVALID)
        cancelled = raw.rounding + (jnp.abs(self.coefficients) * controls.rounding[None]).sum(1)
        return reading.floored(cancelled)._replace(flags=flags, hits=raw.hits)

    def _finish(self, moments: Moments, count: Count) -> Estimate:
        columns = Columns(self.like)
        eps = float(jnp.finfo(self.dtype).eps)
        whole = read(moments, self.accumulator, max(self.estimand.eps, eps))
        ends = np.cumsum(list(self.sizes.values())).tolist()
        part = {
            name: whole.part(end - size, end)
            for (name, size), end in zip(self.sizes.items(), ends, strict=True)
        }
        reading, extras = part["value"], {}
        samples = ess = moments.steps * self.accumulator.design.lanes
        if self.coefficients is not None:
            reading = self._with_controls(reading, part["raw"], part["controls"])
            extras["coefficients"] = columns.restore(self.coefficients)
        flags = reading.flags | union(jnp.asarray(self.flags, np.int32)) & FAULTS
        valid = self.estimand.valid
        if "noise" in part:
            reading = reading.floored(jnp.abs(part["noise"].value))
        if "weight" in part:
            reading = reading.floored(self.estimand.log_rounding * eps * jnp.abs(reading.value))
            ess = effective_size(part["weight"], samples)
            # Uneven weights are the very aim of a rare-event proposal, and harm only if the
            # weighted values are uneven too.
            uneven = too_few(ess, samples) & too_few(reading.effective_count, samples)
            flags |= flag_if(uneven, Status.LOW_ESS)
            valid &= (part["weight"].hits[0] > 0) | self.estimand.empty
        if self.missed is not None:
            flags |= flag_if(~(self.missed <= 0.25 * reading.stderr), Status.INVALID)
        flags = jnp.where(self.estimand.empty, flags & FAULTS, flags)
        plain = part.get("raw", reading).deviation * lax.rsqrt(samples)
        return assemble(reading._replace(flags=flags), columns, count, valid, ess, plain, **extras)


def estimate_mean(seed: Array, estimand: Estimand, plan: Plan) -> Estimate:
    """Estimate the mean of `estimand` as `plan` says."""
    return _Driver(seed, estimand, plan).run()
