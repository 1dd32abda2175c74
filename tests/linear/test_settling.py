"""Long or large filters reuse their gains once the covariance has settled."""

import jax
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close
from tests.reference.transforms import check_gradient
from trimarkov_jax._contracts.method import forward
from trimarkov_jax._contracts.series import Series
from trimarkov_jax._linear import settling
from trimarkov_jax._numerics.algebra import pivots


@pytest.mark.slow
def test_gaps_after_settling_in_one_series_of_a_batch():
    rng = np.random.default_rng(0)
    model, y = classical(rng, n=25, m=2), rng.normal(size=(2, 70, 2))
    y[0, 45], y[0, 60, 1] = np.nan, np.nan
    gains = jax.jit(lambda: forward(settling.Settling(), model, Series(y[0])).beliefs.hidden[1])()
    assert settling.may_settle(model, Series(y)) and gains.settled[45] and not gains.settled[47]
    out = tm.smooth(jax.tree.map(lambda x: np.stack([x, x]), model), y)
    for i in range(2):
        mean, cov, loglik = dense.joint(model, 70).smoothed(y[i])
        close(out.mean[i], mean, 1e-11)
        close(out.cov[i], np.einsum("tatb->tab", cov) if cov.ndim == 4 else cov, 1e-11)
        close(out.loglik[i], loglik, 1e-11)


def test_the_gradient_of_a_filter_that_starts_settled():
    steady = solve_discrete_are(0.9, 1, 1, 2)
    model = tm.LinearGaussian(0.9, 1, 1, 2, 0, steady)
    y = np.random.default_rng(0).normal(size=8192)
    check_gradient(lambda m: tm.loglik(m, y), lambda m: tm.loglik(m, y), model)


@pytest.mark.parametrize("rank", [30, 11])
def test_large_covariances_skip_missing_and_repeated_rows(rank):
    rng = np.random.default_rng(0)
    rows, wanted = rng.normal(size=(30, rank)), rng.random(30) < 0.8
    found, cov = jax.jit(pivots)(rows @ rows.T, wanted), (rows @ rows.T)[np.ix_(wanted, wanted)]
    assert found.used.sum() == min(rank, wanted.sum()) and not found.used[~wanted].any()
    close(cov @ np.asarray(found.solve(np.eye(30)))[np.ix_(wanted, wanted)] @ cov, cov, 1e-7)
