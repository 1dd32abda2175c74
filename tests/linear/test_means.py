"""The smoother of the means alone is right, or hands its series to the full one."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, covariance, everything, matrix, with_gaps
from tests.reference.transforms import check_gradient
from trimarkov_jax._contracts.series import Series
from trimarkov_jax._linear import plan
from trimarkov_jax._linear.means import Means

KEEP = ("mean", "signal_mean", "loglik")


@pytest.fixture(autouse=True)
def every_job_is_large(monkeypatch):
    monkeypatch.setattr(plan, "_MIN_LARGE_WORK", 0)


@jax.jit
def first_attempt(model, y):
    steps, outcome = Means(tm.Kalman())._smooth(model, Series(y))
    return steps.mean, outcome.ok


@given(st.integers(0, 2**32), st.integers(-6, 6), st.sampled_from([0, 0.3, 0.9]))
def test_an_ordinary_model_needs_no_second_attempt(seed, exponent, share):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    model, y = classical(rng, n=3), with_gaps(rng, rng.normal(size=(20, 2)), share)
    y[3] = 1
    scaled = model.replace(
        observation=unit * model.observation, observation_cov=unit**2 * model.observation_cov
    )
    mean, ok = first_attempt(scaled, unit * y)
    assert ok
    close(mean, dense.joint(model, 20).smoothed(y)[0], 1e-10)


@given(st.integers(0, 2**32), st.integers(0, 14), st.floats(0.5, 4), st.sampled_from([0, 1e-9, 1]))
def test_a_hard_model_is_right_or_in_doubt(seed, exponent, growth, shocks):
    """The dense joint law loses more digits here than any filter, so the square roots judge."""
    rng = np.random.default_rng(seed)
    changes = {
        "transition": growth * matrix(rng, 3),
        "transition_cov": shocks * covariance(rng, 3),
        "initial_cov": 10.0**exponent * covariance(rng, 3),
    }
    model, y = classical(rng, n=3, **changes), with_gaps(rng, rng.normal(size=(20, 2)))
    mean, ok = first_attempt(model, y)
    exact = tm.smooth(model, y, method=tm.SquareRoot())
    error = abs(mean - exact.mean) / (abs(exact.mean) + np.sqrt(np.einsum("tii->ti", exact.cov)))
    assert not ok or error.max() < 1e-8


@pytest.mark.parametrize("kernels", ["1", "0"])
def test_offsets_inputs_and_parameters_that_vary(kernels, monkeypatch):
    monkeypatch.setenv("TRIMARKOV_KERNELS", kernels)
    rng = np.random.default_rng(0)
    model, u = everything(rng, 12, cross_cov=None), rng.normal(size=(12, 1))
    y = with_gaps(rng, rng.normal(size=(12, 2)))
    out, joint = tm.smooth(model, y, inputs=u, keep=KEEP), dense.joint(model, 12, u)
    mean, _, loglik = joint.smoothed(y)
    shift = (
        model.observation_offset.values + (model.observation_input.values @ u[..., None])[..., 0]
    )
    assert tm.smooth(model, y, inputs=u, keep=KEEP, method=Means(tm.Kalman())).ok
    close(out.mean, mean, 1e-11)
    close(out.signal_mean, (model.observation.values @ mean[..., None])[..., 0] + shift, 1e-11)
    close(out.loglik, loglik, 1e-11)


@pytest.mark.parametrize("wrap", [lambda fn: fn, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_series_in_doubt_get_the_full_smoother(wrap):
    """With no shocks, x[t] = F^t x[0], and the law of x[0] is that of a regression."""
    growth, prior = np.array([1, 1, 3, 0.5]), np.array([1, 1e15, 1, 1])
    model = tm.LinearGaussian(growth[:, None, None], 0, 1, 1, 0, prior[:, None, None])
    y, powers = np.random.default_rng(0).normal(size=30), growth[:, None] ** np.arange(30)
    out = wrap(lambda model: tm.smooth(model, y, keep=KEEP))(model)
    first = powers @ y / (1 / prior + (powers**2).sum(axis=1))
    assert out.ok.all()
    close(out.mean[..., 0], first[:, None] * powers, 1e-9)


@pytest.mark.slow
def test_a_sensor_with_no_noise():
    rng = np.random.default_rng(0)
    model = classical(rng, n=3, observation_cov=np.diag([0.0, 1]))
    y = with_gaps(rng, rng.normal(size=(15, 2)))
    close(tm.smooth(model, y, keep=KEEP).mean, dense.joint(model, 15).smoothed(y)[0], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1000])
def test_float32(level):
    rng = np.random.default_rng(0)
    model = classical(rng, n=3, observation_offset=np.full(2, level))
    y = (level + with_gaps(rng, rng.normal(size=(40, 2)))).astype(np.float32)
    out = tm.smooth(jax.tree.map(lambda x: np.asarray(x, np.float32), model), y, keep=KEEP)
    assert out.mean.dtype == np.float32
    close(out.mean, dense.joint(model, 40).smoothed(y)[0], 1e-5 + 1e-7 * level)


@pytest.mark.slow
def test_the_gradient_of_the_means():
    rng = np.random.default_rng(0)
    model, y = classical(rng), with_gaps(rng, rng.normal(size=(8, 2)))
    check_gradient(
        lambda model: (tm.smooth(model, y, keep=KEEP).mean ** 2).sum(),
        lambda model: (dense.joint(model, 8).smoothed(y)[0] ** 2).sum(),
        model,
    )
