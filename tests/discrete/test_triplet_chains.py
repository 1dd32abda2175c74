"""Each chain against the probability of every path of regimes, written from its definition."""

import itertools
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.stats import nbinom, norm, poisson

import trimarkov_jax as tm
from tests.reference.enumeration import Paths
from tests.reference.models import close, with_gaps

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
MEANS = np.array([-1.0, 0.5, 2])
EMISSION = tm.GaussianEmission(MEANS[:, None], [[[1.0]]])
JUMPS = np.array([[0, 0.3, 0.7], [0.5, 0, 0.5], [0.9, 0.1, 0]])
DURATIONS = np.array([[0, 0.2, 0.5, 0.3], [0.6, 0.4, 0, 0], [0.1, 0.2, 0.3, 0.4]])
FIRST, U = np.array([0.2, 0.5, 0.3]), RNG.normal(size=(6, 2))
TWO, SLOW = RNG.dirichlet(np.ones(3), (2, 3)), np.array([[0.9, 0.1], [0.3, 0.7]])
TABLE, SLOPES = RNG.dirichlet(np.ones(3), (3, 3)), RNG.normal(size=(3, 2, 1))
BANDED = np.array([[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]])


def by_stays(durations, first, path):
    stays = [(k, len(list(run))) for k, run in itertools.groupby(path)]
    table = np.pad(durations, ((0, 0), (0, 20)))
    if first is None:  # the first stay began at some earlier time
        visits = np.linalg.matrix_power(JUMPS, 500)[0]
        opening = visits[:, None] * table[:, ::-1].cumsum(axis=1)[:, ::-1]
        opening /= opening.sum()
    else:
        opening = first[:, None] * table
    total = 1.0
    for i, (k, length) in enumerate(stays):
        law = JUMPS[stays[i - 1][0], k] * table[k] if i else opening[k]
        total *= law[length - 1 :].sum() if i == len(stays) - 1 else law[length - 1]
    return total


def modulated(path):
    weights = FIRST[path[0]] * np.array([0.75, 0.25])
    for i, j in itertools.pairwise(path):
        weights = (weights * TWO[:, i, j]) @ SLOW
    return weights.sum()


def second_order(path):
    return FIRST[path[0]] * np.prod(
        [TABLE[*np.r_[1, path][t : t + 3]] for t in range(len(path) - 1)]
    )


def logistic(path):
    odds = TWO[0] * np.exp(np.pad(SLOPES[..., 0], ((0, 0), (0, 1))) * U[:, 1, None, None])
    return (
        FIRST[path[0]]
        * (odds / odds.sum(axis=-1, keepdims=True))[np.arange(5), path[:-1], path[1:]].prod()
    )


def truncated(table):
    return table / table.sum(axis=1, keepdims=True)


RATES, EXTRA = np.array([0.5, 2, 1]), np.arange(7)
CHAINS = {
    "table": (tm.SemiMarkovChain(JUMPS, DURATIONS, FIRST), partial(by_stays, DURATIONS, FIRST)),
    "stationary": (tm.SemiMarkovChain(JUMPS, DURATIONS), partial(by_stays, DURATIONS, None)),
    "poisson": (
        tm.SemiMarkovChain.poisson(JUMPS, RATES, 7),
        partial(by_stays, truncated(poisson.pmf(EXTRA, RATES[:, None])), None),
    ),
    "negative binomial": (
        tm.SemiMarkovChain.negative_binomial(JUMPS, RATES, [3], 7, FIRST),
        partial(by_stays, truncated(nbinom.pmf(EXTRA, 3, 3 / (3 + RATES[:, None]))), FIRST),
    ),
    "modulated": (tm.ModulatedChain(TWO, tm.MarkovChain(SLOW), FIRST), modulated),
    "second order": (
        tm.HigherOrderChain(TABLE.reshape(9, 3), np.kron([0, 1, 0], FIRST)),
        second_order,
    ),
    "logistic": (tm.LogisticChain(TWO[0], SLOPES, FIRST, columns=[1]), logistic),
    "left to right": (
        tm.MarkovChain(BANDED, [1, 0, 0]),
        lambda path: (path[0] == 0) * BANDED[path[:-1], path[1:]].prod(),
    ),
}
QUICK = ("table", "left to right")
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CHAINS]


def case(name):
    return tm.HiddenMarkov(CHAINS[name][0], EMISSION), {"inputs": U} if name == "logistic" else {}


def enumerated(name, y):
    logs = np.nan_to_num(norm.logpdf(y[:, None], MEANS))
    return Paths(
        3, len(y), lambda path: np.log(CHAINS[name][1](path)) + logs[np.arange(len(y)), path].sum()
    )


@pytest.mark.parametrize("name", NAMES)
def test_smoothing_and_decoding_with_gaps_and_outliers(name):
    model, options = case(name)
    for y in np.array(
        [[0.3, -1, np.nan, 2, 1.5, 0], [0.3, 900, -900, 2, 0, 1], [2, 2, 1, -1, -1, 0.4]]
    ):
        out, paths = tm.smooth(model, y, **options), enumerated(name, y)
        close(out.loglik, paths.loglik)
        close(out.regime_probs, paths.probs)
        close(out.pair_probs, paths.pairs)
        assert list(tm.decode(model, y, **options)) == list(paths.best)


