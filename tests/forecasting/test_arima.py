"""Automatic ARIMA against statsmodels' SARIMAX."""

import warnings

import numpy as np
import pytest
from scipy import signal
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.stattools import kpss

import trimarkov_jax as tm
from tests.reference.models import close
from trimarkov_jax._forecasting.arima import SeasonalARIMA
from trimarkov_jax._forecasting.search import sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def peer(model, y, inputs=None, steps=0):
    """statsmodels' model, with our values and its regressors. A drift is one of those."""
    p, d, q, sp, sd, sq, constant = np.asarray(model.orders, int)
    time = np.arange(len(y) + steps)[:, None]
    drift = (time / model.period**sd) ** (d + sd)
    columns = np.hstack(
        [drift[:, :constant], np.zeros((len(time), 0)) if inputs is None else inputs]
    )
    slopes = [model.constant] * constant + ([] if inputs is None else list(model.coefficients))
    seasonal = (sp, sd, sq, model.period * (model.period > 1))
    exog = columns if columns.size else None
    own = SARIMAX(
        y, None if exog is None else exog[: len(y)], (p, d, q), seasonal, use_exact_diffuse=True
    )
    own.ssm.tolerance = 0
    lags = (model.ar[:p], model.ma[:q], model.seasonal_ar[:sp], model.seasonal_ma[:sq])
    return own, np.concatenate([slopes, *lags, [model.variance]]), exog


@pytest.mark.parametrize(
    "d, seasonal_d, constant", [(0, 0, 1), (1, 0, 1), (0, 1, 1), (1, 1, 0), (2, 0, 0)]
)
@pytest.mark.parametrize(
    "gaps", [pytest.param([], marks=pytest.mark.slow), [0, 2, 3, 6, 20, 21, 39]]
)
def test_likelihood_and_forecasts(d, seasonal_d, constant, gaps):
    rng = np.random.default_rng(0)
    y, inputs = rng.normal(size=40).cumsum(), rng.normal(size=(46, 2))
    y[gaps] = np.nan
    lags = [0.5, -0.2], [0.4, 0], [0.3, 0], [-0.5, 0.2]
    model = SeasonalARIMA(
        [2, d, 1, 1, seasonal_d, 2, constant], *lags, 0.3 * constant, 2, [1, -2], 4
    )
    own, values, exog = peer(model, y, inputs, 6)
    theirs, ours = (
        own.filter(values),
        tm.filter(model, y, inputs=inputs[:40], keep=("step_loglik", "observation_cov")),
    )
    counts = np.isfinite(ours.observation_cov[:, 0, 0])
    assert (~counts & ~np.isnan(y)).sum() == d + 4 * seasonal_d
    close(ours.step_loglik, np.where(counts, theirs.llf_obs, 0))
    ours, theirs = tm.forecast(model, y, 6, inputs=inputs), theirs.get_forecast(6, exog=exog[40:])
    close(ours.observation_mean[:, 0], theirs.predicted_mean)
    close(ours.observation_cov[:, 0, 0], theirs.var_pred_mean)


def test_the_statistic_of_kpss():
    y = np.random.default_rng(0).normal(size=(2, 100)).cumsum(axis=1)
    y[1, 60:] = np.nan
    close(sample.kpss(y), [kpss(y[0], nlags=2)[0], kpss(y[1, :60], nlags=1)[0]])


def simulated(rng, ar, ma, steps=240):
    return signal.lfilter(ma, ar, rng.normal(size=steps))


def assert_is_a_maximum(fit, y, inputs=None):
    """Our variance is unbiased, so statsmodels starts from the one that maximises the likelihood."""
    own, values, _ = peer(fit.model, y, inputs)
    _, d, _, _, seasonal_d, *_ = np.asarray(fit.model.orders, int)
    count = np.isfinite(y).sum() - d - fit.period * seasonal_d
    values[-1] *= (count - len(values) + 1) / count
    with warnings.catch_warnings(action="ignore"):
        assert own.loglike(values) > own.fit(values, disp=False).llf - 0.01


@pytest.mark.slow
@pytest.mark.optimised
def test_the_search_finds_differences_and_reaches_the_maximum():
    rng, year = np.random.default_rng(1), [1, 0, 0, 0, -1]
    y = [
        5 + simulated(rng, [1, -0.5, 0.4], [1]),
        simulated(rng, [1, -1], [1, 0.5]) + 0.8 * np.arange(240),
        simulated(rng, np.convolve([1, -1], year), np.convolve([1, -0.4], [1, 0, 0, 0, -0.5]))
        + np.tile([20, 0, -30, 10], 60),
        simulated(rng, [1, -2, 1], [1]),
    ]
    fit = tm.presets.auto_arima(y, 4)
    assert fit.model.orders[:, [1, 4]].tolist() == [[0, 0], [1, 0], [1, 1], [2, 0]]
    assert fit.converged.all() and "with mean" in fit.chosen[0] and "with drift" in fit.chosen[1]
    true = [((2, 0, 0), None), ((0, 1, 1), None), ((0, 1, 1), (0, 1, 1, 4)), ((0, 2, 0), None)]
    for i, (order, seasonal) in enumerate(true):
        theirs = SARIMAX(
            y[i], None, order, seasonal, "c" if i < 2 else "n", simple_differencing=True
        )
        assert fit.aic[i] < theirs.fit(disp=False).aic + 1
        assert_is_a_maximum(fit.select(i), y[i])
    other = tm.presets.auto_arima([1e9 * x for x in y], 4)
    assert (other.chosen == fit.chosen).all()
    close(other.model.ma, fit.model.ma, 1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_inputs_and_gaps():
    rng = np.random.default_rng(2)
    inputs = np.column_stack([1e4 * rng.normal(size=240), rng.random(240) < 0.2])
    y = 10 + inputs @ [2e-4, -3] + simulated(rng, [1, -0.6], [1])
    gappy = np.where(rng.random(240) < 0.15, np.nan, y)
    fit = tm.presets.auto_arima([y, gappy], 1, inputs=inputs)
    close(fit.params["coefficients"] / np.array([2e-4, -3]), 1, 0.08)
    assert_is_a_maximum(fit.select(0), y, inputs)
    assert_is_a_maximum(fit.select(1), gappy, inputs)
