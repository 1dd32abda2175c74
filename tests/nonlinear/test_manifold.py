"""States on manifolds, sensors whose noise depends on the state, and fixed lags."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.transform import Rotation

import trimarkov_jax as tm

KEY = jax.random.key(0)
DIRECTIONS = np.array([[0, 0, 1], [0.6, 0, -0.8]])


def turns(steps):
    """Several whole turns, about axes that change."""
    return 0.5 * np.cos(0.2 * np.arange(steps)[:, None] + [0, 1, 2]) + [0.3, 0, 0]


def skew(v):
    return np.cross(np.eye(3), v)


def multiplicative_filter(y, u):
    """The textbook's multiplicative extended Kalman filter, with its reset."""
    attitude, cov, found = Rotation.identity(), 0.09 * np.eye(3), []
    for row, turn in zip(y, u, strict=True):
        seen = attitude.inv().apply(DIRECTIONS)
        h = np.vstack([skew(x) for x in seen])
        gain = cov @ h.T @ np.linalg.inv(h @ cov @ h.T + 0.05**2 * np.eye(6))
        shift = gain @ (row - seen.ravel())
        angle, s = np.linalg.norm(shift), skew(shift)
        reset = np.eye(3) - (1 - np.cos(angle)) / angle**2 * s
        reset += (angle - np.sin(angle)) / angle**3 * s @ s
        attitude = attitude * Rotation.from_rotvec(shift)
        cov = reset @ (cov - gain @ h @ cov) @ reset.T
        found.append((attitude, cov))
        step = Rotation.from_rotvec(turn)
        attitude, back = attitude * step, step.as_matrix().T
        cov = back @ cov @ back.T + 0.01**2 * np.eye(3)
    return found


def test_attitude_against_the_multiplicative_filter():
    model, u = tm.scenarios.attitude(), turns(30)
    y = np.array(tm.simulate(model, KEY, 30, inputs=u).observations)
    out = tm.filter(model, y, inputs=u)
    for mean, cov, (attitude, right) in zip(
        out.mean, out.cov, multiplicative_filter(y, u), strict=True
    ):
        assert (Rotation.from_quat(np.roll(mean, -1)) * attitude.inv()).magnitude() < 1e-9
        assert_allclose(cov, right, atol=1e-12)
    assert_allclose(np.linalg.norm(out.mean, axis=1), 1)
    assert {"mean_3", "tangent_sd_2"} <= set(out.to_frame().columns)
    with pytest.raises(ValueError, match="no intervals"):
        out.interval()


@pytest.mark.slow
@pytest.mark.optimised
def test_attitude_estimates_are_consistent():
    model = tm.scenarios.attitude(gyroscope_noise=0.02, spread=0.05)
    sizes = {"key": KEY, "runs": 100, "steps": 30, "inputs": turns(30)}
    filters = tm.study(model, {"sigma": tm.Unscented(), "particles": tm.Bootstrap(1000)}, **sizes)
    smoothers = tm.study(model, {"extended": tm.Extended()}, verb="smooth", **sizes)
    for scores in (*filters.values(), *smoothers.values()):
        assert abs(scores.nees.mean - 3) < 0.3
    assert smoothers["extended"].rmse.mean < 0.85 * filters["sigma"].rmse.mean


@pytest.mark.slow
def test_a_flat_manifold_is_the_usual_model(tmp_path):
    usual = tm.scenarios.range_and_bearing((-100, 3, 0, -1))
    names = ("transition", "transition_cov", "observation", "observation_cov")
    given = [getattr(usual, x) for x in (*names, "initial_mean", "initial_cov")]
    flat = tm.ManifoldGaussian(*given, plus=jnp.add, minus=jnp.subtract, observation_angles=[1])
    tm.save(tmp_path / "flat.json", flat)
    flat = tm.load(tmp_path / "flat.json", like=flat)
    runs = tm.simulate(usual, KEY, 12)
    y = runs.observations.at[4].set(np.nan)
    for method in (tm.Unscented(), tm.FixedLag(3)):
        ours, right = (tm.smooth(x, y, method=method) for x in (flat, usual))
        for name in ("mean", "cov", "loglik"):
            assert_allclose(getattr(ours, name), getattr(right, name), atol=1e-8)
    ours, right = (tm.diagnose(x, y, states=runs.states, lags=2) for x in (flat, usual))
    assert_allclose(ours.nees, right.nees)


@pytest.mark.parametrize("rule", [None, pytest.param(tm.Unscented(), marks=pytest.mark.slow)])
def test_a_fixed_lag_is_the_smoother_of_the_data_so_far(rule):
    model, method = tm.scenarios.range_and_bearing(), tm.FixedLag(3, rule)
    y = np.array(tm.simulate(model, KEY, 9).observations)
    so_far = np.where((np.arange(9) <= np.arange(9)[:, None] + 3)[..., None], y, np.nan)
    right = tm.smooth(model, so_far, method=rule)
    out = tm.smooth(model, y, method=method)
    assert_allclose(out.mean, right.mean[*np.diag_indices(9)], atol=1e-8)
    assert_allclose(out.cov, right.cov[*np.diag_indices(9)], atol=1e-8)
    state = tm.init(model, method=method)
    for row in y:
        state, last = tm.step(model, state, row)
    assert_allclose(last.delayed_mean, out.mean[5], atol=1e-8)


@pytest.mark.slow
def test_a_sensor_whose_noise_depends_on_the_state():
    def same(x, u):
        return x

    model = tm.NonlinearGaussian(same, 0.01, same, 0.04, 5, 0.25, observation_gain=same)
    # At the mean the noise is 0.04 × 25; over the prior, 0.04 × 25.25.
    for method, noise in ((tm.Extended(), 1), (tm.Unscented(), 1.01)):
        out = tm.filter(model, [6.0], method=method)
        assert out.mean[0, 0] == pytest.approx(5 + 0.25 / (0.25 + noise))
    grid = np.linspace(2, 8, 2001)
    joint = stats.norm.pdf(grid, 5, 0.5) * stats.norm.pdf(6, grid, 0.2 * grid)
    out = tm.filter(model, [6.0], method=tm.Bootstrap(50_000), key=KEY)
    assert out.mean[0, 0] == pytest.approx(np.average(grid, weights=joint), abs=0.01)
    runs = tm.simulate(model, KEY, 1, 20_000)
    assert np.std(runs.observations / runs.states) == pytest.approx(0.2, rel=0.02)
    information = 4 + (25 + 2) * np.average(grid**-2, weights=stats.norm.pdf(grid, 5, 0.5))
    assert tm.cramer_rao(model, KEY, 1, 5000)[0, 0, 0] == pytest.approx(1 / information, rel=0.02)
    with pytest.raises(ValueError, match="no observation_gain"):
        tm.filter(model, [6.0], method=tm.Ensemble(10), key=KEY)
