import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import trimarkov_jax as tm
from tests.reference.models import close, with_gaps


def ragged(count, steps=120, factors=2):
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(steps, factors))
    for t in range(1, steps):
        hidden[t] += 0.7 * hidden[t - 1]
    common = hidden @ rng.normal(size=(factors, count))
    y = with_gaps(rng, common + rng.normal(size=common.shape), 0.03)
    time = np.arange(steps)[:, None]
    inside = (time >= rng.integers(20, size=count)) & (time < steps - rng.integers(4, size=count))
    inside[:, 0] = True
    return np.where(inside, y, np.nan), common


@pytest.mark.slow
def test_one_factor_agrees_with_statsmodels():
    y = ragged(5, factors=1)[0]
    fit, peer = tm.presets.dynamic_factor(y, 1, 2, demean=False), DynamicFactor(y, 1, 2)
    found, errors = (
        np.r_[x["observation"][:, 0], np.diag(x["observation_cov"]), x["transition"][0]]
        for x in (fit.params, fit.stderr)
    )
    theirs = peer.smooth(found, cov_type="approx")
    close(fit.loglik, theirs.llf)
    assert fit.loglik >= peer.fit(disp=False, maxiter=500).llf - 1e-6
    np.testing.assert_allclose(errors, theirs.bse, 1e-3)
    close(tm.smooth(fit.model, y).mean[:, 0], theirs.factors.smoothed[0], 1e-7)
    close(tm.forecast(fit.model, y, 4).observation_mean, theirs.forecast(4), 1e-7)


@pytest.mark.slow
def test_the_fixed_rotation_loses_no_likelihood():
    y = ragged(6)[0]
    fit = tm.presets.dynamic_factor(y, 2, demean=False)
    assert fit.loglik >= DynamicFactor(y, 2, 1).fit(disp=False, maxiter=500).llf - 1e-4
    assert fit.converged and not fit.notes


@pytest.mark.slow
@pytest.mark.optimised
def test_hundreds_of_ragged_series_in_a_long_table_and_in_their_own_units():
    y, common = ragged(200)
    units = 10.0 ** np.linspace(-4, 6, 200)
    table = pd.DataFrame(
        (y + 5) * units, pd.date_range("2000", periods=120, freq="MS", name="month")
    )
    panel = tm.read(table.reset_index().melt("month", var_name="id").dropna())
    fit = tm.presets.dynamic_factor(panel, 2)
    signal = tm.smooth(fit.model, panel, keep=("signal_mean",)).signal_mean / units - 5
    assert fit.converged and np.sqrt(np.mean((signal - common) ** 2)) < 0.25


def test_too_many_factors():
    with pytest.raises(ValueError, match="factors must be fewer than the 3 series"):
        tm.presets.dynamic_factor(ragged(3)[0], 3)
