"""EM and its relatives. A fixed point of exact EM must be a stationary point of the likelihood."""

import jax
import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM

import trimarkov_jax as tm
from tests.reference.models import close, covariance, joint_model, with_gaps

KEY = jax.random.key(0)
CHAIN = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
VAGUE = tm.MarkovChain([[0.6, 0.4], [0.4, 0.6]], [0.5, 0.5])


def gaussian(chain, low, high, variance=1.0):
    return tm.HiddenMarkov(
        chain, tm.GaussianEmission([[low], [high]], np.full((2, 1, 1), variance))
    )


@pytest.mark.slow
def test_linear_em_with_gaps_inputs_and_fixed_entries_ends_where_lbfgs_does():
    rng = np.random.default_rng(0)
    truth = tm.LinearGaussian(
        0.8,
        1,
        [[1], [0.5]],
        covariance(rng, 2),
        0,
        1,
        transition_input=0.5,
        observation_offset=[1, -1],
    )
    u = rng.normal(size=(3, 60, 1))
    y = with_gaps(rng, np.asarray(tm.simulate(truth, KEY, 60, inputs=u).observations))
    y, u = ([x[0], x[1, :40], x[2, :25]] for x in (y, u))
    names = (
        "transition",
        "transition_cov",
        "transition_input",
        "observation_cov",
        "observation_offset",
        "initial_mean",
    )
    free = dict.fromkeys(names, True) | {"observation": np.array([[False], [True]])}
    em, lbfgs = (tm.fit(truth, y, inputs=u, free=free, method=m) for m in (tm.EM(), tm.LBFGS()))
    assert em.converged and lbfgs.converged and (np.diff(em.history) > -1e-9).all()
    assert em.model.observation[0, 0] == 1
    for name in free:
        close(em.params[name], lbfgs.params[name], 2e-3, name)


@pytest.mark.parametrize(
    "free",
    [
        dict.fromkeys(("transition", "observation_cov", "cross_cov", "observation_offset"), True),
        {"transition_cov": True, "observation_cov": "diagonal", "initial_mean": True},
    ],
    ids=["cross_cov free", "cross_cov fixed"],
)
@pytest.mark.slow
def test_em_with_correlated_noises_ends_where_lbfgs_does(free):
    rng = np.random.default_rng(0)
    options = {"cross_cov": [[0.4, -0.3]], "observation_offset": [1, -1]}
    truth = tm.LinearGaussian(0.7, 1, [[1], [0.5]], np.eye(2), 0, 1, **options)
    y = with_gaps(rng, np.asarray(tm.simulate(truth, KEY, 150, 2).observations))
    em, lbfgs = (tm.fit(truth, [y[0], y[1, :90]], free=free, method=m) for m in (tm.EM(), None))
    assert em.converged and (np.diff(em.history) > -1e-9).all()
    for name in free:
        close(em.params[name], lbfgs.params[name], 2e-3, name)
    with pytest.raises(ValueError, match="only with one of its two variances"):
        tm.fit(truth, y, free="cross_cov", method=tm.EM())


def test_complete_data_give_the_sample_covariance_of_correlated_noises():
    truth = tm.LinearGaussian(0.7, 1, 1, 2, 0, 1, cross_cov=0.8)
    runs = tm.simulate(truth, KEY, 2000)
    found = tm.fit_complete(truth, runs, free=("transition_cov", "cross_cov", "observation_cov"))
    x, y = np.ravel(runs.states), np.ravel(runs.observations)
    w, v = x[1:] - 0.7 * x[:-1], y - x
    slope = w @ v[:-1] / (v[:-1] @ v[:-1])
    close(found.observation_cov, np.mean(v**2))
    close(found.cross_cov, slope * np.mean(v**2))
    close(found.transition_cov, np.mean((w - slope * v[:-1]) ** 2) + slope**2 * np.mean(v**2))


def test_each_pair_of_regimes_gets_the_observations_that_it_measures():
    noises = [[0.1, 1], [2, 0.5]]
    model = tm.Switching(
        CHAIN, [[tm.LinearGaussian(0.5, 1, 1, r, 0, 1) for r in x] for x in noises]
    )
    runs = tm.simulate(model, KEY, 300)
    found = tm.fit_complete(model, runs, free="observation_cov")
    now, errors = np.asarray(runs.regimes), np.ravel(runs.observations - runs.states)
    before = np.append(now[0], now[:-1])
    for i, j in np.ndindex(2, 2):
        close(found.regimes[i][j].observation_cov, np.mean(errors[(before == i) & (now == j)] ** 2))


@pytest.mark.slow
def test_triplet_em_never_lowers_the_likelihood():
    rng = np.random.default_rng(1)
    y = with_gaps(
        rng, np.asarray(tm.simulate(joint_model(rng, "lagged", aux=1, m=1), KEY, 100).observations)
    )
    history = tm.fit(joint_model(rng, "lagged", aux=1, m=1), y, method=tm.EM(50)).history
    assert (np.diff(history) > -1e-9).all() and history[-1] > history[0] + 10


