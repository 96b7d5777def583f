"""What to tell a user whose function cannot be traced: their line, and the cure."""

import inspect
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import errors

from jaxmc._core.module import PyTree

_PACKAGE = Path(__file__).parents[1]
_STATIC = "Close over anything that must be static, in place of passing it in args."
_CURES = {
    errors.TracerBoolConversionError: (
        "Python's if, while, and, or, min and max cannot read it. Use jnp.where, &, |, jnp.minimum "
        f"and jnp.maximum, or lax.cond and lax.while_loop. {_STATIC}"
    ),
    errors.TracerArrayConversionError: (
        "NumPy and SciPy cannot read it. Use jax.numpy and jax.scipy, and jnp.asarray(table)[i] to "
        "index a NumPy array. Or keep the NumPy code, write it for a batch of samples, and pass "
        "mc.on_host(f)."
    ),
    errors.TracerIntegerConversionError: (
        f"It cannot index a list or count a loop. Use jnp.asarray(items)[i] or lax.scan. {_STATIC}"
    ),
    errors.NonConcreteBooleanIndexError: (
        "A mask cannot change the shape of an array. Use jnp.where(mask, x, 0) in place of x[mask]."
    ),
    errors.ConcretizationTypeError: (
        "float, int and the math module cannot read it. Use jax.numpy and astype, or run Python on "
        f"a batch of samples with mc.on_host(f). {_STATIC}"
    ),
}


def _is_users(filename: str) -> bool:
    path = Path(filename)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return not installed and path.parent != Path(traceback.__file__).parent


def _described(like: Any) -> str:
    return f"{like.dtype}{list(like.shape)}"


def _is_advised(error: Exception) -> bool:
    """Whether an equation or an estimator that is closer to the fault has added its note."""
    return any(note.startswith("jaxmc:") for note in getattr(error, "__notes__", ()))


def locate(error: Exception, line: str) -> None:
    """Add a note to an `error` that an equation raised later, if the user's `line` made it."""
    if line and not _is_advised(error) and not line.startswith(str(_PACKAGE)):
        error.add_note(f"jaxmc: this came from {line}, run under jax.vmap on a batch of samples.")


def check_arguments(function: Any, name: str, inputs: Sequence[Any], extra: int) -> None:
    """Refuse a `function` that wants a sample's coordinates apart, as `f(x, y)` does."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    wanted = [p.name for p in parameters if p.kind in kinds and p.default is p.empty]
    sample = inputs[0] if inputs else ()
    count = len(sample) if isinstance(sample, tuple | list) else (np.shape(sample) or (1,))[0]
    if count > 1 and len(wanted) == count + len(inputs) - 1 + extra:
        rest = "".join(f", {other}" for other in wanted[count:])
        raise TypeError(
            f"{name} gets a sample as one argument, but takes its {count} coordinates apart, as "
            f"({', '.join(wanted[:count])}). Pass lambda point{rest}: {name}(*point{rest})."
        ) from None


def advise(error: Exception, name: str, sample: PyTree) -> None:
    """Add a note to an `error` that the function `name` raised when traced on `sample`."""
    if _is_advised(error):
        return
    frames = traceback.extract_tb(error.__traceback__)
    others = [frame for frame in frames if not Path(frame.filename).is_relative_to(_PACKAGE)]
    users = [frame for frame in others if _is_users(frame.filename)]
    where = f" at {users[-1].filename}:{users[-1].lineno}\n    {users[-1].line}" if users else "."
    cures = [cure for kind, cure in _CURES.items() if isinstance(error, kind)]
    if cures:
        cure = f"A sample is traced, so it has no value yet. {cures[0]}"
    elif isinstance(error, TypeError | ValueError | IndexError | KeyError):
        cure = (
            "It is called on one sample at a time, not on a batch, and then on any args. Its first "
            f"argument here is {jax.tree.map(_described, sample)}."
        )
    else:
        cure = "It is traced by JAX, so its sample has a shape but no value."
    error.add_note(f"jaxmc: {name} failed{where}\n{cure}")
