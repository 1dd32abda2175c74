import jax
import numpy as np
import statsmodels.api as sm

import trimarkov_jax as tm
from tests.reference.models import classical, close


def test_nile_residuals_are_those_of_statsmodels():
    y = tm.datasets.nile().values
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth([15099, 1469.1])
    out = tm.diagnose(tm.LinearGaussian(1, 1469.1, 1, 15099, diffuse=True), y, lags=9)
    assert np.isnan(out.standardised[0, 0])
    close(out.standardised[1:], peer.standardized_forecasts_error.T[1:])
    close(
        [out.ljung_box[0], out.p_value[0]],
        peer.test_serial_correlation("ljungbox", lags=9)[0, :, -1],
    )


def test_the_true_model_is_consistent():
    model = classical(np.random.default_rng(0), n=3)
    runs = tm.simulate(model, jax.random.key(0), 20_000)
    out = tm.diagnose(model, runs.observations, states=runs.states)
    close([out.nis.mean(), out.nees.mean()], [2, 3], 0.03)


def test_the_error_of_an_angle_is_wrapped():
    rng = np.random.default_rng(0)
    heading = 3.1 + 0.1 * rng.normal(size=(50, 1)).cumsum(axis=0)
    y, parts = heading + 0.1 * rng.normal(size=(50, 1)), (lambda x, u: x, 0.01) * 2
    model = tm.NonlinearGaussian(*parts, 3.1, 0.01, state_angles=[0], observation_angles=[0])
    on_a_line = tm.diagnose(tm.LinearGaussian(1, 0.01, 1, 0.01, 3.1, 0.01), y, states=heading)
    assert heading.min() < np.pi < heading.max()
    found = tm.diagnose(model, y, states=heading % (2 * np.pi))
    np.testing.assert_allclose(found.nees, on_a_line.nees, rtol=1e-8)
