"""statsmodels on the shipped series."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.statespace.mlemodel import MLEModel

import trimarkov_jax as tm
from tests.reference.models import close, with_gaps


def test_datasets_are_those_of_statsmodels():
    close(tm.datasets.nile().column("volume"), sm.datasets.nile.load_pandas().data.volume, 0)
    macro, theirs = tm.datasets.us_macro(), sm.datasets.macrodata.load_pandas().data
    close(macro.values, theirs[list(macro.columns)], 0)
    assert (macro.time[0], macro.time[-1]) == (1959, 2009.5)


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_nile_local_level_in_any_units(unit):
    y = tm.datasets.nile().column("volume")
    level = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    theirs = level.smooth([15098.52, 1469.18])
    out = tm.smooth(
        tm.LinearGaussian(1, 1469.18 * unit**2, 1, 15098.52 * unit**2, diffuse=True), y * unit
    )
    assert out.loglik + 99 * np.log(unit) == pytest.approx(-633.4646, abs=1e-4)
    close(out.mean / unit, theirs.smoothed_state.T)
    close(out.cov / unit**2, theirs.smoothed_state_cov.T)


@pytest.mark.slow
@pytest.mark.parametrize("method", [tm.Kalman(), tm.SquareRoot()], ids=["Kalman", "SquareRoot"])
def test_common_trend_of_output_and_consumption_with_gaps(method):
    macro = tm.datasets.us_macro()
    y = 100 * np.log(np.column_stack([macro.column("realgdp"), macro.column("realcons")]))
    y = with_gaps(np.random.default_rng(0), y)
    y[:2, 1] = np.nan
    f = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 1]])
    q, h, r = np.diag([0.4, 0.02, 0.1]), np.array([[1.0, 0, 0], [1, 0, 1]]), np.diag([0.2, 0.1])
    peer = MLEModel(y, k_states=3, initialization="diffuse").ssm
    peer["transition"], peer["state_cov"], peer["selection"] = f, q, np.eye(3)
    peer["design"], peer["obs_cov"], peer.tolerance = h, r, 0
    theirs, model = peer.smooth(), tm.LinearGaussian(f, q, h, r, diffuse=True)
    smoothed, filtered = tm.smooth(model, y, method=method), tm.filter(model, y, method=method)
    close(smoothed.loglik, theirs.llf)
    close(smoothed.mean, theirs.smoothed_state.T)
    close(smoothed.cov, theirs.smoothed_state_cov.T)
    close(filtered.mean, theirs.filtered_state.T)
    known = theirs.nobs_diffuse
    close(filtered.cov[known:], theirs.filtered_state_cov.T[known:])
    assert np.isinf(filtered.cov[0, 2, 2])
