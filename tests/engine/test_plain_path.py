"""Where branches are selections, as on a GPU, the ordinary step has none and the guards still act."""

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from benchmarks import operations
from tests.reference.models import close

MOST_OPERATIONS = {"filter": 1.65, "smoother": 2.4, "gradient": 1.9, "hidden chain": 2.45}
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
def test_the_bootstrap_step_lowered_for_cuda_does_not_grow():
    """Its draws are not the textbook's, so only the counts compare. Its one branch is the first step."""
    job = operations.jobs()["bootstrap"]
    ours, textbook = (operations.count(fn, *job.args) for fn in job[:2])
    assert ours.inner <= 1 and 1 < ours.operations / textbook.operations < 1.85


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
