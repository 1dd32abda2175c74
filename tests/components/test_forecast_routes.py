"""A forecast needs only the state at the end of the data, which two shortcuts find."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import trimarkov_jax as tm
from tests.reference.transforms import compilations

c = tm.components
RNG = np.random.default_rng(0)
Y, U = RNG.normal(size=60).cumsum(), RNG.normal(size=(65, 1))
MIXED = c.ARIMA(
    (1, 1, 1), (0, 1, 1, 4), ar=[0.5], ma=[0.3], seasonal_ma=[-0.6], variance=2, mean=0.1
)
SLOPE = c.Regression(coefficients=[1.5])
KEEP = ("mean", "cov", "observation_mean", "observation_cov", "signal_cov", "components", "loglik")


def without(*steps):
    return np.where(np.isin(np.arange(len(Y)), steps), np.nan, Y)


@pytest.mark.parametrize(
    ("model", "y", "inputs", "route"),
    [
        (MIXED + SLOPE, [Y, without(0, 1)[:41]], U, "Differenced"),
        (c.ARIMA((2, 0, 0), ar=[0.5, 0.2], variance=2, mean=3), Y, None, "Differenced"),
        (MIXED + SLOPE, [without(58, 59), Y[:41]], U, "Lean"),
        (c.Level(1.0) + c.Seasonal(6, 0.1) + c.Noise(0.5), [without(7), Y[:30]], None, "Lean"),
    ],
)
def test_every_field_is_that_of_a_filter_through_the_horizon(model, y, inputs, route):
    plan = tm.explain(tm.forecast, model, y, steps=5, inputs=inputs, keep=KEEP)
    assert type(plan.attempts[0].method).__name__ == route
    with compilations() as events:
        actual = tm.forecast(model, y, 5, inputs=inputs, keep=KEEP)
    assert sum("_forecast" in event["fun_name"] for event in events) <= 1  # no second attempt
    expected = tm.forecast(model, y, 5, inputs=inputs, keep=KEEP, method=tm.SquareRoot())
    assert np.all(actual.ok) and jax.tree.structure(actual) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-8, 1e-9)


def test_it_agrees_with_statsmodels():
    peer = sm.tsa.SARIMAX(Y, U[:60], (1, 1, 1), (0, 1, 1, 4), use_exact_diffuse=True)
    theirs = peer.filter([1.5, 0.5, 0.3, -0.6, 2]).get_forecast(5, exog=U[60:])
    ours = tm.forecast(MIXED.replace(mean=0) + SLOPE, Y, 5, inputs=U)
    np.testing.assert_allclose(ours.observation_mean[:, 0], theirs.predicted_mean, 1e-8)
    np.testing.assert_allclose(ours.observation_cov[:, 0, 0], theirs.var_pred_mean, 1e-8)


def test_a_season_of_a_year_of_days():
    """With yearly differences alone, each forecast is the value of a year before."""
    y = RNG.normal(size=800)
    out = tm.forecast(c.ARIMA((0, 0, 0), (0, 1, 0, 365), variance=3), y, 7)
    np.testing.assert_allclose(out.observation_mean[:, 0], y[-365:-358], 1e-12)
    np.testing.assert_allclose(out.observation_cov, 3, 1e-12)


def test_the_last_update_may_be_the_one_that_loses_its_digits():
    """One value under a wide prior: the state's variance falls from 1e8 to that of the noise."""
    model = tm.LinearGaussian(
        np.eye(6), np.zeros((6, 6)), np.eye(6)[:1], 0.3, np.zeros(6), 1e8 * np.eye(6)
    )
    assert "1. Lean" in repr(tm.explain(tm.forecast, model, [2.0], steps=2))
    out = tm.forecast(model, [2.0], 2)
    np.testing.assert_allclose(out.observation_cov, 0.3 + 1 / (1e-8 + 1 / 0.3), 1e-12)
