"""Hidden chains reach their maximum: starts, the floor on covariances, priors, and memory."""

import jax
import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM, GaussianHMM
from scipy.optimize import linear_sum_assignment

import trimarkov_jax as tm
from tests.reference.models import close
from trimarkov_jax._estimation.em import drawn, expected
from trimarkov_jax._estimation.fit import pose
from trimarkov_jax._estimation.starts.chains import starting_chain
from trimarkov_jax._estimation.starts.passes import Laws, Passes, Starts
from trimarkov_jax._estimation.starts.sample import Sample
from trimarkov_jax._estimation.starts.search import _with_reseeding

CHAIN = tm.MarkovChain([[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5])
ONE = tm.MarkovChain([[1]])


def separate(count, size, steps=1500, seed=0):
    rng = np.random.default_rng(seed)
    path = np.cumsum((rng.random(steps) > 0.95) * rng.integers(1, count, steps)) % count
    return path, rng.normal(0, 2, (count, size))[path] + rng.normal(size=(steps, size))


def share_right(labels, path):
    table = np.histogram2d(np.asarray(labels), path, path.max() + 1)[0]
    return table[linear_sum_assignment(-table)].sum() / len(path)


@pytest.mark.slow
def test_separate_regimes_reach_hmmlearns_maximum():
    _, y = separate(5, 13)
    peer = GaussianHMM(5, "full", n_iter=100, random_state=0, params="tmc", init_params="tmc")
    peer.startprob_ = np.full(5, 0.2)
    fit = tm.presets.hidden_markov(y, 5)
    assert fit.converged and fit.loglik > peer.fit(y).score(y) - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_constant_and_collinear_columns_are_held_at_a_floor(x64):
    path, y = separate(3, 3, 600, seed=1)
    for extra in (np.full(600, 7.3), np.zeros(600), y[:, 0] - 2 * y[:, 1]):
        data = np.column_stack([y, extra])
        with jax.enable_x64(x64):
            fit = tm.presets.hidden_markov(data, 3)
            assert share_right(tm.decode(fit.model, data), path) > 0.97
        assert fit.converged and fit._at_floor
    assert "held at its floor" in " ".join(fit.notes)


def test_the_passes_of_the_search_settle_on_the_exact_posterior():
    y = np.random.default_rng(0).normal(size=(64, 1))
    means, covs = np.array([[-0.5], [0.5]]), np.array([[[1.0]], [[2.0]]])
    peer = GaussianHMM(2, "full")
    peer.startprob_, peer.transmat_ = np.full(2, 0.5), np.array(CHAIN.transition)
    peer.means_, peer.covars_ = means, covs
    passes = Passes(Sample.of(y[None, None], 0, 64))
    laws = Laws(*(x[None, None] for x in (peer.transmat_, means[..., None], covs)))
    found = passes.under(laws)
    for _ in range(4):
        found = passes.under(laws, found)
    close(found.weights[0, 0].T, peer.predict_proba(y))
    close(found.loglik[0, 0] - 32 * np.log(2 * np.pi), peer.score(y))


def test_each_series_of_a_batch_gets_the_start_that_it_would_alone():
    y = np.stack([separate(4, 2, 300, seed)[1] for seed in range(3)])
    y[1, 250:] = np.nan
    together = starting_chain(y, 4, 0, True, True).emission.mean
    close(together[1], starting_chain(y[1, :250], 4, 0, False, True).emission.mean, 1e-3)
    close(together[2], starting_chain(y[2], 4, 0, False, True).emission.mean, 1e-6)


def test_rare_regimes_are_seeded_and_holidays_are_no_regime():
    rng = np.random.default_rng(0)
    path = np.repeat([0, 1, 0, 2, 0, 3, 0, 4, 0], [400, 15, 300, 15, 300, 15, 300, 15, 100])
    y = np.array([0, 6, 12, 18, 24])[path] + rng.normal(size=len(path))
    close(
        np.sort(starting_chain(y[:, None], 5, 0, False, True).emission.mean[:, 0]),
        np.arange(0, 25, 6),
        0.3,
    )
    returns = rng.normal(size=2000) * np.repeat([1, 1.6] * 10, 100) * (rng.random(2000) > 0.04)
    variances = starting_chain(returns[:, None], 2, 0, False, True).emission.cov.ravel()
    np.testing.assert_allclose(variances, [1, 2.56], 0.2)


def test_dirichlet_priors_agree_with_hmmlearn():
    y, probs = (
        np.random.default_rng(0).integers(3, size=(60, 1)),
        np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7]]),
    )
    sticky = np.array([[0.9, 0.1], [0.1, 0.9]])
    options = {"transmat_prior": 1 + 20 * sticky, "emissionprob_prior": 1 + 6 / 3, "tol": -np.inf}
    peer = CategoricalHMM(2, n_iter=15, params="te", init_params="", **options)
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (
        np.full(2, 0.5),
        np.array(CHAIN.transition),
        probs,
    )
    method = tm.EM(15, 0, prior={"transition": (sticky, 20), "probs": (1 / 3, 6)})
    fit = tm.fit(tm.HiddenMarkov(CHAIN, tm.CategoricalEmission(probs)), y, method=method)
    close(fit.model.chain.transition, peer.fit(y).transmat_)
    close(fit.model.emission.probs, peer.emissionprob_)
    close(fit.loglik, peer.score(y))
    assert (np.diff(fit.history) > -1e-10).all()


