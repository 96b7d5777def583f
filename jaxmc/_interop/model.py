"""A NumPyro model, as a prior over its latent sites and the log-likelihood of the others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.autodiff import nan_unless
from jaxmc._core.checks import check_function
from jaxmc._core.numerics import every
from jaxmc._core.tracing import is_traced
from jaxmc._distributions.base import Distribution, Measure, is_continuous, spread_out
from jaxmc._distributions.chain import Chain
from jaxmc._distributions.convert import read_measure
from jaxmc._distributions.joint import Joint
from jaxmc._engine.design import Space
from jaxmc._engine.random import key_like
from jaxmc._interop import libraries
from jaxmc._trace.outputs import Output, outputs_of
from jaxmc._trace.program import Program, trace

Sample = dict[str, Array]
Site = dict[str, Any]  # One of NumPyro's messages.
_KEY = "jaxmc's key"  # An input beside the latent sites, for a model that asks for a key.
_DRAWS = 8  # Of the prior, to see whether a masked value is used.


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _drawn(key: Array, site: Site) -> Array | None:
    """A value for a latent site, and None for any other; or an error that names it."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"The plate {site['name']!r} is subsampled, and the exponential of a subsampled "
            "log-likelihood is biased. Leave out subsample_size."
        )
    if not _is_latent(site):
        return None
    try:
        return site["fn"](rng_key=key, sample_shape=site["kwargs"]["sample_shape"])
    except NotImplementedError:
        raise ValueError(
            f"The prior of the site {site['name']!r} is improper, or has no sampler. The evidence "
            "and the search need one that can be drawn from: give it a wide, proper prior."
        ) from None


def _unmasked(dist: Any) -> tuple[Any, Any]:
    """The law within `dist`, and whether each element of a sample counts; True if all do."""
    counts: Any = True
    while (kind := type(dist).__name__) in (*libraries.WRAPPERS, "MaskedDistribution"):
        if kind == "MaskedDistribution" and dist._mask is not True:
            counts &= _by_element(dist._mask, dist)
        dist = dist.base_dist
    return dist, counts


def _by_element(of_batch: Any, dist: Any) -> Any:
    return (
        np.asarray(of_batch)
        if isinstance(of_batch, bool)
        else of_batch[(..., *(None,) * dist.event_dim)]
    )


def _is_possible(site: Site) -> Any:
    """Whether the data lie in their support. NumPyro's `log_prob` may be finite if they do not."""
    (law, counts), data = _unmasked(site["fn"]), site["value"]
    if not np.size(data) or law.support is None or "Dependent" in type(law.support).__name__:
        return True
    # NumPyro checks NumPy's arrays with NumPy, and JAX's with JAX.
    within = law.support((jnp if is_traced(data, law.support) else np).asarray(data))
    possible = (_by_element(within, law) | (counts ^ True)).all()
    if not is_traced(possible) and not possible:
        raise ValueError(
            f"Some data at the site {site['name']!r} are NaN, or outside the support of its "
            f"{type(law).__name__}. Mask those that are missing, or use numpyro.factor."
        )
    return possible


def _log_terms(site: Site, less: float = 0.0) -> Array:
    """The site's terms of NumPyro's log density, `less` so many times its own log probability."""
    possible = _is_latent(site) or _is_possible(site)
    scale = 1.0 if site["scale"] is None else site["scale"]
    logs = site["fn"].log_prob(jnp.asarray(site["value"]))
    return jnp.where(possible, (scale - less) * logs, -np.inf)


def _law(site: Site) -> Any:
    for part in libraries.nested(_unmasked(site["fn"])[0]):
        if any(word in type(part).__name__ for word in ("Masked", "Censored", "Delta")):
            raise TypeError(
                f"The prior of the site {site['name']!r} holds a {type(part).__name__}, whose "
                "log_prob is not the density of its draws. Use deterministic and factor for that."
            )
    return site["fn"].expand_by(site["kwargs"]["sample_shape"])


def _fills_its_space(site: Site, law: Measure) -> bool:
    from numpyro.distributions import biject_to

    shape = law._space.like.shape
    try:
        return is_continuous(law) and biject_to(site["fn"].support).inverse_shape(shape) == shape
    except NotImplementedError:  # No map from the reals reaches a sphere.
        return False


def _laws(sites: dict[str, Site]) -> dict[str, Measure]:
    """That of each latent site, given those before it."""
    laws = {name: read_measure(_law(site)) for name, site in sites.items() if _is_latent(site)}
    keyed = [name for name, law in laws.items() if law._space.keyed]
    for name in laws if keyed else ():
        if not _fills_its_space(sites[name], laws[name]):
            kinds = (type(_unmasked(sites[own]["fn"])[0]).__name__ for own in (keyed[0], name))
            raise TypeError(
                "The site {0!r} ({2}) has no quantile function, so a search must go by densities; "
                "but {1!r} ({3}) is discrete or lies on a surface. Build {0!r} from normal, gamma "
                "or uniform variates.".format(keyed[0], name, *kinds)
            )
    return laws


def _densities(sites: dict[str, Site]) -> dict[str, Any]:
    """All that is wanted of one run of the model, but for the laws."""
    samples = [site for site in sites.values() if site["type"] == "sample"]
    observed = [_log_terms(site) for site in samples if not _is_latent(site)]
    latent = list(filter(_is_latent, samples))
    scaled = [_log_terms(site, 1.0) for site in latent if site["scale"] is not None]
    masks = {site["name"]: _unmasked(site["fn"])[1] for site in latent}
    masks = {name: mask for name, mask in masks.items() if mask is not True}
    return {
        "likelihood": sum(map(jnp.sum, observed + scaled), jnp.zeros(())),
        "deterministic": {k: s["value"] for k, s in sites.items() if s["type"] == "deterministic"},
        "masked": (masks, [*observed, *map(_log_terms, latent)] if masks else []),
    }


