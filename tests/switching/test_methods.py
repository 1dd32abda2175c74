"""The switching methods against enumeration of all paths, and against peers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy import stats

import trimarkov_jax as tm
from tests.reference import dense, jumps
from tests.reference.models import classical, close, everything, joint_model
from tests.reference.transforms import check_gradient, lowers_for_cuda

KEY = jax.random.key(0)
CHAIN = tm.MarkovChain([[0.7, 0.3], [0.4, 0.6]], [0.2, 0.8])
Y = np.random.default_rng(0).normal(size=(4, 2))
GAPPY = np.where([[0, 0], [1, 0], [1, 1], [0, 0]], np.nan, Y)


def plain(seed=0):
    rng = np.random.default_rng(seed)
    return tm.Switching(CHAIN, [classical(rng), classical(rng)])


def by_pairs(build):
    return tm.Switching(CHAIN, [[build(), build()], [build(), build()]])


def decoupled_triplets():
    rng = np.random.default_rng(1)

    def build():
        m = joint_model(rng, "aligned", aux=1, m=2)
        f = m.transition.at[2:, :2].set(0)
        return tm.Triplet(
            f,
            m.transition_cov,
            m.initial_mean,
            m.initial_cov,
            1,
            1,
            transition_offset=m.transition_offset,
        )

    return by_pairs(build)


def check_filter(model, y, method, inputs=None):
    out = tm.filter(model, y, method=method, inputs=inputs)
    n = out.mean.shape[-1]
    for t in range(len(y)):
        truth = jumps.posterior(model, y[: t + 1], inputs)
        close(out.regime_probs[t], truth.probs[t], 1e-9)
        close(out.mean[t], truth.mean[t, :n], 1e-9)
        close(out.cov[t], truth.cov[t, :n, t, :n], 1e-9)
    close(out.loglik, truth.loglik, 1e-9)
    return out, truth


@pytest.mark.slow
@pytest.mark.optimised
def test_exact_filter_smoother_decoder_sampler_and_forecast():
    model, method, t = decoupled_triplets(), tm.ExactSwitching(), np.arange(4)
    _, truth = check_filter(model, Y, method)
    out = tm.smooth(model, Y, method=method)
    close(out.regime_probs, truth.probs, 1e-9)
    close(out.pair_probs, truth.pairs, 1e-9)
    close(np.hstack([out.mean, out.aux_mean]), truth.mean, 1e-9)
    close(out.cov, truth.cov[t, :1, t, :1], 1e-9)
    close(out.lag_cov, truth.cov[t[1:], :1, t[:-1], :1], 1e-9)
    assert (tm.decode(model, Y, method=method) == truth.best).all()
    draws = tm.sample_posterior(model, Y, key=KEY, samples=20_000, method=method)
    assert truth.frequencies_match(draws.regimes)
    close(draws.states.mean(0), truth.mean[:, :1], 0.03)
    ahead = jumps.posterior(model, np.vstack([Y[:2], np.nan * Y[2:]]))
    out = tm.forecast(model, Y[:2], 2, method=method)
    close(out.mean, ahead.mean[2:, :1], 1e-9)
    close(out.cov[1], ahead.cov[3, :1, 3, :1], 1e-9)


@pytest.mark.slow
def test_beam_at_full_width_is_exact_with_everything_varying():
    rng = np.random.default_rng(2)
    model, u = by_pairs(lambda: everything(rng, 4, cross_cov=None)), rng.normal(size=(4, 1))
    out, truth = check_filter(model, GAPPY, tm.Beam(16), u)
    close(out.dropped, 0)
    assert (tm.decode(model, GAPPY, method=tm.Beam(16), inputs=u) == truth.best).all()
    known = tm.smooth(model, GAPPY, method=tm.KnownRegimes([1, 0, 0, 1]), inputs=u)
    mean, _, loglik = dense.joint(jumps.along(model, [1, 0, 0, 1]), 4, u).smoothed(GAPPY)
    close(known.mean, mean)
    close(known.loglik, loglik)


def test_zero_noise_zero_transitions_and_an_outlier():
    model = tm.Switching(
        tm.MarkovChain([[1, 0], [0.3, 0.7]], [0.5, 0.5]), tm.scenarios.sign_flips().regimes
    )
    check_filter(model, np.array([[0.1], [-0.2], [1000], [3]]), tm.Beam(40))


def explore(model, y, choose):
    """The thesis's recursions, on a dict from paths to weights."""
    kept, steps = {(): 1.0}, []
    for t in range(len(y)):

        def given(path):
            return dense.joint(jumps.along(model, path), len(path)).smoothed(y[: len(path)])

        odds = {}
        for path, weight in kept.items():
            for j, p in enumerate(model.chain.transition[path[-1]] if t else model.chain.initial):
                odds[(*path, j)] = (
                    weight * p * np.exp(given((*path, j))[2] - (given(path)[2] if t else 0))
                )
        odds = {path: p / sum(odds.values()) for path, p in odds.items()}
        probs = [sum(p for path, p in odds.items() if path[-1] == j) for j in range(2)]
        kept = choose(kept, odds, probs)
        kept = {path: p / sum(kept.values()) for path, p in kept.items()}
        mean = sum(p * given(path)[0][-1] for path, p in kept.items())
        steps.append((probs, mean, 1 - sum(odds[path] for path in kept)))
    return map(np.array, zip(*steps, strict=True))


