import jax
import numpy as np
import pytest
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.statespace.structural import UnobservedComponents

import trimarkov_jax as tm
from tests.reference.airline import PASSENGERS
from tests.reference.models import close

KEY = jax.random.key(0)
MACRO = tm.datasets.us_macro()


def test_local_trend_agrees_with_statsmodels():
    y = 100 * np.log(MACRO.column("realgdp"))
    peer = UnobservedComponents(y, "lltrend", use_exact_diffuse=True).fit(disp=False)
    close(np.diag(tm.presets.local_trend(y).model.transition_cov), peer.params[1:], 5e-3)


def test_autoregressions_in_any_units_agree_with_least_squares():
    y = MACRO.column("unemp")
    fit, peer = tm.presets.autoregression([y, 1e6 * y], 2, per_series=True), AutoReg(y, 2).fit()
    assert fit.converged.all()
    for model_matrix in fit.model.transition:
        close(model_matrix[0], peer.params[1:], 0.01)
    close(fit.model.transition_offset[:, 0] / np.array([1, 1e6]), peer.params[0], 0.01)


@pytest.mark.slow
def test_constant_velocity_recovers_its_noises():
    rng = np.random.default_rng(0)
    fine = np.cumsum(np.cumsum(rng.normal(size=(40_000, 2)) * [0.1, 0.3], 0), 0)[::10] / 10**1.5
    fit = tm.presets.constant_velocity(fine + rng.normal(size=fine.shape) * [1, 2])
    np.testing.assert_allclose(fit.params["acceleration_var"], [0.01, 0.09], 0.2)
    np.testing.assert_allclose(fit.params["noise_var"], [1, 4], 0.1)


@pytest.mark.slow
def test_regimes_that_differ_in_spread_or_in_memory_are_found():
    chain = tm.MarkovChain([[0.98, 0.02], [0.02, 0.98]])
    truth = tm.HiddenMarkov(chain, tm.GaussianEmission([[5], [5]], [[[1]], [[9]]]))
    fit = tm.presets.hidden_markov(tm.simulate(truth, KEY, 2000, 2).observations, per_series=True)
    np.testing.assert_allclose(np.sort(fit.model.emission.cov[..., 0, 0]), [[1, 9]] * 2, 0.15)
    truth = tm.HiddenMarkov(
        chain, tm.AutoregressiveEmission([[[[0.9]]], [[[-0.3]]]], [[[1]], [[1]]])
    )
    fit = tm.presets.switching_autoregression(tm.simulate(truth, KEY, 3000).observations)
    close(np.sort(fit.model.emission.coefficients.ravel()), [-0.3, 0.9], 0.06)


@pytest.mark.slow
def test_a_season_that_was_left_out_is_noted():
    logs, nile = np.log(PASSENGERS), tm.datasets.nile().values[:, 0]
    notes = tm.presets.local_level([nile, logs], per_series=True).notes
    assert any(
        "A season was left out in 1 of 2 series: the residuals repeat every 12" in x for x in notes
    )
    assert not any("season was" in x for x in tm.presets.structural(logs, 12).notes)


def test_seasons_share_no_frequency(monkeypatch):
    monkeypatch.setattr(tm.presets._components, "fitted", lambda model, *_: model)
    model = tm.presets.structural(np.zeros(400), (168, 24))
    assert model.seasonal.harmonics is None and model.seasonal_2.harmonics == (
        1,
        2,
        3,
        4,
        5,
        6,
        8,
        9,
        10,
        11,
    )
