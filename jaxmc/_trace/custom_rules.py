"""A user's rules for derivatives and batches, as jaxprs. JAX holds them as Python functions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from jaxmc._core.numerics import full_precision
from jaxmc._trace.jaxpr import Equation, Jaxpr, is_inexact, read
from jaxmc._trace.scopes import usage

Run = Callable[[Jaxpr, Sequence[Any], Sequence[Any]], list[Any]]


def _chosen(items: Sequence[Any], marks: Sequence[bool]) -> list[Any]:
    return [item for item, marked in zip(items, marks, strict=True) if marked]


def _merged(chosen: Sequence[Any], others: Sequence[Any], marks: Sequence[bool]) -> list[Any]:
    rest = iter(chosen)
    return [next(rest) if marked else other for other, marked in zip(others, marks, strict=True)]


def differentiable_inputs(eqn: Equation) -> list[bool]:
    """Which operands a derivative rule speaks of: the floats that were not closed over."""
    return [i >= eqn.params["num_consts"] and is_inexact(a) for i, a in enumerate(eqn.inputs)]


def derivative_rule(eqn: Equation, moving: Sequence[bool]) -> tuple[Jaxpr, list[Any]]:
    """The rule of a `custom_jvp` or `custom_vjp` call, for the operands that are `moving`.

    Its inputs are the operands, then their tangents or the cotangents of the float results.
    """
    floats = list(map(is_inexact, eqn.outputs))
    forward = eqn.name == "custom_jvp_call"

    def rule(operands: list[Any], seeds: list[Any]) -> list[Any]:
        def call(moved: list[Any]) -> list[Any]:
            return _chosen(eqn.bind(*_merged(moved, operands, moving)), floats)

        if forward:
            return jax.jvp(call, (_chosen(operands, moving),), (seeds,))[1]
        return jax.vjp(call, _chosen(operands, moving))[1](seeds)[0]

    seeds = _chosen(eqn.inputs, moving) if forward else _chosen(eqn.outputs, floats)
    with eqn.context.manager, full_precision():
        return read(jax.make_jaxpr(rule)(list(eqn.inputs), seeds))


def without_derivative(eqn: Equation) -> list[bool]:
    """Which results of a `custom_jvp` call have a tangent that no operand's tangent reaches."""
    floats = list(map(is_inexact, eqn.outputs))
    try:
        jaxpr, _ = derivative_rule(eqn, differentiable_inputs(eqn))
    except Exception:  # Some rules exist only to refuse.
        return [False] * len(floats)
    places = range(len(jaxpr.results))
    read = (usage(jaxpr, tuple(i == place for i in places)).inputs for place in places)
    return _merged([not any(own[len(eqn.inputs) :]) for own in read], [True] * len(floats), floats)


def batching_rule(eqn: Equation) -> tuple[Jaxpr, list[Any]]:
    """The rule of a `custom_vmap` call, for a batch of two."""
    closed_over = eqn.params["in_tree"].children()[0].num_leaves

    def rule(*operands: Any) -> list[Any]:
        pairs = [jnp.stack([operand, operand]) for operand in operands[closed_over:]]
        return jax.vmap(partial(eqn.bind, *operands[:closed_over]), axis_size=2)(*pairs)

    with eqn.context.manager, full_precision():
        return read(jax.make_jaxpr(rule)(*eqn.inputs))


def _dense(tangent: Any) -> Any:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def rebuilt(eqn: Equation, values: Sequence[Any], operands: Sequence[Any], run: Run) -> list[Any]:
    """A call with a derivative rule, where `run` evaluates both its body and that rule.

    JAX's own rule serves only the shardings that it was traced with. This one serves any.
    """
    floats, spoken_of = list(map(is_inexact, eqn.outputs)), differentiable_inputs(eqn)

    def body(values: list[Any], operands: list[Any]) -> list[Any]:
        return [jnp.asarray(result) for result in run(eqn.bodies[0], values, operands)]

    def push(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        given = zip(spoken_of, tangents[1], strict=True)
        moving = [spoken and not isinstance(tangent, SymbolicZero) for spoken, tangent in given]
        slopes = run(*derivative_rule(eqn, moving), [*primals[1], *_chosen(tangents[1], moving)])
        still = [np.zeros(aval.shape, jax.dtypes.float0) for aval in eqn.outputs]
        return call(*primals), _merged(list(map(jnp.asarray, slopes)), still, floats)

    def record(values: list[Any], operands: list[Any]) -> tuple[list[Any], Any]:
        # None and () have no leaves, so they reach the backward pass as they are.
        moving = [
            () if s and o.perturbed else None for s, o in zip(spoken_of, operands, strict=True)
        ]
        values, operands = custom_vjp_primal_tree_values((values, operands))
        return call(values, operands), (operands, moving)

    def pull(residuals: Any, cotangents: list[Any]) -> tuple[None, list[Any]]:
        operands, moving = residuals[0], [mark is not None for mark in residuals[1]]
        seeds = map(_dense, _chosen(cotangents, floats))
        slopes = run(*derivative_rule(eqn, moving), [*operands, *seeds])
        return None, _merged(slopes, [None] * len(moving), moving)

    call: Any
    if eqn.name == "custom_jvp_call":
        call = jax.custom_jvp(body)
        call.defjvp(push, symbolic_zeros=True)
    else:
        call = jax.custom_vjp(body)
        call.defvjp(record, pull, symbolic_zeros=True)
    return call(list(values), list(operands))
