"""Regime models against statsmodels, on the data that come with its tests."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as autoregression
from statsmodels.tsa.regime_switching.tests import test_markov_regression as regression

import trimarkov_jax as tm
from tests.reference.enumeration import Paths, log_prior
from tests.reference.models import close

GNP = np.array(autoregression.rgnp)


@pytest.mark.slow
def test_the_density_of_each_history():
    mean, slopes, sd = np.array([-1.0, 2]), np.array([[0.5, -0.2], [0.1, 0.3]]), np.array([1, 0.5])
    chain, y = tm.MarkovChain([[0.7, 0.3], [0.1, 0.9]], [0.9, 0.1]), GNP[:7].copy()
    model = tm.HiddenMarkov(
        chain, tm.HamiltonEmission(mean[:, None], slopes[..., None, None], sd[:, None, None] ** 2)
    )

    def log_joint(path):
        gap = y - mean[path]
        return (
            log_prior(chain, path)
            + norm.logpdf(
                gap[2:], (slopes[path[2:]] * np.c_[gap[1:-1], gap[:-2]]).sum(axis=1), sd[path[2:]]
            ).sum()
        )

    paths, out = Paths(2, 7, log_joint), tm.smooth(model, y)
    close([out.loglik, tm.loglik(model, y)], paths.loglik)
    close(out.pair_probs, paths.pairs)
    y[5] = 1e3
    close(tm.loglik(model, y), Paths(2, 7, log_joint).loglik)


@pytest.mark.slow
def test_hamiltons_model_from_its_own_start():
    fit = tm.presets.hamilton(GNP, 2, 4)
    peer = sm.tsa.MarkovAutoregression(GNP, 2, 4, switching_ar=False).fit()
    assert abs(fit.loglik + 181.263) < 1e-3 and "mean stays, in steps: 4.08, 10.4" in fit.summary()
    for ours, theirs in ((fit.params, peer.params), (fit.stderr, peer.bse)):
        found = [
            ours["chain.transition"][:, 0],
            *(ours[f"emission.{x}"].ravel() for x in ("mean", "cov", "coefficients")),
        ]
        close(np.concatenate(found), theirs, 1e-3)
    close(tm.smooth(fit.model, GNP).regime_probs[4:], peer.smoothed_marginal_probabilities, 1e-3)
    flipped = tm.presets.hamilton([GNP, 1e6 - 1e3 * GNP], per_series=True).model
    close(flipped.emission.mean[1, ::-1], 1e6 - 1e3 * flipped.emission.mean[0], 1e-6)


@pytest.mark.slow
def test_filardos_model():
    table = pd.read_csv(Path(autoregression.current_path) / "results" / "mar_filardo.csv")
    y, lead = table.dlip[2:].to_numpy(), table.dmdlleading[1:-1].to_numpy()
    peer = sm.tsa.MarkovAutoregression(y, 2, 4, switching_ar=False, exog_tvtp=sm.add_constant(lead))
    best = np.r_[
        4.35941747,
        -1.6493936,
        1.7702123,
        0.9945672,
        0.517298,
        -0.865888,
        np.exp(-0.362469) ** 2,
        0.189474,
        0.079344,
        0.110944,
        0.122251,
    ]
    # There a row's inputs drive the move into its step, and here the move out of it.
    inputs = np.r_[lead[1:], 0]
    stay, odds = (1 / (1 + np.exp(-best[:2] - best[2:4] * u)) for u in (0, lead[0]))
    first = np.array([odds[1], 1 - odds[0]]) / (1 - odds[0] + odds[1])
    chain = tm.LogisticChain(np.c_[stay, 1 - stay], best[2:4, None, None], first)
    model = tm.HiddenMarkov(
        chain, tm.HamiltonEmission(best[4:6, None], best[None, 7:, None, None], best[6])
    )
    close(tm.loglik(model, y, inputs=inputs), peer.loglike(best))
    close(
        tm.smooth(model, y, inputs=inputs).regime_probs[4:],
        peer.smooth(best).smoothed_marginal_probabilities,
        1e-7,
    )
    fit = tm.presets.hamilton(y, inputs=inputs, starts=8)
    # The preset's first regime has the stationary law of zero inputs.
    at_best = model.replace(chain=tm.LogisticChain(chain.transition, chain.coefficients))
    assert 0 <= fit.loglik - tm.loglik(at_best, y, inputs=inputs) < 0.1
    close(fit.model.emission.mean[::-1, 0], best[4:6], 0.01)
    close(tm.loglik(fit.model, y, inputs=inputs), fit.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("method", [tm.LBFGS(), tm.EM()], ids=type)
def test_a_switching_regression_with_a_shared_slope_and_variance(method):
    rate, gap = np.array(regression.fedfunds), np.array(regression.ogap)
    y, inputs = rate[4:], np.c_[rate[3:-1], gap[4:]]
    peer = sm.tsa.MarkovRegression(y, 2, exog=inputs, switching_exog=[True, False]).fit()
    shared = tm.RegressionEmission(
        tm.AutoregressiveEmission([[[[0.7]]], [[[1.0]]]], [[[0.5]]], [[0.5], [0]]), [[[0.0]]]
    )
    model = tm.HiddenMarkov(tm.MarkovChain([[0.8, 0.2], [0.1, 0.9]]), shared)
    fit = tm.fit(model, rate[3:], inputs=gap[3:], method=method)
    assert fit.converged and fit.loglik > peer.llf - 1e-5
    own = fit.model.emission
    found = np.r_[
        fit.model.chain.transition[:, 0],
        own.base.offset[:, 0],
        own.base.coefficients.ravel(),
        own.coefficients.ravel(),
        own.base.cov.ravel(),
    ]
    close(fit.loglik, peer.model.loglike(found))


@pytest.mark.slow
def test_presets_put_their_regimes_in_order():
    chain = tm.MarkovChain([[0.95, 0.05], [0.1, 0.9]])
    y = tm.simulate(
        tm.HiddenMarkov(chain, tm.GaussianEmission([[3], [0]], [[[1]], [[2]]])),
        jax.random.key(0),
        500,
    ).observations
    wild = tm.simulate(
        tm.HiddenMarkov(chain, tm.GaussianEmission([[0]], [[[16]], [[1]]])), jax.random.key(0), 500
    ).observations
    fit = tm.presets.hidden_markov([y, -y, wild], per_series=True)
    assert (np.diff(fit.model.emission.mean[:2, :, 0]) > 2).all() and np.diff(
        fit.model.emission.cov[2].ravel()
    ) > 8
    close(tm.loglik(fit.model, [y, -y, wild]), fit.loglik)
    close(fit.stderr["emission.mean"][0], fit.stderr["emission.mean"][1, ::-1], 1e-3)
