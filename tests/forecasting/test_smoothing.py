"""Exponential smoothing against statsmodels, and the Theta method against its definition."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.seasonal import seasonal_decompose

import trimarkov_jax as tm
from tests.reference.models import close
from trimarkov_jax._forecasting.ets import ETS
from trimarkov_jax._forecasting.theta import Theta

KEY = jax.random.key(0)
FORMS = np.array(list(itertools.product((1, 2), range(3), range(3))))
SEASONS = np.array([[0, 0, 0, 0], [3, -1, -4, 2], [1.1, 0.95, 0.85, 1.1]])


def ets(forms, gamma=0.2):
    error, trend, season = np.transpose(forms)
    return ETS(
        *(error, trend, season, 0.4, 0.02 * (trend > 0), gamma * (season > 0)),
        *(np.where(trend == 2, 0.9, 1), 50, 0.5 * (trend > 0), SEASONS[season]),
        np.where(error == 2, 0.02**2, 1),
    )


def peer(model, y):
    """statsmodels' model of the same form, and our values in its order."""
    error, trend, season = (int(x) for x in (model.error, model.trend, model.season))
    kinds = [None, "add", "mul"]
    own = ETSModel(
        pd.Series(y),
        kinds[error],
        kinds[trend > 0],
        trend == 2,
        kinds[season],
        model.period if season else None,
    )
    values = {
        "smoothing_level": model.alpha,
        "smoothing_trend": model.beta,
        "smoothing_seasonal": model.gamma,
        "damping_trend": model.damping,
        "initial_level": model.initial_level,
        "initial_trend": model.initial_slope,
    } | {f"initial_seasonal.{i}": x for i, x in enumerate(model.initial_season[::-1])}
    return own, np.array([values[name] for name in own.param_names], float)


def test_every_form_has_the_likelihood_and_the_forecasts_of_statsmodels():
    """statsmodels divides a multiplicative season's error by the new level, so those seasons are fixed."""
    gamma = np.where(FORMS[:, 2] == 2, 0, 0.2)
    y = np.asarray(tm.simulate(ets(FORMS, gamma), KEY, 40).observations)
    theirs = [peer(ets(f, g), x[:, 0]) for f, g, x in zip(FORMS, gamma, y, strict=True)]
    theirs = [own.smooth(values) for own, values in theirs]
    model = ets(FORMS, gamma).replace(variance=[x.mse for x in theirs])
    close(tm.loglik(model, y), [x.llf for x in theirs])
    ahead = tm.forecast(model, y, 10)
    close(ahead.observation_mean[..., 0], [x.forecast(10) for x in theirs])
    for i in np.flatnonzero((FORMS[:, 0] == 1) & (FORMS[:, 2] < 2)):
        close(ahead.observation_cov[i, :, 0, 0], theirs[i].get_prediction(40, 49).var_pred_mean)


def test_a_multiplicative_season_follows_hyndmans_recursion():
    y, level, slope, season, means = 50 + np.arange(12.0) ** 1.2, 50, 0.5, list(SEASONS[2]), []
    for value in y:
        base, own = level + 0.9 * slope, season.pop(0)
        means.append(base * own)
        error = value / means[-1] - 1
        level, slope = base * (1 + 0.4 * error), 0.9 * slope + 0.02 * base * error
        season.append(own * (1 + 0.2 * error))
    close(tm.filter(ets([2, 2, 2]), y).observation_mean[:, 0], means)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [ets([2, 2, 2]), ets([2, 1, 1]), Theta(2, 0.3, 0.6, 20, SEASONS[2], 2)], ids=range(3)
)
def test_forecast_moments_are_those_of_simulations(model):
    """A forecast from one value is also the prediction across a gap."""
    y = np.asarray(tm.simulate(model, KEY, 14, 40_000).observations)[..., 0]
    out = tm.forecast(model, y[:, :3, None], 11)
    z = (y[:, 3:] - out.observation_mean[..., 0]) / out.observation_cov[..., 0, 0] ** 0.5
    close(z.mean(axis=0), 0, 0.02)
    close(z.std(axis=0), 1, 0.02)
    gappy = np.concatenate([[np.nan] * 3, y[0, :3], [np.nan] * 10, y[0, -1:]])
    close(tm.filter(model, gappy).observation_cov[-1], out.observation_cov[0, -1])


