"""The most probable path of a continuous state, against direct maximisation of its density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, with_gaps

KEY = jax.random.key(0)


def test_a_linear_model_gives_its_smoothed_means_and_nan_past_the_end():
    rng = np.random.default_rng(0)
    model, y = classical(rng), with_gaps(rng, rng.normal(size=(6, 2)))
    paths = tm.decode(model, [y, y[:4]])
    close(paths[0], dense.joint(model, 6).smoothed(y)[0])
    close(paths[1, :4], dense.joint(model, 4).smoothed(y[:4])[0])
    assert np.isnan(paths[1, 4:]).all()


def swing(x, u):
    return jnp.array([x[0] + 0.4 * x[1], 0.9 * x[1] - 0.6 * jnp.sin(x[0])])


def read(x, u):
    return jnp.exp(x[:1] / 2) + 0.2 * x[1:] ** 2


def least_squares(y, shocks):
    """Over the first state and the white noises, so that `shocks` may be singular."""

    def path(white):
        states = [white[:2]]
        for own in white[2:].reshape(len(y) - 1, -1):
            states.append(swing(states[-1], None) + shocks @ own)
        return jnp.stack(states)

    def errors(white):
        return jnp.append(
            white,
            jnp.nan_to_num(y) * 5 - (y == y) * 5 * jax.vmap(read, (0, None))(path(white), None),
        )

    start = np.zeros(2 + shocks.shape[1] * (len(y) - 1))
    both = jax.jit(errors), start, jax.jit(jax.jacfwd(errors))
    return path(optimize.least_squares(*both, xtol=1e-15, ftol=1e-15, gtol=1e-15).x)


@pytest.mark.slow
@pytest.mark.parametrize("shocks", [np.diag([0.2, 0.4]), np.array([[0.0], [0.4]])])
def test_additive_noise_even_if_singular(shocks):
    model = tm.NonlinearGaussian(swing, shocks @ shocks.T, read, 0.04, np.zeros(2), np.eye(2))
    y = np.array(tm.simulate(model, KEY, 12, 3).observations)
    y[:, 5] = np.nan
    series = [y[0], y[1, :8], y[2]]
    paths = tm.decode(model, series)
    for path, own in zip(paths, series, strict=True):
        close(path[: len(own)], least_squares(own, shocks), 1e-4)
    assert abs(paths[0] - tm.smooth(model, y[0]).mean).max() > 0.01
    close(tm.decode(model, y[0].astype(np.float32)), paths[0], 0.02)


@pytest.mark.slow
def test_an_angle_is_followed_across_its_cut():
    def model(angles):
        options = {"state_angles": angles, "observation_angles": angles}
        return tm.NonlinearGaussian(
            lambda x, u: x + 0.5 + 0.2 * jnp.sin(x), 0.05, lambda x, u: x, 0.1, 2, 0.1, **options
        )

    y = tm.simulate(model(()), KEY, 20).observations
    flat, wrapped = tm.decode(model(()), y), tm.decode(model((0,)), np.angle(np.exp(1j * y)))
    assert flat.max() > 7
    close(wrapped, np.angle(np.exp(1j * flat)), 1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_particles_come_near_the_path_of_stochastic_volatility():
    model, y = tm.scenarios.stochastic_volatility(0, 0.9, 0.5), np.array([0.3, 2, np.nan, -1, 0.1])

    def cost(x):
        moves = x[0] ** 2 * 0.19 + ((x[1:] - 0.9 * x[:-1]) ** 2).sum()
        return moves / 0.25 + np.nansum(x + y**2 * np.exp(-x))

    paths = tm.decode(model, [y, y[:2], y[:1]], method=tm.Bootstrap(1500), key=KEY)
    close(paths[0, :, 0], optimize.minimize(cost, np.zeros(5)).x, 0.02)
    y = y[:2]
    close(paths[1, :2, 0], optimize.minimize(cost, np.zeros(2)).x, 0.02)
    assert np.isnan(paths[2, 1:]).all()


def test_what_has_no_such_path_is_refused():
    gain = tm.NonlinearGaussian(
        lambda x, u: x, 1, lambda x, u: x, 1, 0, 1, noise_gain=lambda x, u: jnp.exp(x)[None]
    )
    with pytest.raises(ValueError, match="needs additive noise.*Bootstrap"):
        tm.decode(gain, np.zeros(3))
    with pytest.raises(ValueError, match="criterion='mpm' needs regimes"):
        tm.decode(gain, np.zeros(3), criterion="mpm")
