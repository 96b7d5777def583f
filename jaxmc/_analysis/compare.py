"""How estimates converge: estimators side by side over many keys, and one at growing counts."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._core.checks import whole_number
from jaxmc._core.module import PyTree
from jaxmc._core.tracing import is_traced
from jaxmc._driver.controls import Controls
from jaxmc._driver.integral import launch_integral
from jaxmc._engine.plan import Plan
from jaxmc._engine.random import check_key
from jaxmc._points.base import Method
from jaxmc._statistics.estimate import Estimate
from jaxmc._statistics.reports import Tabular

_FORMATS = {
    "bias": ".2g",
    "variance": ".3g",
    "mse": ".3g",
    "coverage": ".0%",
    "flagged": ".0%",
    "seconds": ".2g",
    "efficiency": ".3g",
}


@dataclass(frozen=True)
class Performance:
    """How one estimator did. Without an exact value, `bias`, `mse` and `coverage` are NaN.

    Attributes:
        values: The value of each run.
        bias: Their mean, less the exact value.
        variance: Their variance.
        mse: Their mean squared error.
        coverage: The share of 95% intervals that held the exact value.
        flagged: The share of runs that were not `ok`.
        seconds: The median time of a run, once compiled.
        efficiency: 1/(mse × seconds), relative to the first estimator's; by variance if no exact
            value was given.
    """

    values: np.ndarray
    bias: float
    variance: float
    mse: float
    coverage: float
    flagged: float
    seconds: float
    efficiency: float


@dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """What `compare` returns; it shows itself as a table.

    Attributes:
        results: A `Performance` for each estimator's name.
    """

    results: dict[str, Performance]

    def _table(self) -> tuple[list[list[str]], list[str]]:
        results = self.results.values()
        shown = [f for f in _FORMATS if not all(np.isnan(getattr(result, f)) for result in results)]
        rows = [
            [str(name), *(format(getattr(result, field), _FORMATS[field]) for field in shown)]
            for name, result in self.results.items()
        ]
        return [["estimator", *shown], *rows], []


def _measure(estimator: Callable[[Array], Estimate], keys: Array, exact: float) -> Performance:
    """How `estimator` does on `keys`, with its efficiency relative to itself."""

    @jax.jit
    def run(key: Array) -> tuple[Array, ...]:
        estimate = estimator(key)
        value = getattr(estimate, "value", None)
        if not isinstance(value, jax.Array) or value.shape != () or np.iscomplexobj(value):
            raise TypeError(
                "compare needs estimators that map a key to an Estimate of one real number."
            )
        return value, *estimate.interval(), estimate.ok

    jax.block_until_ready(run(keys[0]))
    rows = []
    for key in list(keys):
        start = time.perf_counter()
        result = jax.block_until_ready(run(key))
        rows.append([time.perf_counter() - start, *map(float, result)])
    times, values, low, high, ok = np.array(rows).T
    coverage = np.nan if np.isnan(exact) else np.mean((low <= exact) & (exact <= high))
    variance, mse, seconds = values.var(ddof=1), np.mean((values - exact) ** 2), np.median(times)
    numbers = values.mean() - exact, variance, mse, coverage, 1 - ok.mean(), seconds, 1
    return Performance(values, *map(float, numbers))


def compare(
    key: Array,
    estimators: Mapping[str, Callable[[Array], Estimate]],
    *,
    exact: float | None = None,
    runs: int = 100,
) -> Comparison:
    """Run each estimator on the same keys, and tabulate its errors and its time.

    It reads a clock, so call it outside `jit`.

    Args:
        key: A JAX random key.
        estimators: For each name, a function from a key to an `Estimate` of one real number.
        exact: The true value, for the bias, mean squared error and coverage.
        runs: The number of keys.

    Returns:
        A table, whose `results` maps each name to its `values`, `bias`, `variance`, `mse`,
        `coverage`, `flagged`, `seconds` and `efficiency` relative to the first.

    Example:
        >>> def by(method):
        ...     return lambda key: mc.integrate(key, jnp.exp, mc.Box(0.0, 1.0), 4096, method=method)
        >>> table = mc.compare(key, {"plain": by(mc.Plain()), "pairs": by(mc.Antithetic())})
        >>> table.results["pairs"].variance < table.results["plain"].variance
        True
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError(
            "estimators must be a dict from names to functions of a key, and not empty."
        )
    if is_traced(key):
        raise TypeError("compare times its runs, so it cannot be traced. Call it outside jit.")
    keys = jax.random.split(check_key(key), whole_number("runs", runs, 2, 10**6))
    truth = np.nan if exact is None else float(exact)
    results = {name: _measure(estimator, keys, truth) for name, estimator in estimators.items()}
    costs = np.array(
        [(r.variance if exact is None else r.mse) * r.seconds for r in results.values()]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(costs == costs[0], 1.0, costs[0] / costs).tolist()
    pairs = zip(results.items(), ratios, strict=True)
    return Comparison({name: replace(result, efficiency=ratio) for (name, result), ratio in pairs})


def running(
    key: Array,
    f: Callable[..., PyTree],
    measure: Any,
    n: int | float,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    proposal: Any = None,
    controls: Controls | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    covariance: bool = False,
) -> Estimate:
    """The estimates of `integrate` as its samples come in, from one pass.

    The counts grow geometrically up to `n`: by quarters, or by doubling for replicated methods.
    The result is for looking at, and cannot be differentiated.

    Returns:
        An `Estimate` whose members have a first axis for the stage; its `n` holds the counts.

    Example:
        >>> path = mc.running(key, jnp.exp, mc.Box(0.0, 1.0), 10_000, method=mc.Plain())
        >>> print(path.n[0], path.n[-1], path.stderr[-1] < path.stderr[0])
        16 10000 True
    """
    plan = Plan(n, method, batch_size=batch_size, mesh=mesh, covariance=covariance, running=True)
    return launch_integral(key, plan, f, measure, args, proposal, controls)
