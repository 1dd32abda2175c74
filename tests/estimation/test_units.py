"""A fit is the same after a shift or a rescaling of the data."""

import jax
import numpy as np
import pytest

import trimarkov_jax as tm

KEY = jax.random.key(0)
CHAIN = tm.MarkovChain([[0.95, 0.05], [0.05, 0.95]], [0.5, 0.5])
CHANGES = {True: [(1, 1e7), (1e-8, 0), (1e9, -1e13)], False: [(1, 1013), (1e-4, 0), (1e5, 0)]}
"""Units and offsets, in float64 and in float32."""


def series(size=1):
    rng, x = np.random.default_rng(0), np.zeros((400, size))
    regime = np.cumsum(rng.random(400) > 0.97) % 2
    for t in range(1, 400):
        x[t] = (0.9, 0.3)[regime[t]] * x[t - 1] + (0.3, 1.0)[regime[t]] * rng.normal(size=size)
    return x + 0.2 * rng.normal(size=x.shape)


def check(fit, y, lost, x64, slack=0.01):
    """`lost` counts the observations that the likelihood leaves out, or that a flat prior takes."""
    right = float(fit(y, 1.0, 0.0).loglik)
    for unit, offset in CHANGES[x64]:
        with jax.enable_x64(x64):
            found = float(
                fit((unit * y + offset).astype(float if x64 else np.float32), unit, offset).loglik
            )
        found += (y.size - lost) * np.log(unit)
        assert found == pytest.approx(right, abs=slack if x64 else max(slack, 0.1)), (unit, offset)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize("x64", [True, slow(False)])
@pytest.mark.parametrize(
    ("name", "options", "size", "lost"),
    [
        ("switching_autoregression", {}, 1, 1),
        slow("hidden_markov", {"regimes": 3}, 2, 0),
        slow("autoregression", {"order": 2}, 1, 0),
        slow("local_level", {}, 1, 1),
        slow("local_trend", {}, 1, 2),
        slow("constant_velocity", {}, 2, 4),
    ],
)
def test_presets(name, options, size, lost, x64):
    check(lambda y, *_: getattr(tm.presets, name)(y, **options), series(size), lost, x64)


def regimes(unit, offset):
    slopes = np.array([0.7, 0.1])
    covs = unit**2 * np.array([0.2, 1]).reshape(2, 1, 1)
    emission = tm.AutoregressiveEmission(
        slopes.reshape(2, 1, 1, 1), covs, offset * (1 - slopes[:, None])
    )
    return tm.HiddenMarkov(CHAIN, emission), {}


def linear(unit, offset, **options):
    model = tm.LinearGaussian(
        0.5, unit**2, 1, unit**2, offset, unit**2, transition_offset=offset / 2, **options
    )
    return model, {"free": ("transition", "transition_offset", "transition_cov", "observation_cov")}


def correlated(unit, offset):
    return linear(unit, offset, cross_cov=0.1 * unit**2)


def pairwise(unit, offset):
    matrix, mean, cov = np.array([[0.6, 0.1], [0.3, 0.4]]), np.full(2, offset), unit**2 * np.eye(2)
    model = tm.Pairwise(matrix, cov, mean, cov, 1, transition_offset=mean - matrix @ mean)
    free = {"transition": np.array([[1, 0], [1, 1]], bool), "transition_offset": True}
    return model, {"free": free | {"transition_cov": np.diag([False, True])}}


def jumps(unit, offset):
    model, options = linear(unit, offset)
    return tm.Switching(CHAIN, [model, model.replace(transition_cov=0.1 * unit**2)]), options


@pytest.mark.parametrize(
    ("build", "method", "x64"),
    [
        (linear, tm.EM(30, 0), True),
        slow(linear, tm.EM(30, 0), False),
        *(slow(build, tm.LBFGS(), x64) for build in (regimes, linear) for x64 in (True, False)),
        *(slow(build, tm.EM(30, 0), True) for build in (correlated, pairwise, jumps)),
        slow(pairwise, tm.LBFGS(), True),
        slow(regimes, tm.StochasticEM(2, 20), True),
        slow(regimes, tm.ICE(2, 10), True),
    ],
)
def test_fitters(build, method, x64):
    def fit(y, unit, offset):
        model, options = build(unit, offset)
        return tm.fit(model, y, method=method, key=KEY, **options)

    check(fit, series().reshape(2, 200, 1), 2 * (build is regimes), x64)


def test_large_counts_are_averaged_in_float32():
    y = np.random.default_rng(0).poisson(1e6, (4, 5000, 1)).astype(np.float32)
    with jax.enable_x64(False):
        start = tm.HiddenMarkov(tm.MarkovChain([[1]]), tm.PoissonEmission([[9e5]]))
        rate = tm.fit(start, y, free="rate", method=tm.EM(2)).model.emission.rate
    assert float(rate[0, 0]) == pytest.approx(y.mean(dtype=float), abs=2)  # its standard error is 7