def test_baum_welch_steps_are_those_of_hmmlearn_even_with_an_empty_regime():
    y = np.asarray(tm.simulate(gaussian(CHAIN, 0, 2), KEY, 200).observations)
    peer = GaussianHMM(2, "diag", n_iter=3, tol=0, init_params="", covars_prior=0, params="tmc")
    peer.startprob_, peer.transmat_ = np.array(VAGUE.initial), np.array(VAGUE.transition)
    peer.means_, peer.covars_ = np.array([[-1.0], [1.0]]), np.ones((2, 1))
    fit = tm.fit(gaussian(VAGUE, -1, 1), y, method=tm.EM(3))
    close(fit.model.chain.transition, peer.fit(y).transmat_)
    close(fit.model.emission.cov, peer.covars_)
    empty = tm.fit(gaussian(VAGUE, 0, 1000), y, method=tm.EM(3))
    close(empty.model.emission.mean[:, 0], [y.mean(), 1000])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "start", "method"),
    [
        (
            tm.PoissonEmission([[1], [6]]),
            tm.PoissonEmission([[2], [3]]),
            tm.StochasticEM(max_steps=100),
        ),
        (
            tm.CategoricalEmission([[0.9, 0.1, 0], [0.1, 0.2, 0.7]]),
            tm.CategoricalEmission([[0.5, 0.5, 0], [0.3, 0.3, 0.4]]),
            tm.EM(),
        ),
        (
            tm.AutoregressiveEmission([[[[0.8]]], [[[-0.5]]]], [[[0.2]], [[1]]], [[1], [-1]]),
            tm.AutoregressiveEmission(np.zeros((2, 1, 1, 1)), np.ones((2, 1, 1)), [[2], [-1]]),
            tm.EM(),
        ),
        (
            tm.LongMemoryEmission([-2, 2], [0.3, 0.6], [0.5, 1], truncation=8),
            tm.LongMemoryEmission([-1, 1], [1, 1], [1, 1], truncation=8),
            tm.ICE(2, 30),
        ),
    ],
    ids=["SAEM poisson", "EM categorical", "EM autoregressive", "ICE long memory"],
)
@pytest.mark.optimised
def test_emissions_are_recovered(truth, start, method):
    model = tm.HiddenMarkov(CHAIN, truth)
    y = tm.simulate(model, KEY, 8000).observations
    fit = tm.fit(tm.HiddenMarkov(VAGUE, start), y, method=method, key=KEY)
    assert fit.converged
    for ours, true in zip(jax.tree.leaves(fit.model), jax.tree.leaves(model), strict=True):
        close(ours, true, 0.06)


@pytest.mark.slow
@pytest.mark.optimised
def test_switching_models_by_approximate_em_and_from_complete_data():
    def model(chain, noises):
        return tm.Switching(chain, [tm.LinearGaussian(0.5, q, 1, 0.1, 0, 1) for q in noises])

    runs = tm.simulate(model(CHAIN, (0.1, 3)), KEY, 40_000)
    free = ("chain.transition", "transition_cov")
    fit = tm.fit(model(VAGUE, (0.5, 1)), runs.observations, free=free, method=tm.EM(60))
    close(np.ravel([r.transition_cov for r in fit.model.regimes]), [0.1, 3], 0.07)
    close(fit.model.chain.transition, CHAIN.transition, 0.03)
    known = tm.fit_complete(model(VAGUE, (1, 1)), runs, free=("regimes[1].transition",))
    x, second = np.ravel(runs.states), np.asarray(runs.regimes[1:]) == 1
    close(
        known.regimes[1].transition[0, 0],
        np.linalg.lstsq(x[:-1][second, None], x[1:][second])[0][0],
    )


def test_adaptive_estimates_approach_the_truth():
    y = tm.simulate(gaussian(CHAIN, -1, 1, 0.25), KEY, 20_000).observations
    method = tm.Adaptive(tm.ICE(), ("chain.transition", "mean"))
    params = tm.filter(
        gaussian(VAGUE, -0.5, 0.5, 0.25), y, method=method, key=KEY, keep="params"
    ).extras["params"]
    close(params["chain.transition"][-1], CHAIN.transition, 0.03)
    close(params["emission.mean"][-1, :, 0], [-1, 1], 0.04)


@pytest.mark.slow
def test_adaptive_ice_with_long_memory_is_em_on_the_past():
    emission = tm.LongMemoryEmission([-2, 2], [0.3, 0.5], [1.5, 2])
    y = tm.simulate(tm.HiddenMarkov(CHAIN, emission), KEY, 40).observations
    start = tm.HiddenMarkov(VAGUE, emission)
    method = tm.Adaptive(tm.ICE(), recursive=False, iterations=30)
    params = tm.filter(start, y, method=method, key=KEY, keep="params").extras["params"]
    batch = tm.fit(start, y, free="transition", method=tm.EM())
    close(params["chain.transition"][-1], batch.model.chain.transition, 1e-4)


def test_the_adaptive_em_of_the_thesis_is_em_on_the_past():
    start = gaussian(VAGUE, -1, 1, 0.25)
    y = tm.simulate(gaussian(CHAIN, -1, 1, 0.25), KEY, 40).observations
    states = tm.Switching(
        VAGUE, [tm.LinearGaussian(0, 0.1, 1, 0.15, 0, 0.1, observation_offset=m) for m in (-1, 1)]
    )
    method = tm.RegimesFirst(start, tm.Adaptive(recursive=False, iterations=30))
    params = tm.filter(states, y, method=method, keep="params").extras["params"]
    close(
        params["chain.transition"][-1],
        tm.fit(start, y, free="transition", method=tm.EM()).model.chain.transition,
        1e-4,
    )
