import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

import trimarkov_jax as tm
from tests.reference.enumeration import hidden_chain
from tests.reference.models import close, with_gaps

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
CHAIN = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]])
A, B = np.array([[1.0, 4], [5, 2]]), np.array([[2.0, 0.7], [4, 3]])
COVS = np.array([[[1, 0.4], [0.4, 2]], [[0.5, -0.2], [-0.2, 1]]])
WEIGHTS, CENTRES = np.array([[0.3, 0.7], [0.6, 0.4]]), np.array([[-4.0, 0], [0, 1], [4, 4], [8, 2]])
SLOPES = 0.2 * RNG.normal(size=(2, 2, 2))


def entrywise(law):
    return lambda y, k, u: np.nansum(
        (law(k, u).logpdf if hasattr(law(k, u).dist, "pdf") else law(k, u).logpmf)(y)
    )


def joint(law, mean, cov, y, **options):
    seen = ~np.isnan(y)
    return law(mean[seen], cov[seen][:, seen], **options).logpdf(y[seen]) if seen.any() else 0


def mixture(y, k, u):
    return np.log(
        WEIGHTS[k] @ np.exp([np.nansum(stats.norm.logpdf(y, x, 1)) for x in CENTRES[2 * k :][:2]])
    )


def product(y, k, u):
    return np.nansum(
        [
            stats.gamma.logpdf(y[0], B[k, 0], scale=A[k, 0] / B[k, 0]),
            stats.vonmises.logpdf(y[1], B[k, 1], 0.5),
        ]
    )


CASES = {
    "diagonal": (
        tm.DiagonalGaussianEmission(A, B),
        entrywise(lambda k, u: stats.norm(A[k], B[k] ** 0.5)),
    ),
    "tied": (
        tm.GaussianEmission(A, COVS[:1]),
        lambda y, k, u: joint(stats.multivariate_normal, A[k], COVS[0], y),
    ),
    "shared mean": (
        tm.GaussianEmission(A[:1], COVS * [[[1]], [[9]]]),
        lambda y, k, u: joint(stats.multivariate_normal, A[0], COVS[k] * 9**k, y),
    ),
    "student": (
        tm.StudentEmission(A, COVS, [3, 5]),
        lambda y, k, u: joint(stats.multivariate_t, A[k], COVS[k], y, df=3 + 2 * k),
    ),
    "gamma": (tm.GammaEmission(A, B), entrywise(lambda k, u: stats.gamma(B[k], scale=A[k] / B[k]))),
    "negative binomial": (
        tm.NegativeBinomialEmission(3 * A, B[1:]),
        entrywise(lambda k, u: stats.nbinom(B[1], B[1] / (B[1] + 3 * A[k]))),
    ),
    "binomial": (
        tm.BinomialEmission([10, 3], A / 6),
        entrywise(lambda k, u: stats.binom([10, 3], A[k] / 6)),
    ),
    "von mises": (tm.VonMisesEmission(A, B), entrywise(lambda k, u: stats.vonmises(B[k], A[k]))),
    "mixture": (
        tm.MixtureEmission(WEIGHTS, tm.DiagonalGaussianEmission(CENTRES, [[1, 1]])),
        mixture,
    ),
    "product": (
        tm.ProductEmission(
            [tm.GammaEmission(A[:, :1], B[:, :1]), tm.VonMisesEmission([[0.5]], B[:, 1:])]
        ),
        product,
    ),
    "regression": (
        tm.RegressionEmission(tm.GaussianEmission(A, COVS), SLOPES[:1]),
        lambda y, k, u: joint(stats.multivariate_normal, A[k] + SLOPES[0] @ u, COVS[k], y),
    ),
    "poisson regression": (
        tm.RegressionEmission(tm.PoissonEmission(A), SLOPES),
        entrywise(lambda k, u: stats.poisson(A[k] * np.exp(SLOPES[k] @ u))),
    ),
    "logistic regression": (
        tm.RegressionEmission(tm.BinomialEmission([10, 3], A / 6), SLOPES),
        entrywise(lambda k, u: stats.binom([10, 3], expit(logit(A[k] / 6) + SLOPES[k] @ u))),
    ),
}


