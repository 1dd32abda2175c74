"""The verbs under the caller's transformations, and what they cost to compile and to hold."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference import dense, textbook
from tests.reference.models import classical, close, everything, joint_model, with_gaps
from tests.reference.transforms import check_gradient, compilations, lowers_for_cuda


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("classical", tm.Kalman()),
        ("diffuse", tm.Kalman()),
        ("aligned", tm.Kalman()),
        ("lagged", tm.SquareRoot()),
        ("plain", tm.ParallelKalman()),
    ],
)
def test_gradient_of_the_likelihood_with_gaps(name, method):
    rng = np.random.default_rng(0)
    y, u = with_gaps(rng, rng.normal(size=(4, 2))), None
    if name in ("classical", "diffuse"):
        model, u = everything(rng, 4, diffuse=name == "diffuse"), rng.normal(size=(4, 1))
    else:
        model = classical(rng) if name == "plain" else joint_model(rng, name)
    check_gradient(
        lambda m, y: tm.loglik(m, y, method=method, inputs=u),
        lambda m, y: dense.joint(m, 4, u).smoothed(y)[2],
        model,
        y,
    )


@pytest.mark.slow
def test_gradient_of_the_smoother_of_a_shared_model():
    rng = np.random.default_rng(1)
    check_gradient(
        lambda m, y: (tm.smooth(m, y, keep="mean").mean ** 2).sum(),
        lambda m, y: sum((dense.joint(m, 4).smoothed(one)[0] ** 2).sum() for one in y),
        classical(rng, n=1),
        rng.normal(size=(2, 4, 2)),
    )


def test_hessian_and_vmap():
    y = np.array([[0.5, np.nan, 2, 1], [1, 0, -1, 3]])

    def reference(p, y):
        return dense.joint(tm.LinearGaussian(p[0], p[1], 1, 1, 0, 1), 4).smoothed(y)[2]

    def loglik(p, y):
        return tm.loglik(tm.LinearGaussian(p[0], p[1], 1, 1, 0, 1), y)

    p, steps = np.array([0.7, 1.3]), 1e-4 * np.eye(2)
    hessians = jax.jit(jax.vmap(jax.hessian(loglik), (None, 0)))(p, y)
    for one, hessian in zip(y, hessians, strict=True):
        signs = [(a, b) for a in (1, -1) for b in (1, -1)]
        expected = [
            [sum(a * b * reference(p + a * i + b * j, one) for a, b in signs) for i in steps]
            for j in steps
        ]
        close(hessian, np.array(expected) / 4e-8, 1e-6)
    grid = np.array([[0.7, 1.3], [0.1, 2.0], [1.0, 0.5]])
    table = jax.vmap(loglik, (0, None))(grid, y[..., None])
    close(table, [[reference(p, one) for one in y] for p in grid])


@pytest.mark.parametrize(
    ("verb", "steps", "kernels"),
    [
        (tm.filter, 5, "1"),
        pytest.param(tm.smooth, 5, "1", marks=pytest.mark.slow),
        pytest.param(tm.smooth, 5, "0", marks=pytest.mark.slow),
        pytest.param(tm.smooth, 8192, "1", marks=pytest.mark.slow),
    ],
)
def test_the_gradient_of_the_means_through_a_callers_vmap(verb, steps, kernels, monkeypatch):
    """A long series settles, under a derivative rule of its own."""
    monkeypatch.setenv("TRIMARKOV_KERNELS", kernels)
    rng = np.random.default_rng(0)
    model, y = classical(rng, m=1, batch=(2,)), rng.normal(size=(2, steps, 1))
    check_gradient(
        lambda model: jax.vmap(verb)(model, y).mean.mean(),
        lambda model: textbook.each(model, y)[verb is tm.smooth].mean(),
        model,
    )


@pytest.mark.slow
def test_a_verb_runs_with_jit_disabled():
    model, y = tm.LinearGaussian(0.7, 1.3, 1, 1, 0, 1), np.array([0.5, 2.0])
    with jax.disable_jit():
        loglik = tm.loglik(model, y)
    close(loglik, dense.joint(model, 2).smoothed(y)[2])


def test_new_values_do_not_compile_again():
    def run(seed, share):
        rng = np.random.default_rng(seed)
        model = classical(rng, n=1, m=1)
        y = tm.simulate(model, jax.random.key(seed), 3, 2).observations
        tm.filter(model, with_gaps(rng, np.asarray(y), share))
        tm.step(model, tm.init(model), float(seed))

    with compilations() as first:
        run(0, 0)
    with compilations() as second:
        run(1, 0.5)
    assert first and not second


@pytest.mark.parametrize(
    "method", [tm.Kalman(), tm.SquareRoot(), tm.ParallelKalman(), tm.SteadyState()], ids=repr
)
def test_every_verb_lowers_for_cuda(method):
    def verbs(model, y, key):
        out = [tm.smooth(model, y, method=method)]
        if type(method) is tm.Kalman:
            out += [tm.filter(model, y), tm.forecast(model, y, 2), tm.simulate(model, key, 3)]
            out += [tm.sample_posterior(model, y, key=key), tm.step(model, tm.init(model), y[0])]
            out.append(jax.grad(tm.loglik)(model, y))
        return out

    lowers_for_cuda(
        verbs, classical(np.random.default_rng(0)), jnp.zeros((3, 2)), jax.random.key(0)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("batch", "steps"),
    [((), 500), ((100,), 500), ((100,), 10_000)],
    ids=["shared", "each", "settling"],
)
def test_the_likelihood_needs_no_memory_per_step(batch, steps):
    model = classical(np.random.default_rng(0), batch=batch)

    def working_memory(steps):
        y = jax.ShapeDtypeStruct((100, steps, 2), float)
        return jax.jit(tm.loglik).lower(model, y).compile().memory_analysis().temp_size_in_bytes

    assert working_memory(10 * steps) == working_memory(steps)


@pytest.mark.slow
def test_no_call_changes_a_setting_of_jax():
    code = """
import jax, numpy as np
before = dict(jax.config.values)
import trimarkov_jax as tm
model, y = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1), np.sin(np.arange(20.0))
for verb in (tm.filter, tm.smooth, tm.loglik, tm.fit):
    verb(model, y)
tm.forecast(model, y, 2), tm.step(model, tm.init(model), 1.0)
tm.study(model, {"it": tm.Kalman()}, key=jax.random.key(0), runs=4, steps=5)
assert before.items() <= jax.config.values.items()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
