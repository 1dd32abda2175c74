"""States that start in their stationary law."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import solve_discrete_lyapunov

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, with_gaps


def level_and_cycle(phi=0.6, **changes):
    f = jax.numpy.array([[1, 0, 0], [0, phi, -0.3], [0, 1, 0]])
    options = {"diffuse": [True, False, False], "stationary": True} | changes
    return tm.LinearGaussian(f, np.diag([0.2, 1, 0]), [[1, 1, 0]], 0.5, **options)


@pytest.mark.slow
def test_with_a_diffuse_level_as_in_statsmodels():
    y = with_gaps(np.random.default_rng(0), np.random.default_rng(1).normal(size=40).cumsum())
    peer = sm.tsa.UnobservedComponents(y, "llevel", autoregressive=2, use_exact_diffuse=True)
    theirs, out = peer.smooth([0.5, 0.2, 1, 0.6, -0.3]), tm.smooth(level_and_cycle(), y)
    close(out.loglik, theirs.llf)
    close(out.cov, theirs.smoothed_state_cov.T)
    ends = [peer.loglike([0.5, 0.2, 1, 0.6 + x, -0.3]) for x in (1e-6, -1e-6)]
    slope = jax.grad(lambda phi: tm.loglik(level_and_cycle(phi), y))
    close(slope(0.6), (ends[0] - ends[1]) / 2e-6, 1e-6)
    assert np.isnan(jax.jit(lambda phi: tm.loglik(level_and_cycle(phi), y))(1.5))


@pytest.mark.slow
def test_the_law_with_an_offset_in_every_verb(tmp_path):
    rng = np.random.default_rng(0)
    given = classical(rng, transition_offset=[1, -2])
    f, q = np.asarray(given.transition), np.asarray(given.transition_cov)
    mean, cov = np.linalg.solve(np.eye(2) - f, [1, -2]), solve_discrete_lyapunov(f, q)
    model, by_hand = (
        given.replace(stationary=True),
        given.replace(initial_mean=mean, initial_cov=cov),
    )
    y, key = rng.normal(size=(5, 2)), jax.random.key(0)
    close(tm.loglik(model, y), dense.joint(by_hand, 5).smoothed(y)[2])
    close(*(tm.simulate(m, key, 5).states for m in (model, by_hand)))
    close(*(tm.loglik(m, y, method=tm.SteadyState()) for m in (model, by_hand)))
    close(model.to_pairwise().initial_cov[:2, :2], cov)
    tm.save(tmp_path / "model.json", model)
    assert tm.load(tmp_path / "model.json").stationary == (True, True)


def test_em_reaches_the_exact_maximum():
    y = 3 + sm.tsa.arma_generate_sample([1, -0.8], [1], 30, distrvs=np.random.default_rng(0).normal)
    start = tm.LinearGaussian(0.1, 1, 1, 0, transition_offset=0, stationary=True)
    fit = tm.fit(
        start, y, free=("transition", "transition_cov", "transition_offset"), method=tm.EM()
    )
    assert fit.converged and (np.diff(fit.history) > -1e-9).all()
    close(fit.loglik, sm.tsa.ARIMA(y, order=(1, 0, 0)).fit().llf, 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phi": 1.5}, "eigenvalue of size 1.26"),
        ({"stationary": [True, True, True]}, "state 0 cannot be both"),
        ({"diffuse": [True, False, True]}, "must not depend on the others"),
        ({"stationary": [1, 0]}, "stationary must be True, False or 3 such flags"),
        ({"stationary": [False, True, False]}, "initial_mean and initial_cov are required"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        level_and_cycle(**changes)
