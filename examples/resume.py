"""A long run in pieces, which loses at most one piece if it is killed. Run it again to resume.

    python examples/resume.py checkpoints/

It needs Equinox, whose serialiser stores any pytree of arrays.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxmc as mc

PIECES = 12
key, box = jax.random.key(0), mc.Box(jnp.zeros(4), 1.0)


def f(x):
    return jnp.exp(-20 * ((x - 0.3) ** 2).sum())


def fit():
    return mc.fit_proposal(key, f, box, 2**14, family=mc.Separable(32))


def piece(proposal, number):
    return mc.integrate(jax.random.fold_in(key, number), f, box, 2**20, proposal=proposal)


def kept(path, compute):
    """What `compute()` gives: read from `path`, or computed and then written there."""
    if not path.exists():
        eqx.tree_serialise_leaves(path.with_suffix(".part"), compute())
        path.with_suffix(".part").replace(path)  # A rename, so that a kill leaves no half a file.
        print("wrote", path.name, flush=True)
    return eqx.tree_deserialise_leaves(path, like=jax.eval_shape(compute))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    proposal = kept(folder / "proposal.eqx", fit)
    total = mc.merge(
        *(kept(folder / f"{i}.eqx", lambda i=i: piece(proposal, i)) for i in range(PIECES))
    )
    print(f"{total.value:.9g} ± {total.stderr:.9g} from {total.n:,} evaluations")
