"""Distributions of a user's own: from a quantile function, a simulator or a subclass."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import whole_number
from jaxmc._core.columns import checked_output
from jaxmc._core.module import PyTree, UserModule, is_real
from jaxmc._core.numerics import every
from jaxmc._distributions.base import Distribution, Draw, InverseMap, Motion, is_continuous
from jaxmc._distributions.parameters import default_float, float_type
from jaxmc._distributions.univariate import Univariate
from jaxmc._engine.design import Space
from jaxmc._engine.random import key_like
from jaxmc._trace.held import user_function
from jaxmc._trace.limit_states import limit_states_of, searchable
from jaxmc._trace.program import Program, trace
from jaxmc._trace.switches import Role, listed, selected, survey
from jaxmc._trace.traits import Trait


def _one_number(x: Any) -> Array:
    x = jnp.asarray(x)
    if x.shape != ():
        raise ValueError(
            f"icdf must map one uniform to one number; got shape {x.shape}. "
            "For several components use Joint."
        )
    return x


class InverseCDF(Univariate):
    """The distribution of `icdf(U)`, for one uniform U.

    This is inversion: P(F⁻¹(U) ≤ x) = F(x) (Devroye, *Non-uniform random variate generation*, 1986,
    section 2.2).

    Args:
        icdf: The quantile function, from a scalar in (0, 1) to a scalar. For several independent
            components, use `Joint`.
        log_prob: The log density, −inf outside the support. Needed only to serve as a proposal,
            with one, or with `Score`.

    Example:
        >>> rayleigh = mc.InverseCDF(lambda u: jnp.sqrt(-2 * jnp.log1p(-u)))
        >>> print(f"{mc.expect(key, lambda r: r**2, rayleigh, 2**14).value:.1f}")
        2.0
    """

    _static = ("_dtype",)

    def __init__(
        self, icdf: Callable[[Array], Any], log_prob: Callable[[Array], Any] | None = None
    ) -> None:
        self.icdf: Any = user_function("icdf", icdf)
        self._log_prob: Any = None if log_prob is None else user_function("log_prob", log_prob)
        self._dtype = default_float()

    @property
    def _template(self) -> Array:
        return np.zeros((), self._dtype)  # type: ignore[return-value]

    def _traced_icdf(self) -> Program:
        return trace("icdf", self.icdf, self._template, then=_one_number)

    def _read(self) -> Self:
        icdf = self._traced_icdf()
        log_prob = self._log_prob and trace("log_prob", self._log_prob, icdf.like)
        return self._replace(icdf=icdf, _log_prob=log_prob)

    @property
    def _space(self) -> Space:
        return super()._space._replace(like=self._traced_icdf().like)

    def _quantile(self, u: Array) -> Array:
        return self.icdf(u)

    def _log_pdf(self, x: Array) -> Array:
        if self._log_prob is None:
            raise TypeError("A density is needed here. Pass one: InverseCDF(icdf, log_prob=...).")
        return self._log_prob(x).astype(self._dtype)

    def _support(self) -> tuple[Any, Any] | None:
        if not is_continuous(self):
            return None
        ends = [jnp.full((), end, self._dtype) for end in (0, 1)]
        finite = [jnp.isfinite(self._quantile(end)) for end in ends]
        # An infinite end is asked for again at the median, so that its derivative is no NaN.
        lower, upper = (
            self._quantile(jnp.where(f, e, 0.5)) for f, e in zip(finite, ends, strict=True)
        )
        return jnp.where(finite[0], lower, -np.inf), jnp.where(finite[1], upper, np.inf)


class Simulator(Distribution):
    """Whatever `sample(key)` returns. It has no density, and works with `Plain` alone.

    `jax.grad` sees only what JAX can differentiate in `sample`. If a parameter steers a random
    choice there, use `FiniteDifference`.

    Args:
        sample: A function from one JAX key to a pytree of arrays.

    Example:
        >>> walk = mc.Simulator(lambda key: jax.random.normal(key, (9,)).cumsum())
        >>> print(f"{mc.expect(key, lambda path: path[-1] ** 2, walk, 100_000).value:.0f}")
        9
    """

    def __init__(self, sample: Callable[[Array], PyTree]) -> None:
        self.sample: Any = user_function("Simulator's sample", sample)

    def _read(self) -> Self:
        sample = trace("Simulator's sample", self.sample, key_like(), then=lambda x: x)
        return self._replace(sample=sample)

    @property
    def _space(self) -> Space:
        like = self._read().sample.like
        return Space(0, float_type(*jax.tree.leaves(like)), like, keyed=True, bounded=False)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        return Draw(self.sample(key))


class AbstractDistribution(UserModule, Distribution):
    """Subclass this for a distribution of your own: the law of `from_uniform(U)`.

    It is a pytree. The numbers and arrays that `__init__` sets are its leaves, which `jax.grad`
    reaches; sizes, strings and functions are static. See [Your own parts](extending.md).

    Attributes:
        dim: How many uniforms one sample takes: an attribute or a property.

    Example:
        >>> class Rayleigh(mc.AbstractDistribution):
        ...     dim = 1
        ...
        ...     def __init__(self, scale):
        ...         self.scale = scale
        ...
        ...     def from_uniform(self, u):
        ...         return self.scale * jnp.sqrt(-2 * jnp.log1p(-u[0]))
        >>> print(f"{mc.expect(key, jnp.square, Rayleigh(3.0), 2**14).value:.0f}")
        18
    """

    _static: ClassVar[tuple[str, ...]] = ("dim",)
    dim: int

    def from_uniform(self, u: Array) -> PyTree:
        """One sample, an array or a pytree of them, from `u` shaped (dim,) within (0, 1)."""
        raise TypeError(
            f"{type(self).__name__} must define from_uniform(self, u), which turns a vector of dim "
            "uniforms into one sample."
        )

    def log_prob(self, x: PyTree) -> Array:
        """The normalised log density of one whole sample, and −inf outside the support.

        It is needed only to be a proposal, to be given one, or for `Score`.
        """
        raise TypeError(_NO_DENSITY.format(type(self).__name__))

    def _takes_floats(self, name: str, static: set[str]) -> bool:
        """It does if its methods, given traced floats there, still give a sample of one form."""
        spaces, whole = [], getattr(self, name)

        def read(value: Any, static: set[str]) -> None:
            spaces.append(self._replace(**{name: value}, _settled=tuple(sorted(static)))._space)

        try:
            read(whole, static)
            jax.eval_shape(partial(read, static=static - {name}), jax.tree.map(float, whole))
        except Exception:  # A shape, an index, a loop and a table each refuse in their own way.
            return False
        return spaces[0] == spaces[1]

    def _read(self) -> Any:
        name, dtype = type(self).__name__, float_type(*jax.tree.leaves(self))
        if "dim" not in dir(self):
            raise TypeError(f"{name} must define dim, the number of uniforms that a sample takes.")
        u = jax.ShapeDtypeStruct((whole_number(f"{name}.dim", self.dim, 1, 2**20),), dtype)

        def one_sample(x: Any) -> PyTree:
            return checked_output(x, f"{name}.from_uniform")

        def one_number(log: Any) -> Array:
            log = checked_output(log, f"{name}.log_prob")
            if not isinstance(log, Array) or log.shape or jnp.iscomplexobj(log):
                raise ValueError(
                    f"{name}.log_prob must return one real number for a whole sample; got "
                    f"{jax.tree.map(lambda a: jax.typeof(a).str_short(), log)}. Sum its terms."
                )
            return log.astype(dtype)

        draw = trace(f"{name}.from_uniform", self.from_uniform, u, then=one_sample)
        if type(self).log_prob is AbstractDistribution.log_prob:
            return _Traced(name, draw, None)
        return _Traced(
            name, draw, trace(f"{name}.log_prob", self.log_prob, draw.like, then=one_number)
        )

    @property
    def _space(self) -> Space:
        return self._read()._space


_NO_DENSITY = "A density is needed here, so {} must define log_prob(self, x)."


class _Traced(Distribution):
    """An `AbstractDistribution` of the class `name`, with its methods as programs."""

    _static = ("name",)

    def __init__(self, name: str, draw: Program, density: Program | None) -> None:
        self.name, self.draw, self.density = name, draw, density

    def __repr__(self) -> str:
        return self.name

    @property
    def _space(self) -> Space:
        (u,) = self.draw.jaxpr.inputs
        like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), self.draw.like)
        return Space(u.size, u.dtype, like, bounded=False)

    def _draw(self, u: Array, key: Array | None) -> Draw:
        # A parameter out of range shows only as NaN, which an indicator would pass over.
        x = self.draw(u)
        return Draw(x, ok=every(~jnp.isnan(leaf) for leaf in jax.tree.leaves(x) if is_real(leaf)))

    def _log_density(self, x: PyTree) -> Array:
        if self.density is None:
            raise TypeError(_NO_DENSITY.format(self.name))
        return self.density(x)

    def _edges(self, x: PyTree) -> PyTree:
        """The limit states of `log_prob` at `x`: if the support moves, one of those does."""
        if self.density is None:
            return []
        program, leaves = searchable(self.density), jax.tree.leaves(x)
        switches = survey(program, [Trait.SAMPLED] * len(leaves), values=Trait.MOVED).switches
        if any(switch.role is Role.HIDDEN for switch in listed(switches)):
            return list(filter(is_real, program.values))
        moving = selected(switches, lambda switch: switch.role is Role.MOVING)
        states = limit_states_of(program, moving, self._space.dtype)(*leaves)
        return [jnp.where(jnp.isfinite(state.gap), state.gap, 0) for state in states]

    def _motion(self) -> Motion:
        return super()._motion().pinned(self._edges, self.name)

    def _inverse(self) -> InverseMap:
        def locate(x: PyTree) -> Array:
            raise TypeError(
                f"This needs the inverse of {self.name}.from_uniform, which a subclass does not "
                "give. Fit GaussianMixture, or use method=Vegas() or Auto()."
            )

        return super()._inverse()._replace(locate=locate)