def heaviest(weights, width):
    return dict(sorted(weights.items(), key=lambda item: -item[1])[:width])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "choose"),
    [
        (tm.GreedyPath(), lambda _, odds, probs: heaviest(odds, 1)),
        (
            tm.Beam(3, 0.1),
            lambda _, odds, probs: heaviest({k: p for k, p in odds.items() if p >= 0.1}, 3),
        ),
        (
            tm.RegimeThreshold(0.25, 3),
            lambda kept, odds, probs: heaviest(
                {k: kept[k[:-1]] * probs[k[-1]] for k in odds if probs[k[-1]] >= 0.25}, 3
            ),
        ),
    ],
    ids=["greedy", "beam", "threshold"],
)
def test_tree_explorations(method, choose):
    out = tm.filter(
        plain(), Y, method=method, keep=("regime_probs", "mean", "dropped", "path_mean")
    )
    probs, mean, dropped = explore(plain(), Y, choose)
    close(out.regime_probs, probs)
    close(out.mean, mean)
    close(out.dropped, dropped)
    close(
        out.path_mean[-1], dense.joint(jumps.along(plain(), probs.argmax(1)), 4).smoothed(Y)[0][-1]
    )


@pytest.mark.parametrize("proposal", ["optimal", "prior"])
@pytest.mark.optimised
@pytest.mark.slow
def test_rao_blackwell_is_unbiased_and_converges_at_the_monte_carlo_rate(proposal):
    truth, errors = jumps.posterior(plain(), Y), []
    for particles in (16, 256):
        method = tm.RaoBlackwell(particles, proposal=proposal, threshold=0.9)
        out = tm.filter(plain(), np.tile(Y, (500, 1, 1)), method=method, key=KEY)
        ratio = np.exp(out.loglik - truth.loglik)
        assert abs(ratio.mean() - 1) < 4 * ratio.std() / 500**0.5
        errors.append(np.sqrt(np.mean((out.mean[:, -1] - truth.mean[-1]) ** 2)))
    assert 3 < errors[0] / errors[1] < 6


def test_imm_agrees_with_filterpy_in_a_stream():
    rng = np.random.default_rng(3)
    regimes = [classical(rng, transition_cov=np.eye(2) * q) for q in (0.1, 1, 3)]
    transition, y = rng.dirichlet(np.ones(3), 3), rng.normal(size=(20, 2))
    model, filters = tm.Switching(tm.MarkovChain(transition, [0.2, 0.3, 0.5]), regimes), []
    for regime in regimes:
        filters.append(peer := KalmanFilter(2, 2))
        peer.F, peer.Q, peer.H, peer.R, peer.x, peer.P = map(np.array, jax.tree.leaves(regime))
    peer = IMMEstimator(filters, np.array([0.2, 0.3, 0.5]), transition)
    state = tm.init(model, method=tm.IMM())
    peer.cbar = peer.mu.copy()  # its first step would otherwise apply a transition
    for value in y:
        peer.update(value)
        state, now = tm.step(model, state, value)
        close(now.mean, peer.x)
        close(now.cov, peer.P)
        close(now.regime_probs, peer.mu)
        peer.predict()


