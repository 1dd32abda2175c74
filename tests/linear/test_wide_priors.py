"""Variances that are far apart get a form that keeps their digits, or the series is not `ok`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.many_digits import exact_smoother
from tests.reference.models import close, tracker

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("error")]
slow, c, KEY = pytest.mark.slow, tm.components, jax.random.key(0)
CHAIN = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]])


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


@pytest.mark.parametrize(
    ("method", "states", "priors"),
    [
        (tm.Kalman(), 2, np.geomspace(1e4, 1e14, 11)),
        pytest.param(tm.Kalman(), 3, np.geomspace(1e3, 1e13, 11), marks=slow),
        pytest.param(tm.FixedLag(10), 2, np.geomspace(1e4, 1e14, 6), marks=slow),
        pytest.param(tm.ParallelKalman(), 3, np.geomspace(1e3, 1e11, 9), marks=slow),
    ],
)
def test_smoothing_across_gaps_that_follow_a_wide_prior(method, states, priors):
    y = with_early_gaps(np.float64)
    for prior in priors:
        model = tracker(prior, states=states)
        out = tm.smooth(model, y[..., None], method=method)
        assert out.ok.all() and worst_errors(out, model, y).max() < 1e-4


@slow
@pytest.mark.parametrize(("dtype", "widest"), [(np.float32, 1e4), (np.float64, 1e13)])
def test_inside_jit_a_series_is_right_or_not_ok(dtype, widest):
    """Float32 runs again in float64. A traced model has no further form to turn to."""
    y, smooth, sound = with_early_gaps(dtype), jax.jit(tm.smooth), []
    for prior in np.geomspace(widest / 1e8, widest, 17):
        model = tracker(prior, dtype)
        out = smooth(model, y[..., None])
        assert (worst_errors(out, model, y)[np.asarray(out.ok)] < 0.01).all()
        sound.append(out.ok.all())
    assert all(sound[:3]) and all(sound) == (dtype == np.float32)


def as_nonlinear(model):
    move, measure = np.asarray(model.transition), np.asarray(model.observation)
    return tm.NonlinearGaussian(
        lambda x, u: move @ x,
        model.transition_cov,
        lambda x, u: measure @ x,
        model.observation_cov,
        model.initial_mean,
        model.initial_cov,
    )


def as_switching(model):
    return tm.Switching(CHAIN, [model, model])


def as_components(model):
    trend = c.Trend(3e-6, 3e-6, initial_variance=model.initial_cov[0, 0])
    return trend + c.Noise(1e-4)


@pytest.mark.parametrize(
    ("form", "method"),
    [
        (as_nonlinear, tm.Extended()),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (as_nonlinear, tm.Unscented()),
                (as_nonlinear, tm.Unscented(kappa=0, alpha=1e-3, beta=2)),
                (as_nonlinear, tm.Cubature()),
                (as_switching, tm.IMM()),
                (as_switching, tm.GPB2()),
                (as_switching, tm.KnownRegimes(np.zeros(10, int))),
                (as_switching, tm.RaoBlackwell(4)),
                (as_components, None),
                (lambda model: model.to_pairwise("lagged"), None),
            ]
        ),
    ],
)
def test_every_family_keeps_its_digits(form, method):
    """Each form is the same linear model, on which each method is exact."""
    y = with_early_gaps(np.float64)[[0, 5, 14]]
    for prior in (1e10, 1e13):
        model = tracker(prior, step=1)
        out = tm.smooth(form(model), y[..., None], method=method, key=KEY)
        assert out.ok.all() and worst_errors(out, model, y).max() < 1e-3


@slow
@pytest.mark.parametrize(
    ("form", "method"),
    [
        (as_switching, tm.Beam(2)),
        (as_switching, tm.IMM()),
        (as_nonlinear, None),
        (lambda x: x, None),
    ],
)
def test_streams_and_draws_keep_their_digits(form, method):
    y, linear = with_early_gaps(np.float64)[0, :4], tracker(1e13)
    model, cov = form(linear), exact_smoother(linear, y)[1]
    state = tm.init(model, method=method)
    for value in y:
        state, out = tm.step(model, state, value)
    assert out.ok
    close(out.cov / cov[-1], 1, 1e-6)
    draws = tm.sample_posterior(model, y, method=method, key=KEY, samples=2000)
    close(draws.states[:, 0].std(axis=0) / np.diag(cov[0]) ** 0.5, 1, 0.04)


@slow
def test_counts_under_a_wide_prior_are_as_from_a_diffuse_start():
    y = np.array([3.0, 4, 2, 6, 5, 9, 7, 12])
    wide, flat = (
        tm.smooth(tm.Generalized(c.Trend(0.01, 0.001, **start), "poisson"), y)
        for start in ({"initial_variance": 1e15}, {})
    )
    assert wide.ok
    close(wide.cov, flat.cov, 1e-6)


@slow
@pytest.mark.parametrize("method", [None, tm.EM(200)])
def test_a_fit_under_a_wide_prior_is_as_from_a_diffuse_start(method):
    y = tm.simulate(tracker(1e-2), KEY, 60).observations
    wide, flat = (
        tm.fit(tracker(1e13, diffuse=x), y, free="observation_cov", method=method)
        for x in (False, True)
    )
    close(wide.params["observation_cov"] / flat.params["observation_cov"], 1, 1e-3)


@slow
def test_a_study_runs_again_what_fails():
    with jax.enable_x64(False):
        estimators = {"wide": tracker(1e3), "flat": tracker(1, diffuse=True)}
        table = tm.study(tracker(1e-4), estimators, key=KEY, runs=8, steps=9, verb="smooth")
    assert table["wide"]["failed"].mean == 0
    close(table["wide"]["nees"].mean, table["flat"]["nees"].mean, 1e-3)


@slow
def test_singular_noise_under_a_wide_prior():
    """Shocks of rank one, and in every other model a sensor with no noise."""
    rng, worst = np.random.default_rng(0), 0
    for i in range(150):
        shock, y = rng.normal(size=(3, 1)), rng.normal(size=(1, 8))
        y[0, rng.integers(4)] = np.nan
        start = np.zeros(3), 10 ** rng.uniform(3, 13) * np.eye(3)
        move = rng.normal(size=(3, 3)) / 2
        model = tm.LinearGaussian(move, shock @ shock.T, rng.normal(size=(1, 3)), i % 2, *start)
        out, (mean, cov) = tm.smooth(model, y[0]), exact_smoother(model, y[0])
        size = np.diagonal(cov, 0, 1, 2).max(axis=0) + shock[:, 0] ** 2
        errors = (out.mean - mean) / size**0.5, (out.cov - cov) / np.outer(size, size) ** 0.5
        assert out.ok
        worst = max(worst, *(abs(x).max() for x in errors))
    assert worst < 1e-5


def test_noises_that_are_nearly_the_same():
    noise = np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])
    model = tm.LinearGaussian(0.9, 1, [[1], [2]], noise, 0, 1)
    precision = 1 + np.array([1, 2]) @ np.linalg.solve(noise, [1, 2])
    for method in (tm.Kalman(), tm.SquareRoot()):
        out = tm.filter(model, np.zeros((1, 2), np.float32), method=method)
        assert out.ok
        close(out.cov[0, 0, 0] * precision, 1, 1e-5)


@pytest.mark.parametrize(
    ("prior", "count", "steps", "dtype"),
    [
        (1e7, 1, 20_000, np.float64),
        pytest.param(1e5, 1, 300_000, np.float64, marks=slow),
        pytest.param(1e8, 1024, 2000, np.float64, marks=slow),
        pytest.param(10, 1, 20_000, np.float32, marks=slow),
    ],
)
def test_constant_states_seen_through_their_sum(prior, count, steps, dtype):
    """The sum's variance falls for ever, by less and less of the variances of the states."""
    y = np.random.default_rng(0).normal(size=(count, steps, 1)).astype(dtype)
    noise = np.linspace(1, 2, count)
    start = np.zeros(3), prior * np.eye(3)
    model = tm.LinearGaussian(
        np.eye(3), np.zeros((3, 3)), [[1, 1, 1]], noise[:, None, None], *start
    )
    out = tm.filter(model, y, keep=("signal_mean", "signal_cov"))
    assert out.ok.all()
    close(out.signal_cov[:, -1, 0, 0] * steps / noise, 1, 2e-3)
    close((out.signal_mean[:, -1] - y.mean(axis=1, dtype=float)) * steps**0.5, 0, 2e-3)


