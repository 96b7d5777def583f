"""Count what the programs compiled for an H100 would do, and hold them to their budgets."""

import argparse
import re
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.accelerator.checks import MATRIX
from benchmarks.accelerator.timings import box_problem, by_vmap, normal_problem
from benchmarks.h100.compiler import compiled_for_h100
from benchmarks.h100.hlo import count
from benchmarks.timing import table

N = 2**24
BOX, NORMALS = box_problem(), normal_problem()


class Row(NamedTuple):
    """A function of a key and 8 parameters, any by hand, and the most launches and bytes a sample.

    A row with a budget may wait for the host at most `waits` times, and has no product in TF32.
    """

    call: Callable
    by_hand: Callable | None = None
    budget: tuple[float, float] | None = None
    n: int = N
    waits: int = 0


def bump(x, centre=0.5):
    return jnp.exp(-((x - centre) ** 2).sum())


def on_box(key, centre, n=N, estimator=mc.integrate, f=bump, **options):
    # Limits that are made within jit are traced, and XLA then finds them to be constants.
    return estimator(key, partial(f, centre=centre), mc.Box(jnp.zeros(8), 1.0), n, **options)


def by_hand(key, centre, n=N, f=bump):
    return by_vmap(BOX._replace(f=partial(f, centre=centre)), n, key)


def to_limits(key, upper):
    return mc.integrate(key, bump, mc.Box(0.0, upper), N)


def through_matrix(x, centre):
    return jnp.exp(MATRIX @ (x - centre)).sum()


def in_ball(x, centre):
    return ((x - centre) ** 2).sum() < 0.5


def gradient(call):
    def value(key, parameters):
        result = call(key, parameters)
        return result.value if isinstance(result, mc.Estimate) else result[0]

    return jax.grad(value, 1)


def rare(key, weights):
    return mc.probability(key, lambda z: weights @ z - 8, mc.Normal([0.0] * 8, 1.0), N)


ODD = 10**7
ROWS = {
    "default": Row(on_box, by_hand, (60, 16)),
    "`Plain`": Row(partial(on_box, method=mc.Plain()), None, (60, 16)),
    "`Lattice`": Row(partial(on_box, method=mc.Lattice()), None, (60, 16)),
    "default, n = 10⁷": Row(partial(on_box, n=ODD), partial(by_hand, n=ODD), (100, 24), ODD),
    "`Plain`, n = 10⁷": Row(partial(on_box, n=ODD, method=mc.Plain()), None, (100, 24), ODD),
    "64 normals, through `w @ z`": Row(
        lambda key, _: mc.expect(key, NORMALS.f, NORMALS.measure, N),
        lambda key, _: by_vmap(NORMALS, N, key),
        (60, 32),
    ),
    "`jax.grad`, to the integrand": Row(gradient(on_box), gradient(by_hand), (60, 72)),
    "`jax.grad`, to the limits": Row(gradient(to_limits), None, (60, 80)),
    "`running`": Row(partial(on_box, estimator=mc.running), None, (200, 32)),
    "`jax.grad`, through `A @ x`": Row(
        gradient(partial(on_box, f=through_matrix)),
        gradient(partial(by_hand, f=through_matrix)),
        (60, np.inf),
    ),
    "default, n = 2³⁰": Row(partial(on_box, n=2**30), partial(by_hand, n=2**30), None, 2**30),
    "`Vegas`": Row(partial(on_box, method=mc.Vegas()), None, (1100, 215)),
    "a gradient at a jump": Row(
        gradient(partial(on_box, f=in_ball)), None, (1000, np.inf), waits=60
    ),
    "`histogram`, 1,000 bins": Row(
        partial(on_box, estimator=mc.histogram, bins=np.linspace(0, 1, 1001)), None, (70, 150)
    ),
    "`expected_shortfall`": Row(
        lambda key, w: mc.expected_shortfall(key, w.dot, mc.Normal([0.0] * 8, 1.0), N, q=0.99)
    ),
    "`probability`": Row(rare, None, (5500, np.inf), waits=100),
    "`Auto`": Row(partial(on_box, method=mc.Auto()), None, (6200, np.inf), waits=100),
}


def counted(call, n):
    start = time.perf_counter()
    program = compiled_for_h100(call, jax.random.key(0), jnp.ones(8))
    found = count(program.as_text())
    return found | {
        "bytes": found["bytes"] / n,
        "memory": program.memory_analysis().temp_size_in_bytes,
        "seconds": time.perf_counter() - start,
    }


def holds(found, row):
    """Whether counts are within a row's budget. None at all would mean that the HLO was misread.

    A float that is added into a slot, in no set order, would give other answers for one key.
    """
    (launches, moved), rough = row.budget, "f32:default" in found["matmuls"]
    within = 0 < found["launches"] <= launches and 0 < found["bytes"] <= moved
    return within and found["host_waits"] <= row.waits and not (rough or found["float_scatters"])


def main(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.h100", description=__doc__)
    parser.add_argument("--budgets", action="store_true", help="only our calls that have one")
    parser.add_argument("--only", default="", help="a pattern for the rows")
    options, over = parser.parse_args(arguments), []

    def rows():
        for name, row in ROWS.items():
            if not re.search(options.only, name) or (options.budgets and not row.budget):
                continue
            ours, peer = counted(row.call, row.n), ""
            if row.by_hand and not options.budgets:
                peer = "{launches}; {bytes:.0f}".format(**counted(row.by_hand, row.n))
            over.extend([name] if row.budget and not holds(ours, row) else [])
            yield (
                name,
                f"{ours['launches']:,}",
                f"{ours['bytes']:,.0f}",
                f"{ours['host_waits']:,}",
                f"{ours['memory'] / 2**20:,.0f}",
                "{:g}; {:g}; {}".format(*row.budget, row.waits) if row.budget else "",
                peer,
                f"{ours['seconds']:.0f}",
            )

    header = (
        "call",
        "launches",
        "bytes a sample",
        "waits",
        "MiB",
        "budget",
        "`vmap`",
        "compiling, s",
    )
    table(f"Compiled for an H100 by jax {jax.__version__}: float32, n = 2²⁴", header, rows())
    if over:
        print(f"\nOver budget, in TF32, or adding floats in no set order: {'; '.join(over)}")
    return int(bool(over))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
