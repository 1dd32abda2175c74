"""The diffuse start in any units, against least squares in mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import trimarkov_jax as tm
from tests.reference.models import close, seasonal, with_gaps

STEPS = 120
T = np.arange(STEPS, dtype=float)
ONE, YEAR = 1 + 0 * T, 1990 + T / 12
WAVE, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, STEPS))
METHODS = pytest.mark.parametrize("method", [tm.Kalman(), tm.SquareRoot()], ids=repr)
DESIGNS = {
    "unix time": [ONE, 1.7e9 + 86400 * T, WAVE, OTHER],
    "seconds": [ONE, 1.7e9 + T, WAVE, OTHER],
    "year and its square": [ONE, YEAR, YEAR**2, WAVE],
    "days and their square": [ONE, 1990 + T / 365, (1990 + T / 365) ** 2, WAVE],
    "long zeros": [WAVE * (T > 100), ONE, T > 60, (T > 30) * T],
}


@mpmath.workdps(80)
def least_squares(x, y):
    """Coefficients, their covariance and the diffuse log-likelihood, for unit noise."""
    x, y = mpmath.matrix(x), mpmath.matrix(y)
    cov = (x.T * x) ** -1
    mean = cov * (x.T * y)
    squares = mpmath.norm(y - x * mean) ** 2
    loglik = -(len(y) * mpmath.log(2 * mpmath.pi) + squares - mpmath.log(mpmath.det(cov))) / 2
    return np.array(mean.tolist(), float)[:, 0], np.array(cov.tolist(), float), float(loglik)


def regression(x, noise=1.0):
    size = x.shape[1]
    return tm.LinearGaussian(
        np.eye(size), np.zeros((size, size)), tm.TimeVarying(x[:, None]), noise, diffuse=True
    )


def agree(mean, cov, loglik, right, tol):
    spread = np.diag(right[1]) ** 0.5
    close((mean - right[0]) / spread, 0, tol)
    close((cov - right[1]) / np.outer(spread, spread), 0, tol)
    assert loglik == pytest.approx(right[2], abs=tol)


@METHODS
@given(st.sampled_from(list(DESIGNS)), st.lists(st.integers(-12, 12), min_size=5, max_size=5))
def test_a_regression_in_any_units(method, design, powers):
    x, (unit, *units) = np.column_stack(DESIGNS[design]), 10.0 ** np.array(powers)
    y = 5 + T / 50 + NOISE
    out = tm.filter(regression(unit * x / units, unit**2), unit * y, method=method)
    loglik = out.loglik + STEPS * np.log(unit) - np.log(units).sum()
    agree(
        out.mean[-1] / np.array(units),
        out.cov[-1] / np.outer(units, units),
        loglik,
        least_squares(x, y),
        1e-4,
    )


@METHODS
@given(
    st.sampled_from(
        [(T > 60, T <= 60), (YEAR, YEAR - 1990), (1.7e9 + 86400 * T, T), (OTHER, 0.1 + 0.7 * OTHER)]
    ),
    st.lists(st.integers(-12, 12), min_size=4, max_size=4),
)
@pytest.mark.slow
def test_collinear_regressors_leave_the_rest_determined(method, pair, powers):
    x, units = np.column_stack([ONE, *pair, WAVE]), 10.0 ** np.array(powers)
    out = tm.filter(
        regression(x / units),
        NOISE,
        method=method,
        keep=("mean", "cov", "observation_mean", "observation_cov"),
    )
    mean, cov, _ = least_squares(x[:-1, [0, 2, 3]], NOISE[:-1])
    assert out.ok and np.isinf(np.diag(out.cov[-1])[:3]).all()
    close(out.mean[-2, 3] / units[3], mean[2], 1e-6)
    close(out.cov[-2, 3, 3] / units[3] ** 2, cov[2, 2], 1e-6)
    last = x[-1, [0, 2, 3]]
    close(out.observation_mean[-1, 0], last @ mean, 1e-6)
    close(out.observation_cov[-1, 0, 0], 1 + last @ cov @ last, 1e-6)


def test_the_likelihood_of_collinear_regressors_is_the_limit_of_a_wide_prior():
    x = np.column_stack([ONE, 3.0 * (T > 60), 0.5 * (T <= 60), WAVE])
    values = np.linalg.svd(x, compute_uv=False)[:3]
    squares = ((NOISE - x @ np.linalg.pinv(x) @ NOISE) ** 2).sum()
    out = tm.filter(regression(x), NOISE)
    close(out.loglik, -(STEPS * np.log(2 * np.pi) + squares) / 2 - np.log(values).sum())
    close(out.mean[-1], np.linalg.pinv(x) @ NOISE)


@pytest.mark.parametrize("x64", [True, False])
@METHODS
@pytest.mark.slow
def test_yearly_harmonics_in_daily_data(method, x64):
    turns = [
        [[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]]
        for w in 2 * np.pi * np.arange(1, 4) / 365.25
    ]
    f, h = block_diag([[1, 1], [0, 1]], *turns), np.array([[1.0, 0] * 4])
    x = np.array([(h @ np.linalg.matrix_power(f, n))[0] for n in range(800)])
    y = x @ [10, 0.01, 3, 1, 1, -1, 0.5, 0.5] + np.random.default_rng(0).normal(size=800)
    with jax.enable_x64(x64):
        out = tm.smooth(tm.LinearGaussian(f, 0 * f, h, 1, diffuse=True), y, method=method)
    out = jax.tree.map(np.asarray, out)
    agree(out.mean[0], out.cov[0], out.loglik, least_squares(x, y), 1e-6 if x64 else 0.05)


def test_sensors_in_units_far_apart():
    y = np.column_stack([T + NOISE, 2 + OTHER])
    y[:50, 1] = np.nan

    def smoothed(states, sensors):
        f = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1]]) * states[:, None] / states
        h = np.array([[1, 0, 0], [0.01, 0, 1]]) * sensors[:, None] / states
        out = tm.smooth(
            tm.LinearGaussian(f, np.diag(0.01 * states**2), h, np.diag(sensors**2), diffuse=True),
            y * sensors,
        )
        loglik = out.loglik + np.log(sensors) @ [STEPS, STEPS - 50] - np.log(states).sum()
        return out.mean / states, out.cov / np.outer(states, states), loglik

    plain = smoothed(np.ones(3), np.ones(2))
    for powers in np.random.default_rng(0).integers(-12, 13, (8, 5)):
        for found, right in zip(
            smoothed(10.0 ** powers[:3], 10.0 ** powers[3:]), plain, strict=True
        ):
            close(found, right, 1e-7)


@given(st.sampled_from(list(DESIGNS)), st.lists(st.integers(-12, 12), min_size=5, max_size=5))
def test_the_first_attempts_in_any_units(design, powers):
    x, (unit, *units) = np.column_stack(DESIGNS[design]), 10.0 ** np.array(powers)
    model, y = regression(unit * x / units, unit**2), 5 + T / 50 + NOISE
    (mean, cov, loglik), shift = least_squares(x, y), STEPS * np.log(unit) - np.log(units).sum()
    assert tm.loglik(model, unit * y) + shift == pytest.approx(loglik, abs=1e-4)
    found = tm.smooth(model, unit * y, keep="mean").mean
    close((found / np.array(units) - mean) / np.diag(cov) ** 0.5, 0, 1e-4)


def seasonals_in_any_units():
    rng, model = np.random.default_rng(0), seasonal(4)
    y, units = (
        with_gaps(rng, rng.normal(size=(200, 30, 1))),
        10.0 ** rng.integers(-12, 13, (200, 5)),
    )
    scaled = model.replace(
        transition=model.transition * units[:, :, None] / units[:, None],
        transition_cov=model.transition_cov * units[:, :, None] * units[:, None],
        observation=model.observation / units[:, None],
    )
    return model, scaled, y, units


@pytest.mark.slow
def test_a_seasonal_with_early_gaps_in_any_units():
    model, scaled, y, units = seasonals_in_any_units()
    found, plain = tm.smooth(scaled, y), tm.smooth(model, y)
    close(found.mean / units[:, None], plain.mean, 1e-7)
    close(found.loglik - np.log(units).sum(axis=1), plain.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("method", [tm.Kalman(), tm.ParallelKalman(), tm.SquareRoot()], ids=type)
def test_each_of_those_seasonals_alone(method):
    """In a batch, one series in doubt can send all the others to a safer method."""
    model, scaled, y, units = seasonals_in_any_units()
    plain, scaled = jax.tree.map(np.asarray, (tm.smooth(model, y), scaled))
    names = ("transition", "transition_cov", "observation")
    for i, unit in enumerate(units):
        one = model.replace({name: getattr(scaled, name)[i] for name in names})
        found = tm.smooth(one, y[i], method=method)
        close(np.asarray(found.mean) / unit, plain.mean[i], 1e-7)
        close(float(found.loglik) - np.log(unit).sum(), plain.loglik[i])


@pytest.mark.slow
def test_what_the_type_cannot_resolve_is_not_ok_or_runs_in_float64():
    growing = tm.LinearGaussian([[2, 0.3], [0.5, 0.7]], np.zeros((2, 2)), [[1, 1]], 1, diffuse=True)
    assert tm.filter(growing, NOISE[:20]).ok and not tm.filter(growing, NOISE[:80]).ok
    with jax.enable_x64(False):
        model = regression(np.column_stack(DESIGNS["year and its square"]))
        out, right = (tm.filter(model, NOISE.astype(x)) for x in (np.float32, float))
        close(out.cov[-1] / right.cov[-1], 1, 1e-6)
        y = np.cumsum(np.cumsum(NOISE), dtype=np.float32)
        assert tm.smooth(seasonal(4, (1e-14, 1, 1e-14, 1e-14)), y).ok