def simulated(name, steps):
    rng = np.random.default_rng(1)
    model, u = tm.HiddenMarkov(CHAIN, CASES[name][0]), rng.normal(size=(steps, 2))
    options = {"inputs": u} if "regression" in name else {}
    return (
        model,
        with_gaps(
            rng, np.asarray(tm.simulate(model, KEY, steps, **options).observations, float), 0.2
        ),
        u,
        options,
    )


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (i % 4 > 0)) for i, name in enumerate(CASES)],
)
def test_densities_with_gaps_are_those_of_scipy(name, tmp_path):
    model, y, u, options = simulated(name, 8)
    paths = hidden_chain(
        CHAIN, [[CASES[name][1](y[t], k, u[t]) for k in range(2)] for t in range(8)]
    )
    out = tm.smooth(model, y, **options)
    close(out.loglik, paths.loglik)
    close(out.regime_probs, paths.probs)
    tm.save(tmp_path / "m.json", model)
    assert eqx.tree_equal(tm.load(tmp_path / "m.json"), model)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", CASES)
def test_fits_recover_what_was_simulated(name):
    model, y, _, options = simulated(name, 3000)
    fit = tm.fit(model, y, **options)
    truth = tm.loglik(model, y, **options)
    # Twice the gain is chi-squared if the simulation has the law of the density.
    assert fit.converged and 0 < 2 * (fit.loglik - truth) < stats.chi2.ppf(
        0.9999, fit.parameter_count
    )
    if name not in ("poisson regression", "logistic regression"):
        em = tm.fit(model, y, method=tm.EM(), **options)
        assert (np.diff(em.history) > -1e-8).all() and abs(em.loglik - fit.loglik) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["student", "gamma", "negative binomial", "binomial", "mixture"])
def test_moments_are_those_of_the_draws(name):
    emission = CASES[name][0]
    emission = emission.replace(dof=[9, 12]) if name == "student" else emission
    model = tm.HiddenMarkov(CHAIN, emission)
    draws = np.asarray(tm.simulate(model, KEY, 2, 100_000).observations[:, 1])
    out = tm.forecast(model, np.full((1, 2), np.nan), 1)
    close(out.observation_mean[0], draws.mean(axis=0), 0.02)
    close(out.observation_cov[0] / draws.var(axis=0), np.cov(draws.T) / draws.var(axis=0), 0.03)


@pytest.mark.optimised
@given(st.integers(0, 7), st.integers(-1, 7))
def test_large_counts_keep_their_digits_in_float32(power, size):
    mean, size, chain = (
        np.float32(10**power),
        np.float32(10.0**size),
        tm.MarkovChain(np.float32([[1]])),
    )
    count = np.round(mean + mean**0.5)
    found = tm.loglik(tm.HiddenMarkov(chain, tm.NegativeBinomialEmission(mean, size)), [count])
    assert found.dtype == np.float32
    close(
        found,
        stats.nbinom.logpmf(float(count), float(size), float(size) / (float(size) + float(mean))),
        1e-3,
    )


@pytest.mark.parametrize(
    ("emission", "y", "message"),
    [
        ("gamma", [[1, 0]], "y must be positive"),
        ("binomial", [[11, 0]], "over the 10 trials"),
        ("negative binomial", [[1.5, 0]], "whole counts"),
        ("product", [[-1, 0]], "y must be positive"),
        ("regression", [[1, 0]], "inputs are required"),
    ],
)
def test_data_outside_the_domain(emission, y, message):
    with pytest.raises(ValueError, match=message):
        tm.filter(tm.HiddenMarkov(CHAIN, CASES[emission][0]), np.array(y))
