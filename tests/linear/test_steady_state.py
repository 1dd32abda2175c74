import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, joint_model, with_gaps


def started_at_the_limit(model):
    f, h = np.asarray(model.transition), np.asarray(model.observation)
    limit = solve_discrete_are(f.T, h.T, model.transition_cov, model.observation_cov)
    return eqx.tree_at(lambda m: m.initial_cov, model, limit)


@pytest.mark.slow
def test_it_is_the_exact_smoother_from_the_limiting_covariance():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(6, 2))
    slow = {"transition": [[1, 1], [0, 1]], "transition_cov": 1e-8 * np.eye(2)}
    unstable = {"transition": np.diag([1.2, 0.5]), "transition_cov": np.diag([0, 1])}
    for changes in ({}, {"observation_cov": np.zeros((2, 2))}, slow, unstable):
        model = classical(rng, **changes)
        for data in (y, with_gaps(rng, y)):
            out = tm.smooth(model, data, method=tm.SteadyState())
            mean, cov, loglik = dense.joint(started_at_the_limit(model), 6).smoothed(data)
            close(out.mean, mean)
            close(out.cov[2], cov[2, :, 2])
            close(out.loglik, loglik)


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["aligned", "lagged"])
def test_it_meets_the_kalman_filter_of_a_triplet(timing):
    rng = np.random.default_rng(1)
    model, y = joint_model(rng, timing, aux=1), rng.normal(size=(80, 2))
    steady, exact = tm.filter(model, y, method=tm.SteadyState()), tm.filter(model, y)
    close(steady.mean[-1], exact.mean[-1])
    close(steady.cov[0], exact.cov[-1])


def test_gradient_goes_through_the_limit():
    y = np.random.default_rng(2).normal(size=10)

    def closed_form(q):
        return tm.loglik(tm.LinearGaussian(1, q, 1, 1, 0, (q + (q**2 + 4 * q) ** 0.5) / 2), y)

    def steady(q):
        return tm.loglik(tm.LinearGaussian(1, q, 1, 1, 0, 1), y, method=tm.SteadyState())

    close(jax.grad(steady)(0.3), (closed_form(0.3 + 1e-6) - closed_form(0.3 - 1e-6)) / 2e-6, 1e-7)


def test_models_with_no_limit_are_refused():
    with pytest.raises(ValueError, match="no limiting covariance"):
        tm.filter(tm.LinearGaussian(1, 1, 0, 1, 0, 1), [1.0], method=tm.SteadyState())
    with pytest.raises(ValueError, match="constant transition"):
        tm.filter(
            tm.LinearGaussian(tm.TimeVarying([1]), 1, 1, 1, 0, 1), [1.0], method=tm.SteadyState()
        )
