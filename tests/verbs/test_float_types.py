"""The floating type follows the data, whatever `jax_enable_x64` says."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import checkify

import trimarkov_jax as tm
from tests.reference import textbook
from tests.reference.models import close

pytestmark = pytest.mark.filterwarnings("error")
c, slow, KEY = tm.components, pytest.mark.slow, jax.random.key(0)
FAR = 5_400_000.123
Y = FAR + 0.1 * np.arange(20) + 0.02 * np.random.default_rng(0).normal(size=20)
MOVE, SHOCKS = np.array([[1.0, 1], [0, 1]]), np.diag([1e-5, 1e-6])


def track(start=FAR):
    return tm.LinearGaussian(MOVE, SHOCKS, [[1, 0]], 4e-4, [start, 0], np.eye(2))


def chain():
    return tm.MarkovChain([[0.9, 0.1], [0.3, 0.7]])


def regimes():
    return tm.HiddenMarkov(
        chain(), tm.GaussianEmission([[FAR], [FAR + 1]], np.full((2, 1, 1), 0.2))
    )


def curved():
    return tm.NonlinearGaussian(
        lambda x, u: MOVE @ x, SHOCKS, lambda x, u: x[:1], 4e-4, [FAR, 0], np.eye(2)
    )


def streamed():
    model, state = track(), tm.init(track())
    for value in Y[:4].tolist():
        state, out = tm.step(model, state, value)
    return out, state.loglik


def summary(fit):
    return fit.model, fit.params, fit.stderr, fit.aic, np.array(len(fit.summary()))


def posterior():
    options = {"method": tm.ParticleMH(), "warmup": 10, "draws": 10, "chains": 2}
    out = tm.sample_parameters(track(), Y, free="observation_cov", key=KEY, **options)
    return out.params, out.model, out.forecast(2, draws=3), np.array(len(out.summary()))


QUICK = {
    "smooth": lambda: tm.smooth(track(), Y),
    "numbers": lambda: tm.loglik(track(), Y.tolist()),
    "chain": lambda: (tm.smooth(regimes(), Y), chain().stationary(), chain().n_step(3)),
    "stream": streamed,
    "replace": lambda: track(0).replace(initial_mean=[FAR, 0]),
}
SLOW = {
    "frame": lambda: tm.forecast(track(), pd.DataFrame({"y": Y}), 2),
    "list": lambda: tm.filter(track(), [Y, Y[:7]]),
    "decode": lambda: (tm.decode(regimes(), Y), tm.detect(regimes(), Y)),
    "nonlinear": lambda: tm.smooth(curved(), Y, method=tm.Unscented()),
    "linearized": lambda: tm.filter(curved(), Y, method=tm.Linearized(np.c_[Y, 0 * Y])),
    "switching": lambda: tm.smooth(tm.Switching(chain(), [track(), track(FAR + 0.1)]), Y),
    "particles": lambda: tm.filter(track(), Y, method=tm.Bootstrap(50), key=KEY),
    "paths": lambda: tm.sample_posterior(track(), Y, key=KEY),
    "backtest": lambda: tm.backtest(track(), Y, 2, origins=3),
    "diagnose": lambda: tm.diagnose(track(), Y, states=np.c_[Y, 0 * Y]),
    "pairwise": lambda: (
        track().to_pairwise(),
        tm.Pairwise.stationary([[1, 0.3], [0.3, 1]], np.eye(2) / 3, 1),
    ),
    "components": lambda: (c.Trend(0.1, 0.3, initial_variance=0.7) + c.Noise(0.1)).to_linear(),
    "continuous": lambda: tm.interpolate(
        tm.LinearSDE(0, 0.1, 1, 4e-4, diffuse=True), Y, [0.35], times=0.1 * np.arange(20)
    ),
    "times": lambda: tm.LinearSDE.matern(1.5, 0.3, 0.7).at(0.1 * np.arange(20) ** 2),
    "counts": lambda: tm.smooth(tm.Generalized(c.Level(0.1), "poisson"), np.arange(9)),
    "field": lambda: (
        tm.smooth(field := tm.MarkovField(0.5, 0.3, 1, 1, 0.1, mean=FAR), Y.reshape(4, 5)),
        field.covariance((1, 1)),
    ),
    "fit": lambda: summary(tm.fit(c.Level() + c.Noise(), Y)),
    "built": lambda: summary(
        tm.fit(
            lambda p: tm.LinearGaussian(0, 0, 0, p["v"], 0, 0, observation_offset=p["m"]),
            Y,
            params={"m": tm.Bounded(FAR, FAR - 0.1, FAR + 3), "v": tm.Positive(0.3)},
        )
    ),
    "preset": lambda: summary(tm.presets.hidden_markov(Y)),
    "guess": lambda: tm.initial_guess(regimes(), Y),
    "posterior": posterior,
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(x, marks=slow) for x in SLOW)])
def test_float64_data_give_the_same_with_x64_off(name):
    call = (QUICK | SLOW)[name]
    right = jax.tree.leaves(eqx.filter(call(), eqx.is_array))
    with jax.enable_x64(False):
        found = jax.tree.leaves(eqx.filter(call(), eqx.is_array))
        assert not jax.config.jax_enable_x64
    assert right
    for own, other in zip(found, right, strict=True):
        assert type(own) is np.ndarray
        np.testing.assert_allclose(own, other, rtol=1e-12, strict=True)


def test_results_keep_their_labels_and_models_their_own_copy():
    frame, mean = pd.Series(Y, pd.date_range("2024-01-01", periods=20)), np.array([FAR, 0])
    with jax.enable_x64(False):
        model = track().replace(initial_mean=mean)
        mean[:] = 0
        out = tm.smooth(pickle.loads(pickle.dumps(model)), frame)
        with pytest.raises(ValueError, match="read-only"):
            model.initial_mean[0] = 0
    assert out.to_frame().index.equals(frame.index)
    close(out.mean - FAR, reference(track(), Y) - FAR, 1e-7)


def reference(model, y):
    batch = jax.tree.map(lambda x: np.asarray(x, float)[None], model)
    return textbook.each(batch, np.asarray(y, float)[None, :, None])[1][0]


@pytest.mark.parametrize("x64", [True, False])
def test_float32_data_give_float32(x64):
    y = (Y - FAR).astype(np.float32)
    with jax.enable_x64(x64):
        for data in (y, jnp.asarray(y)):
            out = tm.smooth(track(0), data)
            assert isinstance(out.mean, jax.Array) and out.mean.dtype == np.float32 and out.ok
    close(out.mean, reference(track(0), y), 1e-5)


@pytest.mark.parametrize("inside_jit", [False, pytest.param(True, marks=slow)])
def test_float32_far_from_zero_runs_again_in_float64(inside_jit):
    """One series of the two is far off. Its velocity shows what float32 would have lost."""
    y = np.stack([Y - FAR, Y - FAR + 2**17]).astype(np.float32)[..., None]
    with jax.enable_x64(False):
        model = jax.tree.map(lambda *x: np.stack(x), track(0), track(2**17))
        out = (jax.jit(tm.smooth) if inside_jit else tm.smooth)(model, y)
    assert out.ok.all() and out.mean.dtype == np.float32
    close(out.mean[1, :, 1], reference(track(2**17), y[1, :, 0])[:, 1], 1e-6)


@slow
def test_gradients_with_x64_off():
    def loglik(noise, y):
        return tm.loglik(track(2**17).replace(observation_cov=noise), y)

    y = (Y - FAR + 2**17).astype(np.float32)
    right = jax.grad(loglik)(4e-4, y.astype(float))
    with jax.enable_x64(False):
        closed = jax.jit(jax.vmap(jax.grad(lambda noise: loglik(noise, y.astype(float)))))
        for found in (closed(jnp.full(2, 4e-4))[0], jax.jit(jax.grad(loglik))(4e-4, y)):
            assert found.dtype == np.float32
            close(found, right, 1e-4)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.vmap(jax.grad(lambda q: f(q).mean.sum())),
        lambda f: jax.hessian(lambda q: f(q[0]).loglik),
    ],
    ids=["vmap of grad", "hessian"],
)
def test_float64_survives_the_callers_transformations(transform, dtype):
    """They transpose and lower it after its block has ended. Float32 data take it as a second attempt."""
    y, noises = (Y[:6] - FAR + 2**14).astype(np.float32), np.array([0.25, 0.5]) / 1024

    def found(y):
        return jax.jit(
            transform(lambda q: tm.filter(tm.LinearGaussian(1, q, 1, 2.0**-10, 2**14, 0.125), y))
        )(noises)

    right = found(y.astype(float))
    with jax.enable_x64(False):
        close(found(y.astype(dtype)), right, 1e-4)


@slow
def test_the_users_functions_with_x64_off():
    """One closes over the caller's float32 number, and one has a check."""

    def loglik(rate):
        model = tm.NonlinearGaussian(lambda x, u: rate * x, 1, lambda x, u: x, 1, 0, 1)
        return tm.loglik(model, Y - FAR)

    def asserting(x, u):
        checkify.check(x[0] < 0.3, "too far")
        return x

    right = jax.grad(loglik)(0.75)
    with jax.enable_x64(False):
        close(jax.grad(loglik)(0.75), right, 1e-6)
        close(jax.jvp(loglik, (0.75,), (1.0,))[1], right, 1e-6)
        model = tm.NonlinearGaussian(asserting, 1, lambda x, u: x, 1, 0, 1)
        checked = jax.jit(checkify.checkify(lambda y: tm.loglik(model, y)))
        assert "too far" in checked(np.ones(3))[0].get() and checked(np.zeros(3))[0].get() is None


