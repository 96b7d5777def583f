"""`python -m jaxmc`: a short tour that also checks an install."""

import argparse
import math
import sys
import time
from collections.abc import Sequence

import jax
import jax.numpy as jnp

import jaxmc as mc
from jaxmc import problems
from jaxmc._core.tracing import accelerator_path


def _row(name: str, estimate: mc.Estimate, exact: float) -> bool:
    """Print an estimate beside its exact value, and say whether they agree."""
    print(f"  {name:<34}{estimate!s:<28}exact {exact:.7g}")
    low, high = estimate.interval(1 - 1e-6)
    return bool(estimate.ok and low <= exact <= high)


def _tour() -> bool:
    """Whether all its answers are right."""
    key, device = jax.random.key(0), jax.devices()[0]
    print(f"jaxmc {mc.__version__}, jax {jax.__version__}, on {device.device_kind}")

    print("\nIntegrals")
    square, gauss = problems.classic()["square"], problems.suite()["gauss8"]
    n = 2**22
    parabola = mc.integrate(key, square.f, square.measure, 10_000)
    right = _row("x^2 on [3, 7]", parabola, square.exact)
    bell = mc.integrate(key, gauss.f, gauss.measure, n)
    right &= _row("a Gaussian in 8 dimensions", bell, gauss.exact)

    print("\nA gradient across a jump, where the derivative of every sample is 0")
    slope = mc.sensitivity(key, lambda x, t: x.sum() > t, mc.Normal(jnp.zeros(2), 1.0), 1.0, 2**10)
    right &= _row("d/dt P(X + Y > t) at t = 1", slope, -math.exp(-1 / 4) / math.sqrt(4 * math.pi))

    start = time.perf_counter()
    jax.block_until_ready(mc.integrate(jax.random.key(1), gauss.f, gauss.measure, n))
    rate = n / (time.perf_counter() - start)
    print(f"\nThroughput in 8 dimensions: {rate / 1e6:.0f} million evaluations a second")
    return right


def main(arguments: Sequence[str] = ()) -> int:
    """Run the tour; return 1 if any answer is wrong."""
    parser = argparse.ArgumentParser(prog="python -m jaxmc", description=__doc__)
    parser.add_argument(
        "--accelerator-path", action="store_true", help="run what a GPU would, even on a CPU"
    )
    with accelerator_path(parser.parse_args(arguments).accelerator_path):
        right = _tour()
    if not right:
        print("An estimate is flagged or far from its exact value: this install is faulty.")
    return int(not right)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
