import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.stattools import levinson_durbin_pacf

import trimarkov_jax as tm
from tests.reference.airline import PASSENGERS
from tests.reference.models import close, with_gaps

c, LOGS = tm.components, np.log(PASSENGERS)
AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}


def test_the_airline_model_has_the_published_fit():
    fit = tm.presets.arima(LOGS, (0, 1, 1), (0, 1, 1, 12))
    close(fit.loglik + 6.5 * np.log(2 * np.pi), 244.6965, 1e-6)
    peer = SARIMAX(LOGS, **AIRLINE, simple_differencing=True)
    found = np.hstack([fit.params[name] for name in ("ma", "seasonal_ma", "variance")])
    close(found, peer.fit(disp=False, method="nm", maxiter=2000, xtol=1e-9).params, 1e-4)
    errors = np.hstack([fit.stderr[name] for name in ("ma", "seasonal_ma", "variance")])
    np.testing.assert_allclose(errors, peer.smooth(found, cov_type="approx").bse, 1e-3)
    assert fit.converged and not fit.notes


@pytest.mark.slow
def test_the_airline_model_with_gaps_and_its_forecasts():
    y = with_gaps(np.random.default_rng(0), LOGS, 0.1)
    fit = tm.fit(c.ARIMA((0, 1, 1), (0, 1, 1, 12)), y)
    found = np.hstack([fit.params[name] for name in ("ma", "seasonal_ma", "variance")])
    peer = SARIMAX(y, **AIRLINE, use_exact_diffuse=True)
    assert peer.loglike(found) >= peer.loglike(peer.fit(disp=False).params) - 1e-6
    close(fit.loglik, peer.loglike(found), 1e-7)
    ahead, theirs = tm.forecast(fit.model, y, 24), peer.smooth(found).get_forecast(24)
    close(np.hstack(ahead.interval(0.8)), theirs.conf_int(alpha=0.2), 1e-7)


def mixed(partials, variance=0.7):
    ar, ma, seasonal_ar, seasonal_ma = (
        levinson_durbin_pacf(np.r_[1, own])[0] for own in np.split(np.array(partials), [2, 4, 5])
    )
    model = c.ARIMA(
        (2, 0, 2),
        (1, 0, 1, 4),
        ar=ar,
        ma=-ma,
        seasonal_ar=seasonal_ar,
        seasonal_ma=-seasonal_ma,
        variance=variance,
        mean=3,
    )
    left, right = (
        np.convolve(np.r_[1, -a], np.r_[1, 0, 0, 0, -b])
        for a, b in ((ar, seasonal_ar), (ma, seasonal_ma))
    )
    return model, toeplitz(arma_acovf(left, right, 30, variance))


@given(
    st.lists(st.floats(-0.95, 0.95), min_size=6, max_size=6),
    st.sampled_from([(), (0, 1, 29), (7, 8, 20)]),
)
def test_the_likelihood_is_that_of_the_autocovariances(partials, gaps):
    (model, cov), y = mixed(partials), np.random.default_rng(0).normal(3, size=30)
    y[list(gaps)] = np.nan
    seen = ~np.isnan(y)
    close(
        tm.loglik(model, y),
        multivariate_normal(3 * seen[seen], cov[seen][:, seen]).logpdf(y[seen]),
        1e-7,
    )


@pytest.mark.slow
def test_both_likelihoods_have_the_same_gradient():
    model, y = mixed([0.5, -0.3, 0.4, 0.2, -0.6, 0.7])[0], LOGS[:40]
    quick = jax.grad(tm.loglik)(model, y)
    general = jax.grad(lambda m: tm.loglik(m, y, method=tm.SquareRoot()))(model)
    lean = jax.jit(jax.grad(tm.loglik))(model, y)
    jax.tree.map(lambda a, b, d: (close(a, d, 1e-7), close(b, d, 1e-7)), quick, lean, general)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.1])
def test_arma_with_a_mean_and_regressors_agrees_with_statsmodels(share):
    macro = tm.datasets.us_macro()
    y = with_gaps(np.random.default_rng(1), macro.column("infl"), share)
    inputs = np.stack([macro.column("unemp"), macro.time], axis=1)
    fit = tm.presets.arima(y, (1, 0, 1), inputs=inputs)
    names = ("arima.mean", "regression.coefficients", "arima.ar", "arima.ma", "arima.variance")
    found, errors = (np.hstack([x[name] for name in names]) for x in (fit.params, fit.stderr))
    peer = SARIMAX(y, np.c_[np.ones(len(y)), inputs], order=(1, 0, 1))
    close(fit.loglik, peer.loglike(found))
    assert fit.converged and fit.loglik >= peer.fit(found, disp=False).llf - 1e-5
    np.testing.assert_allclose(errors, peer.smooth(found, cov_type="approx").bse, 0.01)


def test_a_drift_is_the_mean_of_the_differences():
    fit = tm.presets.arima(LOGS, (0, 1, 0), constant=True)
    close([fit.model.mean, fit.model.variance], [np.diff(LOGS).mean(), np.diff(LOGS).var()], 1e-6)
    ahead = tm.forecast(fit.model, LOGS, 3).observation_mean[:, 0]
    close(ahead, LOGS[-1] + fit.model.mean * np.arange(1, 4))


@pytest.mark.slow
def test_a_fit_stays_invertible_and_says_when_it_is_on_the_edge():
    noise = np.random.default_rng(2).normal(size=(20, 80, 1))
    fit = tm.presets.arima(noise, (0, 1, 1), per_series=True)
    assert fit.converged.all() and (fit.model.ma > -1).all() and np.median(fit.model.ma) < -0.99
    assert any("ma is at the edge" in note for note in fit.notes)


@pytest.mark.slow
def test_float32_in_any_units():
    with jax.enable_x64(False):
        y = [x.astype(np.float32) for x in (LOGS, 1e6 * LOGS[:120])]
        fit = tm.presets.arima(y, (0, 1, 1), (0, 1, 1, 12), per_series=True)
        assert fit.converged.all() and fit.loglik.dtype == np.float32
    close(fit.model.ma[:, 0], [-0.4018, -0.3424], 5e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.ARIMA((1, 1)), r"order must be \(p, d, q\)"),
        (lambda: c.ARIMA((1, -1, 0)), "each entry of order"),
        (lambda: c.ARIMA((0, 0, 0), (1, 0, 0, 1)), "period of at least 2"),
        (lambda: c.ARIMA((2, 0, 0), ar=[0.5]), "ar must have 2 coefficients"),
        (
            lambda: c.ARIMA((2, 0, 0), ar=[0.5, 0.5]),
            "ar has a root of size 1, so it is not stationary",
        ),
        (lambda: c.ARIMA((0, 0, 1), ma=2), "ma has a root of size 0.5, so it is not invertible"),
        (lambda: tm.presets.arima(LOGS[:20], (0, 1, 1), (0, 1, 1, 12)), "too short for the orders"),
        (lambda: tm.presets.arima(LOGS[:8], (4, 0, 4)), "10 parameters are free"),
        (lambda: tm.presets.arima(LOGS[:10], (0, 1, 1), (0, 1, 1, 12)), "longer than the 10 steps"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
