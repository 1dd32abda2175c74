"""The signal, the disturbances and fixed-lag smoothing, against the dense joint Gaussian."""

import numpy as np
import pytest
import statsmodels.api as sm

import trimarkov_jax as tm
from tests.linear.test_exact import AHEAD, STEPS, case
from tests.reference import dense
from tests.reference.models import close

DISTURBANCES = [
    f"{equation}_{field}"
    for equation in ("transition", "observation")
    for field in ("disturbance", "disturbance_cov", "residual")
]
SIGNAL = ("signal_mean", "signal_cov")


def noise_rows(joint, t):
    """Those of (w[t], v[t]), for two states and two sensors."""
    return np.eye(joint.hidden.shape[-1])[1 + joint.flat + 2 + 4 * t :][:4]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [("classical", tm.Kalman()), ("diffuse", tm.Kalman()), ("diffuse", tm.SquareRoot())],
)
def test_smoothed_signal_and_disturbances(name, method):
    model, y, _, joint, inputs = case(name)
    out = tm.smooth(model, y, method=method, inputs=inputs, keep=(*SIGNAL, *DISTURBANCES))
    for t in range(STEPS):
        w, v = np.split(noise_rows(joint, t), 2)
        mean, cov, _ = joint.condition(joint.observed[t] - v, y)
        close(out.signal_mean[t], mean)
        close(out.signal_cov[t], cov)
        for equation, rows in (("transition", w), ("observation", v)):
            mean, cov, _ = joint.condition(rows, y)
            close(getattr(out, f"{equation}_disturbance")[t], mean)
            close(getattr(out, f"{equation}_disturbance_cov")[t], cov)
            spread = np.diag(dense.at(getattr(model, f"{equation}_cov"), t) - cov) ** 0.5
            close(getattr(out, f"{equation}_residual")[t], mean / spread)


def test_filtered_and_forecast_signals():
    model, y, u, joint, inputs = case("diffuse")
    now, ahead = (
        tm.filter(model, y, inputs=inputs, keep=SIGNAL),
        tm.forecast(model, y, AHEAD, inputs=u, keep=SIGNAL),
    )
    found = [np.concatenate([getattr(x, name) for x in (now, ahead)]) for name in SIGNAL]
    for t, (mean, cov) in enumerate(zip(*found, strict=True)):
        right = joint.condition(joint.observed[t] - noise_rows(joint, t)[2:], y[: t + 1])
        close(mean, right[0])
        close(cov, right[1])


def test_the_signal_is_known_where_the_states_are_not():
    model = tm.LinearGaussian(np.eye(2), np.zeros((2, 2)), [[1, 3]], 2, diffuse=True)
    out = tm.smooth(model, [1.0, 2, 3, 6], keep=("cov", *SIGNAL))
    assert np.isinf(out.cov).all()
    close(out.signal_mean, 3)
    close(out.signal_cov, 0.5)


def test_auxiliary_residuals_find_the_niles_outlier_and_break():
    nile = tm.datasets.nile()
    y, years = nile.column("volume"), np.asarray(nile.time)
    levels = np.array([1469.18, 1e-20, 0])[:, None, None]
    out = tm.smooth(tm.LinearGaussian(1, levels, 1, 15098.52, diffuse=True), y, keep=DISTURBANCES)
    assert years[abs(out.observation_residual[0]).argmax()] == 1913
    assert years[np.nanargmax(abs(out.transition_residual[0]))] == 1898
    theirs = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth(
        [15098.52, 1469.18]
    )
    close(out.transition_disturbance[0], theirs.smoothed_state_disturbance.T)
    close(out.observation_disturbance_cov[0], theirs.smoothed_measurement_disturbance_cov.T)
    # With a fixed level, the residual is the t statistic of a shift.
    shift = (y[28:].mean() - y[:28].mean()) / (15098.52 * (1 / 28 + 1 / 72)) ** 0.5
    close(out.transition_residual[1:, 27, 0], shift)
    assert np.isnan(out.transition_residual[:, -1]).all()
    assert "transition_residual" in out.to_frame("pandas")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "lag"), [("diffuse", 2), ("triplet lagged", 7), ("classical", 0)])
def test_fixed_lag(name, lag):
    model, y, _, joint, inputs = case(name)
    out, n = tm.smooth(model, y, method=tm.FixedLag(lag), inputs=inputs), model.state_dim
    for t in range(STEPS):
        mean, cov, _ = joint.condition(joint.hidden[t, :n], y[: t + lag + 1])
        close(out.mean[t], mean)
        close(out.cov[t], cov)


def test_fixed_lag_in_a_stream():
    model, y, _, joint, inputs = case("diffuse")
    state = tm.init(model, method=tm.FixedLag(2))
    for t in range(STEPS):
        state, out = tm.step(model, state, y[t], inputs=inputs[t])
        close(out.mean, joint.condition(joint.hidden[t], y[: t + 1])[0])
        if t < 2:
            assert np.isnan(out.delayed_mean).all() and out.ok
        else:
            mean, cov, _ = joint.condition(joint.hidden[t - 2], y[: t + 1])
            close(out.delayed_mean, mean)
            close(out.delayed_cov, cov)


def test_refusals():
    model, y, *_ = case("pairwise aligned")
    with pytest.raises(ValueError, match="residuals need a LinearGaussian"):
        tm.smooth(model, y, keep="transition_residual")
    with pytest.raises(ValueError, match="lag must be an integer of at least 0"):
        tm.FixedLag(-1)
