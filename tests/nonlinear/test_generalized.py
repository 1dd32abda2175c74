"""Counts, proportions and heavy tails, against a grid and a dense Laplace approximation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit

import trimarkov_jax as tm
from tests.reference.models import close

KEY, STEPS = jax.random.key(0), 20
STATE = tm.LinearGaussian(0.8, 0.1, 1, 0.2, 0, 0.3)
GRID = np.linspace(-4, 4, 801)
EXPOSURE = 3.0 + np.arange(STEPS) % 4
FAMILIES = {
    "poisson": (
        {"exposure": tm.TimeVarying(EXPOSURE[:, None])},
        lambda s, e: stats.poisson(e * np.exp(s)),
    ),
    "binomial": ({"trials": 12}, lambda s, e: stats.binom(12, expit(s))),
    "negative-binomial": (
        {"exposure": 5, "size": 4},
        lambda s, e: stats.nbinom(4, 4 / (4 + 5 * np.exp(s))),
    ),
    "gamma": ({"shape": 3}, lambda s, e: stats.gamma(3, scale=np.exp(s) / 3)),
    "student": ({"dof": 4}, lambda s, e: stats.t(4, s, 0.2**0.5)),
}


def case(name):
    options, law = FAMILIES[name]
    y = law(np.sin(np.arange(STEPS) / 3) / 2, EXPOSURE).rvs(random_state=0).astype(float)
    y[[4, 11, 12]] = np.nan

    def logs(signal):
        own = law(signal, EXPOSURE)
        return np.where(
            np.isnan(y), 0, getattr(own, "logpmf" if hasattr(own.dist, "pmf") else "logpdf")(y)
        )

    return tm.Generalized(STATE, name, **options), y, logs


def on_the_grid(logs):
    fits, move = (
        np.exp(logs(GRID[:, None])).T,
        stats.norm.pdf(GRID, 0.8 * GRID[:, None], 0.1**0.5) / 100,
    )
    law, loglik, filtered = stats.norm.pdf(GRID, 0, 0.3**0.5) / 100, 0, []
    for fit in fits:
        loglik += np.log(law @ fit)
        filtered.append(law * fit / (law @ fit))
        law = filtered[-1] @ move
    later, smoothed = np.ones_like(law), []
    for law, fit in zip(filtered[::-1], fits[::-1], strict=True):
        smoothed.insert(0, law * later / (law @ later))
        later = move @ (later * fit)
    return np.array(filtered), np.array(smoothed), loglik


def matches(out, laws, slack):
    mean = laws @ GRID
    spread = (laws @ GRID**2 - mean**2) ** 0.5
    close((out.mean[:, 0] - mean) / spread, 0, slack)
    close(out.cov[:, 0, 0] ** 0.5 / spread, 1, slack)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_against_a_grid(name):
    model, y, logs = case(name)
    filtered, smoothed, loglik = on_the_grid(logs)
    out = tm.filter(model, y, keep=("mean", "cov", "loglik", "step_loglik"))
    matches(out, filtered, 0.1)
    assert abs(out.step_loglik.sum() - loglik) < 0.1 and abs(out.loglik - loglik) < 0.5
    out = tm.smooth(model, y, method=tm.Laplace(8000), key=KEY)
    matches(out, smoothed, 0.08)
    assert abs(out.loglik - loglik) < 0.04
    out = tm.filter(model, y, method=tm.Bootstrap(20_000), key=KEY)
    matches(out, filtered, 0.08)
    assert abs(out.loglik - loglik) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "student"])
def test_the_mode_the_likelihood_and_its_gradient(name):
    model, y, logs = case(name)
    t = np.arange(STEPS)
    cov = (0.3 * 0.64**t + 0.1 * (1 - 0.64**t) / 0.36)[np.minimum.outer(t, t)] * 0.8 ** abs(
        t - t[:, None]
    )
    prior = stats.multivariate_normal(cov=cov)
    best = optimize.minimize(lambda x: -prior.logpdf(x) - logs(x).sum(), np.zeros(STEPS), tol=1e-7)
    curvature = (2 * logs(best.x) - logs(best.x + 1e-4) - logs(best.x - 1e-4)) / 1e-8
    precision = np.linalg.inv(cov) + np.diag(curvature.clip(0))
    out = tm.smooth(model, y)
    close(out.mean[:, 0], best.x, 1e-5)
    close(out.cov[:, 0, 0], np.diag(np.linalg.inv(precision)), 1e-4)
    close(out.loglik, -best.fun - 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1], 1e-4)

    def loglik(q):
        return tm.loglik(model.replace(linear_model=STATE.replace(transition_cov=q)), y)

    both = jax.jit(jax.value_and_grad(loglik))
    close(both(0.1)[1], (both(0.10001)[0] - both(0.09999)[0]) / 2e-5, 1e-4)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("x64", [True, False])
def test_components_of_counts_are_fitted_and_forecast(x64):
    rng, c = np.random.default_rng(0), tm.components
    signal = 3 + np.cumsum(0.1 * rng.normal(size=300)) / 2 + np.resize([0.5, 0, -0.2, -0.3], 300)
    y = rng.poisson(np.exp(signal))
    with jax.enable_x64(x64):
        fit = tm.fit(tm.Generalized(c.Level() + c.Seasonal(4, variance=0), "poisson"), y)
        signals = ("signal_mean", "signal_cov")
        out = tm.smooth(fit.model, y, keep=(*signals, "components"))
        ahead = tm.forecast(fit.model, y, 4, keep="observation_mean")
    assert fit.converged and 0.001 < np.asarray(jax.tree.leaves(fit.params)[0]) < 0.005
    assert (
        0.8 < np.std((np.ravel(out.signal_mean) - signal) / np.sqrt(np.ravel(out.signal_cov))) < 1.2
    )
    # The Gaussian at the mode is 0.4% too high, and these draws are good to 0.03%.
    longer, weighted = np.r_[y, [np.nan] * 4], tm.Laplace(20_000)
    right = tm.smooth(fit.model, longer, method=weighted, key=jax.random.key(0), keep=signals)
    mean = np.exp(np.ravel(right.signal_mean) + np.ravel(right.signal_cov) / 2)
    close(np.ravel(ahead.observation_mean), mean[-4:], 1e-3)
    assert set(out.components) == {"level", "seasonal"}


def test_simulation_and_storage(tmp_path):
    model = tm.Generalized(STATE, "binomial", trials=12)
    tm.save(tmp_path / "model.json", model)
    runs = tm.simulate(tm.load(tmp_path / "model.json"), KEY, 5, 4000)
    close(jnp.mean(runs.observations - 12 * jax.nn.sigmoid(runs.states)), 0, 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.smooth(tm.Generalized(STATE, "poisson"), [1, -2]), "y .*-2"),
        (lambda: tm.fit(tm.Generalized(STATE, "poisson"), [1, 2.5]), r"y .*2\.5"),
        (lambda: tm.filter(tm.Generalized(STATE, "binomial", trials=3), [1, 4]), "trials"),
        (lambda: tm.filter(tm.Generalized(STATE, "gamma"), [1]), "leaves out shape"),
        (lambda: tm.Generalized(STATE, "poisson", exposure=0), "exposure"),
        (lambda: tm.Generalized(STATE, "poisson", dof=3), "dof does not apply"),
        (lambda: tm.Generalized(STATE, "normal"), "family"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
