"""A series whose cotangent is zero adds nothing to a gradient; otherwise its failure shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import close


@pytest.fixture(params=["1", "0"], ids=["fast", "plain"])
def either_path(request, monkeypatch):
    monkeypatch.setenv("TRIMARKOV_KERNELS", request.param)


def level(a, q=1.0):
    return tm.LinearGaussian(a, q, 1, 1, 0, 1)


def spoilt(batch):
    y = np.random.default_rng(0).normal(size=(batch, 3, 1))
    y[0, 1] = 1e200
    return y


def central(fn, a=0.7, h=1e-4):
    """The first two derivatives."""
    low, middle, high = (fn(a + k * h) for k in (-1, 0, 1))
    return (high - low) / (2 * h), (high - 2 * middle + low) / h**2


@pytest.mark.parametrize("batch", [3, 130])
@pytest.mark.slow
def test_the_likelihood(batch, either_path):
    y = spoilt(batch)

    def each(a, y):
        return tm.loglik(level(a), y)

    def of_others(a, y):
        return each(a, y)[1:].sum()

    def reference(a):
        law = dense.joint(level(a), 3)
        return sum(law.smoothed(one)[2] for one in y[1:])

    weighted = jax.jit(lambda w: jax.vjp(each, 0.7, y)[1](w))
    (slope, by_data), expected = weighted(1.0 * (np.arange(batch) > 0)), central(reference)
    close(slope, expected[0], 1e-6)
    assert not by_data[0].any() and np.isfinite(by_data).all()
    slope, by_data = weighted(np.ones(batch))
    assert np.isnan(slope) and np.isnan(by_data[0]).all() and np.isfinite(by_data[1:]).all()
    slopes = jax.jit(lambda a: jax.jvp(lambda a: each(a, y), (a,), (1.0,))[1])(0.7)
    assert np.isnan(slopes[0])
    close(slopes[1:].sum(), expected[0], 1e-6)
    if batch == 3:
        for outer in (jax.jacfwd, jax.grad):
            close(jax.jit(outer(jax.grad(of_others)))(0.7, y), expected[1], 1e-5)


@pytest.mark.slow
def test_the_smoother(either_path):
    y = spoilt(3)
    y[0, 2], y[1, 0] = -1e308, np.nan

    def weighted(a, weights):
        return jnp.where(weights > 0, tm.smooth(level(a), y).mean[:, 0, 0], 0) @ weights

    slope = jax.jit(jax.grad(weighted))
    expected = central(lambda a: sum(dense.joint(level(a), 3).smoothed(x)[0][0, 0] for x in y[1:]))
    close(slope(0.7, np.array([0.0, 1, 1])), expected[0], 1e-6)
    assert np.isnan(slope(0.7, np.ones(3)))


@pytest.mark.parametrize("verb", [tm.loglik, lambda *job: tm.filter(*job).mean.sum()])
def test_when_every_series_fails(verb):
    slope = jax.jit(lambda w: jax.vjp(lambda q: verb(level(0.7, q), np.ones(4)), -1.0)[1](w)[0])
    assert np.isnan(slope(1.0)) and slope(0.0) == 0


def test_a_nan_in_one_entry_of_a_gradient_leaves_the_others():
    def loglik(a, b):
        model = tm.NonlinearGaussian(
            lambda x, u: a * x + jnp.sqrt(b * b), 1, lambda x, u: x, 1, 0, 1
        )
        return tm.loglik(model, np.ones(3))

    by_a, by_b = jax.jit(jax.grad(loglik, (0, 1)))(0.7, 0.0)
    close(by_a, central(lambda a: dense.joint(level(a), 3).smoothed(np.ones(3))[2])[0], 1e-6)
    assert np.isnan(by_b)
