"""Diffuse starts, correlated noise, larger chains and transitions that depend on y or x."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

import trimarkov_jax as tm
from tests.reference import dense, jumps
from tests.reference.models import classical, close, covariance, joint_model, seasonal

KEY, RNG, STEPS = jax.random.key(0), np.random.default_rng(0), 5
CHAIN = tm.MarkovChain([[0.8, 0.2], [0.3, 0.7]], [0.6, 0.4])
STAYS = np.array([[0.2, 0.5, 0.3], [0.7, 0.1, 0.2]])
SEMI = tm.SemiMarkovChain([[0, 1], [1, 0]], STAYS, [0.6, 0.4])
Y = RNG.normal(size=(STEPS, 2))
GAPS = np.where([[1, 1], [0, 1], [0, 0], [1, 0], [0, 0]], np.nan, Y)
FULL = tm.Beam(2**STEPS)


def correlated():
    noise = covariance(RNG, 4)
    return classical(
        RNG, transition_cov=noise[:2, :2], observation_cov=noise[2:, 2:], cross_cov=noise[:2, 2:]
    )


def along_correlated(model, path):
    """The regime of the move says how it is correlated with the standardised noise of y."""
    plain, roots = (
        jumps.along(model, path),
        [np.linalg.cholesky(x.observation_cov) for x in model.regimes],
    )
    pairs = zip(path, [*path[1:], path[-1]], strict=True)
    plain.cross_cov = tm.TimeVarying(
        [model.regimes[j].cross_cov @ np.linalg.inv(roots[j]).T @ roots[i].T for i, j in pairs]
    )
    return plain


def along_lagged(model, path):
    own = {
        name: tm.TimeVarying([getattr(model.regimes[k], name) for k in path])
        for name in ("transition", "transition_cov", "transition_offset")
    }
    return SimpleNamespace(**vars(model.regimes[path[0]]) | own)


def switch(y):
    stay = jax.nn.sigmoid(jnp.array([1 + 2 * y[0], -y[-1]]))
    return jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])


def switched(path):
    return np.log(
        [
            CHAIN.initial[path[0]],
            *(np.asarray(switch(Y[t]))[path[t], path[t + 1]] for t in range(STEPS - 1)),
        ]
    ).sum()


def semi(path):
    stays = [STAYS[k, len(list(run)) - 1 :] for k, run in itertools.groupby(path)]
    return np.log(
        [SEMI.initial[path[0]], *(x[:1].sum() for x in stays[:-1]), stays[-1].sum()]
    ).sum()


def decoupled():
    regime = joint_model(RNG, "aligned")
    return regime.replace(transition=regime.transition.at[1:, 0].set(0))


CASES = {
    "diffuse": (
        tm.Switching(CHAIN, [classical(RNG, diffuse=True) for _ in range(2)]),
        np.r_[GAPS[:1], Y[1:]],
        {},
    ),
    "diffuse trend": (
        tm.Switching(CHAIN, [seasonal(2, x) for x in ((0.5, 0.01, 0.1, 1), (3, 0.2, 0, 0.3))]),
        Y[:, :1],
        {},
    ),
    "correlated": (
        tm.Switching(CHAIN, [correlated(), correlated()]),
        GAPS,
        {"along": along_correlated},
    ),
    "lagged": (
        tm.Switching(CHAIN, [joint_model(RNG, "lagged") for _ in range(2)]),
        GAPS,
        {"along": along_lagged},
    ),
    "switch": (
        tm.Switching(CHAIN, [decoupled(), decoupled()], switch=switch),
        Y,
        {"prior": switched},
    ),
    "semi-Markov": (tm.Switching(SEMI, [decoupled(), decoupled()]), Y, {"prior": semi}),
}


def posterior(name):
    model, y, options = CASES[name]
    return model, y, jumps.posterior(model, y, **options)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "correlated")) for name in CASES],
)
def test_a_full_beam_is_exact(name):
    model, y, exact = posterior(name)
    out, size = (
        tm.filter(model, y, method=tm.Beam(256) if name == "semi-Markov" else FULL),
        model.regimes[0].state_dim,
    )
    close(out.loglik, exact.loglik)
    close(out.regime_probs[-1], exact.probs[-1])
    close(out.mean[-1], exact.mean[-1, :size])
    close(out.cov[-1], exact.cov[-1, :size, -1, :size])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["switch", "semi-Markov"])
def test_the_exact_smoother_stays_exact(name):
    model, y, exact = posterior(name)
    out = tm.smooth(model, y, method=tm.ExactSwitching())
    close(out.loglik, exact.loglik)
    close(out.pair_probs, exact.pairs)
    close(out.mean, exact.mean[:, :1])
    close(out.cov[:, 0, 0], np.diag(exact.cov[:, 0, :, 0]))
    assert exact.frequencies_match(
        tm.sample_posterior(model, y, key=KEY, samples=5000, method=tm.ExactSwitching()).regimes
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", [*CASES, "pairs"])
def test_the_particle_smoother(name):
    if name == "pairs":
        model = tm.Switching(CHAIN, [[classical(RNG) for _ in range(2)] for _ in range(2)])
        y, exact = GAPS, jumps.posterior(model, GAPS)
    else:
        model, y, exact = posterior(name)
    out, size = (
        tm.smooth(model, y, method=tm.RaoBlackwell(2000, paths=2000), key=KEY),
        len(exact.mean.T),
    )
    close(out.pair_probs, exact.pairs, 0.04)
    spread = np.einsum("titi->ti", exact.cov)[:, :size] ** 0.5
    close((out.mean - exact.mean[:, :size]) / spread, 0, 0.08)
    close(np.einsum("tii->ti", out.cov) ** 0.5 / spread, 1, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["correlated", "lagged", "switch", "semi-Markov"])
def test_the_bootstrap_filter_and_simulation_have_the_same_law(name):
    model, y, exact = posterior(name)
    close(tm.loglik(model, y, method=tm.Bootstrap(200_000), key=KEY), exact.loglik, 0.005)
    runs = tm.simulate(model, KEY, 4, 4000)
    out = tm.filter(model, runs.observations, method=tm.Beam(128 if name == "semi-Markov" else 16))
    close(np.mean((runs.states - out.mean)[:, -1, 0] ** 2 / out.cov[:, -1, 0, 0]), 1, 0.05)
    close(np.mean((runs.regimes - out.regime_probs[..., 1]) * runs.observations[..., 0]), 0, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diffuse trend", "correlated", "lagged"])
@pytest.mark.parametrize("method", [tm.GPB2(), tm.IMM()], ids=type)
def test_equal_regimes_are_the_linear_model(name, method):
    regime, y = CASES[name][0].regimes[0], CASES[name][1]
    model = tm.Switching(CHAIN, [regime, regime])
    ours, theirs = tm.smooth(model, y, method=method), tm.smooth(regime, y)
    for field in ("mean", "cov", "lag_cov", "loglik"):
        close(getattr(ours, field), getattr(theirs, field), 1e-7)
    ours, theirs = tm.filter(model, y, method=method), tm.filter(regime, y)
    assert np.array_equal(np.isinf(ours.cov), np.isinf(theirs.cov))


@pytest.mark.slow
def test_a_diffuse_model_is_fitted_from_components():
    c, nile = tm.components, tm.datasets.nile().values
    fit = tm.fit(tm.Switching(CHAIN, [c.Level() + c.Noise()] * 2), nile, free="chain.transition")
    assert fit.converged and fit.loglik > -633.4646


@pytest.mark.slow
def test_regimes_that_leave_different_directions_flat_are_not_ok():
    model = tm.Switching(CHAIN, [classical(RNG, m=1, diffuse=True) for _ in range(2)])
    assert not tm.filter(model, Y[:, :1]).ok


def recurrence(x):
    high = jax.nn.sigmoid(-2 * x[0] + jnp.array([-1.0, 1]))
    return jnp.stack([1 - high, high], axis=1)


def kim_by_hand(y, grid, switches):
    """The same approximation in scalars, with each regime's Gaussian tilted on the grid."""

    def merged(weights, mean, variance, axis):
        total = weights.sum(axis)
        centre = (weights * mean).sum(axis) / total
        return total, centre, (weights * (variance + mean**2)).sum(axis) / total - centre**2

    offsets, stored = np.array([-0.6, 0.6]), []
    weights, mean, variance = np.array(CHAIN.initial)[None], np.zeros((1, 2)), np.ones((1, 2))
    for value in y:
        weights, gain = (
            weights * norm.pdf(value, mean, (variance + 0.5) ** 0.5),
            variance / (variance + 0.5),
        )
        later = merged(weights / weights.sum(), mean + gain * (value - mean), 0.5 * gain, 0)
        law = later[0][:, None] * norm.pdf(grid, later[1][:, None], later[2][:, None] ** 0.5) * 0.03
        weights, before, spread = merged(law[:, None] * switches.swapaxes(0, 1), grid, 0, 2)
        mean, variance = 0.8 * before + offsets, 0.64 * spread + 0.2
        stored.append((weights / weights.sum(0), before, 0.8 * spread / variance, mean))
    means = [later[0] @ later[1]]
    for kernel, before, gain, mean in stored[-2::-1]:
        later = merged(kernel * later[0], before + gain * (later[1] - mean), 0, 1)
        means.insert(0, later[0] @ later[1])
    return means


