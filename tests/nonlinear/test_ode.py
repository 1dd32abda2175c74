"""A transition that has derivatives in reverse mode only."""

import diffrax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import trimarkov_jax as tm


def move(x, u):
    decay = diffrax.ODETerm(lambda t, x, args: -0.5 * x)
    return diffrax.diffeqsolve(decay, diffrax.Tsit5(), 0.0, 1.0, 0.1, x).ys[0]


@pytest.mark.slow
def test_extended_takes_diffrax_with_its_defaults():
    y = np.random.default_rng(1).normal(size=(3, 12))
    model = tm.NonlinearGaussian(move, 1 - np.exp(-1), lambda x, u: x, 1, 0, 1)
    prior = np.exp(-0.5 * abs(np.arange(12) - np.arange(12)[:, None]))
    cov = prior + np.eye(12)
    right = stats.multivariate_normal.logpdf(y, cov=cov)
    assert_allclose(tm.filter(model, y[0], method=tm.Extended()).loglik, right[0], 1e-7)
    out = tm.smooth(model, y[..., None], method=tm.Extended())
    assert_allclose(out.mean[..., 0], y @ np.linalg.solve(cov, prior), atol=1e-7)
