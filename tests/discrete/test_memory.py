"""Emissions that depend on the past."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.enumeration import hidden_chain
from tests.reference.models import close
from tests.reference.transforms import check_gradient

CHAIN = tm.MarkovChain([[0.8, 0.2], [0.3, 0.7]])
ALONE = tm.MarkovChain([[1.0]])
Y = np.random.default_rng(0).normal(size=7)


def toeplitz_table(emission, y, window=99):
    table = np.zeros((len(y), len(emission.mean)))
    for k, (mean, variance, decay) in enumerate(np.array(jax.tree.leaves(emission)).T):
        cov = variance * toeplitz(np.arange(1.0, len(y) + 1) ** -decay)
        for t in np.flatnonzero(~np.isnan(y)):
            past = [s for s in range(max(0, t - window), t) if not np.isnan(y[s])]
            slope = np.linalg.solve(cov[np.ix_(past, past)], cov[past, t])
            spread = np.sqrt(variance - slope @ cov[past, t])
            table[t, k] = stats.norm.logpdf(y[t], mean + slope @ (y[past] - mean), spread)
    return table


@pytest.mark.parametrize("truncation", [None, 3])
def test_long_memory_equals_toeplitz_conditioning(truncation):
    emission = tm.LongMemoryEmission([-0.5, 0.5], [0.4, 1], [0.3, 0.9], truncation=truncation)
    out = tm.smooth(tm.HiddenMarkov(CHAIN, emission), Y)
    truth = hidden_chain(CHAIN, toeplitz_table(emission, Y, truncation or 99))
    close(out.loglik, truth.loglik)
    close(out.regime_probs, truth.probs)


def test_long_memory_with_gaps_and_its_gradient():
    model, y = tm.HiddenMarkov(ALONE, tm.LongMemoryEmission([0.5], [2], [0.4])), Y.copy()
    y[[0, 3, 4]] = np.nan
    close(tm.loglik(model, y), toeplitz_table(model.emission, y).sum())
    assert np.isnan(jax.jit(tm.loglik)(model, y))  # traced data, and no room for the gaps
    check_gradient(lambda m: tm.loglik(m, y), lambda m: toeplitz_table(m.emission, y).sum(), model)


def test_long_memory_needs_little_memory():
    model = tm.HiddenMarkov(CHAIN, tm.LongMemoryEmission([0, 1], [1, 1], [0.3, 0.5]))
    for fn in (tm.smooth, jax.grad(tm.loglik)):
        compiled = jax.jit(fn).lower(model, jax.ShapeDtypeStruct((20_000,), float)).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 2**29


def test_autoregression_is_conditional_on_its_first_values():
    slopes, offset = np.array([[0.5, -0.2], [-0.3, 0.4]]), np.array([0.1, -1])
    emission = tm.AutoregressiveEmission(
        slopes[..., None, None], [[[1.0]], [[0.25]]], offset[:, None]
    )
    table = np.zeros((7, 2))
    table[2:] = stats.norm.logpdf(
        Y[2:, None], np.column_stack([Y[1:-1], Y[:-2]]) @ slopes.T + offset, [1, 0.5]
    )
    out, truth = tm.smooth(tm.HiddenMarkov(CHAIN, emission), Y), hidden_chain(CHAIN, table)
    close(out.loglik, truth.loglik)
    close(out.regime_probs, truth.probs)


def test_vector_autoregression_with_gaps_in_one_regime():
    f, cov = np.array([[0.5, 0.3], [-0.2, 0.6]]), np.array([[1, 0.4], [0.4, 2]])
    y = np.random.default_rng(1).normal(size=(6, 2))
    y[2, 0] = y[3] = np.nan
    linear = tm.LinearGaussian(f, cov, np.eye(2), np.zeros((2, 2)), f @ y[0], cov)
    model = tm.HiddenMarkov(ALONE, tm.AutoregressiveEmission(f[None, None], cov[None]))
    close(tm.loglik(model, y), dense.joint(linear, 5).smoothed(y[1:])[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "emission",
    [
        tm.AutoregressiveEmission([[[[0.9]]], [[[-0.5]]]], [[[1.0]], [[0.25]]], [[1], [-1]]),
        tm.LongMemoryEmission([-2, 1], [0.4, 1], [0.2, 1.5]),
    ],
    ids=["autoregressive", "long memory"],
)
def test_forecasts_average_to_the_simulated_moments(emission):
    model = tm.HiddenMarkov(tm.MarkovChain(CHAIN.transition, [1, 0]), emission)
    y = np.asarray(tm.simulate(model, jax.random.key(0), 5, 20_000).observations)
    out = tm.forecast(model, y[:, :2], 3)
    z = (y[:, 2:] - out.observation_mean) / np.sqrt(out.observation_cov[..., 0])
    close(z.mean(0), 0, 0.03)
    close(z.var(0), 1, 0.03)