@pytest.mark.slow
@pytest.mark.optimised
def test_recurrent_switching_against_a_grid():
    regimes = [tm.LinearGaussian(0.8, 0.2, 1, 0.5, 0, 1, transition_offset=b) for b in (-0.6, 0.6)]
    model = tm.Switching(CHAIN, regimes, recurrence=recurrence)
    y, grid = np.asarray(tm.simulate(model, KEY, 30).observations)[:, 0], np.linspace(-6, 6, 401)
    high = expit(-2 * grid + np.array([[-1], [1]]))
    moves = (
        norm.pdf(grid, 0.8 * grid[:, None] + np.array([-0.6, 0.6])[:, None, None], 0.2**0.5) * 0.03
    )
    law, loglik, laws = np.outer(CHAIN.initial, norm.pdf(grid)) * 0.03, 0, []
    switches, fits = np.stack([1 - high, high]), norm.pdf(y[:, None], grid, 0.5**0.5)
    for fit in fits:
        loglik, law = loglik + np.log((law * fit).sum()), law * fit / (law * fit).sum()
        laws.append(law)
        law = np.einsum("ix,jix,jxz->jz", law, switches, moves)
    means, later, smoothed = np.sum(laws, axis=1) @ grid, np.ones_like(law), []
    for law, fit in zip(laws[::-1], fits[::-1], strict=True):
        smoothed.insert(0, (law * later).sum(axis=0) @ grid / (law * later).sum())
        later = np.einsum("jix,jxz,jz->ix", switches, moves, later * fit)
    for method, slack in ((tm.Bootstrap(100_000), 0.01), (tm.GPB2(), 0.02), (tm.IMM(), 0.04)):
        out = tm.filter(model, y, method=method, key=KEY)
        close(out.mean[:, 0], means, slack)
        assert abs(out.loglik - loglik) < 10 * slack
    particles = tm.smooth(model, y, method=tm.Bootstrap(3000, paths=2000), key=KEY)
    close(particles.mean[:, 0], smoothed, 0.1)
    # Kim's smoother is an approximation, which must remove most of the filter's squared distance.
    kim = tm.smooth(model, y).mean[:, 0]
    assert np.mean((kim - np.array(smoothed)) ** 2) < 0.5 * np.mean((means - smoothed) ** 2)
    close(kim, kim_by_hand(y, grid, switches), 1e-5)
    with pytest.raises(ValueError, match="use one of GPB2, IMM, Bootstrap"):
        tm.filter(model, y, method=FULL)


@pytest.mark.parametrize(
    "method", [tm.Extended(), pytest.param(tm.Unscented(), marks=pytest.mark.slow)], ids=type
)
def test_a_nonlinear_model_with_cross_cov(method):
    linear = CASES["correlated"][0].regimes[0]
    f, h = np.asarray(linear.transition), np.asarray(linear.observation)
    model = tm.NonlinearGaussian(
        lambda x, u: f @ x,
        linear.transition_cov,
        lambda x, u: h @ x,
        linear.observation_cov,
        linear.initial_mean,
        linear.initial_cov,
        cross_cov=linear.cross_cov,
    )
    (mean, _, loglik), out = (
        dense.joint(linear, STEPS).smoothed(GAPS),
        tm.smooth(model, GAPS, method=method),
    )
    close(out.mean, mean)
    close(out.loglik, loglik)
    close(tm.loglik(model, GAPS, method=tm.Bootstrap(100_000), key=KEY), loglik, 0.005)
    with pytest.raises(ValueError, match="cross_cov is too large"):
        model.replace(cross_cov=9 * linear.cross_cov)