def test_switching_autoregression_agrees_with_statsmodels():
    y = np.diff(100 * np.log(tm.datasets.us_macro().column("realgdp")))
    peer = sm.tsa.MarkovRegression(y[1:], 2, exog=y[:-1], switching_variance=True)
    theirs = peer.smooth([0.9, 0.2, 0.6, 0.1, 0.3, 0.5, 0.3, 1.2])
    regimes = [
        tm.Pairwise(
            np.diag([0, a]),
            np.diag([1, v]),
            [0, c + a * y[0]],
            np.diag([1, v]),
            1,
            transition_offset=[0, c],
        )
        for c, a, v in ((0.6, 0.3, 0.3), (0.1, 0.5, 1.2))
    ]
    out = tm.smooth(tm.Switching(tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), regimes), y[1:])
    close(out.loglik, theirs.llf)
    close(out.regime_probs, theirs.smoothed_marginal_probabilities)


@pytest.mark.slow
def test_one_regime_gives_the_kalman_filter_and_smoother():
    regime = classical(np.random.default_rng(4))
    model = tm.Switching(tm.MarkovChain([[1.0]]), [regime])
    mean, cov, loglik = dense.joint(regime, 4).smoothed(GAPPY)
    first = tm.RegimesFirst(
        tm.HiddenMarkov(model.chain, tm.GaussianEmission([[0, 0]], [np.eye(2)]))
    )
    for method in (tm.MarginalMixing(), first, tm.RaoBlackwell(3), tm.KnownRegimes([0] * 4)):
        out = tm.filter(model, GAPPY, method=method, key=KEY)
        close(out.mean[-1], mean[-1])
        close(out.loglik, loglik)
    out = tm.smooth(model, GAPPY, method=tm.IMM())
    close(out.mean, mean)
    close(out.lag_cov[1], cov[2, :, 1])


@pytest.mark.slow
def test_marginal_mixing_and_regimes_first_on_the_example_of_the_thesis():
    model, y = tm.scenarios.jump_variances(), 2 * Y[:, 0]
    a, q, r = np.array([0.25**2] * 2), np.array([0.01, 0.25]), np.array([0.25, 1])
    transition = np.asarray(model.chain.transition)
    predicted = np.full(2, 0.5)
    variance = np.ones(2)
    expected = []
    for value in y:
        probs = predicted * stats.norm.pdf(value, 0, np.sqrt(4 * variance + r))  # (4.37)
        expected.append(probs := probs / probs.sum())
        predicted = probs @ transition
        variance = a * (probs * variance) @ transition / predicted + q  # (4.41), (4.43)
    close(tm.filter(model, y, method=tm.MarginalMixing()).regime_probs, expected)
    chain = model.hidden_markov(long_memory=True)
    stationary = np.linalg.solve(np.eye(2) - a * transition, q)
    close(chain.emission.variance, 4 * stationary + r)
    out = tm.filter(model, y, method=tm.RegimesFirst(chain))
    close(out.regime_probs, tm.filter(chain, y).regime_probs)
    close(
        out.mean[-1],
        dense.joint(jumps.along(model, out.regime_probs.argmax(1).tolist()), 4).smoothed(y)[0][-1],
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "steps"), [(tm.GPB2(), 2), (tm.IMM(), 3)], ids=["GPB2", "IMM"])
def test_gradients(method, steps):
    """GPB2 is exact for two steps; IMM is checked against its own differences."""
    rng = np.random.default_rng(5)
    model = tm.Switching(CHAIN, [classical(rng, 1, 1), classical(rng, 1, 1)])

    def loglik(model, y):
        return tm.loglik(model, y, method=method)

    check_gradient(
        loglik,
        loglik if steps > 2 else lambda m, y: jumps.posterior(m, y).loglik,
        model,
        GAPPY[-steps:, 1:],
    )


def test_lowers_for_cuda():
    def verbs(model, y, key):
        methods = (tm.IMM(), tm.Beam(2), tm.RaoBlackwell(40))
        return (
            [tm.filter(model, y, method=m, key=key) for m in methods],
            tm.smooth(model, y),
            tm.simulate(model, key, 2),
        )

    lowers_for_cuda(verbs, tm.scenarios.sign_flips(), jnp.zeros(3), KEY)
