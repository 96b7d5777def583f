"""Gradient estimators side by side."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxmc._core.module import PyTree, size_of
from jaxmc._core.tracing import is_traced
from jaxmc._engine.plan import Plan
from jaxmc._gradients.differences import FiniteDifference
from jaxmc._gradients.model import GradientEstimator, Model
from jaxmc._gradients.pathwise import Boundary, Pathwise
from jaxmc._gradients.score import Score
from jaxmc._gradients.sensitivity import launch_sensitivity
from jaxmc._points.base import Method
from jaxmc._points.plain import Plain
from jaxmc._statistics.error_bar import FALSE_ALARM, half_width
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.reports import MAX_ROWS, Tabular, entries, with_error
from jaxmc._statistics.status import FAULTS, Status

ORDER = ("pathwise", "independent", "common", "score", "boundary", "conditioned")


_CAUSES = {
    "pathwise": "it misses a jump in the integrand, or a random choice that the parameters steer",
    "independent": "its step is too large, or its error bar too small",
    "common": "its step is too large",
    "score": "the parameters move a jump inside the integrand itself",
    "boundary": "it cannot follow some switch, or the code has no derivative",
    "conditioned": "it is not the same integral, or it still jumps",
}


_UNSAFE = FAULTS | np.int32(Status.HEAVY_TAIL | Status.LOW_ESS)
# The differences have traced by then, so these can only mean that there is no derivative to take.
_INAPPLICABLE = (TypeError, ValueError, NotImplementedError)


def _cost(estimate: Estimate) -> float:
    """The variance of all entries together, times the evaluations spent."""
    errors = jax.tree.leaves(estimate.stderr)
    return sum(np.sum(np.square(error, dtype=float)) for error in errors) * estimate.n


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SensitivityReport(Tabular):
    """What `compare_sensitivities` returns; it shows itself as a table.

    Attributes:
        estimates: An `Estimate` for each estimator's name.
        disagrees: For each name, whether it disagrees with those that stay valid at a jump.
    """

    estimates: dict[str, Estimate]
    disagrees: dict[str, Any]

    def _rows(self, name: str) -> Iterator[list[str]]:
        estimate, marks = self.estimates[name], ["DISAGREES"] * bool(self.disagrees[name])
        listed = entries(estimate.value, estimate.stderr, estimate.diagnostics.flags)
        for label, value, stderr, flags in itertools.islice(listed, MAX_ROWS):
            remarks = ", ".join(marks + [str(flag.name) for flag in Status(flags)])
            cost = f"{estimate.n:,}", f"{stderr**2 * estimate.n:.3g}"
            yield [name, label, with_error(value, stderr), *cost, remarks]

    def _advice(self, names: list[str]) -> Iterator[str]:
        if size_of(self.estimates["common"].value) > MAX_ROWS:
            yield f"Only the first {MAX_ROWS} entries of each are shown."
        yield from (f"{name} disagrees: {_CAUSES[name]}." for name in names if self.disagrees[name])
        costs = {name: _cost(self.estimates[name]) for name in names if not self.disagrees[name]}
        sound = [
            name for name in costs if costs[name] and not self.estimates[name].status & _UNSAFE
        ]
        if sound:
            yield f"Use {min(sound, key=costs.__getitem__)}: it agrees, with the least variance."
        if not self.disagrees["pathwise"]:
            yield (
                "A jump that no sample crosses within one step goes unseen. "
                "If one may be there, raise step or n."
            )
        elif self.disagrees["boundary"] and "conditioned" not in names:
            yield "For less variance and no bias, integrate the jump out with rao_blackwellize."

    def _table(self) -> tuple[list[list[str]], list[str]]:
        names = [name for name in ORDER if name in self.estimates]
        if not all(e._is_concrete() and np.ndim(e.status) == 0 for e in self.estimates.values()):
            return [["estimator"], *([name] for name in names)], ["Traced or batched."]
        rows = [["estimator", "entry", "estimate", "evaluations", "variance × evaluations", ""]]
        rows += [row for name in names for row in self._rows(name)]
        if not any(row[1] for row in rows[1:]):
            rows = [row[:1] + row[2:] for row in rows]
        return rows, list(self._advice(names))


def _flat(tree: PyTree) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


@jax.jit
def _judge(estimates: dict[str, Estimate], coarse: Estimate) -> dict[str, Array]:
    """Who disagrees. `coarse` is the common difference at twice the step."""
    values = {name: _flat(estimate.value) for name, estimate in estimates.items()}
    level = 1 - FALSE_ALARM / (len(estimates) * values["common"].size)
    # The quotient's bias is a third of this if the integral is smooth, and all of it at a kink.
    bias = jnp.nan_to_num(jnp.abs(_flat(coarse.value) - values["common"]), nan=np.inf)

    def margin(name: str) -> Array:
        estimate = estimates[name]
        half = half_width(_flat(estimate.stderr), _flat(estimate.diagnostics.dof), level)
        return half + bias if name in ("common", "independent") else half

    def conflict(name: str, reference: str) -> Array:
        if name not in estimates or reference not in estimates:
            return jnp.zeros((), bool)
        # Margins add, since estimates on one key may be correlated either way.
        apart = jnp.abs(values[name] - values[reference]) > margin(name) + margin(reference)
        return (apart & (_flat(estimates[reference].diagnostics.flags) == 0)).any()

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
    disagrees = {n: marks[n] if is_traced(marks[n]) else bool(marks[n]) for n in names}
    return SensitivityReport({name: estimates[name] for name in names}, disagrees)