@pytest.mark.slow
def test_priors_are_pseudo_observations():
    y = np.random.default_rng(0).poisson(5, (12, 2)).astype(float)

    def fitted(model, free=None, **prior):
        return tm.fit(model, y, free=free, method=tm.EM(5, prior=prior)).model

    start = tm.HiddenMarkov(ONE, tm.GaussianEmission([[0, 0]], [np.eye(2)]))
    found, more = fitted(start, mean=([1, 2], 3), cov=(4, 5)).emission, np.vstack([y, [[1, 2]] * 3])
    close(found.mean[0], more.mean(axis=0))
    close(found.cov[0], (15 * np.cov(more.T, ddof=0) + 5 * 4 * np.eye(2)) / 20)
    start = tm.HiddenMarkov(ONE, tm.PoissonEmission([[1, 1]]))
    close(fitted(start, rate=([1, 2], 3)).emission.rate[0], more.mean(axis=0))
    noise = tm.LinearGaussian(0, 1, np.zeros((2, 1)), np.eye(2), 0, 1)
    found = fitted(noise, "observation_cov", observation_cov=(4, 5))
    close(found.observation_cov, (y.T @ y + 20 * np.eye(2)) / 17)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"transition_cov": 1}, "must be a pair"),
        ({"transition_cov": (1, -1)}, "weight of prior"),
        ({"transition_cov": (-1, 1)}, "prior of transition_cov is not positive"),
        ({"transition_cov": (np.eye(2), 1)}, r"must have shape \(1, 1\)"),
        ({"transition": (1, 1)}, "transition has no conjugate prior"),
        ({"initial_cov": (1, 1)}, "but the free fields are"),
    ],
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises(ValueError, match=message):
        tm.fit(tm.LinearGaussian(1, 1, 1, 1, 0, 1), np.ones(5), method=tm.EM(prior=prior))


def test_pairs_of_many_regimes_are_summed_along_the_pass():
    emission = tm.GaussianEmission(np.arange(200.0)[:, None], np.ones((200, 1, 1)))
    model = tm.HiddenMarkov(
        tm.MarkovChain(np.full((200, 200), 0.005), np.full(200, 0.005)), emission
    )
    problem = pose(model, np.zeros(5000), smooths=True)
    for statistics in (expected, lambda *job: drawn(*job, jax.random.key(0), 1)):
        program = jax.jit(statistics).lower(problem, problem.space.start()).compile()
        assert program.memory_analysis().temp_size_in_bytes < 100e6  # all the pairs are 1.6e9


@pytest.mark.slow
def test_pairs_of_a_switching_model_are_summed_along_the_pass():
    regimes = [
        tm.LinearGaussian(np.eye(4), k * np.eye(4), np.ones((1, 4)), 1, np.zeros(4), np.eye(4))
        for k in range(1, 9)
    ]
    model = tm.Switching(tm.MarkovChain(np.full((8, 8), 1 / 8), np.full(8, 1 / 8)), regimes)
    problem = pose(model, np.zeros(5000), free=["regimes[0].transition_cov"], smooths=True)
    program = jax.jit(expected).lower(problem, problem.space.start()).compile()
    assert program.memory_analysis().temp_size_in_bytes < 41e6  # one matrix for each pair


def test_the_starved_one_of_two_regimes_is_seeded_again():
    y = np.repeat([-1.0, 1, -1, 1], 64) + 0.2 * np.random.default_rng(0).normal(size=256)
    passes = Passes(Sample.of(y[None, None, :, None], 0, 256))
    outliers = y >= np.sort(y)[-3]
    starved = Starts.of(1e-9 + np.array([[[~outliers, outliers]]]))
    best = _with_reseeding(passes, passes.improve(starved, 1))
    assert share_right(best.weights[0, 0].argmax(axis=0), 1 * (y > 0)) == 1


@pytest.mark.parametrize("recursive", [True, False])
def test_an_adaptive_filter_holds_a_constant_column_at_a_floor(recursive):
    path, y = separate(2, 1, 80, seed=3)
    y = np.column_stack([y + 6 * path[:, None], np.full(80, 7.3)])
    means = [y[path == k].mean(axis=0) for k in range(2)]
    model = tm.HiddenMarkov(CHAIN, tm.GaussianEmission(means, [np.eye(2)] * 2))
    method = tm.Adaptive(free="emission", recursive=recursive, warmup=40)
    out = tm.filter(model, y, method=method, keep=("regime_probs", "params"))
    assert out.ok and share_right(out.regime_probs.argmax(axis=1), path) > 0.95
    np.testing.assert_allclose(out.extras["params"]["emission.cov"][-1, :, 1, 1], 1e-12, 0.01)
