"""Each call has one plan, which rests on its own arguments alone."""

import inspect
import itertools

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from benchmarks.operations import as_on_a_gpu
from tests.reference.models import classical
from tests.reference.transforms import compilations

c = tm.components
RNG = np.random.default_rng(0)
DENSE, EACH = classical(RNG, 4, 2), classical(RNG, 4, 2, batch=(2048,))
LEVEL = tm.LinearGaussian(1, 1, 1, 1, diffuse=True)
WIDE = DENSE.replace(initial_cov=1e14 * np.eye(4))
SEASONS = c.Level(1.0) + c.Seasonal(52, 1.0) + c.Noise(1.0)
ARIMA = c.ARIMA((1, 1, 0), ar=[0.5], variance=1)
CHAIN = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]])
HIDDEN = tm.HiddenMarkov(CHAIN, tm.GaussianEmission([[0], [2]], [[[1]], [[2]]]))
HAMILTON = tm.HiddenMarkov(CHAIN, tm.HamiltonEmission([[0], [1]], [[[[0.5]]]], 1))
COUNTS = tm.Generalized(LEVEL, "poisson")
KEY = {"key": jax.random.key(0)}


def data(*shape, gap=False, dtype=float):
    y = np.ones(shape, dtype)
    y[..., 3, :] = np.nan if gap else 1
    return y


def outline(plan):
    """The methods in order; "-" marks one without guards, and "32" one in float32."""
    return " ".join(
        type(x.method).__name__ + "-" * (not x.guarded) + "32" * (x.dtype == np.float32)
        for x in plan.attempts
    )


ONE, TWO, BULK = data(100, 1), data(100, 2), data(2048, 500, 2)
PLANS = [
    ("filter", DENSE, TWO, {}, "Kalman- Kalman SquareRoot"),
    ("filter", DENSE, data(20, 2), {}, "Kalman- Kalman Kalman SquareRoot"),
    ("filter", DENSE, data(10_000, 2), {}, "Settled- Settled SquareRoot"),
    ("filter", EACH, BULK, {}, "Settled- Settled SquareRoot"),
    ("filter", EACH, data(2048, 500, 2, gap=True), {}, "Kalman- Kalman SquareRoot"),
    ("smooth", EACH, BULK, {"keep": "mean"}, "Means- Settled SquareRoot"),
    ("smooth", DENSE, TWO, {"keep": "observation_residual"}, "Kalman SquareRoot"),
    ("filter", WIDE, TWO, {}, "SquareRoot Kalman"),
    ("filter", DENSE, TWO, {"method": tm.SquareRoot()}, "SquareRoot"),
    ("filter", DENSE, data(100, 2, gap=True), {"method": tm.SquareRoot()}, "SquareRoot Kalman"),
    ("filter", DENSE, data(100, 2, dtype="f"), {}, "Kalman-32 Kalman32 Kalman SquareRoot"),
    ("filter", DENSE, 1e9 * data(100, 2, dtype="f"), {}, "Kalman- Kalman SquareRoot"),
    ("filter", DENSE, data(100, 2, dtype="f"), {"method": tm.Bootstrap(9), **KEY}, "Bootstrap32"),
    ("forecast", DENSE, TWO, {"steps": 3}, "Kalman- Kalman SquareRoot"),
    ("sample_posterior", DENSE, TWO, KEY, "Kalman SquareRoot"),
    ("backtest", DENSE, TWO, {"steps": 3}, "Kalman SquareRoot"),
    ("loglik", LEVEL, ONE, {}, "Lean Kalman SquareRoot"),
    ("smooth", SEASONS, data(2000, 1), {"keep": "mean"}, "Lean Settled SquareRoot"),
    ("smooth", SEASONS, data(2000, 1), {}, "Folding Settled SquareRoot"),
    ("loglik", ARIMA, ONE, {}, "Differenced Kalman SquareRoot"),
    ("loglik", ARIMA, data(100, 1, gap=True), {}, "Lean Kalman SquareRoot"),
    ("forecast", ARIMA, ONE, {"steps": 3}, "Differenced Kalman SquareRoot"),
    ("forecast", ARIMA, data(100, 1, gap=True), {"steps": 3}, "Lean Kalman SquareRoot"),
    ("forecast", SEASONS, data(2000, 1), {"steps": 3}, "Lean Settled SquareRoot"),
    ("fit", ARIMA, ONE, {}, "Differenced Kalman"),
    ("fit", DENSE, TWO, {}, "Kalman"),
    ("fit", DENSE, data(10_000, 2), {"method": tm.EM()}, "Settled"),
    ("smooth", HIDDEN, ONE, {}, "Scaled ForwardBackward"),
    ("smooth", HIDDEN, ONE, {"keep": "step_loglik"}, "ForwardBackward"),
    ("decode", HIDDEN, ONE, {}, "ForwardBackward"),
    ("loglik", HAMILTON, ONE, {}, "KnownLags ForwardBackward"),
    ("loglik", HAMILTON, data(100, 1, gap=True), {}, "ForwardBackward"),
    ("loglik", COUNTS, ONE, {}, "LeanLaplace Laplace FactoredLaplace"),
]


