"""An integral as a function of parameters, and the shape of its Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc._engine.checks import function
from jaxmc._engine.columns import Columns, to_columns
from jaxmc._engine.module import Module, PyTree, is_array, is_real
from jaxmc._engine.opaque import Opaque
from jaxmc._estimators.controls import Controls, check_controls
from jaxmc._estimators.estimand import Estimand, Term
from jaxmc._estimators.integrate import integral_of
from jaxmc._estimators.source import Source
from jaxmc._measures.foreign import measure_or_function
from jaxmc._measures.parameters import float_type


def _with_floats(params: PyTree) -> PyTree:
    """`params` with Python numbers as floats, except those inside a callable such as a module."""
    dtype = float_type(*jax.tree.leaves(params))

    def convert(leaf: Any) -> Any:
        return np.asarray(leaf, dtype) if type(leaf) in (int, float) else leaf

    return jax.tree.map(convert, params, is_leaf=callable)


class Model(Module):
    """∫ f(x, params) over a measure that may depend on `params`, which are seen as one vector."""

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
        self.f, self.params = function("f", f), Opaque(params)
        self.measure: Any = measure_or_function(measure, "measure")
        self.proposal: Any = None if proposal is None else measure_or_function(proposal, "proposal")
        self.controls: Controls | None = check_controls(controls)

    @property
    def moves_measure(self) -> bool:
        """Whether the measure is a function of the parameters."""
        return isinstance(self.measure, Opaque)

    def _reals(self) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(self.params.unwrap()) if is_real(leaf)]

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

    def params_at(self, theta: Array) -> PyTree:
        """The user's parameters, with the floats `theta`."""
        pieces = iter(self._split(theta))
        return jax.tree.map(
            lambda a: next(pieces).astype(a.dtype) if is_real(a) else a, self.params.unwrap()
        )

    def like_params(self, derivatives: PyTree) -> PyTree:
        """Each leaf, whose last axis runs over `theta`, as a tree of parameters."""

        def expand(array: Array) -> PyTree:
            pieces = iter(self._split(array))
            return jax.tree.map(
                lambda a: next(pieces) if is_real(a) else None, self.params.unwrap()
            )

        return jax.tree.map(expand, derivatives)

    def source_at(self, theta: Array) -> Source:
        """The measure at `theta`. A proposal stays where the user's parameters put it."""
        measure = self.measure(self.params_at(theta)) if self.moves_measure else self.measure
        moves = isinstance(self.proposal, Opaque)
        proposal = self.proposal(self.params_at(self.theta)) if moves else self.proposal
        return Source(measure, proposal)

    def integral_at(self, theta: Array, with_controls: bool = False) -> Estimand:
        """The integral at `theta`."""
        controls = self.controls if with_controls else None
        return integral_of(self.f, self.source_at(theta), (self.params_at(theta),), controls)

    def controls_at(self, part: Callable[[Estimand], Any], u: Array, key: Any) -> Array | None:
        """The controls of the term `part(integral)`, with no evaluation of `f`."""
        if self.controls is None:
            return None
        source, args = self.source_at(self.theta), (self.params_at(self.theta),)
        return part(integral_of(lambda *_: 0.0, source, args, self.controls))(u, key).controls


def differentiated(function: Callable[[Array], Term], theta: Array, dtype: Any) -> Term:
    """The term at `theta`, with its value's derivatives along a new last axis."""

    def columns(theta: Array) -> tuple[Array, Term]:
        term = function(theta)
        return to_columns(term.value, dtype), term

    outputs = jax.eval_shape(columns, theta)[0].size
    jacobian = jax.jacrev if theta.size > outputs else jax.jacfwd
    slopes, term = jacobian(columns, has_aux=True)(theta)
    # The derivative of a NaN is often a finite number, and must not pass for one.
    finite = jnp.isfinite(to_columns(term.value, dtype))
    slopes = jnp.where(finite[:, None], slopes.astype(dtype), np.nan)
    return term._replace(value=Columns(term.value).restore(slopes))
