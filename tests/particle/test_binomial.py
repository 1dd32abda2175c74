"""The binomial sampler, and rejection loops on the engine's fast path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from numpy.testing import assert_allclose
from scipy import stats

import trimarkov_jax as tm

KEY = random.key(0)
CASES = [(1, 0.3), (7, 0.9), (100, 0.5), (102, 0.5), (5000, 0.002), (900, 0.8), (10**7, 0.01)]


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_draws_have_the_binomial_law(dtype):
    count, draw = 100_000, jax.jit(tm.binomial)
    for n, p in [*CASES, (10**7, 4e-6)]:
        drawn = np.asarray(draw(KEY, np.full(count, n, dtype), dtype(p)))
        assert drawn.dtype == dtype
        edges = np.unique(stats.binom.ppf([1e-4, *np.linspace(0.01, 0.99, 30), 1 - 1e-4], n, p))
        edges = np.concatenate([[-1], edges[edges < n], [n]])
        found = np.histogram(drawn, edges + 0.5)[0]
        assert stats.chisquare(found, count * np.diff(stats.binom.cdf(edges, n, p))).pvalue > 1e-3


def test_the_edges_of_its_range():
    n = jnp.array([0, 5, 5, 3.9, 1e9, -1, np.inf, np.nan, 5, 5])
    p = jnp.array([0.5, 0, 1, 1, 1, 0.5, 0.5, 0.5, 1.1, np.nan])
    assert_allclose(jax.jit(tm.binomial)(KEY, n, p), [0, 0, 5, 3, 1e9, *[np.nan] * 5])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "draw", [tm.binomial, random.binomial, lambda k, n, p: random.poisson(k, n * p)]
)
def test_the_fast_path_draws_what_vmap_does(draw, x64, monkeypatch):
    def move(key, x, u):
        def substep(x, key):
            return 0.5 * x + draw(key, 4 * jnp.round(x), 0.13), None

        return jax.lax.scan(substep, x, random.split(key, 3))[0]

    def run():
        model = tm.StateSpace(
            lambda key: 150 * random.uniform(key),
            move,
            lambda x, y, u: -((x - y[0]) ** 2) / 1e4,
            lambda key, x, u: x,
        )
        y, method = jnp.array([50.0, 80, 60]), tm.Bootstrap(300, threshold=0)
        out = tm.filter(model, y, method=method, key=KEY, keep=("particles",))
        return out.extras["particles"], tm.simulate(model, KEY, 3, 70).states

    with jax.enable_x64(x64):
        fast = run()
        monkeypatch.setenv("TRIMARKOV_KERNELS", "0")
        for ours, plain in zip(fast, run(), strict=True):
            assert_allclose(ours, plain, 1e-6)