@pytest.mark.parametrize(("verb", "model", "y", "options", "expected"), PLANS)
def test_the_plan_of_a_call_with_kernels_and_without(
    verb, model, y, options, expected, monkeypatch
):
    plan = tm.explain(getattr(tm, verb), model, y, **options)
    assert outline(plan) == expected and plan.engine == "CPU kernels"
    monkeypatch.setenv("TRIMARKOV_KERNELS", "0")
    plain = tm.explain(verb, model, y, **options)
    assert str(plain) == str(plan).replace("CPU kernels", "jax.vmap")


def test_inside_jit_and_on_an_accelerator():
    plans = []

    def traced(model, y):
        plans.append(tm.explain(tm.smooth, model, y))

    jax.eval_shape(traced, DENSE, TWO)
    jax.eval_shape(traced, DENSE, data(100, 2, dtype="f"))
    with as_on_a_gpu():
        jax.eval_shape(lambda *job: traced(*job), DENSE, TWO)
    expected = ["Kalman SquareRoot", "Kalman32 Kalman SquareRoot", "StoredGains- Kalman SquareRoot"]
    assert [outline(x) for x in plans] == expected
    assert all("SquareRoot (float64, not inside jit or vmap)" in str(x) for x in plans)


def test_a_traced_batch_of_models_is_differentiated_by_the_score_recursion():
    plans = []
    for model in (EACH, DENSE):
        jax.eval_shape(lambda own: plans.append(tm.explain(tm.loglik, own, TWO)), model)
    assert [outline(x) for x in plans] == ["Lean- Kalman SquareRoot", "Kalman SquareRoot"]


def test_a_call_passes_through_few_modules_on_its_way_to_the_engine():
    stacks = []

    class Noting(tm.Kalman):
        def init(self, model, key):
            stacks.append([x.frame.f_globals["__name__"] for x in inspect.stack(0)])
            return super().init(model, key)

    with jax.enable_x64(False):
        tm.filter(DENSE, TWO, method=Noting())
    ours = [name for name in stacks[0][::-1] if name.startswith("trimarkov_jax")]
    assert len(set(itertools.takewhile(lambda name: "_engine" not in name, ours))) <= 8


def test_explaining_compiles_nothing_and_checks_the_arguments():
    with compilations() as events:
        plan = tm.explain(tm.smooth, DENSE, data(37, 41, 2))
    assert not events and all(x.reason in str(plan) for x in plan.attempts)
    with pytest.raises(ValueError, match="y must have"):
        tm.explain(tm.smooth, DENSE, data(5, 3))
    with pytest.raises(ValueError, match=r"verb must be one of tm\.filter.*not 'simulate'"):
        tm.explain(tm.simulate, DENSE, TWO)
    assert tm.filter(LEVEL, ONE).ok  # an error leaves later calls to run


def test_the_same_call_gives_the_same_bits_after_others():
    """Between the two, another model needs its guards, and another size is run many times."""
    model, y = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1), RNG.normal(size=30)
    before, plan = tm.smooth(model, y, keep="mean"), str(tm.explain(tm.smooth, model, y))
    assert tm.smooth(tm.LinearGaussian(3, 0, 1, 1, 0, 1), y, keep="mean").ok
    for _ in range(50):
        tm.smooth(model, y[:20], keep="mean")
    assert str(tm.explain(tm.smooth, model, y)) == plan
    np.testing.assert_array_equal(tm.smooth(model, y, keep="mean").mean, before.mean)
