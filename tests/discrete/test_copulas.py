"""Pairwise chains with copulas, against enumeration with SciPy's margins and statsmodels' copulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from statsmodels.distributions.copula import api as peer

import trimarkov_jax as tm
from tests.reference.enumeration import Paths, log_prior
from tests.reference.models import close
from tests.reference.transforms import check_gradient
from trimarkov_jax._numerics import distributions

KEY = jax.random.key(0)
CHAIN = tm.MarkovChain([[0.8, 0.2], [0.3, 0.7]], [0.4, 0.6])
TAU = np.array([[0.6, -0.3], [0.2, 0.45]])
Y = np.array([1.2, 0.7, 3.1, 2.2, 0.9])
MARGINS = {
    "gaussian": (
        lambda: tm.GaussianEmission([[1], [2.5]], [[[0.5]], [[1.5]]]),
        [stats.norm(1, 0.5**0.5), stats.norm(2.5, 1.5**0.5)],
    ),
    "student": (
        lambda: tm.StudentEmission([[1], [2.5]], [[[0.25]], [[1]]], [3.5, 30]),
        [stats.t(3.5, 1, 0.5), stats.t(30, 2.5)],
    ),
    "gamma": (
        lambda: tm.GammaEmission([[1], [2.5]], [[2], [5]]),
        [stats.gamma(2, scale=0.5), stats.gamma(5, scale=0.5)],
    ),
}
PAIRS = [
    ("gaussian", "gaussian"),
    ("student", "student"),
    ("gamma", "clayton"),
    ("student", "gumbel"),
    ("gaussian", "frank"),
]


def model_of(margins, copula, chain=CHAIN, tau=TAU):
    dof = 4.0 if copula == "student" else None
    return tm.PairwiseChain(chain, tm.CopulaEmission(MARGINS[margins][0](), tau, copula, dof))


def density(copula, tau, u, v):
    if copula in ("gaussian", "student"):
        rho = np.sin(np.pi * tau / 2)
        own = peer.GaussianCopula(rho) if copula == "gaussian" else peer.StudentTCopula(rho, 4)
    else:
        kind = getattr(peer, copula.title() + "Copula")
        own, u = kind(float(kind().theta_from_tau(abs(tau)))), (1 - u if tau < 0 else u)
    return own.pdf(np.stack(np.broadcast_arrays(u, v), axis=-1))


def enumerated(margins, copula, y, power=0):
    """A missing y is integrated out, with this `power` of it as a factor."""
    laws, scores = MARGINS[margins][1], np.linspace(-5, 5, 401)
    grid = stats.norm.cdf(scores)

    def log_joint(path):
        u = [grid if np.isnan(x) else laws[j].cdf(x) for x, j in zip(y, path, strict=True)]
        terms = np.prod([laws[j].pdf(x) for x, j in zip(y, path, strict=True) if x == x])
        for t in range(len(y) - 1):
            terms = terms * density(copula, TAU[path[t], path[t + 1]], u[t], u[t + 1])
        if np.isnan(y).any():
            values = laws[path[np.isnan(y).argmax()]].ppf(grid) + 10
            terms = integrate.trapezoid(terms * values**power * stats.norm.pdf(scores), scores)
        return log_prior(CHAIN, path) + np.log(terms).item()

    return Paths(2, len(y), log_joint)


@pytest.mark.parametrize(
    "margins, copula", [PAIRS[0], *(pytest.param(*x, marks=pytest.mark.slow) for x in PAIRS[1:])]
)
def test_against_enumeration(margins, copula):
    model, truth = model_of(margins, copula), enumerated(margins, copula, Y)
    out = tm.smooth(model, Y)
    close(out.loglik, truth.loglik, 1e-6)
    close(out.regime_probs, truth.probs, 1e-6)
    close(out.pair_probs, truth.pairs, 1e-6)
    assert (tm.decode(model, Y) == truth.best).all()


@pytest.mark.slow
@pytest.mark.parametrize("margins, copula", PAIRS[1:3])
def test_a_gap_and_a_forecast_are_integrated_over(margins, copula):
    model, gappy = model_of(margins, copula), np.where(np.arange(4) == 2, np.nan, Y[:4])
    truth, out = enumerated(margins, copula, gappy), jax.jit(tm.smooth)(model, gappy)
    close(out.loglik, truth.loglik, 1e-5)
    close(out.regime_probs, truth.probs, 1e-5)
    close(out.pair_probs, truth.pairs, 1e-5)
    close(tm.smooth(model, gappy, keep=("regime_probs",)).regime_probs, truth.probs, 1e-5)
    ahead = tm.forecast(model, Y[:2], 40)
    total, first, second = (
        np.exp(enumerated(margins, copula, gappy[:3], power).loglik) for power in range(3)
    )
    close(ahead.observation_mean[0], first / total - 10, 1e-4)
    close(ahead.observation_cov[0], second / total - (first / total) ** 2, 5e-3)
    close(ahead.observation_mean[-1], 0.6 * 1 + 0.4 * 2.5, 1e-3)


@pytest.mark.slow
def test_two_gaps_in_one_gaussian_regime_are_those_of_an_autoregression():
    emission = tm.CopulaEmission(tm.GaussianEmission(2, 3), [[2 / np.pi * np.arcsin(0.9)]])
    model, y = (
        tm.PairwiseChain(tm.MarkovChain([[1.0]]), emission),
        [np.nan, 1, np.nan, np.nan, 4, 3],
    )
    twin = tm.components.ARIMA((1, 0, 0), ar=[0.9], variance=3 * 0.19, mean=2, constant=True)
    close(tm.loglik(model, y), tm.loglik(twin, y), 1e-6)
    close(tm.loglik(model, [1, 25, 900, 2]), tm.loglik(twin, [1, 25, 900, 2]), 1e-7)
    ours, theirs = (tm.forecast(x, y, 3) for x in (model, twin))
    close(ours.observation_mean, theirs.observation_mean, 1e-5)
    close(ours.observation_cov, theirs.observation_cov, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("margins, copula", PAIRS[1:])
def test_gradients_and_draws(margins, copula):
    model = model_of(margins, copula)
    value = jax.jit(lambda model: tm.loglik(model, Y))
    check_gradient(lambda model: tm.loglik(model, Y), value, model, tol=1e-5)
    runs = tm.simulate(model, KEY, 3, 12_000)
    y, regimes = np.asarray(runs.observations)[..., 0], np.asarray(runs.regimes)
    for i, j in np.ndindex(2, 2):
        own, laws = y[(regimes[:, 1] == i) & (regimes[:, 2] == j), 1:], MARGINS[margins][1]
        assert stats.kstest(own[:, 1], laws[j].cdf).pvalue > 1e-3
        close(stats.kendalltau(*own.T).statistic, TAU[i, j], 0.04)
        # Their mean log-density is the copula's own, and not that of its mirror image.
        u, v = laws[i].cdf(own[:, 0]), laws[j].cdf(own[:, 1])
        ratios = density(copula, TAU[i, j], u, v) / density(copula, TAU[i, j], 1 - u, 1 - v)
        assert np.log(ratios).mean() > -1e-6


def test_the_student_law_far_in_its_tails_and_for_any_dof():
    t = np.array([-300, -12, -3.1, -2.9, -1, -1e-9, 0, 0.3, 1.5, 2.9, 3.1, 8])[:, None]
    dof = np.array([0.7, 1, 2.5, 8.9, 9.1, 50, 1e6])
    usable = stats.t.cdf(-abs(t), dof) > 1e-100
    tails = distributions.student_tails(jnp.asarray(t), jnp.asarray(dof))
    close(tails.lower[usable], stats.t.logcdf(t, dof)[usable], 1e-8)
    close(tails.upper[usable], stats.t.logsf(t, dof)[usable], 1e-8)
    close(distributions.student_quantile(tails, jnp.asarray(dof))[usable], (t + 0 * dof)[usable])


def test_the_gamma_law_far_in_its_tails_and_for_any_shape():
    shape = np.array([0.02, 0.3, 1, 2.5, 9, 150, 1e4])
    chances = np.array([1e-100, 1e-12, 1e-3, 0.1, 0.3, 0.5])[:, None]
    x = np.vstack([stats.gamma.ppf(chances, shape), stats.gamma.isf(chances, shape), shape + 1])
    x = np.maximum(x, 1e-200)
    tails = distributions.gamma_tails(jnp.asarray(x), jnp.asarray(shape))
    close(tails.lower, stats.gamma.logcdf(x, shape), 1e-8)
    close(tails.upper, stats.gamma.logsf(x, shape), 1e-8)
    close(distributions.gamma_quantile(tails, jnp.asarray(shape)) / x, np.ones_like(x), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("margins, copula", PAIRS)
def test_independence_outliers_and_float32(margins, copula):
    plain = tm.HiddenMarkov(CHAIN, MARGINS[margins][0]())
    y = np.stack([Y, [1, 1e-3, 25, 1, 1]])[..., None]
    if copula != "student":  # whose tails depend on each other at any τ
        close(tm.loglik(model_of(margins, copula, tau=0 * TAU), y), tm.loglik(plain, y), 1e-5)
    exact = tm.loglik(model_of(margins, copula), y)
    close(tm.loglik(model_of(margins, copula), y.astype(np.float32)), exact, 2e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_preset_recovers_the_families_and_their_parameters(tmp_path):
    chain = tm.MarkovChain([[0.95, 0.05], [0.08, 0.92]])
    margins = tm.GammaEmission([[1], [6]], [[2], [5]])
    truth = tm.PairwiseChain(chain, tm.CopulaEmission(margins, TAU, "clayton"))
    y = np.asarray(tm.simulate(truth, KEY, 3000).observations)
    fit = tm.presets.pairwise_chain(y, 2, margins="auto", copula="auto")
    assert fit.converged and "margins: GammaEmission   copula: clayton" in str(fit)
    true = {
        "chain.transition": chain.transition,
        "emission.margins.mean": margins.mean,
        "emission.margins.shape": margins.shape,
        "emission.tau": TAU,
    }
    assert fit.params.keys() == true.keys()
    for name, value in true.items():
        assert (abs(fit.params[name] - value) < 3.5 * fit.stderr[name]).all(), name
        assert (fit.stderr[name] < 0.3 * np.maximum(abs(value), 0.3)).all()
    tm.save(tmp_path / "fit.json", fit)
    close(tm.loglik(tm.load(tmp_path / "fit.json").model, y), fit.loglik)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_preset_on_a_list_with_gaps_in_other_units():
    chain = tm.MarkovChain([[0.99, 0.01], [0.01, 0.99]])
    margins = tm.GaussianEmission([[0], [4]], [[[1]], [[2]]])
    truth = tm.PairwiseChain(chain, tm.CopulaEmission(margins, np.diag([0.6, -0.4]), "frank"))
    y = np.array(tm.simulate(truth, KEY, 500).observations)
    y[[20, 21, 300]] = np.nan
    fit = tm.presets.pairwise_chain([y, 1e3 * y + 5, y[:400]], copula="frank", per_series=True)
    assert fit.converged.all()
    close(fit.model.emission.tau[0], np.diag([0.6, -0.4]), 0.12)
    close(fit.model.emission.tau[1], fit.model.emission.tau[0], 1e-3)
    assert fit.loglik[0] > tm.loglik(truth, y)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: tm.CopulaEmission(tm.PoissonEmission([[1], [2]]), TAU), "continuous law"),
        (lambda: tm.CopulaEmission(tm.GaussianEmission(0, 1), [[1.0]]), "between -1 and 1"),
        (lambda: tm.CopulaEmission(tm.GaussianEmission(0, 1), TAU, "student"), "dof goes with"),
        (lambda: tm.CopulaEmission(MARGINS["gamma"][0](), np.zeros((3, 3))), "the 3 regimes"),
        (lambda: tm.HiddenMarkov(CHAIN, model_of(*PAIRS[0]).emission), "needs a PairwiseChain"),
        (lambda: tm.presets.pairwise_chain(-Y, margins="gamma"), "must be positive"),
        (lambda: tm.presets.pairwise_chain(Y, copula="joe"), "copula must be one of"),
        (lambda: tm.fit(model_of(*PAIRS[0]), Y, method=tm.EM()), "closed-form"),
    ],
)
def test_wrong_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