@slow
def test_second_attempts_inside_jit_with_x64_off():
    def loglik(noise, y):
        return tm.loglik(c.Trend(noise, noise) + c.Noise(1.0), y)

    right = jax.grad(loglik)(0.25, Y - FAR)
    with jax.enable_x64(False):
        close(jax.jit(jax.grad(loglik))(0.25, Y - FAR), right, 1e-4)


@slow
def test_a_traced_fit_with_x64_off():
    def fitted(start, y):
        return tm.fit(track(0).replace(observation_cov=start), y, free="observation_cov")

    right = fitted(1e-3, Y - FAR).loglik
    with jax.enable_x64(False):
        close(jax.jit(lambda start: fitted(start, Y - FAR))(1e-3).loglik, right, 1e-5)
        # The maximum is beyond the noise that float32 holds beside this prior.
        assert not jax.jit(fitted)(1e-3, Y - FAR).converged


@slow
def test_a_chain_in_float32_far_from_zero():
    y = Y.astype(np.float32)
    right = tm.smooth(regimes(), y.astype(float)).regime_probs
    with jax.enable_x64(False):
        model = regimes()
        for smooth in (tm.smooth, lambda m, y: jax.jit(lambda y: tm.smooth(m, y))(y)):
            close(smooth(model, y).regime_probs, right, 1e-6)


