"""The Gaussian approximations, and the Cramér-Rao bound."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.optimize import minimize_scalar

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, joint_model, with_gaps
from tests.reference.transforms import check_gradient, lowers_for_cuda

KEY = jax.random.key(0)
RADAR = tm.scenarios.range_and_bearing()


class Product(eqx.Module):
    matrix: jax.Array

    def __call__(self, x, u):
        return self.matrix @ x


def disguised(m):
    return tm.NonlinearGaussian(
        Product(m.transition),
        m.transition_cov,
        Product(m.observation),
        m.observation_cov,
        m.initial_mean,
        m.initial_cov,
    )


@pytest.mark.parametrize(
    "method",
    [
        tm.Extended(2),
        tm.Linearized(np.ones((5, 2))),
        tm.Unscented(alpha=0.5, beta=2),
        tm.Cubature(),
        tm.GaussHermite(3),
    ],
    ids=lambda m: type(m).__name__,
)
def test_every_rule_is_exact_on_linear_models_singular_or_not(method):
    rng, zero = np.random.default_rng(0), np.zeros((2, 2))
    y = with_gaps(rng, rng.normal(size=(5, 2)))
    for changes in (
        {},
        {"initial_cov": zero, "transition_cov": np.ones((2, 2))},
        {"observation_cov": zero},
    ):
        linear = classical(rng, **changes)
        out = tm.smooth(disguised(linear), y, method=method)
        mean, cov, loglik = dense.joint(linear, 5).smoothed(y)
        close(out.mean, mean)
        close(out.cov, cov[np.arange(5), :, np.arange(5)])
        close(out.loglik, loglik)


@pytest.mark.slow
def test_nonlinear_triplet_with_gaps_and_its_draws():
    rng = np.random.default_rng(1)
    m, y = joint_model(rng, "aligned", aux=1, m=1), np.array([0.5, np.nan, -1, 2])
    model = tm.NonlinearPairwise(
        Product(m.transition),
        m.transition_cov,
        m.initial_mean,
        m.initial_cov,
        1,
        1,
        transition_offset=m.transition_offset,
    )
    out, (mean, cov, _) = tm.smooth(model, y), dense.joint(m, 4).smoothed(y)
    close(np.hstack([out.mean, out.aux_mean]), mean)
    draws = tm.sample_posterior(model, y, key=KEY, samples=20_000).states[..., 0]
    close(np.cov(draws.T), cov[:, 0, :, 0], 0.04)
    close(
        tm.cramer_rao(model, KEY, 4, 10)[-1],
        dense.joint(m, 4).smoothed(np.zeros(4))[1][-1, :1, -1, :1],
    )


@pytest.mark.slow
def test_extended_agrees_with_filterpy_and_unscented_with_dynamax():
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    y, peer = np.asarray(tm.simulate(RADAR, KEY, 30).observations), ExtendedKalmanFilter(4, 2)
    peer.x, peer.P, peer.Q, peer.R = map(
        np.array,
        (RADAR.initial_mean, RADAR.initial_cov, RADAR.transition_cov, RADAR.observation_cov),
    )
    peer.F, out = np.eye(4) + np.eye(4, k=2), tm.filter(RADAR, y)

    def jacobian(x):
        r = np.hypot(*x[:2])
        return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])

    for t, value in enumerate(y):
        peer.update(value, jacobian, lambda x: np.array([np.hypot(*x[:2]), np.arctan2(x[1], x[0])]))
        close(out.mean[t], peer.x)
        close(out.cov[t], peer.P)
        peer.predict()
    f, h = (lambda x, fn=fn: fn(x, None) for fn in (RADAR.transition, RADAR.observation))
    params = ParamsNLGSSM(
        RADAR.initial_mean, RADAR.initial_cov, f, RADAR.transition_cov, h, RADAR.observation_cov
    )
    theirs = unscented_kalman_filter(params, jnp.asarray(y), UKFHyperParams(1.2, 2, 1))
    # The peer adds 1e-9 to innovation variances of 1e-4.
    close(tm.filter(RADAR, y, method=tm.Unscented(1, 1.2, 2)).mean, theirs.filtered_means, 1e-5)


def turn(x, u):
    return x + 0.3


def same(x, u):
    return x


@pytest.mark.slow
def test_angles_cross_pi():
    model = tm.NonlinearGaussian(
        turn, 0.01, same, 0.04, 3, 0.01, state_angles=[0], observation_angles=[0]
    )
    line = tm.LinearGaussian(1, 0.01, 1, 0.04, 3, 0.01, transition_offset=0.3)
    y = np.asarray(tm.simulate(model, KEY, 40).observations)
    unwrapped = np.unwrap(np.append(3, y))[1:]
    out = tm.smooth(model, y, method=tm.Unscented())
    mean, _, loglik = dense.joint(line, 40).smoothed(unwrapped)
    close(out.mean, np.angle(np.exp(1j * mean)))
    close(out.loglik, loglik)
    behind = tm.scenarios.range_and_bearing((-100, 10, 0, -1))
    runs = tm.simulate(behind, KEY, 30)
    assert np.ptp(runs.observations[:, 1]) > 6
    assert abs(tm.filter(behind, runs.observations).mean - runs.states).max() < 4


def cube(x, u):
    return x**3


def root_gain(x, u):
    return jnp.sqrt(1 + x[None] ** 2)


def test_iteration_state_dependent_noise_and_the_two_linearised_filters():
    model = tm.NonlinearGaussian(cube, 0.5, cube, 0.1, 1, 0.2, noise_gain=root_gain)
    mode = minimize_scalar(
        lambda x: (x - 1) ** 2 / 0.2 + (3 - x**3) ** 2 / 0.1, (1, 2), tol=1e-12
    ).x
    close(tm.filter(model, [3.0], method=tm.Extended(20)).mean[0, 0], mode, 1e-7)
    ahead = tm.forecast(model, [np.nan], 1, method=tm.GaussHermite(4))
    close(ahead.mean[0, 0], 1 + 3 * 0.2)
    close(ahead.cov[0, 0, 0], 1 + 15 * 0.2 + 45 * 0.04 + 15 * 0.008 - 1.6**2 + 0.5 * 2.2)
    for nonlinear_mean, expected in ((False, 8 + 12 * (1 - 2)), (True, 1)):
        out = tm.filter(model, [3.0], method=tm.Linearized([[2.0]], nonlinear_mean))
        close(out.mean[0, 0], 1 + 0.2 * 12 / (0.2 * 144 + 0.1) * (3 - expected))


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, x, u):
        return self.layers(x)


@pytest.mark.slow
def test_fit_trains_a_network_and_gradients_are_right():
    truth = tm.NonlinearGaussian(lambda x, u: 2 * jnp.sin(x), 0.3, same, 0.05, 0, 1)
    y = tm.simulate(truth, KEY, 300).observations
    start = tm.NonlinearGaussian(
        Network(eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=KEY)), 0.3, same, 0.05, 0, 1
    )
    fit = tm.fit(start, y, free=("transition",), method=optax.adam(0.03), max_steps=400)
    assert fit.loglik > tm.loglik(truth, y) - 2

    def loglik(model):
        return tm.loglik(model, y[:5], method=tm.Cubature())

    check_gradient(loglik, loglik, truth)


@pytest.mark.slow
def test_the_bound():
    linear = classical(np.random.default_rng(2), transition_cov=np.diag([0, 1]))
    joint = dense.joint(linear, 4)
    close(
        tm.cramer_rao(disguised(linear), KEY, 4, 5)[-1],
        joint.condition(joint.hidden[-1], np.zeros(8))[1],
    )
    # Example 6.2, where E[f'] = 0, E[f'²] = E[x²] = 1 and E[h'²] = 9 E[x⁴] = 27 at the first step.
    square = tm.NonlinearGaussian(lambda x, u: x**2 / 2, 0.5, cube, 9, 0, 1)
    close(tm.cramer_rao(square, KEY, 1, 100_000)[0, 0, 0], 1 / 4, 0.01)
    # For stochastic volatility each observation has an information of 1/2.
    twin = tm.LinearGaussian(0.95, 0.09, 1, 2, 0, 0.09 / (1 - 0.95**2))
    close(
        tm.cramer_rao(tm.scenarios.stochastic_volatility(), KEY, 6, 20_000),
        tm.filter(twin, np.zeros(6)).cov,
        0.01,
    )


def test_wrong_shapes_are_named_and_the_filters_lower_for_cuda():
    with pytest.raises(ValueError, match=r"observation must return shape \(2,\), not \(1,\)"):
        tm.filter(tm.NonlinearGaussian(same, 1, same, np.eye(2), 0, 1), np.zeros((3, 2)))

    def verbs(model, y, key):
        methods = (tm.Unscented(), tm.Bootstrap(8), tm.KernelParticle(8))
        return [tm.filter(model, y, method=m, key=key) for m in methods], tm.cramer_rao(
            model, key, 2, 2
        )

    lowers_for_cuda(verbs, tm.NonlinearGaussian(cube, 1, cube, 1, 0, 1), jnp.zeros(3), KEY)
