"""Units, float32 and variances that are far apart."""

from functools import partial

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.many_digits import exact_smoother
from tests.reference.models import classical, close, tracker, with_gaps

pytestmark = pytest.mark.optimised
slow_target = partial(tracker, step=1, shock=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [tm.Kalman(), tm.SquareRoot(), tm.ParallelKalman()], ids=repr)
def test_each_variable_may_have_its_own_units(method):
    rng = np.random.default_rng(0)
    model, y = classical(rng), with_gaps(rng, rng.normal(size=(5, 2)))
    plain = tm.smooth(model, y, method=method)
    for a, b in np.array([[[1e-8] * 2] * 2, [[1e8] * 2] * 2, [[1e-8, 1e8], [1e7, 1e-7]]]):
        scaled = tm.LinearGaussian(
            model.transition * np.outer(a, 1 / a),
            model.transition_cov * np.outer(a, a),
            model.observation * np.outer(b, 1 / a),
            model.observation_cov * np.outer(b, b),
            model.initial_mean * a,
            model.initial_cov * np.outer(a, a),
        )
        out = tm.smooth(scaled, y * b, method=method)
        close(out.mean / a, plain.mean, 1e-11)
        close(out.cov / np.outer(a, a), plain.cov, 1e-11)
        close(out.loglik + (~np.isnan(y) * np.log(b)).sum(), plain.loglik, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "dtype", "prior", "tol"),
    [
        (tm.SquareRoot(), np.float32, 1e8, 1e-3),
        (tm.SquareRoot(), np.float64, 1e16, 1e-9),
        (tm.Kalman(), np.float64, 1e4, 1e-6),
        (tm.ParallelKalman(), np.float64, 1e4, 1e-6),
    ],
)
def test_a_prior_far_wider_than_the_noise(method, dtype, prior, tol):
    model = slow_target(prior, dtype)
    y = (0.01 * np.random.default_rng(1).normal(size=8)).astype(dtype)
    out, (mean, cov) = tm.smooth(model, y, method=method), exact_smoother(model, y)
    assert out.mean.dtype == dtype and out.ok
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    close((out.mean - mean) / spread, 0, tol)
    close((out.cov - cov) / spread[:, None] / spread[..., None], 0, tol)


def test_square_root_stays_positive_for_a_million_steps_in_float32():
    y = (0.01 * np.random.default_rng(2).normal(size=1_000_000)).astype(np.float32)
    with jax.enable_x64(False):
        out = tm.filter(slow_target(1e8, np.float32), y, method=tm.SquareRoot())
    exact = tm.filter(slow_target(1e8, np.float64), y.astype(float), method=tm.SquareRoot())
    assert out.cov.dtype == np.float32
    assert np.linalg.eigvalsh(np.asarray(out.cov, float)).min() > 0
    np.testing.assert_allclose(out.cov[1:], exact.cov[1:], rtol=1e-3)
    np.testing.assert_allclose(out.loglik, exact.loglik, rtol=1e-6)


def test_noise_that_float32_cannot_hold_beside_the_prior():
    one = np.ones((1, 1), np.float32)
    model = tm.LinearGaussian(one, one, [[1], [1]], np.eye(2, dtype=np.float32), 0, 1e9)
    y = np.array([[1, 3]], np.float32)
    for method in (tm.Kalman(), tm.SquareRoot()):
        close(tm.filter(model, y, method=method).mean[0, 0], 2, 1e-5)


def test_noiseless_sensors_that_disagree_are_impossible():
    model = tm.LinearGaussian(0.5, 1, [[1], [1]], np.zeros((2, 2)), 0, 1)
    out = tm.filter(model, np.array([[[1.0, 1.0]], [[1.0, 1.001]]]))
    assert out.ok.tolist() == [True, False]
    assert out.loglik[1] == -np.inf


@pytest.mark.parametrize("verb", [tm.filter, tm.smooth])
def test_a_well_scaled_start_that_needs_the_guards_later(verb):
    """The filter needs them after a gap; with no shocks, only the smoother does."""
    y = np.random.default_rng(0).normal(size=30)
    y[5:25] = y[5:25] if verb is tm.smooth else np.nan
    model = tm.LinearGaussian(2, 0, 1, 1, 0, 1)
    out, x = verb(model, y), 2.0 ** np.arange(30)
    variance = 1 / (1 + (x**2 * ~np.isnan(y)).sum())
    steps = slice(None) if verb is tm.smooth else slice(-1, None)
    assert out.ok and not tm.explain(verb, model, y).attempts[0].guarded
    np.testing.assert_allclose(out.cov[steps, 0, 0], (x**2 * variance)[steps], 1e-8)
    np.testing.assert_allclose(out.mean[steps, 0], (x * variance * np.nansum(x * y))[steps], 1e-6)