@pytest.mark.slow
@pytest.mark.parametrize("name", CHAINS)
def test_draws_forecasts_streams_particles_and_files(name, tmp_path):
    (model, options), y = case(name), np.array([0.3, -1, 0.5, 2, np.nan, np.nan])
    paths = enumerated(name, y)
    assert paths.frequencies_match(
        tm.sample_posterior(model, y, key=KEY, samples=20_000, **options).regimes
    )
    assert enumerated(name, y * np.nan).frequencies_match(
        tm.simulate(model, KEY, 6, 20_000, **options).regimes
    )
    close(tm.forecast(model, y[:4], 2, **options).observation_mean[:, 0], paths.probs[4:] @ MEANS)
    state = tm.init(model)
    for t in range(4):
        state, now = tm.step(model, state, y[t], inputs=U[t] if options else None)
    close(now.regime_probs, paths.probs[3])
    close(tm.loglik(model, y, method=tm.Bootstrap(20_000), key=KEY, **options), paths.loglik, 0.01)
    tm.save(tmp_path / "m.json", model)
    assert eqx.tree_equal(tm.load(tmp_path / "m.json"), model)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", [name for name in CHAINS if name != "logistic"])
def test_em_rises_to_the_maximum_that_gradients_find(name):
    model = case(name)[0]
    y = with_gaps(RNG, np.asarray(tm.simulate(model, KEY, 60, 12).observations), 0.05)
    free = ("transition", "transitions") if name == "modulated" else None
    em = tm.fit(model, y, method=tm.EM(3000, 1e-7), free=free)
    assert (np.diff(em.history) > -1e-9).all() and em.loglik > em.history[0]
    close(tm.fit(em.model, y, free=free, starts=1).loglik, em.loglik, 2e-5)


@pytest.mark.slow
def test_complete_data_give_the_durations():
    model = case("table")[0]
    runs = tm.simulate(model, KEY, 2000, 4)
    close(tm.fit_complete(model, runs).chain.durations, DURATIONS, 0.05)
    assert (np.diff(runs.aux)[runs.aux[:, :-1] > 0] == -1).all()
    close(model.chain.mean_stays(), DURATIONS @ [1, 2, 3, 4])


@pytest.mark.slow
def test_an_autoregression_forecasts_under_a_semi_markov_chain():
    chain, prior = CHAINS["table"]
    slopes, y = np.array([0.9, -0.5, 0.2]), np.array([0.3, -1, 0.5])
    model = tm.HiddenMarkov(
        chain, tm.AutoregressiveEmission(slopes[:, None, None, None], [[[1.0]]], MEANS[:, None])
    )
    paths = Paths(
        3,
        5,
        lambda p: (
            np.log(prior(p)) + norm.logpdf(y[1:], slopes[p[1:3]] * y[:-1] + MEANS[p[1:3]]).sum()
        ),
    )
    a, b = paths.paths[:, 3:].T
    close(
        tm.forecast(model, y, 2).observation_mean[1, 0],
        paths.weights @ (MEANS[b] + slopes[b] * (MEANS[a] + slopes[a] * y[-1])),
    )


@pytest.mark.slow
def test_a_long_left_to_right_chain_in_float32():
    transition = 0.98 * np.eye(20) + 0.02 * np.eye(20, k=1)
    transition[-1, -1] = 1
    model = tm.HiddenMarkov(
        tm.MarkovChain(transition, np.eye(20)[0]),
        tm.GaussianEmission(np.arange(20.0)[:, None], [[[1]]]),
    )
    y = tm.simulate(model, KEY, 1500).observations
    dense = jax.jit(tm.smooth)(model, y)
    single = tm.smooth(*jax.tree.map(lambda x: x.astype(np.float32), (model, y)))
    close(single.regime_probs, dense.regime_probs, 1e-3)
    close(tm.loglik(model, y), dense.loglik)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.SemiMarkovChain(JUMPS, 0.9 * DURATIONS), "durations must sum to one"),
        (lambda: tm.SemiMarkovChain(JUMPS, DURATIONS[:2]), "a row for each of the 3 regimes"),
        (lambda: tm.SemiMarkovChain(np.eye(3), DURATIONS), "initial is required"),
        (lambda: tm.HigherOrderChain(np.full((6, 3), 1 / 3)), "power of K = 3 rows"),
        (lambda: tm.ModulatedChain(TWO[:1], tm.MarkovChain(SLOW)), "L = 2"),
        (lambda: tm.LogisticChain(SLOW, np.zeros((2, 2, 1))), r"shape \(\*batch, 2, 1, nu\)"),
        (
            lambda: tm.filter(case("logistic")[0], np.zeros(6), inputs=U * np.nan),
            "inputs must be finite",
        ),
        (lambda: tm.filter(case("logistic")[0], np.zeros(6)), "inputs are required"),
        (lambda: tm.fit(case("logistic")[0], np.zeros(6), inputs=U, method=tm.EM()), "use LBFGS"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
