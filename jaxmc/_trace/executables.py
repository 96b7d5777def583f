"""Compiled programs, looked up by their equations, so that all estimators share the equal ones."""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np
from jax.extend import backend, core

from jaxmc._core.tracing import accelerator_path
from jaxmc._trace.jaxpr import ESTIMATOR, PASS, is_jaxpr, parts_of
from jaxmc._trace.signature import Signature, contents

_MAX_PROGRAMS = 512
# The parameters that hold a rule for some transformation, and so bear on nothing that is compiled.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("rule",),
    "remat2": ("policy",),
    "reduce": ("computation",),
    "jaxmc_linear": ("transpose",),
    "jaxmc_vanishing": ("rule",),
    PASS: ("own",),
}
_keys: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def _parameter(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if is_jaxpr(value):
        return key_of_jaxpr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return type(value), np.shape(value), getattr(value, "dtype", None), contents(value)
    # A callback may come to act otherwise than one that it equals now, so it matches nothing.
    ours = getattr(value, "__module__", "").startswith("jaxmc._core")
    acts = callable(value) and not (ours or isinstance(value, jax.sharding.Mesh))
    return object() if acts or not isinstance(value, Hashable) else (type(value), value)


def key_of_equation(eqn: Any) -> Hashable:
    """A key for what `eqn` computes from its operands."""
    rules, results = _RULES.get(eqn.primitive.name, ()), (var.aval for var in eqn.outvars)
    params = (_parameter(item) for item in eqn.params.items() if item[0] not in rules)
    return eqn.primitive, eqn.ctx, *results, *params


def key_of_jaxpr(traced: Any) -> Hashable:
    """The same for a whole jaxpr, with its constants."""
    if traced not in _keys:
        jaxpr, consts = parts_of(traced)
        given = [*jaxpr.constvars, *jaxpr.invars]
        made = (var for eqn in jaxpr.eqns for var in eqn.outvars)
        places = {var: place for place, var in enumerate([*given, *made])}

        def atom(item: Any) -> Hashable:
            written = isinstance(item, core.Literal)
            return (item.aval, contents(item.val)) if written else places[item]

        _keys[traced] = Signature(
            tuple(var.aval for var in given),
            tuple(map(contents, consts)),
            tuple(map(atom, jaxpr.outvars)),
            *((key_of_equation(eqn), *map(atom, eqn.invars)) for eqn in jaxpr.eqns),
        )
    return _keys[traced]


@functools.lru_cache(maxsize=_MAX_PROGRAMS)
def _compilations(key: Hashable) -> list[Future[Any]]:
    return []


backend.register_backend_cache(_compilations, "jaxmc's compiled stages")  # For jax.clear_caches.


def compiled(
    key: Hashable, function: Callable[..., Any], avals: Sequence[Any], threads: Executor
) -> Future[Any]:
    """`function` of such arrays: any that has this `key`, or else one that `threads` compile."""
    settings = jax.enable_x64, jax.default_device, accelerator_path
    found = _compilations(Signature(key, *avals, *(setting.value for setting in settings)))
    if not found or (found[-1].done() and found[-1].exception()):
        function.__name__ = function.__qualname__ = ESTIMATOR
        likes = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
        found[:] = [threads.submit(jax.jit(function).lower(*likes).compile)]
    return found[-1]
