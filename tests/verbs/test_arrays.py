"""The array conventions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, everything, joint_model, matrix, with_gaps

LEVEL = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1)


def test_batch_axes_broadcast_beside_time_axes():
    rng = np.random.default_rng(0)
    f = matrix(rng, 2, 3, 1, 4)
    noise = rng.uniform(1, 2, (25, 1, 1)) * np.eye(2)
    y = rng.normal(size=(25, 4, 2))

    def build(f, noise):
        return classical(
            np.random.default_rng(1), transition=tm.TimeVarying(f), observation_cov=noise
        )

    out = tm.smooth(build(f, noise), y)
    assert out.cov.shape == (3, 25, 4, 2, 2) and out.ok.shape == (3, 25)
    for i, j in ((0, 0), (1, 7), (2, 24)):
        mean, _, loglik = dense.joint(build(f[i, 0], noise[j]), 4).smoothed(y[j])
        close(out.mean[i, j], mean)
        close(out.loglik[i, j], loglik)


def test_one_model_for_many_series_with_and_without_gaps():
    rng = np.random.default_rng(1)
    model, y = classical(rng), rng.normal(size=(70, 4, 2))
    for data in (y, with_gaps(rng, y)):
        out = tm.smooth(model, data)
        for i in (0, 69):
            mean, cov, loglik = dense.joint(model, 4).smoothed(data[i])
            close(out.mean[i], mean)
            close(out.cov[i, 1], cov[1, :, 1])
            close(out.loglik[i], loglik)


def test_each_series_of_a_list_ends_where_it_ends():
    series = [np.array([1.0, 2, 3, 4]), [5, -1]]
    joint = dense.joint(LEVEL, 6)
    out = tm.smooth(LEVEL, series)
    ahead = tm.forecast(LEVEL, series, 2)
    for i, y in enumerate(series):
        mean, _, loglik = joint.smoothed(y)
        close(out.mean[i, : len(y)], mean)
        close(out.loglik[i], loglik)
        close(ahead.mean[i, :, 0], joint.condition(joint.hidden[len(y) : len(y) + 2, 0], y)[0])


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        [[1.0], [np.nan], [3.0]],
        np.ma.masked_equal([1, -99, 3], -99),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"flow": [1, pd.NA, 3]}),
    ],
    ids=["list", "nested", "masked", "series", "frame"],
)
def test_containers(y):
    close(tm.loglik(LEVEL, y), dense.joint(LEVEL, 3).smoothed([1, np.nan, 3])[2])


def test_keep_limits_the_fields():
    out = tm.filter(LEVEL, [1.0, 2.0], keep=("mean", "innovation"))
    assert out.cov is None and out.loglik is None
    close(out.innovation[:, 0], [1, 2 - 0.9 / 3])


def test_a_larger_simulation_extends_a_smaller_one():
    few, many = (tm.simulate(LEVEL, jax.random.PRNGKey(1), 3, batch) for batch in (None, 4))
    close(few.observations, many.observations[0], 1e-14)
    assert len(np.unique(many.observations)) == 12


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diffuse", "triplet"])
def test_a_stream_repeats_the_filter(name):
    rng = np.random.default_rng(2)
    y = with_gaps(rng, rng.normal(size=(3, 4, 2)))
    u = None
    model = joint_model(rng, "lagged", aux=1)
    if name == "diffuse":
        model, u = everything(rng, 4, diffuse=True), rng.normal(size=(4, 1))
    whole, state = tm.filter(model, y, inputs=u), tm.init(model, batch=3)
    for t in range(4):
        state, now = tm.step(model, state, y[:, t], inputs=None if u is None else u[t])
        close(now.mean, whole.mean[:, t])
        close(now.cov, whole.cov[:, t])
    close(state.loglik, whole.loglik)
    if name == "diffuse":
        with pytest.raises(ValueError, match="transition varies over 4 steps"):
            tm.step(model, state, y[:, 0], inputs=u[0])


def test_a_stream_takes_on_the_batch_of_its_data():
    state, now = tm.step(LEVEL, tm.init(LEVEL), [[3.0], [6.0]])
    close(now.mean[:, 0], [1, 2])
    assert state.loglik.shape == (2,) and state.index == 1


def test_a_method_of_the_user():
    class LastValue(tm.Method):
        def init(self, model, key):
            return model.initial_mean

        def step(self, model, belief, y):
            mean = jnp.where(y.observed, y.value, belief)
            return mean, {
                "mean": mean,
                "jump": mean - belief,
                "step_loglik": -abs(mean - belief).sum(),
            }

    y = np.array([[1, np.nan, 4], [2, 2, 0]])[..., None]
    out = tm.filter(LEVEL, y, method=LastValue(), keep=("mean", "jump", "loglik"))
    close(out.mean[..., 0], [[1, 1, 4], [2, 2, 0]])
    close(out.extras["jump"][0, :, 0], [1, 0, 3])
    close(out.loglik, [-4, -4])
    with pytest.raises(ValueError, match="LastValue cannot smooth.*Kalman, SquareRoot"):
        tm.smooth(LEVEL, y, method=LastValue())


def test_a_stream_carries_a_method_that_holds_a_function():
    class Squash(tm.Method):
        fn: object

        def init(self, model, key):
            return model.initial_mean

        def step(self, model, belief, y):
            return belief + self.fn(y.value), {"mean": belief, "step_loglik": 0 * belief[0]}

    model = tm.LinearGaussian(1, 1, 1, 1, 0, 1)
    state = tm.init(model, method=Squash(jax.numpy.tanh))
    for _ in range(2):
        state, out = tm.step(model, state, 0.5)
    close(out.mean, np.tanh([0.5]))
