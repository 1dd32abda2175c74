"""Fits that use a model's structure, and batches of fits that finish at different times."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, seasonal, with_gaps
from tests.reference.transforms import compilations
from trimarkov_jax._runtime.batching import GROUP, Batched, while_running

VARIANCES = {"transition_cov": "diagonal", "observation_cov": "diagonal"}


def test_a_seasonal_fit_reaches_statsmodels():
    y = 100 * np.asarray(tm.simulate(seasonal(7), jax.random.key(0), 90).observations)
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=7, use_exact_diffuse=True)
    fit = tm.fit(seasonal(7), y, free=VARIANCES)
    found = [fit.params["observation_cov"][0, 0], *np.diag(fit.params["transition_cov"])[:3]]
    close(fit.loglik, peer.loglike(np.array(found)))
    assert (
        fit.converged and fit.loglik > peer.loglike(peer.fit(disp=False, return_params=True)) - 1e-4
    )


@pytest.mark.slow
def test_a_regression_that_the_lean_pass_doubts_is_fitted_again():
    t = np.arange(50.0)
    x = np.stack([np.stack([1 + 0 * t, start + t], axis=1) for start in (0, 1.7e9)])
    model = tm.LinearGaussian(
        np.eye(2), np.zeros((2, 2)), tm.TimeVarying(x[:, :, None]), 1, diffuse=True
    )
    y = np.random.default_rng(0).normal(0, 30, 50)
    fit = tm.fit(model, y, free="observation_cov", per_series=True)
    assert fit.converged.all()
    close(fit.params["observation_cov"], np.linalg.lstsq(x[0], y)[1][0] / 48, 1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_many_fits_in_groups_have_their_closed_form():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4 * GROUP + 9, 12, 1)) * 10.0 ** rng.integers(-4, 5, (4 * GROUP + 9, 1, 1))
    fit = tm.fit(
        tm.LinearGaussian(1, 0, 1, 1, diffuse=True), y, free="observation_cov", per_series=True
    )
    assert fit.converged.all()
    close(fit.params["observation_cov"][:, 0] / y.var(axis=1, ddof=1), 1, 1e-4)


def test_series_that_have_finished_cost_nothing():
    goals = np.where(np.arange(4 * GROUP) % 50 == 7, 20, 1)

    def advance(_, carry):
        left, visits = carry
        return left - (left > 0), visits + 1

    carry = Batched((goals, 0 * goals), 1)
    left, visits = jax.jit(lambda: while_running(advance, lambda c: c[0] > 0, None, carry, 100))()
    assert not left.any() and visits.sum() == (4 + 19) * GROUP


@pytest.mark.slow
def test_em_for_many_sensors_is_the_dense_em_and_finds_the_maximum_with_gaps():
    rng = np.random.default_rng(0)
    model = classical(rng, 2, 8, observation_cov=np.eye(8), observation_offset=np.zeros(8))
    y = np.asarray(tm.simulate(model, jax.random.key(0), 40).observations) + 5
    loadings = np.tril(np.ones((8, 2), bool), -1)
    free = {"observation": loadings, "observation_cov": "diagonal", "observation_offset": True}
    method = tm.EM(3, 0, prior={"observation_cov": (2, 3)})
    ours, whole = (
        tm.fit(model, y, free=free, method=method, inference=x) for x in (None, tm.SquareRoot())
    )
    jax.tree.map(close, ours.params, whole.params)

    y = with_gaps(rng, y)
    em, gradient = (tm.fit(model, y, free=free, method=x) for x in (tm.EM(), None))
    assert em.converged and (np.diff(em.history) > -1e-9).all()
    close(em.loglik, dense.joint(em.model, 40).smoothed(y)[2])
    close(em.loglik, gradient.loglik, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-2)])
def test_errors_by_differences_are_those_of_the_exact_hessian(x64, tol):
    y = tm.datasets.us_macro().column("unemp")
    with jax.enable_x64(x64):
        fit = tm.presets.autoregression(y, 2)
        with compilations() as events:
            errors = fit.stderr
        exact = jax.jit(lambda fit: fit.stderr)(fit)
    assert not events
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, tol), errors, exact)
