"""What in a program depends on its inputs: its jumps, its poles, and the keys of its estimators."""

from __future__ import annotations

import contextlib
import itertools
import os
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._program.code import CALLS, ESTIMATOR, ON_HOST, Code, Step, is_float
from jaxmc._program.interpreter import scan_counts
from jaxmc._program.scopes import SAMPLING, is_under

_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to", "argmax", "argmin")
_SWITCHES = frozenset((*_COMPARISONS, "floor", "ceil", "round", "sign", "rem"))
_SINGULAR = ("log", "log1p", "pow", "rsqrt", "lgamma", "digamma", "atanh", "erf_inv")
_OPAQUE = (ESTIMATOR, ON_HOST)


def _walk(code: Code, inputs: Sequence[bool], found: list[tuple[Step, list[bool]]]) -> list[bool]:
    """Which results vary if these inputs do. `found` gains each step and its operands' answer."""
    varying = list(inputs)
    for step in code.steps:
        operands = [place >= 0 and varying[place] for place in step.operands]
        found.append((step, operands))
        if step.name in CALLS and len(step.bodies[0].inputs) == len(operands):
            varying += _walk(step.bodies[0], operands, found)
            continue
        for body in step.bodies:
            _walk(body, _entering(step, body, operands), found)
        varying += [any(operands)] * len(step.outputs)
    return [place >= 0 and varying[place] for place in code.results]


def _entering(step: Step, body: Code, operands: list[bool]) -> list[bool]:
    """Which inputs of a branch or a loop's body may vary."""
    if step.name == "cond":
        return operands[1:]
    if step.name != "scan" or all(operands) or not any(operands):
        return [any(operands)] * len(body.inputs)
    fixed, carried = scan_counts(step)
    while True:
        back = [False] * fixed + _walk(body, operands, [])[:carried]
        reached = [a or b for a, b in itertools.zip_longest(operands, back, fillvalue=False)]
        if reached == operands:
            return operands
        operands = reached


def _steps(code: Code, varying: int | None = None) -> Iterator[tuple[Step, list[bool]]]:
    found: list[tuple[Step, list[bool]]] = []
    _walk(code, [varying is None or i < varying for i in range(len(code.inputs))], found)
    return iter(found)


def may_jump(code: Code) -> bool:
    """Whether `code` compares or rounds a real number that depends on its inputs.

    A function on the host may, for all that can be seen of it.
    """

    def switches(step: Step) -> bool:
        if step.name == ON_HOST:
            return True
        truncates = step.name == "convert_element_type" and jnp.issubdtype(
            step.outputs[0].dtype, jnp.integer
        )
        return (truncates or step.name in _SWITCHES) and is_float(step.inputs[0])

    return any(any(operands) and switches(step) for step, operands in _steps(code))


def may_diverge(code: Code, samples: int) -> bool:
    """Whether a step that is singular somewhere depends on the first `samples` inputs."""

    def diverges(step: Step, operands: list[bool]) -> bool:
        if step.name == "div":
            return operands[1]
        return any(operands) and (step.name in _SINGULAR + _OPAQUE or step.params.get("y", 0) < 0)

    return any(diverges(*found) for found in _steps(code, samples))


def reaches_host(code: Code, samples: int) -> bool:
    """Whether a function on the host is given anything of the inputs after the first `samples`."""
    found: list[tuple[Step, list[bool]]] = []
    _walk(code, [place >= samples for place in range(len(code.inputs))], found)
    return any(step.name == ON_HOST and any(operands) for step, operands in found)


def unread_inputs(code: Code) -> list[bool]:
    """Which inputs no step reads, and no result is."""
    read = {place for step in code.steps for place in step.operands}.union(code.results)
    return [place not in read for place in range(len(code.inputs))]


def _is_key(aval: Any) -> bool:
    legacy = aval.dtype == np.uint32 and aval.shape[-1:] in ((2,), (4,))
    return legacy or jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)


def warn_of_fixed_keys(code: Code, name: str, samples: int) -> None:
    """Warn if an estimator within `code` has a key that its first `samples` inputs miss."""
    if ESTIMATOR not in code.names:
        return
    for step, operands in _steps(code, samples):
        if step.name != ESTIMATOR or not is_under(SAMPLING, step):
            continue
        keys = [varies for aval, varies in zip(step.inputs, operands, strict=True) if _is_key(aval)]
        if keys and not keys[0]:
            message = (
                f"{name} calls an estimator whose key does not vary with the sample. Every sample "
                "then has the same inner error, and the outer error bar leaves it out. Write the "
                "two as one integral with Chain, as in Chain(Box(0.0, 1.0), lambda y: Box(0.0, y))"
                ", or give each sample a key of its own with Joint and Simulator(lambda key: key)."
            )
            warnings.warn(message, stacklevel=users_level())
            return


def users_level() -> int:
    """How many frames up from its caller the first one outside this package and JAX is."""
    ours = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], *jax.__path__))
    ours += (contextlib.__file__,)
    frames = traceback.extract_stack()[-2::-1]
    return 1 + next((i for i, f in enumerate(frames) if not f.filename.startswith(ours)), 0)
