"""Fits that once stopped short: at a saddle, at the nearest maximum, or held up by one series."""

import jax
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import trimarkov_jax as tm
from trimarkov_jax import components as c

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("every", [2, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_autoregression_seen_at_intervals(every, sign):
    """At a coefficient of zero the gradient vanishes, and for 3 the curvature too."""
    y = lfilter([1], [1, -0.9 * sign], noise(300))
    seen = y[::every].copy()
    y[np.arange(300) % every > 0] = np.nan
    right = sm.tsa.SARIMAX(seen, order=(1, 0, 0)).fit(disp=0).llf
    fit = tm.fit(c.ARIMA((1, 0, 0)), y)
    assert fit.converged and abs(fit.loglik - right) < 1e-4


@slow
@pytest.mark.parametrize("method", [None, tm.EM(), "traced"])
def test_a_pairwise_model_leaves_the_saddle_of_no_coupling(method):
    y = lfilter([1, 0.5], [1, -1.3, 0.7], noise(300))
    y /= y.std()
    start = tm.Pairwise(0.5 * np.eye(2), np.eye(2), np.zeros(2), np.eye(2), state_dim=1)
    if method == "traced":
        found = jax.jit(lambda y: tm.fit(start, y).loglik)(y)
    else:
        found = tm.fit(start, y, method=method).loglik
    assert found > sm.tsa.SARIMAX(y, order=(2, 0, 1)).fit(disp=0).llf - 1


@slow
def test_em_tells_apart_regimes_that_start_alike():
    y = noise(300) + 4 * (np.arange(300) // 50 % 2)
    chain = tm.MarkovChain([[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5])
    start = tm.HiddenMarkov(chain, tm.GaussianEmission([[1], [1]], np.ones((2, 1, 1))))
    means = tm.fit(start, y, method=tm.EM()).model.emission.mean
    assert_allclose(np.sort(means.ravel()), [0, 4], atol=0.25)


@pytest.mark.parametrize(("first", "unit"), [(0, 1), (738_000, 1), (1.7e9, 86_400), (5, 1e-6)])
def test_a_regressors_offset_and_units(first, unit):
    days = np.arange(140.0)
    y = 100 + 5 * days + lfilter([1, -0.4], [1, -1], noise(140))
    right = sm.tsa.SARIMAX(np.diff(y), order=(0, 0, 1), trend="c").fit(disp=0)
    fit = tm.presets.arima(y, (0, 1, 1), inputs=first + unit * days[:, None])
    assert_allclose(fit.loglik + np.log(2 * np.pi) / 2, right.llf, atol=1e-4)
    assert_allclose(fit.params["regression.coefficients"] * unit, right.params[0], 1e-4)


@slow
def test_regressors_that_are_nearly_collinear():
    days = np.arange(100.0)
    y = 20 + 0.3 * days + lfilter([1], [1, -0.6], noise(100))
    right = sm.tsa.SARIMAX(y, np.c_[days**0, days], order=(1, 0, 0)).fit(disp=0).llf
    fit = tm.fit(c.ARIMA((1, 0, 0)) + c.Regression(), y, inputs=np.c_[days**0, 738_000 + days])
    assert right - 1e-4 < fit.loglik < right + 0.01


@slow
@pytest.mark.parametrize("period", [5, 40, 60])
def test_a_cycle_is_found(period):
    shocks = 0.3 * noise(400, 2, seed=2) @ [1, 1j]
    y = lfilter([1], [1, -0.98 * np.exp(2j * np.pi / period)], shocks).real
    y += noise(400, seed=3) + 0.1 * noise(400, seed=4).cumsum()
    fit = tm.fit(c.Level() + c.Cycle() + c.Noise(), y)
    assert fit.loglik > tm.loglik(c.Level(0.01) + c.Cycle(period, 0.09, 0.98) + c.Noise(1), y)
    assert abs(fit.model.cycle.period / period - 1) < 0.15


@slow
def test_arma_reaches_the_peer_whatever_its_place_in_the_batch():
    y = lfilter([1, 0.4, 0.3], [1, -0.6, 0.2, -0.3], noise(6, 250, seed=2))[:, 100:]
    right = [sm.tsa.SARIMAX(x, order=(3, 0, 2)).fit(disp=0, maxiter=300).llf for x in y]
    fits = [tm.fit(c.ARIMA((3, 0, 2)), x[..., None], per_series=True) for x in (y, y[::-1])]
    assert (fits[0].loglik > np.array(right) - 0.01).all() and fits[0].converged.all()
    assert_allclose(fits[0].loglik, fits[1].loglik[::-1], atol=1e-6)


ONES, STICKY = np.ones((2, 1)), tm.MarkovChain([[0.95, 0.05], [0.05, 0.95]])
MEANS, SHARES = np.array([[2e3], [9e3]]), np.array([[0.2], [0.7]])
FAR_OFF = {
    "Poisson": (tm.PoissonEmission(MEANS), tm.PoissonEmission([[1], [2]])),
    "gamma": (tm.GammaEmission(MEANS, 9 * ONES), tm.GammaEmission([[1], [2]], ONES)),
    "rain": (
        tm.ZeroGammaEmission(SHARES[::-1], MEANS, 4 * ONES),
        tm.ZeroGammaEmission(ONES / 2, [[1], [2]], ONES),
    ),
    "counts": (
        tm.NegativeBinomialEmission(MEANS, 9 * ONES),
        tm.NegativeBinomialEmission([[1], [2]], ONES),
    ),
    "Student": (
        tm.StudentEmission(MEANS, 1e6 * ONES[:, None], [5, 5]),
        tm.StudentEmission([[0], [1]], ONES[:, None], [5, 5]),
    ),
    "shares": (tm.BinomialEmission([20], SHARES), tm.BinomialEmission([20], [[0.01], [0.02]])),
    "angles": (tm.VonMisesEmission(4 * SHARES, 8 * ONES), tm.VonMisesEmission(-ONES, ONES)),
    "mixture in a product": (
        tm.ProductEmission([tm.MixtureEmission(ONES, tm.PoissonEmission(MEANS))]),
        tm.ProductEmission([tm.MixtureEmission(ONES, tm.PoissonEmission([[1], [2]]))]),
    ),
}


@slow
@pytest.mark.parametrize("name", FAR_OFF)
def test_every_emission_starts_in_the_units_of_the_data(name):
    truth, start = (tm.HiddenMarkov(STICKY, emission) for emission in FAR_OFF[name])
    y = tm.simulate(truth, jax.random.key(0), 300).observations
    assert tm.fit(start, y).loglik > tm.loglik(truth, y)


@slow
def test_series_with_no_maximum_or_too_few_values_stop_no_other():
    steps, usual = np.arange(48.0), noise(48).cumsum() + noise(48, seed=1)
    exact = [5 + 0 * steps, 0.1 + 0 * steps, 3 + 0.1 * steps, np.tile([1, 5, 2, 3.3], 12)]
    model = c.Trend() + c.Seasonal(4) + c.Noise()
    fit = tm.fit(model, [usual, *exact, usual[:6], usual[:8]], per_series=True)
    assert fit.converged.tolist() == [True] + [False] * 6 and fit.steps[:5].max() < 100
    assert_allclose(fit.loglik[0], tm.fit(model, usual).loglik)
    assert "unbounded" in str(fit) and "too short" in str(fit)


@slow
def test_a_series_of_zeros_leaves_a_pooled_fit_as_it_was():
    y = np.random.default_rng(0).poisson(np.exp(2 + 0.15 * noise(3, 30, 1).cumsum(1)))
    model = tm.Generalized(c.Level(), "poisson")
    alone, both = (tm.fit(model, x) for x in (y, np.r_[y, 0 * y[:1]]))
    assert both.converged
    assert_allclose(both.model.linear_model.variance, alone.model.linear_model.variance, 1e-2)


WALKS = noise(16, 60, 1).cumsum(1) + noise(16, 60, 1, seed=1)


def best_drift():
    """With a noise of variance one, from the dense law of the changes."""

    def cost(drift):
        cov = (drift + 2) * np.eye(59) - np.eye(59, k=1) - np.eye(59, k=-1)
        return -stats.multivariate_normal.logpdf(np.diff(WALKS[..., 0]), cov=cov).sum()

    return minimize_scalar(cost, bounds=(0.1, 5)).x


@slow
@pytest.mark.parametrize(("steps", "arrives"), [(600, True), (3, False)])
def test_a_minibatch_fit_converges_only_at_the_maximum(steps, arrives):
    adam = optax.MultiSteps(optax.adam(optax.cosine_decay_schedule(0.05, 300)), 2)
    options = {"batch_size": 8, "key": jax.random.key(0), "max_steps": steps}
    fit = tm.fit(c.Level() + c.Noise(1), WALKS, method=adam, **options)
    assert fit.converged == arrives == (abs(fit.model.level.variance / best_drift() - 1) < 0.03)


@slow
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: optax.lookahead(x, 5, 0.8)])
def test_optax_sees_the_parameters_by_name(wrap):
    labels = {"level.variance": "moves", "noise.variance": "stays"}
    method = optax.multi_transform(
        {"moves": optax.adam(0.05), "stays": optax.set_to_zero()}, labels
    )
    fit = tm.fit(c.Level(3.0) + c.Noise(1.0), WALKS, method=wrap(method))
    assert_allclose([fit.model.level.variance, fit.model.noise.variance], [best_drift(), 1], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "emission",
    [
        tm.GaussianEmission([[1], [3]], [[[1]], [[2]]]),
        tm.ProductEmission([tm.DiagonalGaussianEmission([[1], [3]], [[1], [2]])]),
        tm.GammaEmission([[1], [3]], [[1], [2]]),
    ],
)
def test_a_regime_that_shrinks_onto_a_tie_never_wins(emission):
    random, regimes = np.random.default_rng(0), np.arange(200) // 25 % 2
    y = np.maximum(np.round(random.normal(2 + 3 * regimes, 1 + regimes, (12, 200))), 1)
    y[0] = np.where(regimes, y[0] + random.uniform(size=200), 0.7)
    model = tm.HiddenMarkov(tm.MarkovChain([[0.9, 0.1], [0.1, 0.9]]), emission)
    fit = tm.fit(model, y[..., None], per_series=True)
    assert fit.converged.tolist() == [False] + [True] * 11 and "unbounded" in str(fit)
    # No law of whole numbers gives their steps a probability above one.
    assert (fit.loglik[1:] < -200).all()
