"""One integral over the devices of several processes.

Start one copy on each host, with the first host's address, the number of copies and its own rank:

    python examples/many_hosts.py 127.0.0.1:8476 2 0 &
    python examples/many_hosts.py 127.0.0.1:8476 2 1

Under Slurm or on a TPU pod, `jax.distributed.initialize()` needs no arguments.
"""

import sys

import jax
import jax.numpy as jnp

import jaxmc as mc


def integral(width, method, mesh):
    def f(x, width):
        return jnp.exp(-((x - 0.5) ** 2).sum() / width)

    # Every process passes the same key; each device then makes its own share of the points.
    key, box = jax.random.key(0), mc.Box(jnp.zeros(4), 1.0)
    return mc.integrate(key, f, box, 100_003, args=(width,), method=method, mesh=mesh)


def connect(address, processes, rank):
    jax.distributed.initialize(address, int(processes), int(rank), coordinator_bind_address=address)
    return jax.make_mesh((jax.device_count(),), ("samples",))


if __name__ == "__main__":
    mesh = connect(*sys.argv[1:])
    estimate = integral(0.1, mc.Vegas(), mesh)
    print(f"process {jax.process_index()}, {mesh.size} devices in all: {estimate}")
