"""Grouping the chains of a search by the region that they ended in."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._adaptive.chains import Chains
from jaxmc._adaptive.ellipsoids import ellipsoids_at
from jaxmc._adaptive.spacing import far_apart
from jaxmc._adaptive.target import Target
from jaxmc._proposals.mixture import Ellipsoids
from jaxmc._statistics.thresholds import JUNK


class Clusters(NamedTuple):
    """The chains that matter, in groups. The first holds them all, since few points fit one best.

    Attributes:
        first: A guess at each group's normal.
        used: The number of groups.
        members: (groups, chains), whether each chain is in each.
        log_shares: For each chain, a guess at the share of the mass that it stands for.
    """

    first: Ellipsoids
    used: Array
    members: Array
    log_shares: Array


def cluster(target: Target, chains: Chains, most: int) -> Clusters:
    """At `most` so many groups. None but the first is much wider than a normal would be."""
    dim, team, dtype = target.frame.dim, len(chains.steps) // 2, target.frame.space.dtype
    logs, places = target.log_density(chains.seen).mean(0), chains.seen.z.mean(0)
    live = logs[:team] > -np.inf
    usual = jnp.where(live, logs[:team], 0).sum() / live.sum().astype(dtype)
    gaps = logs - jnp.where(live.any(), usual, logs.max())
    matters = gaps > -JUNK - math.sqrt(dim)

    # Chains with no gradient show the size of their mode only by the steps that they can take.
    size = jnp.minimum(jnp.exp(jnp.log(chains.steps[:team]).mean()) * math.sqrt(dim), 1)
    shape = size * (jnp.eye(dim, dtype=dtype) if chains.shapes is None else chains.shapes[0])
    first = ellipsoids_at(jnp.zeros((most, dim), dtype), shape)
    strays = (chains.seen.z - places[None]) @ first.whiteners[0].T
    units = jnp.maximum(jnp.sqrt((strays**2).mean((0, 2))), 1)
    radius = math.sqrt(2 * dim + 10 * math.sqrt(dim))
    # A spike on a slab has the same centre, and differs only in height.
    heights = jnp.where(matters, gaps, 0) * radius / (4 * math.sqrt(dim) + 6)
    features = jnp.append(places @ first.whiteners[0].T, heights[:, None], 1)
    rank = jnp.where(matters, logs, -np.inf)
    rows, count, nearest = far_apart(features, rank, most - 1, radius, units=units)

    groups = np.arange(most, dtype=np.int32)[:, None]
    members = ((nearest[None] + 1 == groups) & (count > 1) | (groups == 0)) & matters[None]
    log_shares = jnp.where(matters, jnp.minimum(gaps, 0) - math.log(2 * team), -np.inf)
    first = first._replace(means=places[rows[np.maximum(groups[:, 0] - 1, 0)]])
    return Clusters(first, count + (count > 1).astype(np.int32), members, log_shares)
