"""Where branches are selections, as on a GPU, the ordinary step has none and the guards still act."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import trimarkov_jax as tm
from benchmarks import operations
from tests.reference import dense
from tests.reference.enumeration import hidden_chain
from tests.reference.models import classical, close, everything, with_gaps
from trimarkov_jax._discrete.scaled import Scaled
from trimarkov_jax._verbs import planner


@pytest.fixture(autouse=True)
def plain_path(monkeypatch):
    monkeypatch.setenv("TRIMARKOV_KERNELS", "0")
    monkeypatch.setattr(planner, "is_on_cpu", lambda: False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["filter", "smoother", "gradient", "hidden chain"])
def test_the_step_lowered_for_cuda_is_lean(name):
    job = operations.jobs()[name]
    ours, textbook = (operations.count(fn, *job.args) for fn in job[:2])
    # The floor catches a count that misses a loop. The length of reverse mode depends on what a
    # release of JAX stores, so the gradient's floor is a textbook filter in each direction.
    least = textbook.operations
    if name == "gradient":
        least = 2 * operations.count(jax.vmap(operations.kalman), *job.args).operations
    assert ours.inner == 0 and least < ours.operations <= 1.5 * textbook.operations
    assert ours.products >= textbook.products
    results = (jax.tree.leaves(jax.jit(fn)(*job.args)) for fn in job[:2])
    for actual, expected in zip(*results, strict=True):
        if name == "gradient" and actual.shape[1:] in ((4, 4), (2, 2)):  # the symmetric part counts
            actual, expected = actual + actual.mT, expected + expected.mT
        close(actual, expected)


@pytest.mark.slow
def test_the_bootstrap_step_lowered_for_cuda_is_lean():
    """Its draws are not the textbook's, so only the counts compare."""
    job = operations.jobs()["bootstrap"]
    ours, textbook = (operations.count(fn, *job.args) for fn in job[:2])
    assert ours.inner == 0 and 1 < ours.operations / textbook.operations < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [tm.Bootstrap(20, resampling="multinomial"), tm.AuxiliaryParticle(20)],
    ids=["bootstrap", "auxiliary"],
)
@pytest.mark.parametrize("steps", [1, 2, 7])
def test_particles_are_those_of_the_cpu_with_the_first_step_apart(method, steps, monkeypatch):
    rng = np.random.default_rng(steps)
    model, u = everything(rng, steps), rng.normal(size=(steps, 1))
    y = with_gaps(rng, rng.normal(size=(3, steps, 2)))
    keep = ("mean", "cov", "observation_mean", "step_loglik", "loglik", "particles", "ancestors")

    def results():
        def run(u):
            out = tm.filter(model, y, inputs=u, method=method, key=jax.random.key(1), keep=keep)
            return out.loglik.sum(), out

        return jax.tree.leaves(jax.jit(jax.grad(run, has_aux=True))(u))

    with operations.as_on_a_gpu():
        plain = results()
    monkeypatch.delenv("TRIMARKOV_KERNELS")
    for actual, expected in zip(plain, results(), strict=True):
        close(actual, expected)


@pytest.mark.slow
def test_a_particle_filter_names_the_step_that_failed_be_it_the_first():
    model = tm.HiddenMarkov(tm.MarkovChain([[1.0]], [1.0]), tm.CategoricalEmission([[1.0, 0]]))
    y = np.eye(4)[:, :3, None]
    with operations.as_on_a_gpu():
        out = tm.filter(model, y, method=tm.Bootstrap(5), key=jax.random.key(0))
    assert out.failed_step.tolist() == [0, 1, 2, -1] and out.ok.tolist() == [False] * 3 + [True]


@pytest.mark.slow
def test_a_series_that_needs_a_guard_gets_it_inside_jit():
    """A constant level, whose law after n values is known."""
    prior, y = np.array([1, 1e17]), np.array([1.0, 2, 6])
    variance = 1 / (1 / prior + 3)

    def smoothed(prior, noise):
        return tm.smooth(tm.LinearGaussian(1, 0, 1, noise, 0, prior[:, None, None]), y)

    out = jax.jit(smoothed)(prior, 1.0)
    close(out.cov[..., 0, 0], np.tile(variance[:, None], 3))
    close(out.mean[..., 0], np.tile(9 * variance[:, None], 3))
    slope = jax.jit(jax.grad(lambda noise: smoothed(prior, noise).loglik.sum()))(1.0)
    close(
        slope,
        (0.5 * ((y - 9 * variance[:, None]) ** 2).sum(axis=1) + 1.5 * variance - 1.5).sum(),
        1e-8,
    )


@jax.jit
def smoothed_and_slopes(model, y, u):
    def loglik(model):
        return tm.loglik(model, y, inputs=u)

    return tm.smooth(model, y, inputs=u), jax.value_and_grad(loglik)(model)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([0, 0.3, 0.9]))
