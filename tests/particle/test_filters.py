"""Particle filters against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import trimarkov_jax as tm
from tests.reference import dense, jumps
from tests.reference.enumeration import hidden_chain
from tests.reference.models import close, everything, joint_model

KEY = jax.random.key(0)
Y = np.array([0.5, -1.5, np.nan, 2.0])
LEVEL = tm.LinearGaussian(0.8, 1, 1, 0.5, 0, 1)


def optimal(key, x, y, u):
    mean, spread = (0.8 * x + 2 * y) / 3, 3**-0.5
    state = mean + spread * jax.random.normal(key, (1,))
    return state, norm.logpdf(state, mean, spread)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        tm.Bootstrap(50, threshold=0),
        tm.Guided(50, optimal, threshold=1),
        tm.KernelParticle(30, resampling="residual"),
    ],
    ids=["SIS", "guided", "kernel"],
)
@pytest.mark.optimised
def test_the_likelihood_is_unbiased(method):
    out = tm.filter(LEVEL, np.tile(Y[:, None], (3000, 1, 1)), method=method, key=KEY)
    mean, _, loglik = dense.joint(LEVEL, 4).smoothed(Y)
    ratio = np.exp(out.loglik - loglik)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / 3000**0.5
    close(np.average(out.mean[:, -1, 0], weights=ratio), mean[-1, 0], 0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_stochastic_volatility_converges_to_a_grid_filter_at_the_monte_carlo_rate():
    grid, errors = np.linspace(-9, 7, 801), []
    probs = stats.norm.pdf(grid, -1, 0.3 / np.sqrt(1 - 0.95**2))
    move = stats.norm.pdf(grid, -1 + 0.95 * (grid[:, None] + 1), 0.3)
    for t, value in enumerate(Y):
        probs = (probs @ move if t else probs) * (
            1 if np.isnan(value) else stats.norm.pdf(value, 0, np.exp(grid / 2))
        )
    probs /= probs.sum()
    for particles in (100, 2500):
        method = tm.Bootstrap(particles, statistic=jnp.exp)
        out = tm.filter(
            tm.scenarios.stochastic_volatility(),
            np.tile(Y[:, None], (200, 1, 1)),
            method=method,
            key=KEY,
        )
        errors.append(np.sqrt(np.mean((out.mean[:, -1, 0] - probs @ grid) ** 2)))
    assert 3.8 < errors[0] / errors[1] < 6.5
    close(out.extras["statistic"][:, -1].mean(), probs @ np.exp(grid), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["correlated", "triplet"])
@pytest.mark.optimised
def test_linear_models_are_filtered_and_smoothed_as_they_are(name):
    rng = np.random.default_rng(0)
    model, u = (
        (everything(rng, 4, 1, 1), rng.normal(size=(4, 1)))
        if name == "correlated"
        else (joint_model(rng, "aligned", aux=1, m=1), None)
    )
    out = tm.smooth(model, Y, method=tm.Bootstrap(4000, paths=2000), key=KEY, inputs=u)
    mean, cov, loglik = dense.joint(model, 4, u).smoothed(Y)
    close(out.mean, mean[:, :1], 0.08)
    close(out.cov[1], cov[1, :1, 1, :1], 0.08)
    assert abs(out.loglik - loglik) < 0.15


@pytest.mark.slow
@pytest.mark.optimised
def test_hidden_chains_and_nonlinear_regimes():
    chain, method = tm.MarkovChain([[0.7, 0.3], [0.4, 0.6]]), tm.Bootstrap(40_000)
    model = tm.HiddenMarkov(chain, tm.GaussianEmission([[0], [1]], np.ones((2, 1, 1))))
    truth = hidden_chain(chain, np.nan_to_num(stats.norm.logpdf(Y[:, None], [0, 1])))
    close(tm.filter(model, Y, method=method, key=KEY).regime_probs[-1], truth.probs[-1], 0.01)
    regimes = [
        tm.NonlinearGaussian(lambda x, u, a=a: a * x, 1, lambda x, u: x, 0.5, 0, 1)
        for a in (0.8, -0.5)
    ]
    out = tm.filter(tm.Switching(chain, regimes), Y, method=method, key=KEY)
    truth = jumps.posterior(
        tm.Switching(chain, [LEVEL, tm.LinearGaussian(-0.5, 1, 1, 0.5, 0, 1)]), Y
    )
    close(out.regime_probs[-1], truth.probs[-1], 0.02)
    close(out.mean[-1], truth.mean[-1], 0.02)


def test_a_pairwise_model_with_a_pytree_state_in_a_stream():
    def centre(previous):
        return 0 if previous is None else 0.5 * previous[0]["x"] + 0.3 * previous[1][0]

    model = tm.PairwiseStateSpace(
        lambda key: {"x": jax.random.normal(key)},
        lambda key, x, y, u: {"x": 0.6 * x["x"] + 0.4 * y[0] + jax.random.normal(key)},
        lambda x, y, u, previous: norm.logpdf(y[0], centre(previous)),
        lambda key, x, u, previous: centre(previous) + jax.random.normal(key),
    )
    state = tm.init(model, method=tm.Bootstrap(40_000), key=KEY)
    for value in Y:
        state, now = tm.step(model, state, value)
    mean, _, loglik = dense.joint(
        tm.Pairwise([[0.6, 0.4], [0.5, 0.3]], np.eye(2), [0, 0], np.eye(2), 1), 4
    ).smoothed(Y)
    close(now.mean["x"], mean[-1, 0], 0.03)
    close(state.loglik, loglik, 0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_gradient_is_consistent():
    def loglik(noise, method):
        return tm.loglik(tm.LinearGaussian(0.8, noise, 1, 0.5, 0, 1), Y, method=method, key=KEY)

    close(
        jax.grad(loglik)(0.7, tm.Bootstrap(200_000, threshold=1)), jax.grad(loglik)(0.7, None), 0.02
    )


def walk(log_likelihood, move=lambda key, x, u: x + jax.random.normal(key)):
    return tm.StateSpace(jax.random.normal, move, log_likelihood)


def test_failures_and_errors():
    model = walk(lambda x, y, u: jnp.where(abs(y - x) < 1, 0, -jnp.inf))
    out = tm.filter(model, np.array([[0, 0, 0], [0, 50, 0]])[..., None], key=KEY)
    assert (
        out.failed_step.tolist() == [-1, 1]
        and out.ok.tolist() == [True, False]
        and np.isfinite(out.mean).all()
    )
    for call, message in (
        (lambda: tm.filter(model, Y), "key must be .* for Bootstrap"),
        (lambda: tm.smooth(model, Y, key=KEY), "log_transition is required"),
        (lambda: tm.simulate(model, KEY, 3), "sample_observation is required"),
        (
            lambda: tm.filter(walk(lambda x, y, u: jnp.ones(2)), Y, key=KEY),
            r"log_likelihood must return shape \(\)",
        ),
        (
            lambda: tm.filter(walk(lambda x, y, u: x, lambda key, x, u: x[None]), Y, key=KEY),
            "sample_transition must return",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_million_particles_need_little_memory():
    run = jax.jit(
        lambda y, key: tm.filter(
            tm.scenarios.stochastic_volatility(), y, method=tm.Bootstrap(10**6), key=key
        )
    )
    assert run.lower(jnp.zeros(1000), KEY).compile().memory_analysis().temp_size_in_bytes < 2**28


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0.5, 1])
def test_the_gradient_of_a_batch_is_the_same_when_the_means_are_kept(threshold):
    y, options = np.stack([Y, -Y])[..., None], {"method": tm.Bootstrap(20, threshold=threshold)}

    def slope(verb):
        return jax.grad(lambda q: verb(tm.LinearGaussian(0.8, q, 1, 0.5, 0, 1)).sum())(1.0)

    expected = slope(lambda model: tm.loglik(model, y, key=KEY, **options))
    close(slope(lambda model: tm.filter(model, y, key=KEY, **options).loglik), expected)
