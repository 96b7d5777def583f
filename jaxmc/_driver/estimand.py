"""What an estimator hands to the driver: a term to average."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxmc._base.module import PyTree
from jaxmc._driver.piles import Piles
from jaxmc._engine.kernel import Term
from jaxmc._engine.scatter import Tunable
from jaxmc._engine.space import Space
from jaxmc._measures.cover import Cover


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
        piles: Where draws may pile up, and the integrand may be singular.
        controls: The user's `Controls`, if the term has any.
        eps: The relative precision of the integrand, if coarser than that of the space.
        log_rounding: A further relative error of the weights, in units of the space's eps.
        crowding: That of the distribution which the term draws from; see `Design`.
        known: Like the term's value: zero where the program shows that it always is.
        jumps: Whether the term may be discontinuous.
        probability: Whether any importance weights must average to at most one.
        across: The part of the term's value whose jumps have a boundary term under `jax.grad`.
        guide: The cover that the term draws its normal variates from, if `across` is on their own
            law, with one uniform fewer. Its lines are then drawn through the cover's points.
        outline: The integrand's own term, if this one is a derivative of it.
        blur: A relative error of the term that no number of samples reduces.
        held: Parameters that the error bar depends on in a way that `term` does not show.
        tunable: The term as a function of more such, if that can be had.
    """

    term: Callable[[Array, Any], Term]
    space: Space
    valid: Array | bool
    empty: Array | bool = False
    cost: int = 1
    spent: int = 0
    flags: Array | int = 0
    missed: Callable[[Array, Any], Term] | None = None
    measure_space: Space | None = None
    piles: tuple[Piles, ...] = ()
    controls: Any = None
    eps: float = 0.0
    log_rounding: Array | float = 0.0
    crowding: Array | float = 1.0
    known: Any = None
    jumps: bool = False
    probability: bool = False
    across: Callable[[Array, Any], PyTree] | None = None
    guide: Cover | None = None
    outline: Callable[[Array, Any], Term] | None = None
    blur: Array | None = None
    held: PyTree = ()
    tunable: Tunable | None = None
