"""The method that chooses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.scouts import Ground, Report, scout
from jaxmc._adaptive.trials import Trials, run_trials
from jaxmc._adaptive.verdict import judge
from jaxmc._adaptive.ways import SOBOL, TURNED, Bases, Chosen, recipes
from jaxmc._core.numerics import floor_power_of_two
from jaxmc._engine.backend import in_turns
from jaxmc._engine.design import Design, Lines, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import derive
from jaxmc._points.base import Method, Outline
from jaxmc._points.lattice import Lattice
from jaxmc._points.replicated import MAX_LENGTH, fewest_replicates
from jaxmc._points.sobol import default_for
from jaxmc._statistics.reports import Choice

_FEWEST, _MOST_OUTPUTS, _MOST_DIM = 2**12, 2**12, Lattice._max_dim - 1
_MOST_SCOUTS, _FEWEST_ROUNDS, _LARGEST_ROUND = 256, 14, 2**12


@dataclass(frozen=True)
class Auto(Method):
    """Lets a pilot find the most accurate way to sample, and estimates from fresh points.

    The pilot takes up to three eighths of `n`, and an eighth from 2¹⁸ on. It reads the integrand's
    program, follows its gradient to any peak or rare event, fits what may help, and races Sobol
    points against lattices, a rotation, a per-axis map and mixtures. `diagnostics.choice` says
    which won, and why. Gradients hold the choice fixed.

    Where a pilot cannot help, as below `n` = 4,096, this is `method=None`.

    Example:
        >>> peak = lambda x: jnp.exp(-1e4 * ((x - 0.3) ** 2).sum()) * 1e6 / jnp.pi**1.5
        >>> est = mc.integrate(key, peak, mc.Box(jnp.zeros(3), 1.0), 2**14, method=mc.Auto())
        >>> print(f"{est.value:.2f}")
        1.00
    """

    _supplies_keys = True
    _differentiates = True

    def _for_pilot(self, space: Space) -> Method:
        return default_for(space)

    _without_pilot = _for_pilot

    def _design(self, seed: Array, n: int, kernel: Kernel) -> Design:
        return self._design_with(seed, n, kernel, None)

    def _design_with(self, seed: Array, n: int, kernel: Kernel, outline: Outline | None) -> Design:
        if not (reason := _no_pilot(n, kernel)):
            with jax.default_matmul_precision("highest"):
                return in_turns(lambda: _piloted(seed, n, kernel, outline))
        design = default_for(kernel.space)._design(seed, n, kernel)
        name = SOBOL.name if design.contrast is None else "independent points"
        nothing = jnp.zeros((), np.int32), jnp.full(1, np.inf, kernel.space.dtype)
        return replace(design, choice=Choice((name,), *nothing, reason))


def _no_pilot(n: int, kernel: Kernel) -> str:
    """Why a pilot cannot help, or nothing."""
    space, outputs = kernel.space, kernel.parts["value"].stop
    reasons = {
        "the measure draws from a key": space.keyed,
        "a search has placed the points already": space.searched,
        f"a pilot needs {_FEWEST:,} samples or more": n < _FEWEST,
        f"a pilot serves 1 to {_MOST_DIM:,} dimensions": not 0 < space.dim <= _MOST_DIM,
        f"a pilot serves 1 to {_MOST_OUTPUTS:,} outputs": (
            outputs > _MOST_OUTPUTS or not (outputs or _is_weighted(kernel))
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _is_weighted(kernel: Kernel) -> bool:
    return kernel.program.like.log_weight is not None


def _pilot(
    seed: Array, n: int, kernel: Kernel, outline: Outline | None
) -> tuple[Report, Trials, int]:
    """What the scouts and the rounds find for a run of `n`, and the evaluations that they spend."""
    budget = 3 * n // 8 if n < 2**16 else n // 4 if n < 2**18 else n // 8
    ground = Ground.of(kernel, outline)
    # The regions of an event show themselves to scouts alone, so those get twice the share.
    share, strides = (3, 24) if ground.kind == "level" else (6, 16)
    scouts = min(budget // (2 * share * strides) * 2, _MOST_SCOUTS)
    report = scout(derive(seed, "scouts"), ground, kernel, scouts, strides)
    if outline is not None or not (_is_weighted(kernel) or kernel.parts["value"].stop == 1):
        report = report._replace(sightings=[])  # The scouts' heights are those of no one column.
    if report.is_event:
        # Where the integrand jumps, all ways converge alike, and a short race tells them apart.
        budget = min(budget, max(budget // 4, 2**15))
    left = budget - scouts * strides
    size = min(floor_power_of_two(left // _FEWEST_ROUNDS), _LARGEST_ROUND)
    trials = run_trials(derive(seed, "trials"), kernel, report, size, left // size)
    return report, trials, scouts * strides + trials.spent


def _piloted(seed: Array, n: int, kernel: Kernel, outline: Outline | None) -> Design:
    space, plan = kernel.space, kernel.plan
    # A run that may stop early is tuned for a length that it may well reach.
    usual = min(n, max(16 * (plan.first_stage or n), _FEWEST))
    report, trials, spent = _pilot(seed, usual, kernel, outline)
    fewest = fewest_replicates(n, kernel)
    if n >= 2**18 and not plan.first_stage:
        fewest = min(fewest, 16)  # Longer replicates gain more than fewer of them lose.
    steps = min(floor_power_of_two(n // fewest), MAX_LENGTH)
    replicates = (n - spent) // steps
    verdict = judge(trials, report, replicates, min(steps, usual // replicates))

    table = jnp.asarray(recipes(trials.ways, space.dtype))
    bases = Bases(seed, space, replicates, steps.bit_length() - 1)
    generator = Chosen(bases, trials.warps, table[verdict.choice.index])
    even = table[trials.ways.index(SOBOL if space.bounded else TURNED)]
    across = generator._replace(recipe=jnp.where(verdict.concentrated, generator.recipe, even))
    return Design(
        replicates,
        steps,
        generator,
        None,
        doubling=True,
        adapted=True,
        spent=spent,
        flags=verdict.flags,
        crowding=verdict.crowding,
        choice=verdict.choice,
        tuning=verdict.tuning,
        lines=Lines(across, verdict.concentrated),
    )
