"""The gradient of a particle likelihood is right, or it is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import random
from jax.scipy.stats import expon, norm, poisson
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import trimarkov_jax as tm
from tests.reference import epidemic

KEY = jax.random.key(0)
Y = np.array([0.3, 1.2, 0.7, 2.0, 1.1, -0.4, 0.2, 1.5])


def gradients(build, at, y, method, count=40):
    def one(key):
        return jax.grad(lambda x: tm.loglik(build(x), y, method=method, key=key))(jnp.asarray(at))

    return np.asarray(jax.jit(lambda keys: jax.lax.map(one, keys))(random.split(KEY, count)))


def assert_centred(found, right, bias=0.03):
    error = found.std(axis=0) / len(found) ** 0.5
    assert (abs(found.mean(axis=0) - right) < 4 * error + bias * abs(right)).all()
    assert (error < 0.15 * abs(right)).all()


def moved_by(move, **densities):
    return tm.StateSpace(
        lambda key: random.normal(key),
        lambda key, x, u: move(key, x),
        lambda x, y, u: norm.logpdf(y[0], x),
        **densities,
    )


def traced_gradient(move):
    method = tm.Bootstrap(4)

    def loglik(p):
        return tm.loglik(moved_by(lambda key, x: move(key, x, p)), Y, method=method, key=KEY)

    return jax.eval_shape(jax.grad(loglik), 0.4)


def reflected(x):
    return jnp.where(x > 0, x, -x)


slow = pytest.mark.slow
DISCRETE = [
    lambda key, x, p: jnp.where(random.bernoulli(key, p), x + random.normal(key), x),
    *(
        pytest.param(x, marks=slow)
        for x in (
            lambda key, x, p: x + random.binomial(key, 5, p),
            lambda key, x, p: x + random.poisson(key, p),
            lambda key, x, p: x + random.categorical(key, jnp.stack([p, 0])),
            lambda key, x, p: x + random.choice(key, 2, p=jnp.stack([p, 1 - p])),
            lambda key, x, p: x + jnp.round(p + random.normal(key)),
            lambda key, x, p: jnp.where(x + p * random.normal(key) > 0, 1.0, 0.0),
            lambda key, x, p: jax.lax.cond(random.uniform(key) < p, jnp.sin, jnp.cos, x),
            lambda key, x, p: p * x + random.bernoulli(key, jax.nn.sigmoid(x)),
        )
    ),
]
SMOOTH = [
    lambda key, x, p: p * x + random.bernoulli(key, 0.1) * random.normal(key),
    *(
        pytest.param(x, marks=slow)
        for x in (
            lambda key, x, p: (
                x + random.gamma(key, p) + random.beta(key, p, 2) + random.t(key, 9 * p)
            ),
            lambda key, x, p: reflected(x + p * random.normal(key)),
            lambda key, x, p: jnp.clip(x + p * random.laplace(key), -1, 1) % 2,
            lambda key, x, p: x + p * random.truncated_normal(key, -p, p),
            lambda key, x, p: p * x + random.poisson(key, jax.lax.stop_gradient(p)),
        )
    ),
]


@pytest.mark.parametrize("move", DISCRETE)
def test_a_gradient_through_a_discrete_draw_is_refused(move):
    with pytest.raises(ValueError, match=r"sample_transition makes a discrete draw.*tm\.IF2"):
        traced_gradient(move)


@pytest.mark.parametrize("move", SMOOTH)
def test_a_draw_that_moves_smoothly_is_not_refused(move):
    assert traced_gradient(move).shape == ()


@slow
def test_every_fit_by_gradient_refuses():
    def build(params):
        model = epidemic.build(params)
        return model.replace(sample_observation=lambda key, x, u: x[1] + random.normal(key))

    given = {"params": {"contact": tm.Positive(0.4)}, "key": KEY}
    for options in ({}, {"method": optax.adam(0.1)}, {"inference": tm.Ensemble(10)}):
        with pytest.raises(ValueError, match="discrete draw"):
            tm.fit(build, epidemic.CASES, **given, **options)


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "density"), [("contact", True), ("seen", False)])
def test_an_epidemic_has_a_gradient_by_its_density_or_where_no_draw_moves(name, density):
    y, at = epidemic.CASES, 0.6
    found = gradients(lambda x: epidemic.build({name: x}, density), at, y, tm.Bootstrap(1000), 20)
    rise = epidemic.loglik(y, **{name: at + 1e-5}) - epidemic.loglik(y, **{name: at - 1e-5})
    assert_centred(found, rise / 2e-5)


def volatility_data(persistence=0.9, noise=0.4):
    rng = np.random.default_rng(0)
    state = lfilter([noise], [1, -persistence], rng.normal(size=300)) - 1
    return np.exp(state / 2) * rng.normal(size=300)


def on_a_grid(values, y):
    mean, persistence, noise = values
    x, width = np.linspace(-8, 6, 201, retstep=True)
    move = width * stats.norm.pdf(x[:, None], mean + persistence * (x - mean), noise)
    law, total = width * stats.norm.pdf(x, mean, noise / np.sqrt(1 - persistence**2)), 0
    for weights in stats.norm.pdf(y[:, None], 0, np.exp(x / 2)):
        total += np.log(law @ weights)
        law = move @ (law * weights) / (law @ weights)
    return total


def volatility(values, density=True):
    model = tm.scenarios.stochastic_volatility(*values)
    return model if density else model.replace(log_transition=None)


@slow
@pytest.mark.optimised
def test_the_density_cuts_the_variance_but_not_where_moves_are_tiny():
    def both(at, y):
        return (
            gradients(lambda x, own=own: volatility(x, own), at, y, tm.Bootstrap(500), 30)
            for own in (True, False)
        )

    at, y = np.array([-1, 0.9, 0.4]), volatility_data()
    fisher, pathwise = both(at, y)
    right = approx_fprime(at, on_a_grid, args=(y,), centered=True)
    assert (abs(fisher.mean(axis=0) - right) < fisher.std(axis=0)).all()
    assert (fisher.var(axis=0) < pathwise.var(axis=0) / [30, 15, 1]).all()
    chosen, pathwise = both([-1, 0.9999, 0.002], volatility_data(0.9999, 0.002))
    assert (chosen.var(axis=0) < 1.5 * pathwise.var(axis=0)).all()


def autoregression(x, **options):
    return tm.LinearGaussian(x[0], x[1], 1, 1, 0, 1, **options)


def unnormalised(x):
    return moved_by(
        lambda key, z: x[0] * z + x[1] ** 0.5 * random.normal(key),
        log_transition=lambda z, after, u: -0.5 * (after - x[0] * z) ** 2 / x[1],
    )


def singular(x):
    shocks = jnp.diag(jnp.stack([x[1], 0]))
    move = jnp.array([[0.2, 0.1], [x[0], 0]])
    return tm.LinearGaussian(move, shocks, [[1, 1]], 1, [0, 0], np.eye(2))


def jumping(x):
    chain = tm.MarkovChain(jnp.array([[x[0], 1 - x[0]], [0.5, 0.5]]), [0.5, 0.5])
    return tm.Switching(chain, [tm.LinearGaussian(0.9, 0.1, 1, 0.2, 0, 1), autoregression(x)])


def proposal(key, x, y, u):
    drawn = 0.5 * y + 2 * random.normal(key, x.shape)
    return drawn, norm.logpdf(drawn, 0.5 * y, 2).sum()


@slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("build", "exact", "method"),
    [
        (unnormalised, autoregression, tm.Bootstrap(2000)),
        (singular, singular, tm.Bootstrap(2000)),
        (autoregression, autoregression, tm.Guided(2000, proposal)),
        (autoregression, autoregression, tm.AuxiliaryParticle(2000)),
        (lambda x: autoregression(x).to_pairwise(), autoregression, tm.Bootstrap(2000)),
        (jumping, jumping, tm.Bootstrap(2000)),
        (jumping, jumping, tm.RaoBlackwell(500, threshold=1)),
        (jumping, jumping, tm.RaoBlackwell(2000, proposal="prior")),
    ],
)
def test_gradients_against_exact_filters(build, exact, method):
    at, whole = np.array([0.8, 3.0]), tm.Beam(2 ** len(Y)) if exact is jumping else None
    right = approx_fprime(at, lambda x: tm.loglik(exact(x), Y, method=whole), centered=True)
    assert_centred(gradients(build, at, Y, method), right)


@slow
@pytest.mark.optimised
def test_a_density_whose_edge_moves_is_not_used():
    def build(shift):
        return moved_by(
            lambda key, x: shift + random.exponential(key),
            log_transition=lambda x, after, u: expon.logpdf(after, shift),
        )

    def exact(shift):
        return stats.exponnorm.logpdf(Y[1:], 1, shift).sum()

    assert_centred(
        gradients(build, 1.0, Y, tm.Bootstrap(2000)), (exact(1.001) - exact(0.999)) / 0.002
    )


@slow
@pytest.mark.optimised
def test_a_missing_count_of_a_pairwise_model():
    def build(rate):
        def mean(previous):
            return rate * (1 + (0 if previous is None else previous[1][0]))

        return tm.PairwiseStateSpace(
            lambda key: 0.0,
            lambda key, x, y, u: x,
            lambda x, y, u, previous: poisson.logpmf(y[0], mean(previous)),
            lambda key, x, u, previous: random.poisson(key, mean(previous)).astype(float),
        )

    def exact(rate):
        between = np.arange(60)
        both = stats.poisson.pmf(between, 2 * rate) @ stats.poisson.pmf(9, rate * (1 + between))
        return stats.poisson.logpmf(1, rate) + np.log(both)

    found = gradients(build, 0.8, [1, np.nan, 9], tm.Bootstrap(4000))
    assert_centred(found, (exact(0.801) - exact(0.799)) / 0.002)


@slow
@pytest.mark.optimised
def test_standard_errors_of_a_particle_fit():
    y, start = volatility_data(), (-1.0, tm.Bounded(0.9, -1, 1), tm.Positive(0.4))
    options = {"method": optax.adam(0.02), "inference": tm.Bootstrap(500), "max_steps": 60}
    fit = tm.fit(volatility, y, params=start, key=KEY, **options)
    right = np.sqrt(
        np.diag(np.linalg.inv(-approx_hess(np.array(fit.params), on_a_grid, args=(y,))))
    )
    assert_allclose(fit.stderr, right, rtol=0.25)
