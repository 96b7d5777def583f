"""Search for the generating vector of `jaxmc.Lattice`, and write it into the package.

    python tools/lattice_search.py        # a few minutes

The search is component by component, for a lattice sequence embedded in base 2 (Cools, Kuo and
Nuyens, SIAM J. Sci. Comput. 28, 2006). Its criterion is the squared worst-case error in the
weighted Korobov space whose Fourier coefficients fall as 1/h², as those of a smooth function do
after the tent transform. Each component minimises the product of that error over all sizes.
"""

from pathlib import Path

import numpy as np
from scipy import fft

LEVELS = 20  # Up to 2**20 points a replicate.
SMALLEST = 5
DIMENSIONS = 4096
TARGET = Path(__file__).parents[1] / "jaxmc" / "_points" / "data" / "lattice.txt"


def weight(axis):
    """Ten axes matter alike; later ones ever less, which keeps the error bounded."""
    return 0.1 * min(1.0, 10 / (axis + 1)) ** 2


def kernel(x):
    """The sum of exp(2πihx)/h⁴ over h ≠ 0: a multiple of the Bernoulli polynomial B₄."""
    return np.pi**4 / 45 * (1 - 30 * (x * (1 - x)) ** 2)


def search(dimensions, levels=LEVELS):
    """The first components of the generating vector for 2**levels points."""
    # The odd residues modulo 2**m are ±5**a. In that order, the points k/2**m with odd k meet all
    # candidates in one cyclic correlation.
    powers = np.array([pow(5, a, 2**levels) for a in range(2 ** (levels - 2))])
    rings = {m: powers[: max(2**m // 4, 1)] % 2**m for m in range(levels + 1)}
    values = {m: kernel(ring.astype(np.longdouble) / 2**m) for m, ring in rings.items()}
    excess = {m: np.zeros_like(value) for m, value in values.items()}  # The product, less one.
    chosen = []
    for axis in range(dimensions):
        if axis == 12:  # By now the errors are large enough for double precision.
            values, excess = ({m: a.astype(float) for m, a in t.items()} for t in (values, excess))
        total, score = np.zeros(1), np.zeros(1)
        for m, value in values.items():
            size = len(value)
            overlap = fft.irfft(fft.rfft(excess[m]).conj() * fft.rfft(value), size)
            ring = excess[m].sum() + weight(axis) * (value.sum() + overlap)
            total = np.tile(total, size // len(total)) + (2 if m > 1 else 1) * ring
            score = np.tile(score, size // len(score))
            if m >= SMALLEST:
                score = score + np.log(np.maximum(total / 2**m, 1e-19))
        score[chosen] = np.inf
        # Symmetric candidates tie exactly; rounding must not be what decides between them.
        best = int(np.argmax(score <= score.min() + 1e-3)) if axis else 0
        chosen.append(best)
        for m, value in values.items():
            excess[m] += weight(axis) * np.roll(value, -best) * (1 + excess[m])
    return powers[chosen]


if __name__ == "__main__":
    np.savetxt(TARGET, search(DIMENSIONS), fmt="%d", header="Written by tools/lattice_search.py")
