"""Variances that grow by many orders of magnitude, against a smoother in 400 digits."""

import jax
import mpmath
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.models import close

pytestmark = pytest.mark.optimised
STEPS = 620
GAPS = (0, 30, 60, 90, 120, 150, 200, 300, 600)


def data(sensors=1):
    y = np.full((len(GAPS), STEPS, sensors), np.nan)
    for row, gap in zip(y, GAPS, strict=True):
        row[:5], row[5 + gap : 10 + gap] = 1, 2
    return y


@mpmath.workdps(400)
def exact(model, y):
    """Smoothed means and variances, and the log-likelihood, up to the last observation."""
    names = ("transition", "transition_cov", "observation", "observation_cov", "initial_cov")
    f, q, h, r, p = (mpmath.matrix(np.asarray(getattr(model, name)).tolist()) for name in names)
    x, steps, out, loglik = mpmath.zeros(len(p), 1), [], [], 0
    for value in y[: np.flatnonzero(~np.isnan(y[:, 0]))[-1] + 1]:
        if not np.isnan(value[0]):
            s, error = h * p * h.T + r, mpmath.matrix(value) - h * x
            loglik -= (mpmath.log(mpmath.det(2 * mpmath.pi * s)) + (error.T * s**-1 * error)[0]) / 2
            x, p = x + p * h.T * s**-1 * error, p - p * h.T * s**-1 * h * p
        steps.append((x, p))
        x, p = f * x, f * p * f.T + q
    for mean, cov in reversed(steps):
        back = cov * f.T * (f * cov * f.T + q) ** -1
        x, p = mean + back * (x - f * mean), cov + back * (p - f * cov * f.T - q) * back.T
        out.append([[x[i], p[i, i]] for i in range(len(p))])
    return *np.array(out[::-1], float).transpose(2, 0, 1), float(loglik)


def check(model, y, out, tol, must):
    """Each series is right or not `ok`, and the first `must` are right."""
    out = jax.tree.map(np.asarray, out)
    assert out.ok[:must].all()
    for i in np.flatnonzero(out.ok):
        mean, variance, loglik = exact(model, y[i])
        found = np.diagonal(out.cov[i], 0, 1, 2)
        assert found.min() >= 0
        close((out.mean[i, : len(mean)] - mean) / variance**0.5, 0, tol, f"gap {GAPS[i]}")
        close(found[: len(mean)] / variance, 1, tol, f"gap {GAPS[i]}")
        close(out.loglik[i], loglik, tol)


@pytest.mark.slow
@pytest.mark.parametrize("method", [tm.Kalman(), tm.SquareRoot(), tm.ParallelKalman()], ids=repr)
def test_one_unstable_state_is_right_after_any_gap(method):
    model, y = tm.LinearGaussian(1.2, 1, 0.7, 1, 0, 1), data()
    check(
        model,
        y,
        tm.smooth(model, y, method=method),
        1e-6 if type(method) is tm.Kalman else 1e-2,
        len(GAPS),
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [tm.Kalman(), tm.SquareRoot()], ids=repr)
def test_mixed_states_are_right_or_not_ok(method):
    f = np.array([[1.0, 0.3], [0.4, 0.6]])
    model, y = tm.LinearGaussian(f, np.eye(2), [[1, 0.5]], 1, np.zeros(2), np.eye(2)), data()
    out = tm.smooth(model, y, method=method)
    check(model, y, out, 2e-2, 3)
    assert not out.ok[-1]


def test_float32():
    y = data()[:5, :130].astype(np.float32)
    with jax.enable_x64(False):
        model = tm.LinearGaussian(1.2, 1, 0.7, 1, 0, 1)
        check(model, y, tm.smooth(model, y), 1e-2, 5)


@pytest.mark.slow
def test_other_families_and_shortcuts_cross_the_gap_too():
    line, y = tm.LinearGaussian(1.2, 1, 0.7, 1, 0, 1), data()[-2, :310]
    mean, variance, loglik = exact(line, y)
    twins = tm.Switching(tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), [line, line])
    curved = tm.NonlinearGaussian(lambda x, u: 1.2 * x, 1, lambda x, u: 0.7 * x, 1, 0, 1)
    out = tm.filter(twins, y)
    assert out.ok and not tm.filter(curved, y).ok
    close(out.mean[-1], mean[-1], 1e-6)
    close(out.cov[-1, 0], variance[-1], 1e-6)
    long = np.vstack([y, np.ones((8000, 1))])
    settled = tm.filter(line, long)
    close(settled.mean[309], mean[-1])
    flat = tm.smooth(line.replace(diffuse=True), y, keep=("mean", "loglik"))
    close(flat.mean[100:], mean[100:], 1e-6)
    close(tm.loglik(line, y), loglik)


@pytest.mark.parametrize("method", [None, tm.SquareRoot()])
def test_a_state_that_grows_hugely_in_one_step_is_right_or_not_ok(method):
    growth, y = np.array([1e8, 1e12, 1e16, 1e20, 1e40]), np.arange(1.0, 5)
    out = tm.filter(tm.LinearGaussian(growth[:, None, None], 1, 1, 1, 0, 1), y, method=method)
    ok = np.asarray(out.ok)
    assert ok[:2].all() and (method is not None or ok.all())
    assert abs(out.mean[ok, 1:, 0] - y[1:]).max() < 1e-2
    assert abs(out.cov[ok, 1:] - 1).max() < 1e-4