@pytest.mark.slow
@pytest.mark.optimised
def test_the_search_finds_the_form_and_its_maximum():
    forms = np.repeat([[1, 0, 0], [1, 1, 1], [2, 1, 2], [2, 0, 1]], 6, axis=0)
    y = np.asarray(tm.simulate(ets(forms), KEY, 200).observations)
    fit = tm.presets.ets(y, 4)
    assert fit.converged.all() and ((fit.model.season > 0) == (forms[:, 2] > 0)).all()
    assert np.mean((fit.model.trend > 0) == (forms[:, 1] > 0)) > 0.75
    assert set(fit.chosen[12:18]) <= {"ETS(M,A,M)", "ETS(M,Ad,M)"}
    assert (fit.loglik > tm.loglik(ets(forms), y) - 2).all()
    close(fit.loglik, tm.loglik(fit.model, y))
    for i in np.flatnonzero((fit.model.season < 2) & (fit.model.trend != 1))[::3]:
        own, values = peer(fit.select(int(i)).model, y[i, :, 0])
        assert own.loglike(values) > own.fit(disp=False).llf - 0.02


@pytest.mark.slow
@pytest.mark.optimised
def test_a_fit_with_gaps_is_a_maximum_of_the_likelihood():
    y = np.array(tm.simulate(ets([1, 0, 1]), KEY, 160).observations)
    y[[0, 1, 30, *range(70, 90)]] = np.nan
    fit = tm.presets.ets(y, 4)
    count, size = 137, (fit.aic + 2 * fit.loglik) / 2
    model = fit.model.replace(variance=fit.model.variance * (count - size + 1) / count)
    for name in ("alpha", "gamma", "initial_level", "variance"):
        near = model.replace({name: getattr(model, name) * np.array([0.97, 1, 1.03])})
        assert tm.loglik(near, y).argmax() == 1, name


def by_definition(y, alpha, weight, level, steps=0):
    """The model's predictions, with a regression from scratch at each step."""
    seen, out = [], []
    for t in range(len(y) + steps):
        slope, intercept = np.polyfit(np.arange(1, t + 1), seen, 1) if t > 1 else (0, sum(seen))
        line = (1 - alpha) ** t * intercept + (1 - (1 - alpha) ** (t + 1)) / alpha * slope
        out.append(level + weight * line)
        seen.append(y[t] if t < len(y) and y[t] == y[t] else out[-1])
        level += alpha * (seen[-1] - level)
    return np.array(out)


def test_theta_follows_its_definition_through_gaps():
    y = 10 + np.arange(20.0) + np.random.default_rng(0).normal(size=20)
    y[[7, 8]] = np.nan
    model, expected = Theta(0, 0.3, 0.6, 4, [0], 1), by_definition(y, 0.3, 0.6, 4, 5)
    close(tm.filter(model, y).observation_mean[:, 0], expected[:20])
    close(tm.forecast(model, y, 5).observation_mean[:, 0], expected[20:])


@pytest.mark.optimised
def test_theta_is_fitted_by_least_squares_after_a_classical_decomposition():
    y = np.asarray(tm.simulate(ets([2, 1, 2], 0), KEY, 60).observations)[:, 0]
    fit = tm.presets.theta([y, y - 70, np.random.default_rng(1).normal(size=60)], 4)
    assert list(fit.chosen) == ["Theta, multiplicative season", "Theta, additive season", "Theta"]
    season = seasonal_decompose(y, "multiplicative", period=4).seasonal
    close(fit.model.indices[0], season[:4])
    close(fit.model.indices[1], seasonal_decompose(y, period=4).seasonal[:4])

    def squares(values):
        return np.sum((y / season - by_definition(y / season, *values))[2:] ** 2)

    best = optimize.minimize(squares, [0.5, 0.5, 25], bounds=[(0.1, 0.99), (0, 1), (None, None)])
    ours = [float(x[0]) for x in (fit.model.alpha, fit.model.weight, fit.model.initial_level)]
    assert squares(ours) < best.fun * (1 + 1e-5)
    errors = (y / season - by_definition(y / season, *ours))[2:] * season[2:]
    close(
        fit.loglik[0], stats.norm.logpdf(errors, 0, fit.model.variance[0] ** 0.5 * season[2:]).sum()
    )
    close(tm.simulate(fit.select(0).model, KEY, 5).observations[:, 0] / y[0], 1, 0.4)
