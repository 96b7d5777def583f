"""Gradient estimators side by side."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._base.module import PyTree
from jaxmc._engine.plan import Plan
from jaxmc._methods.base import Method
from jaxmc._methods.plain import Plain
from jaxmc._sensitivity.base import GradientEstimator
from jaxmc._sensitivity.boundary import Boundary
from jaxmc._sensitivity.finite_difference import FiniteDifference
from jaxmc._sensitivity.model import Model
from jaxmc._sensitivity.pathwise import Pathwise
from jaxmc._sensitivity.report import ORDER, SensitivityReport
from jaxmc._sensitivity.score import Score
from jaxmc._sensitivity.sensitivity import launch_sensitivity
from jaxmc._statistics import thresholds
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.status import Status
from jaxmc._statistics.student import half_width

# The differences have traced by then, so these can only mean that there is no derivative to take.
_INAPPLICABLE = (TypeError, ValueError, NotImplementedError)


def _flat(tree: PyTree) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


@jax.jit
def _judge(estimates: dict[str, Estimate], coarse: Estimate) -> dict[str, Array]:
    """Who disagrees. `coarse` is the common difference at twice the step."""
    values = {name: _flat(estimate.value) for name, estimate in estimates.items()}
    level = 1 - thresholds.FALSE_ALARM / (len(estimates) * values["common"].size)
    # The quotient's bias is a third of this if the integral is smooth, and all of it at a kink.
    bias = jnp.nan_to_num(jnp.abs(_flat(coarse.value) - values["common"]), nan=np.inf)

    def margin(name: str) -> Array:
        estimate = estimates[name]
        half = half_width(_flat(estimate.stderr), _flat(estimate.diagnostics.dof), level)
        return half + bias if name in ("common", "independent") else half

    def conflict(name: str, witness: str) -> Array:
        if name not in estimates or witness not in estimates:
            return jnp.zeros((), bool)
        # Margins add, since estimates on one key may be correlated either way.
        apart = jnp.abs(values[name] - values[witness]) > margin(name) + margin(witness)
        return (apart & (_flat(estimates[witness].diagnostics.flags) == 0)).any()

    marks = {"conditioned": conflict("conditioned", "common")}
    if "score" in estimates:
        marks["conditioned"] &= conflict("conditioned", "score")
    marks["common"] = conflict("common", "conditioned") & ~marks["conditioned"]
    for name in ("score", "independent", "pathwise", "boundary"):
        charges = [conflict(name, w) & ~marks[w] for w in ("common", "conditioned")]
        marks[name] = jnp.stack(charges).any()
    # Whatever jump the score misses, the pathwise estimator misses too.
    marks["pathwise"] |= conflict("pathwise", "score")
    marks["pathwise"] |= conflict("pathwise", "boundary") & ~marks["boundary"]
    for name in estimates:
        marks[name] |= estimates[name].status & np.int32(Status.INVALID | Status.JUMP) != 0
    return {name: marks[name] for name in estimates}


def _unavailable(like: Estimate) -> Estimate:
    """An estimate that could not be made: NaN, and flagged."""
    value, stderr = jax.tree.map(lambda a: jnp.full_like(a, np.nan), (like.value, like.stderr))
    flags = jax.tree.map(lambda a: jnp.full_like(a, Status.INVALID.value), like.diagnostics.flags)
    status = jnp.full_like(like.status, Status.INVALID.value)
    diagnostics = dataclasses.replace(like.diagnostics, flags=flags)
    return Estimate(value, stderr, status, diagnostics, jax.tree.map(jnp.zeros_like, like._count))


def compare_sensitivities(
    key: Array,
    f: Callable[[Any, Any], PyTree],
    measure: Any,
    params: PyTree,
    n: int | float,
    *,
    step: ArrayLike,
    conditioned: tuple[Callable[[Any, Any], PyTree], Any] | None = None,
    method: Method | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> SensitivityReport:
    """Run every gradient estimator on one key, and mark those that disagree.

    They are `"pathwise"`, `"boundary"`, central differences on `"common"` and on `"independent"`
    variates, `"score"` if the measure is a function of `params` and allows it, and `"conditioned"`
    if given.
    The test allows for sampling error, for the number of parameters and for the difference's bias,
    which one more run at twice the step measures. Its false alarms are under 1%.

    Args:
        key: A JAX random key.
        f: `f(x, params)`.
        measure: A measure, or a function from `params` to one.
        params: As for `sensitivity`.
        n: Evaluations for each estimator.
        step: The step of the differences.
        conditioned: `(g, outer_measure)`: a Rao-Blackwellized form, to be differentiated pathwise.
        method: By default `Plain()`, so that the variances are those of single samples.
        batch_size: As for `integrate`.
        mesh: As for `integrate`.

    Returns:
        A report with the dicts `estimates` and `disagrees`, which shows itself as a table.

    Example:
        >>> z = mc.Normal(0.0, 1.0)
        >>> report = mc.compare_sensitivities(key, lambda x, t: x > t, z, 1.0, 2**16, step=0.05)
        >>> print(report.disagrees["pathwise"], report.disagrees["boundary"])
        True False
    """
    plan = Plan(n, method or Plain(), batch_size=batch_size, mesh=mesh)
    model = Model(f, measure, params, None, None)

    def run(estimator: GradientEstimator, model: Model = model) -> Estimate:
        return launch_sensitivity(key, plan, model, estimator)

    common = FiniteDifference(step)
    estimates = {"common": run(common), "independent": run(FiniteDifference(step, common=False))}
    for name, estimator in ("pathwise", Pathwise()), ("boundary", Boundary()):
        try:
            estimates[name] = run(estimator)
        except _INAPPLICABLE:
            estimates[name] = _unavailable(estimates["common"])
    if model.moves_measure:
        with contextlib.suppress(*_INAPPLICABLE):
            estimates["score"] = run(Score())
    if conditioned is not None:
        if not isinstance(conditioned, tuple | list) or len(conditioned) != 2:
            raise TypeError("conditioned must be a pair (g, outer_measure).")
        estimates["conditioned"] = run(Pathwise(), Model(*conditioned, params, None, None))
    marks = _judge(estimates, run(FiniteDifference(2 * common.step)))
    names = [name for name in ORDER if name in estimates]
    disagrees = {
        n: marks[n] if isinstance(marks[n], jax.core.Tracer) else bool(marks[n]) for n in names
    }
    return SensitivityReport({name: estimates[name] for name in names}, disagrees)
