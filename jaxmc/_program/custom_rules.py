"""A user's rules for derivatives and batches, as code. JAX holds them as Python functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from jaxmc._base.numerics import full_precision
from jaxmc._program.code import Code, Step, is_inexact, read
from jaxmc._program.usage import usage

Run = Callable[[Code, Sequence[Any], Sequence[Any]], list[Any]]


def _chosen(items: Sequence[Any], marks: Sequence[bool]) -> list[Any]:
    return [item for item, marked in zip(items, marks, strict=True) if marked]


def _merged(chosen: Sequence[Any], others: Sequence[Any], marks: Sequence[bool]) -> list[Any]:
    rest = iter(chosen)
    return [next(rest) if marked else other for other, marked in zip(others, marks, strict=True)]


def differentiable_inputs(step: Step) -> list[bool]:
    """Which operands a derivative rule speaks of: the floats that were not closed over."""
    return [i >= step.params["num_consts"] and is_inexact(a) for i, a in enumerate(step.inputs)]


def derivative_rule(step: Step, moving: Sequence[bool]) -> tuple[Code, list[Any]]:
    """The rule of a `custom_jvp` or `custom_vjp` call, for the operands that are `moving`.

    Its inputs are the operands, then their tangents or the cotangents of the float results.
    """
    floats = list(map(is_inexact, step.outputs))
    forward = step.name == "custom_jvp_call"

    def rule(operands: list[Any], seeds: list[Any]) -> list[Any]:
        def call(moved: list[Any]) -> list[Any]:
            return _chosen(step.bind(*_merged(moved, operands, moving)), floats)

        if forward:
            return jax.jvp(call, (_chosen(operands, moving),), (seeds,))[1]
        return jax.vjp(call, _chosen(operands, moving))[1](seeds)[0]

    seeds = _chosen(step.inputs, moving) if forward else _chosen(step.outputs, floats)
    with step.context.manager, full_precision():
        return read(jax.make_jaxpr(rule)(list(step.inputs), seeds))


def without_derivative(step: Step) -> list[bool]:
    """Which results of a `custom_jvp` call have a tangent that no operand's tangent reaches."""
    floats = list(map(is_inexact, step.outputs))
    try:
        code, _ = derivative_rule(step, differentiable_inputs(step))
    except Exception:  # Some rules exist only to refuse.
        return [False] * len(floats)
    places = range(len(code.results))
    read = (usage(code, tuple(i == place for i in places)).inputs for place in places)
    return _merged([not any(own[len(step.inputs) :]) for own in read], [True] * len(floats), floats)


def batching_rule(step: Step) -> tuple[Code, list[Any]]:
    """The rule of a `custom_vmap` call, for a batch of two."""
    closed_over = step.params["in_tree"].children()[0].num_leaves

    def rule(*operands: Any) -> list[Any]:
        pairs = [jnp.stack([operand, operand]) for operand in operands[closed_over:]]
        return jax.vmap(partial(step.bind, *operands[:closed_over]), axis_size=2)(*pairs)

    with step.context.manager, full_precision():
        return read(jax.make_jaxpr(rule)(*step.inputs))


def _dense(tangent: Any) -> Any:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def rebuilt(step: Step, values: Sequence[Any], operands: Sequence[Any], run: Run) -> list[Any]:
    """A call with a derivative rule, where `run` evaluates both its body and that rule.

    JAX's own rule serves only the shardings that it was traced with. This one serves any.
    """
    floats, spoken_of = list(map(is_inexact, step.outputs)), differentiable_inputs(step)

    def body(values: list[Any], operands: list[Any]) -> list[Any]:
        return [jnp.asarray(result) for result in run(step.bodies[0], values, operands)]

    def push(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        given = zip(spoken_of, tangents[1], strict=True)
        moving = [spoken and not isinstance(tangent, SymbolicZero) for spoken, tangent in given]
        slopes = run(*derivative_rule(step, moving), [*primals[1], *_chosen(tangents[1], moving)])
        still = [np.zeros(aval.shape, jax.dtypes.float0) for aval in step.outputs]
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
        slopes = run(*derivative_rule(step, moving), [*operands, *seeds])
        return None, _merged(slopes, [None] * len(moving), moving)

    call: Any
    if step.name == "custom_jvp_call":
        call = jax.custom_jvp(body)
        call.defjvp(push, symbolic_zeros=True)
    else:
        call = jax.custom_vjp(body)
        call.defvjp(record, pull, symbolic_zeros=True)
    return call(list(values), list(operands))
