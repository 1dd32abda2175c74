"""Every exact method against dense conditioning of the joint Gaussian."""

from operator import itemgetter

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import (
    classical,
    close,
    covariance,
    everything,
    joint_model,
    matrix,
    with_gaps,
)

STEPS, AHEAD = 5, 2
METHODS = [tm.Kalman(), tm.SquareRoot(), tm.ParallelKalman()]
MODELS = {
    "classical": lambda rng: everything(rng, STEPS + AHEAD),
    "diffuse": lambda rng: everything(rng, STEPS + AHEAD, diffuse=[True, False]),
    "pairwise aligned": lambda rng: joint_model(rng, "aligned", steps=STEPS + AHEAD),
    "pairwise lagged": lambda rng: joint_model(rng, "lagged", steps=STEPS + AHEAD),
    "triplet aligned": lambda rng: joint_model(rng, "aligned", aux=1),
    "triplet lagged": lambda rng: joint_model(rng, "lagged", aux=1),
}
PER_STEP = ("predicted_mean", "predicted_cov", "innovation", "innovation_cov", "step_loglik")
each_method = pytest.mark.parametrize(
    "method",
    [*METHODS[:2], pytest.param(METHODS[2], marks=pytest.mark.slow)],
    ids=lambda m: type(m).__name__,
)


def check_smoother(model, y, method, inputs=None):
    out = tm.smooth(model, y, method=method, inputs=inputs)
    mean, cov, loglik = dense.joint(model, len(y), inputs).smoothed(y)
    n, t = model.state_dim, np.arange(len(y))
    assert out.ok
    close(out.loglik, loglik)
    close(out.mean, mean[:, :n])
    close(out.cov, cov[t, :n, t, :n])
    close(out.lag_cov, cov[t[1:], :n, t[:-1], :n])
    if isinstance(model, tm.Triplet):
        close(out.aux_mean, mean[:, n:])
        close(out.aux_cov, cov[t, n:, t, n:])


def case(name):
    rng = np.random.default_rng(0)
    model, y = MODELS[name](rng), rng.normal(size=(STEPS, 2))
    y[1, 0] = y[2] = y[4, 1] = np.nan
    u = rng.normal(size=(STEPS + AHEAD, 1)) if isinstance(model, tm.LinearGaussian) else None
    return model, y, u, dense.joint(model, STEPS + AHEAD, u), None if u is None else u[:STEPS]


@each_method
@pytest.mark.parametrize("name", MODELS)
def test_smoother(name, method):
    model, y, _, _, inputs = case(name)
    check_smoother(model, y, method, inputs)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, method) for name in MODELS for method in METHODS[:2]),
        ("diffuse", METHODS[2]),
        ("triplet aligned", METHODS[2]),
    ],
)
def test_filter(name, method):
    model, y, _, joint, inputs = case(name)
    out = tm.filter(model, y, method=method, inputs=inputs, keep=("mean", "cov", *PER_STEP))
    n = model.state_dim
    for t in range(STEPS):
        mean, cov, loglik = joint.condition(joint.hidden[t, :n], y[: t + 1])
        close(out.mean[t], mean)
        close(out.cov[t], cov)
        close(out.step_loglik[: t + 1].sum(), loglik)
        if name == "diffuse" and t == 0:
            assert np.isinf(out.predicted_cov[0, 0, 0]) and np.isinf(out.innovation_cov[0]).all()
            continue
        mean, cov, _ = joint.condition(np.vstack([joint.hidden[t, :n], joint.observed[t]]), y[:t])
        close(out.predicted_mean[t], mean[:n])
        close(out.predicted_cov[t], cov[:n, :n])
        close(out.innovation_cov[t], cov[n:, n:])
        np.testing.assert_allclose(out.innovation[t], y[t] - mean[n:], atol=1e-8)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, METHODS[0]) for name in MODELS),
        ("diffuse", METHODS[1]),
        ("triplet lagged", METHODS[2]),
    ],
)
def test_forecast(name, method):
    model, y, u, joint, _ = case(name)
    out, n = tm.forecast(model, y, AHEAD, method=method, inputs=u), model.state_dim
    for h in range(AHEAD):
        rows = np.vstack([joint.hidden[STEPS + h, :n], joint.observed[STEPS + h]])
        mean, cov, _ = joint.condition(rows, y)
        close(np.append(out.mean[h], out.observation_mean[h]), mean)
        close(out.cov[h], cov[:n, :n])
        close(out.observation_cov[h], cov[n:, n:])


def within_monte_carlo_error(draws, mean, cov):
    draws, spread = np.reshape(draws, (len(draws), -1)), np.sqrt(np.diag(cov) / len(draws))
    assert (abs(draws.mean(0) - mean) < 4.5 * spread).all()
    assert (abs(np.cov(draws.T) - cov) < 6.5 * np.outer(spread, spread) * len(draws) ** 0.5).all()