def test_stored_gains_give_the_dense_posterior_and_score(seed, unit, missing):
    rng, steps = np.random.default_rng(seed), 6
    plain, u = everything(rng, steps, 3, 2, cross_cov=None), rng.normal(size=(steps, 1))
    y = with_gaps(rng, rng.normal(size=(steps, 2)), missing)
    y[0, 0] = 1.0
    way = jax.tree.map(lambda x: x * rng.normal(size=x.shape[:-2] + (1,) * min(x.ndim, 2)), plain)

    def in_units(model):
        def one(path, x):
            name = jax.tree_util.keystr(path)
            return x * unit ** (name.startswith(".observation") * (1 + ("cov" in name)))

        return jax.tree_util.tree_map_with_path(one, model)

    def right(length):
        moved = jax.tree.map(lambda x, d: np.asarray(x + length * d), plain, way)
        return dense.joint(moved, steps, u).smoothed(y)

    out, (loglik, slopes) = smoothed_and_slopes(in_units(plain), unit * y, u)
    (mean, cov, expected), t = right(0), np.arange(steps)
    close(out.mean, mean)
    close(out.cov, cov[t, :, t])
    close(out.lag_cov, cov[t[1:], :, t[:-1]])
    close([out.loglik, loglik], 2 * [expected - np.isfinite(y).sum() * np.log(unit)])
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, slopes, in_units(way))))
    close(slope, (right(1e-6)[2] - right(-1e-6)[2]) / 2e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("dtype", "own", "tol"), [(np.float64, 1e-10, 1e-5), (np.float32, 1e-2, 2e-4)]
)
def test_two_sensors_that_nearly_repeat_each_other_count_as_their_mean(dtype, own, tol):
    """They share a noise of variance one, and each adds its `own`. There are series enough to share."""
    rng = np.random.default_rng(0)
    one = classical(rng, 3, 1, observation_cov=1 + own / 2)
    two = one.replace(
        observation=np.tile(one.observation, (2, 1)), observation_cov=1 + own * np.eye(2)
    )
    y = rng.normal(size=(128, 30, 1)) + own**0.5 * rng.normal(size=(128, 30, 2))

    @jax.jit
    def results(model, y):
        out = tm.smooth(model, y)
        slopes = jax.grad(lambda model: tm.loglik(model, y).mean())(model)
        return out.mean, out.cov, slopes.transition, slopes.transition_cov

    found = results(*jax.tree.map(lambda x: x.astype(dtype), (two, y)))
    for actual, expected in zip(found, results(one, y.mean(axis=-1, keepdims=True)), strict=True):
        assert actual.dtype == dtype
        close(actual, expected, tol)


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [1, 6])
def test_a_guard_at_the_last_step_leaves_the_gradient(sensors):
    """One value, whose variance is f² p + 1. With many sensors, the gradient is JAX's own."""
    y, prior = np.full((2, sensors), np.nan), 1e6
    y[1, 0] = 3

    def loglik(f):
        return tm.loglik(
            tm.LinearGaussian(f, 0, np.ones((sensors, 1)), np.eye(sensors), 0, prior), y
        )

    close(jax.jit(jax.grad(loglik))(1.0), prior / (prior + 1) * (9 / (prior + 1) - 1))


@pytest.mark.parametrize(
    ("dtype", "most", "tol"), [(np.float64, 400, 1e-9), (np.float32, 36, 2e-3)]
)
def test_a_chain_that_underflows_is_right_or_in_doubt(dtype, most, tol):
    """Many moves are impossible, and the outliers grow from one series to the next."""
    rng, count, means = np.random.default_rng(0), 200, np.array([-1.0, 0.5, 2])
    moves = np.eye(3) + rng.uniform(size=(count, 3, 3)) * (rng.uniform(size=(count, 3, 3)) < 0.3)
    moves, first = moves / moves.sum(axis=-1, keepdims=True), [0.5, 0.5, 0]
    y = (rng.normal(size=(count, 5, 1)) * np.geomspace(1, most, count)[:, None, None]).astype(dtype)
    emission = tm.GaussianEmission(means[:, None], [[[1.0]]])
    model = tm.HiddenMarkov(tm.MarkovChain(moves, first), emission)
    model = jax.tree.map(lambda x: x.astype(dtype), model)
    with operations.as_on_a_gpu():
        quick, final = tm.smooth(model, y, method=Scaled()), tm.smooth(model, y)
    logs = norm.logpdf(y.astype(float), means)
    right = np.array(
        [hidden_chain(tm.MarkovChain(a, first), b).probs for a, b in zip(moves, logs, strict=True)]
    )
    assert quick.ok[:20].all() and not quick.ok.all() and final.ok.all()
    close(quick.regime_probs[quick.ok], right[quick.ok], tol)
    close(final.regime_probs, right, tol)