@slow
def test_harmless_extremes_are_ok_inside_jit():
    shock, apart = np.array([1, 0.4]), np.diag([1e-12, 1e12])
    level = tm.LinearGaussian(1, 1e-4, 1, 1e-4, 0, 1e12)
    arma = tm.LinearGaussian(
        [[0.5, 1], [0, 0]], np.outer(shock, shock), [[1, 0]], 0, stationary=True
    )
    units = tm.LinearGaussian(np.eye(2), apart, np.eye(2), apart, np.zeros(2), apart)
    twins = tm.LinearGaussian(np.eye(2) / 2, np.ones((2, 2)), [[1, -1]], 1, [0, 0], np.eye(2))
    for model in (level, arma, units, twins, tracker(1e8, diffuse=True)):
        assert jax.jit(tm.filter)(model, jnp.zeros((80, model.observation_dim))).ok


@pytest.mark.parametrize(
    ("dtype", "start"),
    [
        (np.float64, 0),
        pytest.param(np.float32, 0, marks=slow),
        pytest.param(np.float64, 5.4e6, marks=slow),
    ],
)
def test_unscented_with_the_textbook_alpha(dtype, start):
    model = tracker(1e-2).replace(initial_mean=[start, 0])
    y = (start + with_early_gaps(float)[0]).astype(dtype)
    with jax.enable_x64(False):
        out = tm.smooth(as_nonlinear(model), y, method=tm.Unscented(kappa=0, alpha=1e-3, beta=2))
    mean, cov = exact_smoother(tracker(1e-2), y - start)
    assert out.ok
    close((out.mean - np.array([start, 0]) - mean) / np.diagonal(cov, 0, 1, 2) ** 0.5, 0, 1e-3)
    close(out.cov[:, 0, 0] / cov[:, 0, 0], 1, 1e-3)
