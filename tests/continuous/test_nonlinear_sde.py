"""Nonlinear diffusions at irregular times."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import trimarkov_jax as tm

KEY = jax.random.key(0)
TIMES = np.array([0, 0.01, 0.5, 0.5, 3, 40, 41.5])
Y = np.array([0.5, 0.4, np.nan, -0.2, 1, -0.7, 0.1])
DRIFT = np.array([[0, 1], [-4, -0.3]])
LINEAR = tm.LinearSDE(DRIFT, np.diag([0, 0.5]), [[1, 0]], 0.1, [1, 0], np.eye(2))


def first(x, u):
    return x[:1]


def spring(stiffness=4.0):
    def drift(x, u):
        return jnp.stack([x[1], -stiffness * x[0] - 0.3 * x[1]])

    return tm.NonlinearSDE(drift, np.diag([0, 0.5]), first, 0.1, [1, 0], np.eye(2))


@pytest.mark.parametrize("method", [None, pytest.param(tm.Unscented(), marks=pytest.mark.slow)])
def test_a_linear_drift_gives_the_exact_smoother(method):
    ours, right = tm.smooth(spring().at(TIMES), Y, method=method), tm.smooth(LINEAR.at(TIMES), Y)
    for name in ("mean", "cov", "loglik"):
        assert_allclose(getattr(ours, name), getattr(right, name), atol=2e-5)


@pytest.mark.slow
def test_a_double_well_against_the_moment_equations():
    """The first trial step over the long gap overflows, which must not reach the gradient."""

    def model(depth):
        return tm.NonlinearSDE(lambda x, u: depth * (x - x**3), 0.3, first, 0.1, 0.8, 0.2).at(TIMES)

    def by_hand(depth):
        state, loglik, means = np.array([0.8, 0.2]), 0, []
        for y, gap in zip(Y, np.diff(TIMES, append=TIMES[-1]), strict=True):
            if not np.isnan(y):
                error, spread = y - state[0], state[1] + 0.1
                loglik -= 0.5 * (np.log(2 * np.pi * spread) + error**2 / spread)
                state = state + state[1] / spread * np.array([error, -state[1]])
            means.append(state[0])

            def rates(t, s):
                return depth * (s[0] - s[0] ** 3), 2 * depth * (1 - 3 * s[0] ** 2) * s[1] + 0.3

            state = solve_ivp(rates, (0, gap), state, rtol=1e-11, atol=1e-12).y[:, -1]
        return np.array(means), loglik

    out = tm.filter(model(2.0), Y)
    assert_allclose([out.loglik, *out.mean[:, 0]], np.append(*by_hand(2)[::-1]), atol=1e-4)
    slope = (by_hand(2.001)[1] - by_hand(1.999)[1]) / 0.002
    assert jax.grad(lambda x: tm.loglik(model(x), Y))(2.0) == pytest.approx(slope, rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_geometric_brownian_motion_has_its_closed_form():
    model = tm.NonlinearSDE(lambda x, u: 0.2 * x, 0.09, first, 1, 1, 0, noise_gain=lambda x, u: x)
    model, mean, variance = model.at([0, 2.0]), np.exp(0.4), np.exp(0.8) * np.expm1(0.18)
    out = tm.filter(model, [np.nan] * 2, method=tm.Unscented())
    assert_allclose([out.mean[1, 0], out.cov[1, 0, 0]], [mean, variance], 1e-5)
    ends = np.asarray(tm.simulate(model, KEY, 2, 20_000).states[:, 1, 0])
    assert_allclose(
        [ends.mean(), ends.var(), np.median(ends)], [mean, variance, np.exp(0.31)], 0.03
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_particles_follow_the_diffusion():
    times, y = TIMES[:5], Y[:5]
    out = tm.filter(spring().at(times), y, method=tm.Bootstrap(4000), key=KEY)
    assert_allclose(out.mean, tm.filter(LINEAR.at(times), y).mean, atol=0.12)
    with pytest.raises(ValueError, match="has no density"):
        tm.smooth(spring().at(times), y, method=tm.Bootstrap(10), key=KEY)


@pytest.mark.slow
def test_panels_interpolation_and_files(tmp_path):
    tm.save(tmp_path / "spring.json", spring())
    model = tm.load(tmp_path / "spring.json", like=spring())
    table = pd.DataFrame({"time": TIMES, "value": Y}).drop(2)
    panel = tm.read(table, irregular=True)
    ours, right = (tm.interpolate(x, panel, [2.0, 50]) for x in (model, LINEAR))
    assert_allclose(ours.mean, right.mean, atol=2e-5)
    assert_allclose(tm.loglik(model, panel), tm.loglik(LINEAR, panel), atol=2e-5)


@pytest.mark.slow
def test_an_equation_that_is_too_stiff_is_not_ok():
    out = tm.filter(spring(1e9).at([0, 10.0]), [0.0, 0])
    assert not out.ok
    with pytest.raises(ValueError, match="has no times"):
        tm.filter(spring(), Y)