@slow
def test_a_fit_in_float32_far_from_zero():
    y = tm.datasets.nile().values[:, 0] + 2.0**23
    with jax.enable_x64(False):
        fit = tm.fit(c.Level() + c.Noise(), jnp.asarray(y))
        assert fit.converged and "level.variance" in fit.summary()
    close(fit.params["level.variance"] / 1469.18, 1, 1e-3)


def test_a_stream_in_float32_is_not_ok_far_from_zero():
    with jax.enable_x64(False):
        for start, ok in ((0, True), (FAR, False)):
            model = jax.tree.map(jnp.asarray, track(start))
            assert tm.step(model, tm.init(model), np.float32(start))[1].ok == ok


@slow
def test_without_float64_a_series_in_doubt_is_not_ok(monkeypatch):
    monkeypatch.setattr("trimarkov_jax._verbs.planner.has_float64", lambda: False)
    y = np.stack([Y - FAR, Y]).astype(np.float32)[..., None]
    assert tm.filter(regimes().replace({"emission.mean": [[0], [1]]}), y).ok.tolist() == [
        True,
        False,
    ]


@slow
def test_diffuse_regressors_that_float32_would_take_for_collinear():
    year = np.arange(1980.0, 2020)
    inputs = np.c_[year**0, year, year**2]
    y = (0.01 * (year - 2000) ** 2 + np.random.default_rng(0).normal(size=40)).astype(np.float32)
    with jax.enable_x64(False):
        rows = tm.TimeVarying(inputs[:, None])
        out = tm.filter(tm.LinearGaussian(np.eye(3), np.zeros((3, 3)), rows, 1, diffuse=True), y)
    close(out.mean[-1, 2] / np.polyfit(year - 2000, y.astype(float), 2)[0], 1, 1e-5)


@slow
def test_the_users_code_for_float32_alone_still_runs():
    weights = np.ones((1, 1), np.float32)
    move = lambda x, u: jax.lax.mul(x, weights[0])  # noqa: E731
    with jax.enable_x64(False):
        model = tm.NonlinearGaussian(move, 1, move, 1, 0, 1)
        out = jax.jit(tm.filter)(model, jnp.array([2.0]))
    assert out.ok and out.mean[0, 0] == 1
