"""The search for far quantiles: subset simulation to a threshold, then the search for its event.

Subset simulation (Au and Beck, Probab. Eng. Mech. 16, 2001) usually counts the stages that a given
threshold takes. Here the probability is given, and the threshold is where the last stage ends.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._adaptive.loop import Learner, adapt
from jaxmc._adaptive.search import SearchResult, search
from jaxmc._adaptive.target import (
    Evaluations,
    NormalTransform,
    Target,
    TargetValues,
    normals_like,
)
from jaxmc._core.module import PyTree
from jaxmc._engine.backend import in_turns
from jaxmc._engine.random import derive
from jaxmc._statistics.quantiles import Tails
from jaxmc._trace.program import Program

FAR = 2e-3  # A tail with no more mass is worth a search.
_STAGES, _MOVES, _MOST_PARTICLES = 12, 5, 512
_ACCEPTANCE = 0.35
_MARGIN = 4.0  # The event is meant to be so many times as likely as the tail, and so to hold it.


class Subsets(Learner):
    """Particles that follow the measure, given that their value reaches a rising `threshold`.

    A move is by preconditioned Crank–Nicolson, which keeps the normal law in any dimension.

    Attributes:
        now, step: Where they are, and the share of a move that is fresh noise.
        left: The log of the factor by which the event has still to shrink.
    """

    _whole = True

    def __init__(self, seed: Array, nothing: Evaluations, left: Array) -> None:
        self.seed, self.now, self.left = seed, nothing, left
        self.step, self.threshold = jnp.ones_like(left), jnp.full_like(left, -np.inf)

    def ask(self, turn: Array) -> tuple[Self, Array, Array]:
        coins, noise = normals_like(self.seed, turn, self.now.z)
        return self, jnp.sqrt(1 - self.step**2) * self.now.z + self.step * noise, coins

    def tell(self, turn: Array, notes: Array, values: TargetValues) -> tuple[Self, None]:
        seen, count, dtype = values.evaluations, len(notes), notes.dtype
        kept = (seen.value >= self.threshold) & (
            notes < jnp.exp(seen.log_weight - self.now.log_weight)
        )
        now = seen.where(kept | (turn == 0), self.now)
        step = jnp.minimum(self.step * jnp.exp(kept.astype(dtype).mean() - _ACCEPTANCE), 1)
        moved = self._replace(now=now, step=step)

        def raised() -> Any:
            stages = (_STAGES - turn // _MOVES).astype(dtype)
            values, rows = lax.top_k(now.value, count)
            wanted = jnp.clip(count * jnp.exp(-self.left / stages), 1, count).astype(np.int32)
            threshold = values[wanted - 1]
            # A tie at the threshold takes nothing from the event, so it is passed once it is known.
            above, reach = (
                (values > threshold).sum(dtype=np.int32),
                (values >= threshold).sum(dtype=np.int32),
            )
            share = jnp.log(above.astype(dtype) / count)
            reach = jnp.where((reach > wanted + 1) & (self.left + share > 0), above, reach)
            parents = rows[np.arange(count, dtype=np.int32) % reach]
            left = self.left + jnp.log(reach.astype(dtype) / count)
            return moved._replace(now=now.rows(parents), threshold=values[reach - 1], left=left)

        return lax.cond(turn % _MOVES == _MOVES - 1, raised, lambda: moved), None


def search_tails(
    seed: Array, f: Program, transform: NormalTransform, tails: Tails, budget: int, batch: Any
) -> SearchResult:
    """A search for where `f` is beyond the farthest quantile, on each side that has a far one."""
    like, dtype, several = transform.measure._space.like, transform.space.dtype, len(tails.mass) > 1
    signs = jnp.array([1, -1], dtype) if several else tails.sign
    masses = jnp.where(signs[:, None] == tails.sign[None], tails.mass[None], 1).min(1)
    particles = min(budget // (3 * len(signs) * _STAGES * _MOVES), _MOST_PARTICLES)

    def threshold(side: tuple[Array, Array]) -> Array:
        level = Program.of(lambda x: side[0] * f(x).astype(dtype), like)
        target = Target.of(level, "level", transform, batch)
        left = jnp.maximum(-jnp.log(_MARGIN * side[1]), 0)
        start = Subsets(derive(seed, "subsets"), target.unevaluated(particles), left)
        return adapt(start, target.evaluator(gradients=False), _STAGES * _MOVES)[0].threshold

    found = in_turns(lambda: lax.map(threshold, (signs, masses)))
    found -= 4 * float(jnp.finfo(dtype).eps) * jnp.abs(found) + 1e-30
    found = jnp.where(masses <= jnp.maximum(masses.min(), FAR), found, np.inf)

    def beyond(x: PyTree) -> Array:
        return (signs * f(x).astype(dtype) - found).max()

    spent = len(signs) * particles * _STAGES * _MOVES
    result = search(
        seed, Target.of(Program.of(beyond, like), "level", transform, batch), budget - spent
    )
    mixture = result.mixture
    if several:  # The measure itself gets half of the points, for the other quantiles.
        halves = {name: getattr(mixture, name) / 2 for name in ("shift_weights", "weights")}
        mixture = mixture._replace(**halves).rounded()
    return result._replace(mixture=mixture, spent=result.spent + spent)
