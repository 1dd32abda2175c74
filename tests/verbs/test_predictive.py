"""The laws of forecasts and of missing values, held to grids, to SciPy and to the dense Gaussian."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import trimarkov_jax as tm
from trimarkov_jax import components as c
from trimarkov_jax._numerics.quantiles import Mixtures, quantiles

slow = pytest.mark.slow
SIGNALS, LEVELS = np.linspace(-50, 14, 1601), (0.025, 0.5, 0.975)
LAWS = {
    "poisson": ({}, lambda s: stats.poisson(np.exp(s))),
    "negative-binomial": ({"size": 3}, lambda s: stats.nbinom(3, 3 / (3 + np.exp(s)))),
    "binomial": ({"trials": 20}, lambda s: stats.binom(20, special.expit(s))),
    "gamma": ({"shape": 3}, lambda s: stats.gamma(3, scale=np.exp(s) / 3)),
}


def on_a_grid(law, y, drift):
    """The exact law of the signal after y, under a random walk with a flat start."""
    move = np.exp(-0.5 * (SIGNALS[:, None] - SIGNALS) ** 2 / drift)
    belief, given = np.ones_like(SIGNALS), law(SIGNALS)
    for value in y:
        if not np.isnan(value):
            belief = belief * density(given)(value)
        belief = move @ belief
        belief /= belief.sum()
    return belief


def density(law):
    return law.pmf if isinstance(law.dist, stats.rv_discrete) else law.pdf


@pytest.mark.parametrize("family", ["poisson", *(pytest.param(x, marks=slow) for x in [*LAWS][1:])])
def test_a_forecast_has_its_own_law(family):
    options, law = LAWS[family]
    y = law(np.full(40, -0.4)).rvs(random_state=0).astype(float)
    ahead = tm.forecast(tm.Generalized(c.Level(0.1), family, **options), y, steps=4)
    for step in (0, 3):
        belief = on_a_grid(law, np.r_[y, [np.nan] * step], 0.1)
        assert_allclose(ahead.observation_mean[step], belief @ law(SIGNALS).mean(), 0.02)
        for p in LEVELS:
            found = ahead.quantile(p)[step, 0]
            below = found - (family != "gamma")
            assert (
                belief @ law(SIGNALS).cdf(below) - 0.003
                < p
                < belief @ law(SIGNALS).cdf(found) + 0.003
            )
    assert_array_equal(ahead.to_frame(level=0.95)["observation_upper"], ahead.interval()[1][:, 0])


@slow
@pytest.mark.parametrize(("family", "edge"), [("poisson", 0), ("binomial", 0), ("binomial", 20)])
@pytest.mark.parametrize("run", [5, 50])
def test_a_run_at_the_edge_of_the_support(family, edge, run):
    options, law = LAWS[family]
    y = np.r_[law(np.ones(30)).rvs(random_state=0), np.full(run, edge)].astype(float)
    ahead = tm.forecast(tm.Generalized(c.Level(1.0), family, **options), y, steps=1)
    right = on_a_grid(law, abs(y - edge), 1.0) @ law(SIGNALS).mean()
    assert ahead.ok and abs(abs(ahead.observation_mean[0, 0] - edge) - right) < 0.03


@slow
@pytest.mark.parametrize("prior", [None, 100.0])
def test_a_day_on_which_a_shop_is_always_closed(prior):
    y = np.random.default_rng(0).poisson(5, (10, 7)) * (np.arange(7) < 6)
    model = tm.Generalized(c.Level(0.0) + c.Seasonal(7, 0.0, initial_variance=prior), "poisson")
    ahead = tm.forecast(model, y.ravel(), steps=7)
    assert_allclose(ahead.observation_mean[:, 0], y.mean(axis=0), atol=0.02)
    assert ahead.ok and ahead.interval()[1][6, 0] == 0


@slow
@pytest.mark.parametrize("rate", [0.3, 5, 300])
def test_coverage_of_counts(rate):
    random = np.random.default_rng(0)
    y = random.poisson(rate * np.exp(0.15 * random.normal(size=(600, 40, 1)).cumsum(axis=1)))
    model = tm.Generalized(c.Level(0.15**2), "poisson")
    scores = tm.backtest(model, y, steps=4, origins=1, level=0.8)
    lower, upper = tm.forecast(model, y[:, :-4], steps=4).interval(0.8)
    assert np.mean(abs(scores.upper[:, 0] - upper) > 0) < 0.01 and lower.min() >= 0
    assert 0.77 < np.mean((lower <= y[:, -4:]) & (y[:, -4:] <= upper)) < (0.84 if rate > 100 else 1)
    assert scores.coverage.mean() > 0.77


@given(st.sampled_from(list(LAWS)), st.floats(-3, 3), st.floats(0.01, 1.5), st.floats(0.02, 0.98))
def test_quantiles_of_a_gaussian_signal(family, centre, spread, p):
    law = LAWS[family][1]
    given = law(centre + spread * stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    numbers = given.mean().mean(), 1, 20 * (family == "binomial"), 3, centre, spread
    (found,) = quantiles(Mixtures(family, *np.reshape(numbers, (-1, 1, 1)), None), p)
    assert given.cdf(found - (family != "gamma")).mean() - 1e-3 < p < given.cdf(found).mean() + 1e-3


CHAIN = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])


def test_a_chain_of_counts():
    model, y = tm.HiddenMarkov(CHAIN, tm.PoissonEmission([[0.3], [9]])), np.tile([0, 1, 8, 0.0], 5)
    ahead = tm.forecast(model, y[:-2], steps=2)
    cdf = ahead.regime_probs @ stats.poisson.cdf(np.arange(60), [[0.3], [9]])
    assert_array_equal(
        np.hstack(ahead.interval(0.9)), [np.searchsorted(x, [0.05, 0.95]) for x in cdf]
    )
    for backtest in (tm.backtest, jax.jit(tm.backtest, static_argnames=("steps", "origins"))):
        right = ((cdf - (np.arange(60) >= y[-2:, None])) ** 2).sum(axis=1)
        assert_allclose(backtest(model, y, steps=2, origins=1).crps[:, 0], right, 1e-6)


@slow
def test_rain():
    truth = tm.HiddenMarkov(CHAIN, tm.ZeroGammaEmission([[0.9], [0.2]], [[1], [8]], [[0.8], [2]]))
    y = tm.simulate(truth, jax.random.key(0), 3000).observations
    wet, dry = stats.gamma([0.8, 2], scale=[1 / 0.8, 4]), np.array([0.9, 0.2])
    for value, right in ((0.0, dry), (2.0, (1 - dry) * wet.pdf(2))):
        assert_allclose(tm.loglik(truth, np.array([value])), np.log(right.mean()))
    ahead = tm.forecast(truth, y, steps=1)
    assert ahead.quantile(0.1) == 0
    assert_allclose(ahead.regime_probs @ (dry + (1 - dry) * wet.cdf(ahead.quantile(0.97)[0])), 0.97)
    assert_allclose(ahead.observation_mean[0], ahead.regime_probs @ ((1 - dry) * wet.mean()))
    fits = [tm.fit(truth, y, method=x) for x in (tm.EM(), None)]
    assert_allclose(fits[0].loglik, fits[1].loglik, atol=0.01)
    assert_allclose(fits[0].model.emission.zero_probability.ravel(), dry, atol=0.05)


@slow
def test_a_particle_forecast_and_a_stream_keep_to_the_support():
    y = np.random.default_rng(0).poisson(0.7, 30)
    model = tm.Generalized(c.Level(0.02, initial_variance=1), "poisson")
    right = tm.forecast(model, y, steps=1).interval(0.9)
    by_particles = tm.forecast(model, y, steps=1, method=tm.Bootstrap(4000), key=jax.random.key(0))
    assert_array_equal(by_particles.interval(0.9), right)
    state, keep = tm.init(model), ("observation_mean", "observation_cov")
    for value in (*y, np.nan):
        state, out = tm.step(model, state, float(value), keep=keep)
    assert_array_equal(np.ravel(out.interval(0.9)), np.ravel(right))


@pytest.mark.parametrize("options", [{"log1p": True}, {"box_cox": 0.5}, {"box_cox": 0}])
def test_transforms(options, tmp_path):
    y, power = np.array([3, 1.5, 2, 4, 0.5, 1]), options.get("box_cox", 0)
    seen = special.boxcox(y + options.get("log1p", 0), power)

    def back(x):
        return np.maximum(np.nan_to_num(special.inv_boxcox(x, power)) - options.get("log1p", 0), 0)

    panel, model = tm.read(pd.DataFrame({"sales": y}), **options), c.Level(0.2) + c.Noise(0.3)
    ahead, plain = (tm.forecast(model, x, steps=1) for x in (panel, seen))
    assert_allclose(ahead.interval(), back(np.array(plain.interval())))
    scores = stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)
    values = back(plain.observation_mean[0] + plain.observation_cov[0, 0] ** 0.5 * scores)
    found = ahead.to_frame().iloc[0][["observation_mean", "observation_sd"]]
    assert_allclose(found, [values.mean(), values.std()], 5e-3)
    tm.save(tmp_path / "model.json", tm.fit(c.Level() + c.Noise(), panel).model)
    with pytest.raises(ValueError, match="read the table with (log|log1p|box_cox)="):
        tm.forecast(tm.load(tmp_path / "model.json"), pd.DataFrame({"sales": y}), steps=1)
    assert tm.forecast(tm.load(tmp_path / "model.json"), panel, steps=1).ok


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_power_that_steadies_the_spread(power):
    level = np.geomspace(100, 1e5, 1200)
    y = level + level ** (1 - power) * 0.1 * np.random.default_rng(0).normal(size=1200) * 10**power
    panel = tm.read(pd.DataFrame({"sales": y}), box_cox="auto")
    assert abs(panel._table.stack.transform.power - power) <= 0.1 + 0.2 * power


@pytest.mark.parametrize(
    "options", [{"log1p": True, "log": True}, {"box_cox": 7}, {"box_cox": 0.5}]
)
def test_refused_transforms(options):
    with pytest.raises(ValueError, match="box_cox"):
        tm.read(pd.DataFrame({"sales": [3.0, -1, 2]}), **options)


@pytest.mark.parametrize("cross", [None, [[0.3, -0.2]]])
@pytest.mark.parametrize("pairwise", [False, pytest.param(True, marks=slow)])
def test_the_law_of_missing_values(cross, pairwise):
    reads, noise, steps = np.array([[1.0], [0.5]]), np.array([[1, 0.6], [0.6, 2]]), 6
    model = tm.LinearGaussian(0.8, 1, reads, noise, 0.4, 2, cross_cov=cross)
    # All of y, as a linear function of the first state and of each step's (v, w).
    link = np.zeros((1, 2)) if cross is None else np.array(cross)
    sources = np.kron(np.eye(steps + 1), np.block([[noise, link.T], [link, np.eye(1)]]))
    sources[-1, -1], unit = 2, np.eye(len(sources))
    state, rows = unit[-1:], []
    for t in range(steps):
        rows.append(reads @ state + unit[3 * t : 3 * t + 2])
        state = 0.8 * state + unit[3 * t + 2]
    mean, cov = 0.4 * np.vstack(rows)[:, -1], np.vstack(rows) @ sources @ np.vstack(rows).T
    y = np.random.default_rng(0).normal(size=(steps, 2))
    y[1, 0] = y[3] = y[5, 1] = np.nan
    seen = ~np.isnan(y.ravel())
    slopes = np.linalg.solve(cov[seen][:, seen], cov[seen]).T
    out = tm.smooth(
        model.to_pairwise() if pairwise else model, y, keep=("imputed_mean", "imputed_cov")
    )
    assert_allclose(out.imputed_mean.ravel(), mean + slopes @ (y.ravel() - mean)[seen])
    left = (cov - slopes @ cov[seen]).reshape(steps, 2, steps, 2)
    assert_allclose(out.imputed_cov, left[range(steps), :, range(steps)], atol=1e-12)


@slow
def test_missing_counts():
    y, keep = np.array([2, 0, 0, 1, 0, 0, np.nan]), ("imputed_mean", "imputed_cov")
    for model in (
        tm.Generalized(c.Level(0.3), "poisson"),
        tm.HiddenMarkov(CHAIN, tm.PoissonEmission([[0.3], [3]])),
    ):
        out, ahead = tm.smooth(model, y, keep=keep), tm.forecast(model, y[:-1], steps=1)
        assert_allclose(out.imputed_mean[:, 0], [*y[:-1], ahead.observation_mean[0, 0]])
        assert_array_equal(out.interval()[1][:, 0], [*y[:-1], ahead.interval()[1][0, 0]])


@slow
def test_a_matern_process_with_a_mean():
    times = np.sort(np.random.default_rng(0).uniform(0, 60, 80))
    y = 50 + np.sin(times) + 0.3 * np.random.default_rng(1).normal(size=80)
    fit = tm.fit(tm.LinearSDE.matern(1.5, 2.0, 1.0, 0.1, mean=None).at(times), y)
    distance = 3**0.5 * abs(times - times[:, None]) / 2
    weights = np.linalg.solve((1 + distance) * np.exp(-distance) + 0.1 * np.eye(80), np.ones(80))
    assert_allclose(fit.params["mean"], weights @ y / weights.sum(), 1e-6)
