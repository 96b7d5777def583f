"""What an estimator hands to the driver: a term to average, and the user's settings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._engine.batching import Execution
from jaxmc._engine.checks import whole_number
from jaxmc._engine.estimate import Estimate
from jaxmc._engine.kernel import Space
from jaxmc._engine.module import Module, PyTree
from jaxmc._engine.progress import interruptible
from jaxmc._engine.random import check_key
from jaxmc._engine.stages import Run, Tolerance, stage_samples
from jaxmc._engine.staging import staged
from jaxmc._methods.base import Method, check_method
from jaxmc._methods.plain import Plain
from jaxmc._methods.sobol import Sobol


class Term(NamedTuple):
    """What one sample contributes.

    Attributes:
        value: A pytree whose mean is the answer.
        ok: False if an assumption was seen to fail.
        weight: The importance weight within `value`, for the effective sample size.
        noise: Like `value`: the rounding error left in it by terms that cancelled.
        controls: A vector whose mean is known.
    """

    value: PyTree
    ok: Array | bool = True
    weight: Array | None = None
    noise: PyTree = None
    controls: Array | None = None


@dataclass(frozen=True)
class Estimand:
    """The mean of `term(u, key)` over `space`.

    Attributes:
        term: The per-sample function.
        space: What it consumes.
        valid: Whether the parameters are in range; if not, the answer is NaN.
        empty: Whether the measure has no mass, so that zeros are expected.
        cost: Evaluations per sample.
        spent: Evaluations already spent on a pilot.
        flags: The `Status` bits that they raised.
        missed: A term whose mean must be negligible: what a proposal never draws.
        measure_space: What that consumes.
        controls: The user's `Controls`, if the term has any.
        eps: The relative precision of the integrand, if coarser than that of the space.
        log_rounding: A further relative error of the weights, in units of the space's eps.
    """

    term: Callable[[Array, Any], Term]
    space: Space
    valid: Array
    empty: Array | bool = False
    cost: int = 1
    spent: int = 0
    flags: Array | int = 0
    missed: Callable[[Array, Any], Term] | None = None
    measure_space: Space | None = None
    controls: Any = None
    eps: float = 0.0
    log_rounding: Array | float = 0.0


class Plan(Module):
    """The keywords that all estimators share, checked."""

    _static = ("n", "running")

    def __init__(
        self,
        n: Any,
        method: Any = None,
        rtol: Any = None,
        atol: Any = None,
        batch_size: Any = None,
        mesh: Any = None,
        progress: Any = False,
        running: bool = False,
    ) -> None:
        self.n, self.running = whole_number("n", n, 2), running
        self.method = check_method(method)
        self.tolerance = Tolerance.checked(rtol, atol)
        self.execution = Execution.checked(batch_size, mesh, progress)

    def method_for(self, space: Space) -> Method:
        """The method asked for, or the default for `space`."""
        method = self.method or (Plain() if space.keyed else Sobol())
        method._check(space)
        return method

    @property
    def first_stage(self) -> int | None:
        """About how many samples come before the run may first be cut short, if it may."""
        if self.running:
            return max(self.n // 64, 4)
        return None if self.tolerance is None else max(stage_samples(self.n), 4)

    def pilot(self, share: int, least: int, most: int) -> int:
        """Evaluations for a pilot: 1/`share` of `n`, within bounds and within a quarter of `n`."""
        most = most if self.tolerance is None else min(most, stage_samples(self.n))
        return min(max(min(self.n // share, most), least), self.n // 4)

    def complete(self, run: Run) -> Estimate:
        """Carry out `run`."""
        return run.running() if self.running else run.estimate(self.tolerance)

    def launch(self, estimator: Callable[..., Any], key: Any, *args: Any) -> Any:
        """Compile and call `estimator(key, self, *args)`."""
        call = partial(staged, estimator, check_key(key), self, *args, mesh=self.execution.mesh)
        if not self.execution.progress:
            return call()
        with interruptible():
            return jax.block_until_ready(call())


def checked_output(value: Any, name: str = "f") -> PyTree:
    """A user's function's output, which must be a pytree of numbers, as arrays."""
    try:
        value = jax.tree.map(jnp.asarray, value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must return numbers, or a pytree of them; got {value!r}."
        ) from error
    if not sum(leaf.size for leaf in jax.tree.leaves(value)):
        raise ValueError(f"{name} must return at least one number; got {value!r}.")
    return value


def precision_of(like: PyTree, dtype: Any) -> float:
    """The relative rounding error of `dtype`, or of a coarser float in `like`."""
    floats = [
        leaf.dtype for leaf in jax.tree.leaves(like) if jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]
    return max(float(jnp.finfo(each).eps) for each in [dtype, *floats])
