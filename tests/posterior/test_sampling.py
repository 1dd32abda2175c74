"""Posteriors against quadrature of the dense likelihood, and simulation-based calibration."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import trimarkov_jax as tm
from tests.reference.models import close

KEY, STEPS = jax.random.key(0), 30
MODEL = tm.LinearGaussian(0.8, 0.5, 1, 1, 0, 1)
BOTH = ("transition_cov", "observation_cov")
RNG = np.random.default_rng(1)
Y = np.convolve(RNG.normal(size=STEPS), 0.8 ** np.arange(STEPS))[:STEPS] + RNG.normal(size=STEPS)
LOGS = np.linspace(-5, 3, 81)


def long(test):
    return pytest.mark.slow(pytest.mark.optimised(test))


def state_cov(q, steps=STEPS):
    t = np.arange(steps)
    variance = 0.64**t + q * (1 - 0.64**t) / 0.36
    return variance[np.minimum.outer(t, t)] * 0.8 ** abs(t - t[:, None])


def loglik(q, r):
    return stats.multivariate_normal.logpdf(Y, cov=state_cov(q) + r * np.eye(STEPS))


def log_normal(params):
    logs = jnp.log(jnp.concatenate([x.ravel() for x in params.values()]))
    return -(logs + logs**2 / 2).sum()


@functools.cache
def weights():
    """Of the logarithms of the two variances."""
    logliks = np.array([[loglik(q, r) for r in np.exp(LOGS)] for q in np.exp(LOGS)])
    return softmax(logliks - np.add.outer(LOGS**2, LOGS**2) / 2)


@functools.cache
def drawn():
    return tm.sample_parameters(MODEL, Y, key=KEY, free=BOTH, log_prior=log_normal, draws=2000)


def agrees(posterior, name, shares, logs=LOGS):
    """Within four Monte Carlo errors, in the mean and the spread of the logarithm."""
    draws, error = np.log(posterior.params[name]), 4 / posterior.ess[name].item() ** 0.5
    mean = shares @ logs
    spread = (shares @ (logs - mean) ** 2) ** 0.5
    assert error < 0.3
    assert abs(draws.mean() - mean) < error * spread and abs(draws.std() / spread - 1) < error


@long
def test_two_dimensions_against_quadrature():
    agrees(drawn(), BOTH[0], weights().sum(axis=1))
    agrees(drawn(), BOTH[1], weights().sum(axis=0))
    assert not drawn().notes and drawn().rhat[BOTH[0]] < 1.01
    assert "R-hat" in repr(drawn()) and "as log_prior has it" in repr(drawn())
    assert drawn().model.transition_cov.shape == (4, 2000, 1, 1)
    assert drawn().to_arviz().posterior[BOTH[0]].shape[:2] == (4, 2000)
    assert len(drawn().to_frame()) == 2

    first, second = 0, 0
    for (i, j), weight in np.ndenumerate(weights()):
        cov = state_cov(np.exp(LOGS[i]), STEPS + 2)
        gain = np.linalg.solve(cov[:-2, :-2] + np.exp(LOGS[j]) * np.eye(STEPS), cov[:-2]).T
        first += weight * gain @ Y
        second += weight * (np.diag(cov - gain @ cov[:-2]) + (gain @ Y) ** 2)
    parts = drawn().smooth(draws=1000), drawn().forecast(2, draws=1000)
    close(np.concatenate([x.mean[:, 0] for x in parts]), first, 0.03)
    close(np.concatenate([x.cov[:, 0, 0] for x in parts]) / (second - first**2), 1, 0.03)


@long
def test_particle_mh_agrees_with_nuts_and_quadrature():
    out = tm.sample_parameters(
        MODEL, Y, key=KEY, free=BOTH, log_prior=log_normal, inference=tm.Bootstrap(150), draws=700
    )
    assert repr(out).startswith("ParticleMH")
    for axis, name in enumerate(BOTH):
        agrees(out, name, weights().sum(axis=1 - axis))
        assert abs(np.log(out.params[name]).mean() - np.log(drawn().params[name]).mean()) < 0.12


@long
@pytest.mark.parametrize("x64", [True, False])
def test_the_default_prior_is_the_printed_one_in_any_units(x64):
    unit = 1 if x64 else 1e3
    with jax.enable_x64(x64):
        model = tm.LinearGaussian(0.8, 0.5 * unit**2, 1, 1, 0, unit**2)
        out = tm.sample_parameters(model, unit * Y, key=KEY, free="observation_cov")
    scale = float(out.priors["observation_cov"].split(", ")[1].rstrip(")")) / unit
    prior = stats.t.logpdf(np.exp(LOGS / 2) / scale, 3) + LOGS / 2
    shares = softmax([loglik(0.5, r) for r in np.exp(LOGS)] + prior)
    assert 2 < scale < 5
    agrees(out, "observation_cov", shares, LOGS + 2 * np.log(unit))


def build(params):
    return tm.LinearGaussian(params["memory"], params["variance"], 1, 0.5, 0, 1)


@long
def test_simulation_based_calibration_with_numpyros_priors():
    from numpyro import distributions

    rng, count = np.random.default_rng(0), 128
    truth = {"memory": rng.beta(2, 2, count), "variance": rng.gamma(3, 1 / 3, count)}
    x, y = rng.normal(size=count), []
    for _ in range(12):
        y.append(x + 0.5**0.5 * rng.normal(size=count))
        x = truth["memory"] * x + truth["variance"] ** 0.5 * rng.normal(size=count)
    out = tm.sample_parameters(
        build,
        np.transpose(y)[..., None],
        key=KEY,
        params={"memory": tm.Bounded(0.5, 0, 1), "variance": tm.Positive(1.0)},
        log_prior={"memory": distributions.Beta(2, 2), "variance": distributions.Gamma(3, 3)},
        per_series=True,
        chains=2,
        warmup=200,
        draws=200,
    )
    for name, value in truth.items():
        assert stats.kstest((out.params[name] < value).mean(axis=(0, 1)), "uniform").pvalue > 0.01
    assert out.model.transition.shape == (2, 200, count, 1, 1)
    assert out.forecast(2, draws=5).mean.shape == (count, 2, 1)


@long
def test_components_from_a_table():
    import pandas as pd

    flows = tm.datasets.nile().values[:, 0]
    panel = tm.read(pd.DataFrame({"year": range(1871, 1971), "a": flows, "b": flows / 1e3}))
    model = tm.components.Level() + tm.components.Noise()
    out = tm.sample_parameters(model, panel, key=KEY, per_series=True, draws=500)
    means = out.to_frame()["mean"].to_numpy().reshape(2, 2)
    close(1e6 * means[1] / means[0], 1, 0.1)
    assert 13_000 < means[0, 1] < 17_000
    assert out.forecast(3, draws=20).to_frame().index[0] == ("a", 1971)


@long
def test_regimes_that_cannot_be_told_apart_are_reported():
    model = tm.HiddenMarkov(
        tm.MarkovChain(np.full((2, 2), 0.5)), tm.GaussianEmission([[-0.2], [0.2]], [[[9]]])
    )
    out = tm.sample_parameters(model, Y, key=KEY, free="mean", warmup=100, draws=20)
    assert "swap labels" in repr(out) and "draws are few" in repr(out)


@pytest.mark.slow
def test_an_improper_posterior_is_refused():
    def jeffreys(params):
        return -jnp.log(params["observation_cov"]).sum()

    with pytest.raises(ValueError, match=r"improper.*observation_cov"):
        tm.sample_parameters(MODEL, Y[:8], key=KEY, free="observation_cov", log_prior=jeffreys)


@pytest.mark.slow
def test_a_mesh_gives_the_same_draws():
    command = [sys.executable, "-m", "tests.posterior.on_devices"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2], timeout=400).returncode == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": None}, "key"),
        ({"draws": 2}, "draws"),
        ({"method": tm.Kalman()}, "a filter goes in inference="),
        ({"method": tm.NUTS(), "inference": tm.Bootstrap(10)}, "use ParticleMH"),
        ({"method": tm.ParticleMH(), "inference": tm.Extended()}, "biased"),
        ({"log_prior": {"noise": None}}, "names 'noise', but the free parameters are"),
        ({"log_prior": {"observation_cov": 1}}, "must have a method log_prob"),
    ],
)
def test_errors(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tm.sample_parameters(MODEL, Y, **{"key": KEY, "free": BOTH} | options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match=r"NUTS needs blackjax.*\[bayes\]"):
        tm.sample_parameters(MODEL, Y, key=KEY)


@pytest.mark.slow
def test_the_priors_of_a_state_of_logarithms_ignore_the_units_of_y():
    model = tm.Generalized(tm.components.Level(), "gamma", shape=4)
    y = 1e-6 * np.random.default_rng(0).gamma(4, size=30)
    posterior = tm.sample_parameters(model, y, key=KEY, chains=2, warmup=25, draws=25)
    assert "square root ~ half-t(3, 2.5)" in str(posterior)
