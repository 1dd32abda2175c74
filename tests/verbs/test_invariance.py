"""Every model and method, under the changes that must not matter."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trimarkov_jax as tm
from trimarkov_jax._forecasting.arima import SeasonalARIMA
from trimarkov_jax._forecasting.combination import Combination
from trimarkov_jax._forecasting.ets import ETS
from trimarkov_jax._forecasting.model import OneStep
from trimarkov_jax._forecasting.theta import Theta
from trimarkov_jax._verbs.dispatch import METHODS

KEY, STEPS = jax.random.key(0), 24
F, Q = np.array([[0.8, 0.2], [-0.1, 0.6]]), np.array([[0.5, 0.1], [0.1, 0.3]])
H, R = np.array([[1.0, 0.4], [-0.3, 1.0]]), np.array([[0.6, -0.2], [-0.2, 0.9]])
PATH = np.arange(STEPS + 5) // 4 % 2


class Change(NamedTuple):
    """y becomes `sensors @ y + offset`, the state `unit * x + level`, and the regimes `order`."""

    sensors: np.ndarray = np.eye(2)
    offset: np.ndarray = np.zeros(2)
    unit: float = 1.0
    level: float = 0.0
    order: tuple[int, ...] = (0, 1)

    def cov(self, cov):
        return self.sensors @ cov @ self.sensors.T

    def regimes(self, values):
        return np.array(values, float)[list(self.order)]

    def chain(self):
        matrix = self.regimes(self.regimes([[0.9, 0.1], [0.3, 0.7]]).T).T
        return tm.MarkovChain(matrix, self.regimes([0.6, 0.4]))


@st.composite
def changes(draw):
    def power(most):
        return 10.0 ** draw(st.integers(-most, most))

    def far():
        return draw(st.sampled_from([0, 10, -1e3, 1e6]))

    sensors, unit = np.diag([power(6), -power(6)])[draw(st.permutations([0, 1]))], power(6)
    order = tuple(draw(st.permutations([0, 1])))
    return Change(sensors, sensors @ [far(), far()], unit, unit * far(), order)


def linear(c, noise=1.0, **options):
    level, matrix = np.full(2, c.level), c.sensors @ H / c.unit
    return tm.LinearGaussian(
        F,
        noise * c.unit**2 * Q,
        matrix,
        c.cov(R),
        level,
        c.unit**2 * np.eye(2),
        transition_offset=level - F @ level,
        observation_offset=c.offset - matrix @ level,
        **options,
    )


def joint(c, hidden, noise=1.0, decoupled=False):
    size = hidden + 2
    matrix = 0.5 * np.eye(size) + 0.1 * np.cos(np.arange(size**2)).reshape(size, size)
    matrix[hidden:, :hidden] *= not decoupled
    units = np.eye(size) * c.unit
    units[hidden:, hidden:] = c.sensors
    mean = np.r_[np.full(hidden, c.level), c.offset]
    matrix, cov = units @ matrix @ np.linalg.inv(units), units @ (np.eye(size) + 0.4) @ units.T
    parts = (matrix, noise * cov, mean, cov, 1, *[1] * (hidden - 1))
    return (tm.Triplet if hidden > 1 else tm.Pairwise)(
        *parts, transition_offset=mean - matrix @ mean
    )


def bent(p, x, u):
    matrix, level, unit = p
    x = (x - level) / unit
    return matrix @ (x + 0.2 * jnp.sin(x))


def nonlinear(c):
    def function(matrix):
        return jax.tree_util.Partial(bent, jax.tree.map(np.asarray, (matrix, c.level, c.unit)))

    level, cov = np.full(2, c.level), c.unit**2 * Q
    parts = (function(c.unit * F), cov, function(c.sensors @ H), c.cov(R), level, cov)
    return tm.NonlinearGaussian(*parts, transition_offset=level, observation_offset=c.offset)


def heavy_tails(c):
    noise = np.diag(np.diag(c.cov(np.eye(2))))
    return tm.Generalized(linear(c).replace(observation_cov=noise), "student", dof=8)


def switching(c):
    return tm.Switching(c.chain(), [linear(c, noise) for noise in c.regimes([0.3, 3])])


def bent_regimes(c):
    return tm.Switching(c.chain(), [(nonlinear(c), linear(c, 3))[i] for i in c.order])


def decoupled(c):
    return tm.Switching(c.chain(), [joint(c, 1, noise, True) for noise in c.regimes([0.3, 3])])


def gaussian(c):
    return c.regimes([[0, 1], [1, -1]]) @ c.sensors.T + c.offset, c.cov(c.regimes([R, 2 * Q]))


def hidden(c):
    return tm.HiddenMarkov(c.chain(), tm.GaussianEmission(*gaussian(c)))


def autoregressive(c):
    slopes, (mean, cov) = c.sensors @ c.regimes([F, -F]) @ np.linalg.inv(c.sensors), gaussian(c)
    return tm.HiddenMarkov(
        c.chain(), tm.AutoregressiveEmission(slopes[:, None], cov, mean - slopes @ c.offset)
    )


def pairs(c):
    means, covs = gaussian(c)
    return tm.PairwiseChain(
        c.chain(), tm.GaussianEmission(np.tile(means, (2, 1)), np.repeat(covs, 2, 0))
    )


def long_memory(c):
    unit, level = c.sensors[0, 0], c.offset[0]
    parts = (unit * c.regimes([0, 1]) + level, unit**2 * c.regimes([1, 2]), c.regimes([0.3, 0.6]))
    return tm.HiddenMarkov(c.chain(), tm.LongMemoryEmission(*parts))


def counts(c):
    return tm.HiddenMarkov(c.chain(), tm.PoissonEmission(c.regimes([[1e6, 2], [1.001e6, 4]])))


def symbols(c):
    return tm.HiddenMarkov(c.chain(), tm.CategoricalEmission(c.regimes([[0.7, 0.3], [0.2, 0.8]])))


def field(c):
    parts = (0.4 * F, 0.4 * F, c.unit**2 * Q, c.sensors @ H / c.unit, c.cov(R))
    return tm.MarkovField(*parts, mean=np.full(2, c.level))


def suited(build, c, random):
    """The part of a change that the model can express."""
    if build is long_memory:
        i = abs(c.sensors[0]).argmax()
        c = c._replace(sensors=c.sensors[:1, i : i + 1], offset=c.offset[:1])
    if build in (counts, symbols):
        size = 1 + (build is counts)
        c = Change(np.eye(size), np.zeros(size), order=c.order)
    if build is field:
        c = c._replace(offset=c.sensors @ H @ np.full(2, c.level / c.unit))
    return c._replace(order=(0, 1)) if random else c  # another order makes other draws


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


CASES = [
    (linear, tm.Kalman),
    (nonlinear, tm.Extended),
    (hidden, tm.ForwardBackward),
    (counts, tm.ForwardBackward),
    *(slow(linear, method) for method in (tm.SquareRoot, tm.ParallelKalman, tm.SteadyState)),
    slow(linear, tm.FixedLag),
    slow(lambda c: linear(c, diffuse=True), tm.Kalman),
    slow(lambda c: joint(c, 1), tm.Kalman),
    slow(lambda c: joint(c, 2), tm.Kalman),
    *(slow(nonlinear, x) for x in (tm.Unscented, tm.Cubature, tm.GaussHermite, tm.Linearized)),
    *(slow(nonlinear, method) for method in (tm.Bootstrap, tm.KernelParticle)),
    *(slow(switching, x) for x in (tm.GPB2, tm.IMM, tm.MarginalMixing, tm.GreedyPath, tm.Beam)),
    *(slow(switching, x) for x in (tm.RegimeThreshold, tm.KnownRegimes, tm.RaoBlackwell)),
    *(slow(decoupled, method) for method in (tm.ExactSwitching, tm.RegimesFirst)),
    *(slow(x, tm.ForwardBackward) for x in (autoregressive, pairs, long_memory, symbols)),
    slow(hidden, tm.Adaptive),
    *(slow(nonlinear, method) for method in (tm.Gated, tm.StudentUpdate, tm.PDA)),
    slow(bent_regimes, tm.IMM),
    slow(heavy_tails, tm.Laplace),
    *(slow(nonlinear, method) for method in (tm.AuxiliaryParticle, tm.Ensemble)),
    *(
        slow(field, x)
        for x in (tm.Causal, tm.HorizontalFilter, tm.VerticalFilter, tm.ConjugateGradient)
    ),
]


def method_for(cls, c):
    arguments = {
        tm.Linearized: lambda: [np.full((STEPS + 5, 2), c.level)],
        tm.KnownRegimes: lambda: [np.argsort(c.order)[PATH]],
        tm.RegimesFirst: lambda: [hidden(c)],
        tm.RegimeThreshold: lambda: [0.2, 4],
        tm.KernelParticle: lambda: [200],
        tm.RaoBlackwell: lambda: [200],
        tm.Beam: lambda: [4],
        tm.Ensemble: lambda: [500],
        tm.FixedLag: lambda: [2],
        tm.Gated: lambda: [0.9],
        tm.PDA: lambda: [0.9, 0.05 / abs(np.linalg.det(c.sensors))],
    }
    return cls(*arguments.get(cls, list)())


def test_the_cases_cover_every_method():
    covered = {getattr(case, "values", case)[1] for case in CASES} | {OneStep}  # by the next test
    assert set(METHODS) - covered <= {tm.Guided}  # it is Bootstrap with the user's own proposal


def combination(unit, offset):
    season = unit * np.array([1.0, -1])
    members = (
        ETS(1, 2, 1, 0.4, 0.1, 0.2, 0.9, offset, 0.1 * unit, season, unit**2),
        Theta(1, 0.3, 0.5, offset / 2, season, unit**2),
        SeasonalARIMA([1, 1, 1, 0, 1, 1, 0], [0.5], [0.3], [0], [-0.4], 0, unit**2, None, 2),
    )
    return Combination(members)


@pytest.mark.slow
@settings(max_examples=12)
@given(change=changes())
def test_forecasting_models_agree_in_any_units_and_either_type(change):
    y, unit = np.random.default_rng(0).normal(size=STEPS), change.unit
    expected = tm.forecast(combination(1, 0), y, 3)
    for offset, dtype, tolerance in ((change.level, float, 1e-6), (0, np.float32, 1e-4)):
        data = (unit * y + offset).astype(dtype)
        out = tm.forecast(combination(unit, offset), [data, data[:9]], 3)
        assert out.ok.all() and out.observation_mean.dtype == dtype
        found = (out.observation_mean[0] - offset) / unit, out.observation_cov[0] / unit**2
        for ours, due in zip(
            found, (expected.observation_mean, expected.observation_cov), strict=True
        ):
            np.testing.assert_allclose(ours, due, tolerance, tolerance)


def run(build, cls, c, y, batched=False, types=()):
    """The estimates in the units of no change, with the warnings on the way."""
    data = functools.reduce(np.ndarray.astype, types, y @ c.sensors.T + c.offset)
    data = np.stack([data, data[::-1]], axis=1) if cls is tm.PDA else data
    if batched and build is field:
        data = np.stack([data, data[::-1]])
    elif batched:
        data = [data, np.concatenate([data[::-1], data[:5]])]
    verb = tm.smooth if cls is tm.ConjugateGradient else tm.filter
    with warnings.catch_warnings(record=True, action="always") as said:
        out = verb(build(c), data, method=method_for(cls, c), key=KEY)
    out = jax.tree.map(lambda x: np.asarray(x[0] if batched else x, float), out)
    found = {}
    if out.mean is not None:
        found["mean"] = (out.mean[: len(y)] - c.level) / c.unit
    if out.cov is not None:
        found["cov"] = out.cov[: len(y)] / c.unit**2
    if out.regime_probs is not None:
        found["regime_probs"] = out.regime_probs[: len(y), np.argsort(c.order)]
    if out.loglik is not None:
        used = np.prod(y.shape[:-1]) - (build is autoregressive)
        used -= out.extras["rejected"][: len(y)].sum() if cls is tm.Gated else 0
        used *= cls is not tm.PDA  # its likelihood is a ratio
        diffuse = sum(getattr(build(c), "diffuse", ()))
        found["loglik"] = (
            out.loglik + used * np.linalg.slogdet(c.sensors)[1] - diffuse * np.log(c.unit)
        )
    return found, bool(out.ok), [str(w.message) for w in said]


@pytest.mark.parametrize(("build", "cls"), CASES)
@settings(max_examples=12)
@given(change=changes())
def test_a_result_agrees_in_any_units_and_either_type(build, cls, change):
    random = cls.random is True
    if cls is tm.Ensemble:  # sensors in another order give another square root, so other members
        change = change._replace(sensors=np.diag(change.sensors.sum(axis=1)))
    plain, change = suited(build, Change(), random), suited(build, change, random)
    size = (4, 3) if build is field else STEPS
    y = np.asarray(tm.simulate(build(plain), KEY, size).observations, float)
    right, ok, said = run(build, cls, plain, y)
    assert ok and not said

    found, ok, said = run(build, cls, change, y, batched=True)
    assert ok and not said
    for name, value in right.items():
        np.testing.assert_allclose(found[name], value, 1e-5, 1e-5, err_msg=name)

    right = run(build, cls, change, y, types=(np.float32, float))[0]
    with jax.enable_x64(False):
        found, ok, said = run(build, cls, change, y, types=(np.float32,))
    assert ok and not said
    for name, value in right.items():
        slack = 1.5 if random else 0.01  # float32 has other random numbers
        # The result itself is rounded to float32.
        rounding = 2.0**-23 * (
            abs(value).max() + (name == "mean") * abs(change.level / change.unit)
        )
        np.testing.assert_allclose(
            found[name], value, 0, slack * (1 + 2 * (name == "loglik")) + rounding, err_msg=name
        )
