"""Hidden chains against enumeration of every path, closed forms and hmmlearn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import trimarkov_jax as tm
from tests.reference.enumeration import hidden_chain
from tests.reference.models import close, covariance, with_gaps
from tests.reference.transforms import check_gradient, lowers_for_cuda

KEY = jax.random.key(0)


def gaussian_table(emission, y):
    def one(value, mean, cov):
        seen = ~np.isnan(value)
        law = stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]) if seen.any() else None
        return law.logpdf(value[seen]) if law else 0

    parts = list(zip(np.asarray(emission.mean), np.asarray(emission.cov), strict=True))
    return np.array([[one(value, *part) for part in parts] for value in y])


def check(model, y, table):
    truth, out = hidden_chain(model.chain, table), tm.smooth(model, y)
    close(out.loglik, truth.loglik, 1e-9)
    close(out.regime_probs, truth.probs, 1e-9)
    close(out.pair_probs, truth.pairs, 1e-9)
    return truth


def random_model(rng, zeros=0.0):
    matrices = rng.dirichlet(np.ones(3), (6, 3)) * (
        (rng.random((6, 3, 3)) > zeros) | np.eye(3, dtype=bool)
    )
    chain = tm.MarkovChain(
        tm.TimeVarying(matrices / matrices.sum(-1, keepdims=True)), [0.7, 0.3, 0]
    )
    return tm.HiddenMarkov(
        chain, tm.GaussianEmission(rng.normal(size=(3, 2)), covariance(rng, 2, 3))
    )


@given(st.integers(0, 2**32 - 1), st.sampled_from([0, 0.6]), st.sampled_from([1, 1000]))
def test_gaussian_chain_with_gaps_zeros_and_outliers(seed, zeros, outlier):
    rng = np.random.default_rng(seed)
    model, y = random_model(rng, zeros), with_gaps(rng, rng.normal(size=(4, 2)))
    y[rng.integers(4, size=2)] *= outlier
    table = gaussian_table(model.emission, y)
    truth, filtered = check(model, y, table), tm.filter(model, y).regime_probs
    assert (tm.decode(model, y) == truth.best).all()
    assert (tm.decode(model, y, criterion="mpm") == truth.probs.argmax(1)).all()
    for t in range(4):
        close(filtered[t], hidden_chain(model.chain, table[: t + 1]).probs[t])


@pytest.mark.slow
def test_draws_forecasts_streams_and_lists():
    rng = np.random.default_rng(0)
    model, y = random_model(rng, 0.3), rng.normal(size=(4, 2))
    table = gaussian_table(model.emission, y)
    truth = hidden_chain(model.chain, table)
    assert truth.frequencies_match(tm.sample_posterior(model, y, key=KEY, samples=20_000).regimes)
    ahead = tm.forecast(model, y, 2)
    probs = hidden_chain(model.chain, np.pad(table, ((0, 2), (0, 0)))).probs[4:]
    close(ahead.regime_probs, probs)
    close(ahead.observation_mean, probs @ model.emission.mean)
    state = tm.init(model)
    for value in y:
        state, now = tm.step(model, state, value)
    close(now.regime_probs, truth.probs[-1])
    short = hidden_chain(model.chain, table[:2]).best.tolist()
    assert tm.decode(model, [y, y[:2]]).tolist() == [truth.best.tolist(), [*short, -1, -1]]


class Laplace(tm.Emission):
    centre: jax.Array

    def log_density(self, y):
        return -abs(y.value[0] - self.centre - y.input[0]) - jnp.log(2)


def test_categorical_poisson_and_user_written_emissions():
    chain, y = tm.MarkovChain([[0.8, 0.2], [0.4, 0.6]]), np.array([2, 0, np.nan, 1])
    probs, seen = np.array([[0.1, 0.9, 0], [0.3, 0.3, 0.4]]), ~np.isnan(y)[:, None]
    with np.errstate(divide="ignore"):
        table = np.where(seen, np.log(probs.T[[2, 0, 0, 1]]), 0)
    check(tm.HiddenMarkov(chain, tm.CategoricalEmission(probs)), y, table)
    table = np.where(seen, stats.poisson.logpmf(y[:, None], [0.5, 3]), 0)
    check(tm.HiddenMarkov(chain, tm.PoissonEmission([[0.5], [3]])), y, table)
    table = np.where(seen, stats.laplace.logpdf(y[:, None] - 0.5, [0, 1]), 0)
    model = tm.HiddenMarkov(chain, Laplace(jnp.array([0.0, 1.0])))
    close(tm.loglik(model, y, inputs=np.full(4, 0.5)), hidden_chain(chain, table).loglik)


@pytest.mark.slow
def test_simulated_observations_follow_their_regime():
    chain, cov = tm.MarkovChain([[0.8, 0.2], [0.4, 0.6]]), np.array([[2, 0.9], [0.9, 1]])
    for emission, mean, spread in (
        (tm.GaussianEmission([[0, 0], [1, -2]], [np.eye(2), cov]), [1, -2], cov),
        (tm.PoissonEmission([[9], [2]]), [2], 2),
        (tm.CategoricalEmission([[1, 0, 0], [0.2, 0, 0.8]]), [1.6], 0.64),
    ):
        runs = tm.simulate(tm.HiddenMarkov(chain, emission), KEY, 1000, 60)
        y = np.asarray(runs.observations)[np.asarray(runs.regimes) == 1]
        close(y.mean(0), mean, 0.03)
        close(np.cov(y.T), spread, 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 40])
def test_hmmlearn_on_a_long_series(count):
    rng = np.random.default_rng(1)
    peer = GaussianHMM(count, "full")
    peer.n_features = 2
    peer.startprob_ = rng.dirichlet(np.ones(count))
    peer.transmat_ = rng.dirichlet(np.ones(count), count)
    peer.means_, peer.covars_ = rng.normal(size=(count, 2)), covariance(rng, 2, count)
    chain, y = tm.MarkovChain(peer.transmat_, peer.startprob_), 2 * rng.normal(size=(3000, 2))
    model = tm.HiddenMarkov(chain, tm.GaussianEmission(peer.means_, peer.covars_))
    out, (loglik, probs) = tm.smooth(model, y), peer.score_samples(y)
    close(out.loglik, loglik)
    close(out.regime_probs, probs)
    assert (tm.decode(model, y) == peer.decode(y)[1]).all()


@pytest.mark.parametrize(("a", "b"), [(0.9, 0.7), (1, 1)])
def test_binary_detection(a, b):
    y = np.array([0.3, 1.9, 1000, -1200, 0.1])
    chain = tm.MarkovChain([[a, 1 - a], [1 - b, b]], [0.3, 0.7])
    out = tm.detect(tm.HiddenMarkov(chain, tm.GaussianEmission([[0], [2]], np.ones((2, 1, 1)))), y)
    odds, expected = np.log(0.3 / 0.7), []
    for value in y:
        expected.append(odds := odds + 2 - 2 * value)
        with np.errstate(divide="ignore"):
            odds = np.logaddexp(np.log(a) + odds, np.log(1 - b)) - np.logaddexp(
                np.log(1 - a) + odds, np.log(b)
            )
    close(out.log_odds, expected)
    assert (out.decision == (np.array(expected) < 0)).all()


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:initial was left out")
def test_gradient_with_zeros_and_an_outlier_that_favours_an_unreachable_regime():
    chain = tm.MarkovChain([[0.7, 0.3, 0], [0.2, 0.8, 0], [0.5, 0.5, 0]])
    model = tm.HiddenMarkov(chain, tm.GaussianEmission([[0], [1], [1000]], np.ones((3, 1, 1))))
    check_gradient(
        tm.loglik,
        lambda m, y: hidden_chain(m.chain, gaussian_table(m.emission, y)).loglik,
        model,
        np.array([[0.2], [1000], [np.nan], [0.5]]),
    )


@pytest.mark.optimised
@pytest.mark.slow
def test_a_million_steps_in_float32():
    y = np.random.default_rng(2).normal(size=1_000_000).astype(np.float32)
    y[500] = 1000

    def run(dtype):
        chain = tm.MarkovChain(np.array([[0.875, 0.125], [0.25, 0.75]], dtype))
        emission = tm.GaussianEmission(np.array([[0], [1]], dtype), np.ones((2, 1, 1), dtype))
        model = tm.HiddenMarkov(chain, emission)
        loglik, slope = jax.value_and_grad(tm.loglik)(model, y)
        return loglik, slope.emission.mean, tm.smooth(model, y, keep="regime_probs").regime_probs

    for single, double, tol in zip(
        run(np.float32), run(np.float64), (1e-6, 1e-3, 1e-4), strict=True
    ):
        assert single.dtype == np.float32
        close(single, double, tol)


def test_impossible_and_invalid_data():
    model = tm.HiddenMarkov(
        tm.MarkovChain(np.eye(2), [0.5, 0.5]), tm.CategoricalEmission(np.eye(2))
    )
    out = tm.smooth(model, np.array([[0, 0], [0, 1]])[..., None])
    assert out.loglik.tolist() == [pytest.approx(np.log(0.5)), -np.inf]
    assert out.ok.tolist() == [True, False] and np.isfinite(out.regime_probs).all()
    for symbol in (2, -1, 0.5):
        with pytest.raises(ValueError, match=r"y must hold whole symbols from 0 to 1.*\(1, 0\)"):
            tm.filter(model, [0, symbol])
    with pytest.raises(ValueError, match="emission has 3 components"):
        tm.HiddenMarkov(model.chain, tm.CategoricalEmission(np.eye(3)))
    with pytest.raises(ValueError, match="cov is singular"):
        tm.GaussianEmission([[0]], [[[0]]])
    with pytest.raises(
        ValueError, match="Kalman cannot filter a HiddenMarkov; use one of ForwardBackward"
    ):
        tm.filter(model, [0], method=tm.Kalman())


def test_lowers_for_cuda():
    def verbs(model, y, key):
        return (
            tm.smooth(model, y),
            tm.decode(model, y),
            tm.sample_posterior(model, y, key=key),
            tm.simulate(model, key, 3),
        )

    lowers_for_cuda(verbs, random_model(np.random.default_rng(0)), jnp.zeros((3, 2)), KEY)
