"""Calls of many sizes share a few programs, and padding changes no result."""

import gc
import re
import weakref

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, everything, with_gaps
from tests.reference.transforms import compilations
from trimarkov_jax._runtime import compiled

CHAIN = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]])
LEVEL = tm.LinearGaussian(1, 1, 1, 1, diffuse=True)
KINDS = {
    "hidden": lambda: tm.HiddenMarkov(
        CHAIN, tm.AutoregressiveEmission([[[[0.5]]], [[[-0.2]]]], [[[1]], [[2]]])
    ),
    "switching": lambda: tm.Switching(
        CHAIN, [tm.LinearGaussian(x, 1, 1, 1, 0, 1) for x in (0.9, -0.3)]
    ),
    "nonlinear": lambda: tm.NonlinearGaussian(
        lambda x, u: jax.numpy.sin(x), 1, lambda x, u: x, 1, 0, 1
    ),
}


def test_lengths_and_batch_sizes_compile_once_and_are_exact():
    rng = np.random.default_rng(0)
    model, y = classical(rng, m=1), rng.normal(size=(16, 30, 1))
    tm.smooth(model, y[:13, :9])
    with compilations() as events:
        for count, steps in [(13, 10), (14, 30), (16, 17), (15, 23)]:
            out = tm.smooth(model, y[:count, :steps])
            mean, cov, loglik = dense.joint(model, steps).smoothed(y[count - 1, :steps])
            assert out.lag_cov.shape == (count, steps - 1, 2, 2)
            close(np.asarray(out.mean)[-1], mean)
            close(np.asarray(out.lag_cov)[-1, -1], cov[-1, :, -2])
            close(np.asarray(out.loglik)[-1], loglik)
    assert not events


def test_a_backtest_with_inputs_and_parameters_that_vary():
    rng = np.random.default_rng(0)
    model, y, u = (
        everything(rng, 9),
        with_gaps(rng, rng.normal(size=(7, 2))),
        rng.normal(size=(9, 1)),
    )
    joint = dense.joint(model, 9, u)
    for end in (4, 5, 7):
        out = tm.forecast(model, y[:end], 2, inputs=u[: end + 2])
        close(out.observation_mean[1], joint.condition(joint.observed[end + 1], y[:end])[0])
    with pytest.raises(ValueError, match="varies over 9 steps, but 10 are needed"):
        tm.forecast(model, y, 3, inputs=np.zeros((10, 1)))


@pytest.mark.parametrize("kind", [pytest.param(x, marks=pytest.mark.slow) for x in KINDS])
def test_other_families_agree_with_their_unpadded_selves(kind):
    model, y = KINDS[kind](), np.random.default_rng(0).integers(-3, 4, (3, 11, 1))
    verbs = [tm.smooth, lambda *job: tm.forecast(*job, 2)] + [tm.decode] * (kind != "nonlinear")
    for verb in verbs:
        plain = jax.jit(verb)(model, y)  # nothing is padded inside a transformation
        jax.tree.map(lambda a, b: close(1.0 * a, 1.0 * b, 1e-12), verb(model, y), plain)


def test_an_overflow_in_the_padding_fails_no_series():
    model = tm.LinearGaussian(1e20, 1, 1, 1, 0, 1)
    out = tm.filter(model, np.zeros(3))
    assert out.ok
    close(out.cov[-1], 1)


@pytest.mark.slow
def test_fits_of_other_sizes_and_their_errors_compile_nothing():
    y = np.random.default_rng(0).normal(size=(8, 30, 1))
    start = LEVEL.replace(transition_cov=0)

    def check(count, steps):
        fit = tm.fit(start, y[:count, :steps], free="observation_cov", per_series=True)
        variance = y[:count, :steps].var(axis=1, ddof=1)
        close(np.asarray(fit.model.observation_cov)[:, 0], variance, 1e-4)
        close(
            np.asarray(fit.stderr["observation_cov"])[:, 0],
            variance * (2 / (steps - 1)) ** 0.5,
            1e-4,
        )
        assert f"{count} fits" in str(fit) and (np.asarray(fit.observation_count) == steps).all()

    check(7, 20)
    with compilations() as events:
        check(8, 29)
    assert not events


@pytest.mark.parametrize(
    ("states", "count", "steps", "padding"),
    [
        (2, 64, 16, ", padded by 0 series and 16 steps"),
        (2, 201, 130, ", padded by 55 series and 62 steps"),
        (2, 64, 490, ", padded by 0 series and 10 steps"),
        (2, 2048, 500, ""),
        (2, 200, 1000, ""),
        (2, 2001, 2001, ""),
        (32, 4096, 16, ", on every core in pieces of 128"),
        (32, 1024, 9, ", padded by 0 series and 1 steps"),
    ],
)
def test_round_sizes_and_costly_calls_are_padded_little(states, count, steps, padding):
    one = classical(np.random.default_rng(0), n=states, m=states // 2)
    model = one.replace(initial_mean=np.zeros((count, states)))
    plan = tm.explain(tm.filter, model, np.zeros((count, steps, states // 2)))
    assert str(plan).splitlines()[0] == "Plan: CPU kernels" + padding


@given(st.integers(1, 300), st.integers(1, 3000))
def test_padding_costs_far_less_than_compiling(count, steps):
    model = tm.LinearGaussian(0.5, 1, 1, 1, np.zeros((count, 1)), 1)
    plan = str(tm.explain(tm.filter, model, np.zeros((count, steps, 1))))
    found = re.search(r"padded by (\d+) series and (\d+) steps", plan)
    rows, later = map(int, found.groups()) if found else (0, 0)
    assert 2 * ((count + rows) * (steps + later) - count * steps) <= 2**23


def test_old_shapes_are_forgotten(monkeypatch):
    monkeypatch.setattr(compiled, "_MAX_SHAPES", 2)
    double = compiled.Compiled(lambda x: 2 * x)
    first = weakref.ref(double.prepare(np.ones(1)))
    for size in (2, 3):
        close(double(np.ones(size)), 2)
    gc.collect()
    assert first() is None
