"""What in a program depends on its inputs: its jumps, its poles, and the keys of its estimators."""

from __future__ import annotations

import contextlib
import os
import traceback
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._program.code import ESTIMATOR, ON_HOST, Code
from jaxmc._program.scopes import SAMPLING, is_under
from jaxmc._program.switches import Sought, Survey, survey
from jaxmc._program.traits import NONE, Trait

if TYPE_CHECKING:
    from jaxmc._program.program import Program


def _varying(program: Program, inputs: slice) -> Survey:
    """The survey of values, in which all that depends on these `inputs` is `KEYED`."""
    places = range(len(program.code.inputs))
    traits = [Trait.KEYED if place in places[inputs] else NONE for place in places]
    return survey(program, traits, Sought.VALUES)


def may_jump(program: Program) -> bool:
    """Whether `program` may jump as its inputs change."""
    return bool(_varying(program, slice(None)).switches)


def may_diverge(program: Program, samples: int) -> bool:
    """Whether a step that is singular somewhere depends on the first `samples` inputs."""
    found = _varying(program, slice(samples))
    traits = [found.traits, *(own for _, operands in found.steps for own in operands)]
    return any(Trait.SINGULAR in own for own in traits)


def reaches_host(program: Program, samples: int) -> bool:
    """Whether a function on the host is given anything of the inputs after the first `samples`."""
    steps = _varying(program, slice(samples, None)).steps
    return any(step.name == ON_HOST and any(operands) for step, operands in steps)


def unread_inputs(code: Code) -> list[bool]:
    """Which inputs no step reads, and no result is."""
    read = {place for step in code.steps for place in step.operands}.union(code.results)
    return [place not in read for place in range(len(code.inputs))]


def _is_key(aval: Any) -> bool:
    legacy = aval.dtype == np.uint32 and aval.shape[-1:] in ((2,), (4,))
    return legacy or jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)


def has_fixed_key(program: Program, samples: int | None = None) -> bool:
    """Whether an estimator in `program` has a key that its first `samples` inputs miss."""
    if ESTIMATOR not in program.code.names:
        return False
    for step, operands in _varying(program, slice(samples)).steps:
        if step.name == ESTIMATOR and is_under(SAMPLING, step):
            keys = [own for aval, own in zip(step.inputs, operands, strict=True) if _is_key(aval)]
            if keys and not keys[0]:
                return True
    return False


def warn_of_fixed_keys(program: Program, name: str, samples: int) -> None:
    """Say why the estimate of `program` will be flagged, if it `has_fixed_key`."""
    if has_fixed_key(program, samples):
        message = (
            f"{name} calls an estimator whose key does not vary with the sample. Every sample then "
            "has the same inner error, which the outer error bar leaves out, so the estimate is "
            "flagged. Write the two as one integral with Chain, as in Chain(Box(0.0, 1.0), lambda "
            "y: Box(0.0, y)), or give each sample a key of its own with Joint and Simulator(lambda "
            "key: key)."
        )
        warnings.warn(message, stacklevel=users_level())


def users_level() -> int:
    """How many frames up from its caller the first one outside this package and JAX is."""
    ours = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parents[1], *jax.__path__))
    ours += (contextlib.__file__,)
    frames = traceback.extract_stack()[-2::-1]
    return 1 + next((i for i, f in enumerate(frames) if not f.filename.startswith(ours)), 0)
