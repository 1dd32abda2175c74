"""Where branches are selections, as on a GPU, the ordinary step has none and the guards still act."""

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from benchmarks import operations
from tests.reference.models import close, everything, with_gaps

MOST_OPERATIONS = {"filter": 1.51, "smoother": 2.25, "gradient": 1.8, "hidden chain": 1.75}
"""Over the textbook's: just above the figures of docs/performance.md, so that none grows."""


@pytest.fixture(autouse=True)
def plain_path(monkeypatch):
    monkeypatch.setenv("TRIMARKOV_KERNELS", "0")


@pytest.mark.slow
@pytest.mark.parametrize("name", MOST_OPERATIONS)
def test_the_step_lowered_for_cuda_is_lean(name):
    job = operations.jobs()[name]
    ours, textbook = (operations.count(fn, *job.args) for fn in job[:2])
    assert ours.inner == 0 and 1 < ours.operations / textbook.operations < MOST_OPERATIONS[name]
    results = (jax.tree.leaves(jax.jit(fn)(*job.args)) for fn in job[:2])
    for actual, expected in zip(*results, strict=True):
        if name == "gradient" and actual.shape[1:] in ((4, 4), (2, 2)):  # the symmetric part counts
            actual, expected = actual + actual.mT, expected + expected.mT
        close(actual, expected)


@pytest.mark.slow
def test_the_bootstrap_step_lowered_for_cuda_is_lean():
    """Its draws are not the textbook's, so only the counts compare."""
    job = operations.jobs()["bootstrap"]
    ours, textbook = (operations.count(fn, *job.args) for fn in job[:2])
    assert ours.inner == 0 and 1 < ours.operations / textbook.operations < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [tm.Bootstrap(20, resampling="multinomial"), tm.AuxiliaryParticle(20)],
    ids=["bootstrap", "auxiliary"],
)
@pytest.mark.parametrize("steps", [1, 2, 7])
def test_particles_are_those_of_the_cpu_with_the_first_step_apart(method, steps, monkeypatch):
    rng = np.random.default_rng(steps)
    model, u = everything(rng, steps), rng.normal(size=(steps, 1))
    y = with_gaps(rng, rng.normal(size=(3, steps, 2)))
    keep = ("mean", "cov", "observation_mean", "step_loglik", "loglik", "particles", "ancestors")

    def results():
        def run(u):
            out = tm.filter(model, y, inputs=u, method=method, key=jax.random.key(1), keep=keep)
            return out.loglik.sum(), out

        return jax.tree.leaves(jax.jit(jax.grad(run, has_aux=True))(u))

    plain = results()
    monkeypatch.delenv("TRIMARKOV_KERNELS")
    for actual, expected in zip(plain, results(), strict=True):
        close(actual, expected)


@pytest.mark.slow
def test_a_particle_filter_names_the_step_that_failed_be_it_the_first():
    model = tm.HiddenMarkov(tm.MarkovChain([[1.0]], [1.0]), tm.CategoricalEmission([[1.0, 0]]))
    y = np.eye(4)[:, :3, None]
    out = tm.filter(model, y, method=tm.Bootstrap(5), key=jax.random.key(0))
    assert out.failed_step.tolist() == [0, 1, 2, -1] and out.ok.tolist() == [False] * 3 + [True]


@pytest.mark.slow
def test_a_series_that_needs_a_guard_gets_it_inside_jit():
    """A constant level, whose law after n values is known."""
    prior, y = np.array([1, 1e17]), np.array([1.0, 2, 6])
    variance = 1 / (1 / prior + 3)

    def smoothed(prior, noise):
        return tm.smooth(tm.LinearGaussian(1, 0, 1, noise, 0, prior[:, None, None]), y)

    out = jax.jit(smoothed)(prior, 1.0)
    close(out.cov[..., 0, 0], np.tile(variance[:, None], 3))
    close(out.mean[..., 0], np.tile(9 * variance[:, None], 3))
    slope = jax.jit(jax.grad(lambda noise: smoothed(prior, noise).loglik.sum()))(1.0)
    close(
        slope,
        (0.5 * ((y - 9 * variance[:, None]) ** 2).sum(axis=1) + 1.5 * variance - 1.5).sum(),
        1e-8,
    )
