"""Every method, with and without a proposal and controls, under jit, vmap and grad."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.support import (
    METHODS,
    assert_honest,
    assert_rate_at_most,
    assert_unbiased,
    cube,
    over_keys,
    sampled,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "aids"),
    [pytest.param(name, "bare", marks=pytest.mark.long) for name in METHODS]
    + sampled(
        [(name, "proposal and controls") for name in METHODS],
        [(name, "proposal and controls") for name in ("plain", "sobol", "auto", "preintegrated")],
    )
    # Each aid alone, under independent, replicated and paired points.
    + sampled(
        itertools.product(("plain", "sobol", "stratified"), ("proposal", "controls")),
        [("stratified", "proposal")],
    ),
)
def test_the_error_bar_matches_the_spread_over_keys(name, aids):
    n = 6007 if name == "auto" else 3001  # Auto has no pilot below 4,096.
    proposed, controlled = "proposal" in aids, "controls" in aids
    proposal = mc.Truncated(mc.Exponential(jnp.full(3, 0.5)), 0.0, 1.0) if proposed else None
    controls = mc.Controls(lambda x, c: x, [0.5] * 3) if controlled else None

    def run(c, key):
        def f(x, c):
            # A step whose mean is zero gives the lines something to cut at.
            step = jnp.where(x.sum() > 1.5, 0.1, -0.1) if name == "preintegrated" else 0
            return jnp.exp(-c * x.prod()) + step

        est = mc.integrate(
            key,
            f,
            cube(3),
            n,
            args=(c,),
            method=METHODS[name],
            proposal=proposal,
            controls=controls,
        )
        return est.value, est

    slopes, estimates = over_keys(lambda key: jax.grad(run, has_aux=True)(2.0, key), 256)
    k = np.arange(30)
    terms = (-2.0) ** k / np.cumprod(np.maximum(k, 1.0)) / (k + 1) ** 3
    assert_honest(estimates, terms.sum())
    assert_unbiased(slopes, (terms * k / 2).sum())
    assert_rate_at_most(~estimates.ok, 0.02)
    assert 0.8 * n < estimates.n[0] <= n
