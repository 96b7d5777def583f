"""The prices in `jaxmc.problems.correlated` and `discontinuous`, by SciPy alone.

    python tools/reference_values.py        # a few minutes

Each is a call or a digital on a mean of lognormal prices. Given all but the first principal
component of their logarithms, the mean rises with that one, so the price is a sum of Black–Scholes
terms at one root. Scrambled Sobol points average that over the other components.
"""

import numpy as np
from scipy import special, stats


def call(mean, cov, bits, replicates=32, digital=False):
    """The price of a call struck at 100 on the mean of 100·exp(X), and its standard error.

    A `digital` one pays 1.
    """
    variances, axes = np.linalg.eigh(cov)
    factor = (axes * np.sqrt(variances))[:, ::-1]
    first, prices = np.abs(factor[:, 0]), []

    def given(u):
        levels = 100 * np.exp(mean + special.ndtri(u) @ factor[:, 1:].T) / len(mean)
        root = np.zeros((len(u), 1))
        for _ in range(4):
            terms = levels * np.exp(root * first)
            total = terms.sum(1, keepdims=True)
            root -= np.log(total / 100) * total / (terms @ first)[:, None]
        if digital:
            return special.ndtr(-root).mean()
        gains = (levels * np.exp(first**2 / 2) * special.ndtr(first - root)).sum(1)
        return (gains - 100 * special.ndtr(-root[:, 0])).mean()

    for seed in range(replicates):
        points = stats.qmc.Sobol(len(mean) - 1, bits=52, seed=seed)
        prices.append(np.mean([given(points.random(2**10)) for _ in range(2 ** (bits - 10))]))
    return np.exp(-0.05) * np.mean(prices), stats.sem(prices)


if __name__ == "__main__":
    times, volatility = np.arange(1, 65) / 64, np.linspace(0.15, 0.45, 30)
    print("asian64", *call(0.03 * times, 0.04 * np.minimum.outer(times, times), 20))
    cov = (0.3 + 0.7 * np.eye(30)) * np.outer(volatility, volatility)
    print("basket30", *call(0.05 - volatility**2 / 2, cov, 21))
    times, volatility = np.arange(1, 17) / 16, np.linspace(0.2, 0.34, 8)
    cov = 0.04 * np.minimum.outer(times, times)
    print("asian_digital", *call(0.03 * times, cov, 20, digital=True))
    cov = (0.3 + 0.7 * np.eye(8)) * np.outer(volatility, volatility)
    price, error = call(0.05 - volatility**2 / 2 - np.log(1.05), cov, 21, digital=True)
    print("basket_digital", price * np.exp(0.05), error)