def _masked_in_use(prior: Measure, masked: Output) -> dict[str, Array]:
    """For each masked latent site, whether the density changes with its masked elements."""

    def changes(x: Sample, other: Sample) -> dict[str, Array]:
        masks, terms = masked.function(x)

        def same(name: str) -> Array:
            _, moved = masked.function(x | {name: jnp.where(masks[name], x[name], other[name])})
            pairs = zip(terms, moved, strict=True)
            return every(jnp.isclose(a, b, 1e-6, 0, equal_nan=True) for a, b in pairs)

        return {name: ~same(name) for name in masks}

    draws = spread_out(prior, _DRAWS)
    others = jax.tree.map(lambda a: jnp.roll(a, 1, 0), draws)
    return jax.tree.map(jnp.any, jax.vmap(changes)(draws, others))


def _is_proper(prior: Measure, masked: Output) -> Array:
    """A mask leaves a flat prior. That may become the site's own law only where nothing uses it."""
    in_use = jax.jit(lambda: _masked_in_use(prior, masked))()
    for name, used in in_use.items():
        if not is_traced(used) and used:
            raise ValueError(
                f"The prior of the site {name!r} is improper: it is masked, and the model uses the "
                "masked values. Take the mask off; for missing data, use obs_mask."
            )
    return every(~used for used in in_use.values())


def _joined(laws: dict[str, Output], like: dict[str, Any]) -> Measure:
    """The prior, from the law of each site in the model's order."""
    names = list(laws)

    def member(number: int, law: Output) -> Any:
        earlier = names[:number]
        if not law.reads <= set(earlier):
            raise ValueError(
                f"The prior of the site {names[number]!r} depends on itself or on a later site, "
                "as in a scan. Draw its innovations before the scan, or write a Python loop."
            )
        if not law.reads:
            return law.function({})
        link = lambda *values: law.function(dict(zip(earlier, values, strict=True)))
        return Program.of(link, *(like[name] for name in earlier))

    members = {name: member(number, law) for number, (name, law) in enumerate(laws.items())}
    if any(law.reads for law in laws.values()):
        return Chain._named(members)
    return Joint(members)._read()


class Prior(Distribution):
    """The law of a model's latent sites. A sample is the dict of their values."""

    def __init__(self, measure: Measure, deterministic: Program) -> None:
        self._measure, self._deterministic = measure, deterministic

    def _read(self) -> Any:
        return self._measure

    @property
    def _space(self) -> Space:
        return self._measure._space

    def __repr__(self) -> str:
        return f"Prior({', '.join(f'{k}{list(a.shape)}' for k, a in self._space.like.items())})"

    def deterministic(self, sample: Sample) -> Sample:
        """The values of the model's deterministic sites at one sample."""
        return self._deterministic({name: sample[name] for name in self._space.like})


def from_numpyro(
    model: Callable[..., Any], *args: Any, **kwargs: Any
) -> tuple[Callable[[Sample], Array], Distribution]:
    """A NumPyro model as `(log_likelihood, prior)`, for `posterior` and `evidence`.

    A sample is the dict of the latent sites, in their own constrained values, and
    `prior.deterministic(sample)` is that of the deterministic ones. The log-likelihood holds the
    observed sites and the factors. The model is read here, once, so for a gradient to its data or
    hyperparameters make this call inside the function that you differentiate.

    An improper prior, a subsampled plate, and a latent site that follows itself through a `scan`
    raise an error that names the site.

    Args:
        model: A function of NumPyro's `sample`, `plate`, `factor` and the like.
        *args: Its arguments, the data among them.
        **kwargs: The same.
    """
    from numpyro import handlers

    def run(key: Array, **values: Any) -> dict[str, Site]:
        substituted = handlers.substitute(handlers.seed(model, key), **values)
        return handlers.trace(substituted).get_trace(*args, **kwargs)

    def first(key: Array) -> list[Sample]:
        sites = run(key, substitute_fn=lambda site: _drawn(key, site))
        return [{name: site["value"]} for name, site in sites.items() if _is_latent(site)]

    def second(inputs: Sample) -> tuple[dict[str, Site], dict[str, Any]]:
        sites = run(inputs[_KEY], data={name: inputs[name] for name in like})
        return sites, _densities(sites)

    def with_laws(found: Any) -> dict[str, Any]:
        return found[1] | {f"law of {name}": law for name, law in _laws(found[0]).items()}

    check_function("model", model)
    drawn = trace("model", first, key_like(), then=lambda values: values).like
    like = {k: jax.ShapeDtypeStruct(a.shape, a.dtype) for own in drawn for k, a in own.items()}
    if not like:
        raise ValueError("This model has no latent site, so there is nothing to integrate over.")
    inputs = like | {_KEY: key_like()}
    whole = trace("model", second, inputs, then=with_laws)
    outputs = outputs_of(whole, inputs, with_effects="likelihood")
    if any(_KEY in output.reads for output in outputs.values()):
        raise ValueError(
            "This model's density depends on a random key, by prng_key, a subsample or the first "
            "value of a param. Make that a latent site, or substitute a value for it."
        )
    prior = _joined({name: outputs[f"law of {name}"] for name in like}, like)
    proper = not whole.like["masked"][0] or _is_proper(prior, outputs["masked"])
    program = Program.of(lambda x: nan_unless(proper, outputs["likelihood"].function(x)), like)

    def log_likelihood(sample: Sample) -> Array:
        return program({name: jnp.asarray(sample[name]) for name in like})

    return log_likelihood, Prior(prior, Program.of(outputs["deterministic"].function, like))
