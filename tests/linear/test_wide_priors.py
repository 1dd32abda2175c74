"""Variances that are far apart give the right answer, or a warning."""

import itertools
import warnings

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.many_digits import exact_smoother
from tests.reference.models import tracker

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("error:model. its variances")]
slow = pytest.mark.slow


def worst_errors(out, model, y):
    """Of each series, in standard deviations for the means and in variances for the covariances."""
    errors = []
    for own_mean, own_cov, series in zip(np.asarray(out.mean), np.asarray(out.cov), y, strict=True):
        mean, cov = exact_smoother(model, series)
        spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
        scaled = (own_mean - mean) / spread, (own_cov - cov) / spread[:, None] / spread[..., None]
        errors.append(max(abs(x).max() for x in scaled))
    return np.array(errors)


def with_early_gaps(dtype):
    """Every pattern of gaps in the first four of ten steps."""
    y = np.tile(0.01 * np.random.default_rng(0).normal(size=10), (16, 1)).astype(dtype)
    y[:, :4][np.array(list(itertools.product([False, True], repeat=4)))] = np.nan
    return y


@pytest.mark.filterwarnings("ignore:model. its variances")
@pytest.mark.parametrize(
    ("method", "states", "priors"),
    [
        (tm.Kalman(), 2, np.geomspace(1e6, 1e9, 10)),
        pytest.param(tm.Kalman(), 3, np.geomspace(1e5, 1e7, 7), marks=slow),
        pytest.param(tm.FixedLag(10), 2, np.geomspace(1e6, 1e8, 7), marks=slow),
        pytest.param(tm.ParallelKalman(), 3, np.geomspace(1e3, 1e7, 9), marks=slow),
    ],
)
def test_smoothing_across_gaps_that_follow_a_wide_prior(method, states, priors):
    """The filter keeps two or three digits here, and so must the smoother."""
    y = with_early_gaps(np.float64)
    for prior in priors:
        model = tracker(prior, states=states)
        out = tm.smooth(model, y[..., None], method=method)
        assert out.ok.all() and worst_errors(out, model, y).max() < 0.03


@slow
@pytest.mark.parametrize(("dtype", "widest"), [(np.float32, 1e4), (np.float64, 1e13)])
def test_a_series_is_right_or_warned_of(dtype, widest):
    y, warned = with_early_gaps(dtype), []
    for prior in np.geomspace(widest / 1e8, widest, 17):
        model = tracker(prior, dtype)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            out = tm.smooth(model, y[..., None])
        warned.append(any("too far apart" in str(x.message) for x in caught))
        assert warned[-1] or (out.ok.all() and worst_errors(out, model, y).max() < 0.05)
    assert warned == sorted(warned) and 6 <= warned.index(True) <= 10


@slow
def test_the_warning_names_a_remedy_that_works():
    model, y = tracker(1e3, np.float32), with_early_gaps(np.float32)
    with pytest.warns(UserWarning, match="float32.*SquareRoot.*float64") as caught:
        tm.init(model)
    assert caught[0].filename == __file__
    out = tm.smooth(model, y[..., None], method=tm.SquareRoot())
    assert worst_errors(out, model, y).max() < 1e-3


def alike_sensors(dtype):
    noise = np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])
    parts = (0.9 * np.eye(1), np.eye(1), [[1], [2]], noise, np.zeros(1), np.eye(1))
    return tm.LinearGaussian(*(np.asarray(part, dtype) for part in parts))


def test_square_roots_are_no_remedy_for_noises_that_are_nearly_the_same():
    for method in (tm.Kalman(), tm.SquareRoot()):
        with pytest.warns(UserWarning, match="avoid it, set jax_enable_x64"):
            tm.init(alike_sensors(np.float32), method=method)
    tm.init(alike_sensors(np.float64))


@slow
@pytest.mark.parametrize(
    "call",
    [
        lambda y: tm.loglik(tracker(np.append(np.ones(200), 1e4) / 100, np.float32), y),
        lambda y: tm.filter(tracker(1e2, np.float32).to_pairwise(), y),
        lambda y: tm.filter(tracker(1e2, np.float32).to_pairwise("lagged"), y),
        lambda y: tm.fit(tracker(1e1, np.float32), y, free="initial_mean"),
    ],
    ids=["one of a batch", "aligned", "lagged", "fit"],
)
def test_other_calls_warn_too(call):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="too far apart for float32"):
        call(with_early_gaps(np.float32)[0])


@slow
def test_harmless_extremes_get_no_warning():
    shock, apart = np.array([1, 0.4]), np.diag([1e-12, 1e12])
    with jax.enable_x64(False):
        level = tm.LinearGaussian(1, 1e-4, 1, 1e-4, 0, 1e12)
        arma = tm.LinearGaussian(
            [[0.5, 1], [0, 0]], np.outer(shock, shock), [[1, 0]], 0, stationary=True
        )
        units = tm.LinearGaussian(np.eye(2), apart, np.eye(2), apart, np.zeros(2), apart)
        for model in (level, arma, units, tracker(1e8, np.float32, diffuse=True)):
            assert tm.filter(model, np.zeros((3, model.observation_dim))).ok
        assert tm.filter(tracker(1e8, np.float32), np.zeros(3), method=tm.SteadyState()).ok
