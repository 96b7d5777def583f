"""An integral as a function of parameters, and the shape of its Jacobian."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc._core.columns import Columns, as_inexact, to_columns
from jaxmc._core.module import Module, PyTree, is_array, is_real
from jaxmc._distributions.base import Measure
from jaxmc._distributions.convert import gives_measure, read_distribution, read_measure
from jaxmc._distributions.parameters import float_type
from jaxmc._driver.controls import read_controls
from jaxmc._driver.integral import Integral
from jaxmc._driver.mean import Estimand
from jaxmc._driver.source import Sampler
from jaxmc._engine.kernel import Term
from jaxmc._engine.plan import Plan
from jaxmc._trace.derivatives import jacobian
from jaxmc._trace.held import UserObject
from jaxmc._trace.program import Program, trace
from jaxmc._trace.support import known_outputs
from jaxmc._trace.switches import trace_integrand, unread_inputs

Part = Callable[[Integral, Array, Any], Term]  # `Integral.term` or `Integral.missed`.


def _with_floats(params: PyTree) -> PyTree:
    """`params` with Python numbers as floats, except those inside a callable such as a module."""
    dtype = float_type(*jax.tree.leaves(params))

    def convert(leaf: Any) -> Any:
        return np.asarray(leaf, dtype) if type(leaf) in (int, float) else leaf

    return jax.tree.map(convert, params, is_leaf=callable)


def _read_proposal(proposal: Any) -> Measure | None:
    return None if proposal is None else read_distribution(proposal, "proposal")


class Model(Module):
    """∫ f(x, params) over a measure that may depend on `params`, which are seen as one vector."""

    _static = ("structure", "floats")

    def __init__(self, f: Any, measure: Any, params: PyTree, proposal: Any, controls: Any) -> None:
        params = _with_floats(params)
        leaves = jax.tree.leaves(params)
        numbers = [leaf for leaf in leaves if is_array(leaf) or isinstance(leaf, complex)]
        if any(map(jnp.iscomplexobj, numbers)):
            raise TypeError("params must be real. Split a complex one into its two parts.")
        if not sum(leaf.size for leaf in leaves if is_real(leaf)):
            raise TypeError(
                f"params must hold at least one float to differentiate by; got {params!r}."
            )
        held = UserObject.split(params)
        self.arrays, self.structure = held.arrays, held.structure
        self.floats = tuple(map(is_real, leaves))
        self.measure: Any = (
            trace("measure", measure, held, then=read_measure)
            if gives_measure(measure)
            else read_measure(measure)
        )
        # A proposal and the controls stay where the user's parameters put them.
        self.proposal: Any = (
            trace("proposal", proposal, args=(params,), then=_read_proposal)
            if gives_measure(proposal)
            else _read_proposal(proposal)
        )
        drawn: Any = self.measure.like if isinstance(self.measure, Program) else self.measure
        like = drawn._space.like
        self.f = trace_integrand("f", f, like, held)
        self.controls = read_controls(controls, like, (params,))

    @property
    def moves_measure(self) -> bool:
        """Whether the measure is a function of the parameters."""
        return isinstance(self.measure, Program)

    def _reals(self) -> list[Array]:
        return list(filter(is_real, self.arrays))

    @property
    def theta(self) -> Array:
        """The float parameters, end to end."""
        dtype = float_type(*self._reals())
        return ravel_pytree([jnp.asarray(leaf).astype(dtype) for leaf in self._reals()])[0]

    def _split(self, array: Array) -> list[Array]:
        """The last axis of `array`, cut and shaped as the float parameters."""
        reals = self._reals()
        pieces = jnp.split(array, np.cumsum([leaf.size for leaf in reals])[:-1], -1)
        return [
            piece.reshape(array.shape[:-1] + leaf.shape)
            for piece, leaf in zip(pieces, reals, strict=True)
        ]

    def arrays_at(self, theta: Array) -> list[Array]:
        """The arrays among the user's parameters, with the floats `theta`."""
        pieces = iter(self._split(theta))
        return [next(pieces).astype(a.dtype) if is_real(a) else a for a in self.arrays]

    def like_params(self, derivatives: PyTree) -> PyTree:
        """Each leaf, whose last axis runs over `theta`, as a tree of parameters."""

        def expand(array: Array) -> PyTree:
            pieces = iter(self._split(array))
            return self.structure.unflatten([next(pieces) if f else None for f in self.floats])

        return jax.tree.map(expand, derivatives)

    def known_derivatives(self) -> PyTree:
        """Zero where an output is, or a parameter is never read; NaN elsewhere.

        A derivative that is zero for any other reason may be that of a step, and is not exact.
        """
        unread = np.array(unread_inputs(self.f.jaxpr)[-len(self.arrays) :])
        unread &= unread_inputs(self.measure.jaxpr) if self.moves_measure else True
        pairs = zip(unread, self.arrays, strict=True)
        idle = np.concatenate([np.full(a.size, flag) for flag, a in pairs if is_real(a)])

        def spread(known: Array) -> Array:
            zero = (known == 0)[..., None] | idle.reshape(*(1,) * known.ndim, -1)
            return jnp.where(
                zero,
                0,
                jnp.full(zero.shape, np.nan, known.dtype)
                * (1 + 1j if jnp.iscomplexobj(known) else 1),
            )

        return self.like_params(
            jax.tree.map(spread, as_inexact(known_outputs(self.f), self.theta.dtype))
        )

    def source_at(self, theta: Array) -> Sampler:
        """The measure at `theta`, and any proposal."""
        measure = self.measure(self.arrays_at(theta)) if self.moves_measure else self.measure
        return Sampler(
            measure, self.proposal() if isinstance(self.proposal, Program) else self.proposal
        )

    def integral_at(self, theta: Array, with_controls: bool = False) -> Integral:
        """The integral at `theta`."""
        controls = self.controls if with_controls else None
        return Integral(self.f, self.source_at(theta), controls, (self.arrays_at(theta),))

    def controls_at(self, part: Part, u: Array, key: Any) -> Array | None:
        """The controls of the term `part`, with no evaluation of `f`."""
        if self.controls is None:
            return None
        return part(Integral(None, self.source_at(self.theta), self.controls), u, key).controls


def differentiated(function: Callable[[Array], Term], theta: Array, dtype: Any) -> Term:
    """The term at `theta`, with its value's derivatives along a new last axis."""

    def columns(theta: Array) -> tuple[Array, Term]:
        term = function(theta)
        return to_columns(term.value, dtype), term

    slopes, term = jacobian(columns, theta)
    # The derivative of a NaN is often a finite number, and must not pass for one.
    finite = jnp.isfinite(to_columns(term.value, dtype))
    slopes = jnp.where(finite[:, None], slopes.astype(dtype), np.nan)
    return term._replace(value=Columns(term.value).restore(slopes))


class GradientEstimator(Module):
    """A subclass gives `_estimand`, whose values have a last axis that runs over the parameters."""

    _advice: ClassVar[str] = ""  # What to say when `_refusal` holds.

    def _estimand(self, seed: Array, model: Model, plan: Plan) -> Estimand:
        raise NotImplementedError

    def _refusal(self, model: Model) -> Array | bool:
        """Whether an assumption that can be checked only at run time fails."""
        return False