@pytest.mark.parametrize("name", ["classical", "pairwise aligned", "triplet lagged"])
def test_simulation_has_the_joint_law(name):
    model, y, _, joint, inputs = case(name)
    runs = tm.simulate(model, jax.random.key(0), STEPS, 40_000, inputs=inputs)
    parts = [part for part in (runs.states, runs.aux, runs.observations) if part is not None]
    rows = np.vstack(np.concatenate([joint.hidden, joint.observed], axis=1)[:STEPS])
    within_monte_carlo_error(np.concatenate(parts, -1), *joint.condition(rows, y[:0])[:2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diffuse", "triplet aligned"])
def test_posterior_draws_have_the_smoothed_law(name):
    model, y, _, joint, inputs = case(name)
    out = tm.sample_posterior(model, y, key=jax.random.key(0), samples=40_000, inputs=inputs)
    draws = out.states if out.aux is None else np.concatenate([out.states, out.aux], -1)
    assert out.ok.all()
    within_monte_carlo_error(draws, *joint.condition(np.vstack(joint.hidden[:STEPS]), y)[:2])


def degenerate(rng):
    """Models of one shape, so that each method compiles once."""
    zero, rank_one = np.zeros((2, 2)), np.outer([1.0, 0.6], [1.0, 0.6])
    twice = np.array([[1.0, 0.3], [1.0, 0.3]])
    yield classical(rng, observation_cov=zero)
    yield classical(rng, transition_cov=rank_one)
    yield classical(rng, transition_cov=zero)
    yield classical(rng, initial_cov=zero)
    yield classical(rng, initial_cov=zero, transition_cov=zero)
    yield classical(rng, observation=twice)
    yield classical(rng, observation=twice, observation_cov=zero)
    yield classical(rng, observation=twice, observation_cov=np.ones((2, 2)))
    yield classical(rng, observation_cov=zero, transition_cov=rank_one)
    yield classical(rng, observation_cov=zero, transition_cov=zero)
    yield classical(rng, transition=zero, transition_cov=rank_one)


def noiseless_data(rng, model, steps):
    joint = dense.joint(model, steps)
    values, vectors = np.linalg.eigh(joint.noise)
    noise = vectors @ (np.sqrt(np.where(values > 1e-12, values, 0)) * rng.normal(size=len(values)))
    return joint.observed @ np.concatenate([np.ones(1 + joint.flat), noise])


@pytest.mark.slow
@each_method
def test_degenerate_models(method):
    rng = np.random.default_rng(1)
    for model in degenerate(rng):
        y = noiseless_data(rng, model, STEPS)
        for data in (y, with_gaps(rng, y), np.nan * y):
            check_smoother(model, data, method)


@pytest.mark.slow
@each_method
def test_one_step(method):
    check_smoother(classical(np.random.default_rng(2)), np.array([[1, -2]]), method)


@pytest.mark.parametrize("method", METHODS[:2], ids=["Kalman", "SquareRoot"])
def test_noiseless_moving_average_and_diffuse_integration(method):
    """The predicted covariance decays to a singular one, which defeats a smoother that inverts it."""
    rng = np.random.default_rng(3)
    for theta in (0.5, -0.9, 2.0):
        shock = np.array([0, 1, theta])
        model = tm.LinearGaussian(
            [[1, 1, 0], [0, 0.6, 1], [0, 0, 0]],
            np.outer(shock, shock),
            [[1, 1, 0]],
            0,
            np.zeros(3),
            np.eye(3),
            diffuse=[True, False, False],
        )
        check_smoother(model, noiseless_data(rng, model, 40), method)


@given(st.integers(0, 2**32 - 1), st.floats(0, 1))
def test_any_pattern_of_gaps(seed, share):
    rng = np.random.default_rng(seed)
    y = with_gaps(rng, rng.normal(size=(STEPS, 2)), share)
    for name in ("triplet aligned", "triplet lagged"):
        check_smoother(MODELS[name](rng), y, METHODS[0])


@pytest.mark.optimised
@pytest.mark.parametrize("method", [METHODS[0], pytest.param(METHODS[2], marks=pytest.mark.slow)])
def test_a_lagged_observation_is_known_exactly_to_the_smoother(method):
    """Rounding leaves it a variance in a few models of a thousand, which must not be divided by."""
    rng, count = np.random.default_rng(0), 1000
    transition = matrix(rng, 4, count) * (rng.random((count, 4, 4)) < 0.6)
    start = covariance(rng, 2, count) * 10.0 ** rng.choice([0, 6], (count, 1, 1))
    models = tm.Pairwise(
        transition, covariance(rng, 4, count), np.zeros((count, 2)), start, 2, timing="lagged"
    )
    y = with_gaps(rng, rng.normal(size=(count, 10, 2)), 0.35)
    out, on_host = tm.smooth(models, y, method=method), jax.device_get(models)
    each = (jax.tree.map(itemgetter(i), on_host) for i in range(count))
    exact = [dense.joint(model, 10).smoothed(own) for model, own in zip(each, y, strict=True)]
    close(out.mean, [mean for mean, _, _ in exact], 1e-6)
    close(out.cov, [np.einsum("titj->tij", cov) for _, cov, _ in exact], 1e-6)


def test_more_states_and_sensors_than_are_written_out():
    rng = np.random.default_rng(4)
    model, y = classical(rng, n=26, m=7), with_gaps(rng, rng.normal(size=(3, 4, 7)))
    out = tm.smooth(model, y)
    for i in range(3):
        mean, _, loglik = dense.joint(model, 4).smoothed(y[i])
        close(out.mean[i], mean)
        close(out.loglik[i], loglik)
