"""What is printed of a fit and of its residuals."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import trimarkov_jax as tm
from trimarkov_jax import components as c

RANDOM = np.random.default_rng(0)
Y = lfilter([1, 0.5], [1, -0.9, 0.5], RANDOM.normal(size=(200, 200)))[:, 80:]


@pytest.mark.slow
def test_ljung_box_allows_for_the_fit(tmp_path):
    fit = tm.fit(c.ARIMA((2, 0, 1)), Y[..., None], per_series=True)
    checks = tm.diagnose(fit.model, Y[..., None])
    right = sm.stats.acorr_ljungbox(checks.standardised[0, :, 0], [10], model_df=3)
    assert_allclose(checks.p_value[0], right["lb_pvalue"])
    assert 0.02 < np.mean(checks.p_value < 0.05) < 0.1
    assert "200 series" in str(checks) and "7 degrees of freedom" in str(checks)
    assert tm.diagnose(fit.model, Y[..., None], fitted=0).dof == 10
    assert tm.diagnose(fit.model, Y[..., None], lags=3).lags == 8
    tm.save(tmp_path / "model.json", fit.model)
    assert tm.diagnose(tm.load(tmp_path / "model.json"), Y[..., None]).dof == 7
    pooled = tm.fit(c.ARIMA((2, 0, 1)), Y[..., None], starts=1)
    assert tm.diagnose(pooled.model, Y[..., None]).dof == 10


@pytest.mark.slow
def test_entries_have_names_and_a_season_counts_from_its_own_lag():
    frame = pd.DataFrame({"sales": Y[0], "price": Y[1], "promotion": Y[2]})
    panel = tm.read(frame, inputs=["price", "promotion"])
    fit = tm.presets.arima(panel, (2, 0, 0), (1, 0, 0, 12))
    for name in ("ar (lag 2)", "seasonal_ar (lag 12)", "coefficients (promotion)"):
        assert name in str(fit)
    assert not re.search(r"\[\d", str(fit))
    assert [tm.diagnose(fit.model, panel, lags=x).dof for x in (10, 24)] == [8, 21]


@pytest.mark.slow
def test_a_regime_fit_prints_its_transitions_and_stays():
    shift = 9 * (np.arange(120) // 20 % 2)
    frame = pd.DataFrame({"flow": Y[0] + shift, "rain": Y[1]})
    fit = tm.presets.hidden_markov(tm.read(frame, joint=True))
    leaving = float(fit.model.chain.transition[0, 1])
    assert f"from regime 0  {1 - leaving:.3f}  {leaving:.3f}" in str(fit)
    assert f"mean stays, in steps: {1 / leaving:.3g}" in str(fit)
    assert "emission.cov (regime 1, flow, rain)" in str(fit)


def test_many_fits_take_one_screen():
    frame = pd.DataFrame(Y[:60, :40].T).add_prefix("shop ").assign(**{"shop 41": 3.0})
    lines = str(tm.fit(c.Level() + c.Noise(), tm.read(frame), per_series=True)).splitlines()
    head = next(i for i, line in enumerate(lines) if line.startswith("series  "))
    assert lines[head + 1].split()[:3] == ["shop", "41", "unbounded"]
    assert lines[head + 11] == "to_frame() has 50 more series."
    assert len(lines) < 30 and max(map(len, lines[: head + 11])) <= 100
