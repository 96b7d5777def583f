"""The method that integrates one direction between the roots of an integrand's switches."""

from dataclasses import dataclass, replace

import jax
from jax import Array

from jaxmc._adaptive.cut_lines import COST, CutLines, placing
from jaxmc._adaptive.lines import find_cuts, layout_of, piecewise_of
from jaxmc._engine.backend import in_turns
from jaxmc._engine.design import Design, Lines, Space
from jaxmc._engine.kernel import Kernel
from jaxmc._engine.random import derive
from jaxmc._points.base import Method, Outline
from jaxmc._points.plain import Antithetic, Plain
from jaxmc._points.replicated import Replicated
from jaxmc._points.sobol import default_for

_FEWEST_LINES = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Preintegrated(Method):
    """Integrates the jumps out: along parallel lines, each cut at the roots of `f`'s switches.

    A pilot reads the switches from the program of `f`, and turns the normal variates behind the
    measure so that the first crosses them. Each piece of a line gets its exact mass and a few
    stratified points. What remains is smooth, so even points get their rate back (Griewank, Kuo,
    Leövey and Sloan, 2018; Liu and Owen, 2023). It is unbiased wherever the cuts fall: a root that
    is missed only costs variance.

    A line takes 16 of the `n` evaluations, for up to 3 cuts; or with many switches 32, for 7. If
    `f` has no jump, they go to its kinks. With neither, or with `n` too small for a pilot, this is
    `points`, or `method=None`.

    Args:
        points: What places the lines: `Sobol()`, `Lattice()`, a set of your own, `Plain()` or
            `Antithetic()`. By default a lattice on a bounded measure, or else Sobol points.

    Example:
        >>> box, method = mc.Box(jnp.zeros(4), 1.0), mc.Preintegrated()
        >>> est = mc.integrate(key, lambda x: x.sum() < 1, box, 2**18, method=method)
        >>> print(f"{24 * est.value:.2f}")
        1.00
    """

    points: Method | None = None

    _differentiates = True
    _has_leaves = True  # Those of a user's own points.

    def __post_init__(self) -> None:
        if not isinstance(self.points, Replicated | Plain | Antithetic | None):
            raise TypeError(
                "points must be a replicated method such as Sobol(), or Plain() or Antithetic(); "
                f"got {self.points!r}."
            )

    def _for_pilot(self, space: Space) -> Method:
        return self.points or default_for(space)

    _without_pilot = _for_pilot

    def _minimum(self, space: Space) -> int:
        return self._for_pilot(space)._minimum(space)

    def _check(self, space: Space, n: int | None = None) -> None:
        self._for_pilot(space)._check(space, n)

    def _design_with(self, seed: Array, n: int, kernel: Kernel, outline: Outline | None) -> Design:
        space, plan = kernel.space, kernel.plan
        points, budget = self._for_pilot(space), min(n, 16 * (plan.first_stage or n))
        piecewise = piecewise_of(Kernel(outline, space, plan) if outline else kernel, kinks=True)
        layout = layout_of(piecewise, budget // 16) or layout_of(piecewise, budget // 4)
        lines = layout and (n - layout.spent) // (layout.size * COST)
        if not layout or not lines or lines < max(points._minimum(space), _FEWEST_LINES):
            return points._design(seed, n, kernel)
        # As with a check, the pilot costs a replicate or two, and not half of each.
        design = (self.points or placing(space))._design(
            seed, lines, kernel._replace(taken=n // (layout.size * COST) - lines)
        )
        cutter = in_turns(lambda: find_cuts(derive(plan.piloting(seed), "cuts"), layout))
        size, contrast = layout.size, design.contrast
        generator = CutLines(design.generator, cutter, abreast=contrast is not None)
        if contrast is None:
            design = replace(design, length=size * design.length, period=size * design.period)
        else:
            contrast = tuple(weight / size for weight in contrast) * size
            design = replace(design, replicates=size * design.replicates, contrast=contrast)
        return replace(
            design,
            generator=generator,
            adapted=True,
            aligned=True,
            spent=layout.spent,
            cost=COST,
            caveats=cutter.caveats,
            lines=Lines(generator, False),
        )
