"""Which method a run uses."""

from __future__ import annotations

from jaxmc._engine.plan import Plan
from jaxmc._engine.space import Space
from jaxmc._methods.base import Method, check_method
from jaxmc._methods.plain import Plain
from jaxmc._methods.sobol import Sobol


def default_for(space: Space) -> Method:
    """The method of `method=None`."""
    return Plain() if space.keyed or space.dim > Sobol._max_dim else Sobol()


def method_for(plan: Plan, space: Space) -> Method:
    """The method that `plan` asks for, or the default for `space`."""
    method = check_method(plan.method) or default_for(space)
    method._check(space)
    return method
