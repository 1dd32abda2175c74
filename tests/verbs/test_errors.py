import jax
import numpy as np
import pandas as pd
import pytest

import trimarkov_jax as tm
from tests.reference.models import classical, close

MODEL = classical(np.random.default_rng(0))
Y = np.zeros((3, 2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.ones((2, 3))}, "transition must have shape"),
        ({"observation": np.ones((2, 3))}, "observation must have shape.*nx = 2"),
        ({"observation": np.ones(2)}, "observation must have shape"),
        ({"transition_cov": 1.0}, "transition_cov must have shape"),
        ({"initial_mean": np.ones(3)}, "initial_mean must have shape"),
        ({"initial_cov": None}, "initial_cov are required"),
        ({"transition_cov": [[1, 0.5], [0, 1]]}, "transition_cov is not symmetric"),
        ({"initial_cov": 1e-20 * np.array([[1, 2], [2, 1]])}, "initial_cov is not positive semi"),
        ({"observation_cov": np.diag([1e8, -1e-4])}, "observation_cov is not positive semi"),
        ({"observation_cov": [np.eye(2), -np.eye(2)]}, r"semi-definite at index \(1,\)"),
        ({"transition": [[1, np.inf], [0, 1]]}, "transition must be finite"),
        ({"initial_mean": [0, np.nan]}, "initial_mean must be finite"),
        ({"initial_mean": [0, 1j]}, "initial_mean must hold real numbers"),
        ({"initial_mean": tm.TimeVarying(np.zeros((3, 2)))}, "initial_mean cannot be TimeVarying"),
        ({"cross_cov": 10 * np.eye(2)}, "cross_cov is too large"),
        ({"diffuse": [0]}, "diffuse must be"),
        (
            {"initial_mean": np.ones((3, 2)), "transition_offset": np.ones((4, 2))},
            "of transition_offset",
        ),
    ],
)
def test_bad_parameters(changes, message):
    with pytest.raises(ValueError, match=message):
        classical(np.random.default_rng(0), **changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.filter(MODEL, np.zeros(4)), r"y must have shape \(T, 2\)"),
        (lambda: tm.filter(MODEL, np.zeros((2, 5))), "y must have shape"),
        (lambda: tm.filter(MODEL, np.zeros((0, 2))), "y is empty"),
        (
            lambda: tm.filter(tm.LinearGaussian(np.ones((0, 1, 1)), 1, 1, 1, 0, 1), [1]),
            "model is empty",
        ),
        (lambda: tm.smooth(jax.tree.map(lambda x: x[None][:0], MODEL), Y), "model is empty"),
        (lambda: tm.filter(MODEL, [[0, 0], [0, np.inf]]), r"y is infinite at index \(1, 1\)"),
        (lambda: tm.filter(MODEL, [Y, np.zeros(3)]), r"y\[1\] must have shape"),
        (lambda: tm.filter(MODEL, pd.DataFrame({"a": [1], "b": ["x"]})), "column 'b' of y"),
        (lambda: tm.filter(MODEL, Y, inputs=np.zeros(3)), "inputs were given"),
        (
            lambda: tm.filter(tm.LinearGaussian(1, 1, 1, 1, 0, 1, transition_input=1), [1]),
            "inputs are required",
        ),
        (lambda: tm.filter(MODEL, Y, keep=("means",)), "keep names 'means'"),
        (lambda: tm.filter(MODEL, Y, method=tm.Kalman), "with parentheses"),
        (lambda: tm.filter(Y, MODEL), "model must be a model"),
        (
            lambda: tm.filter(tm.LinearGaussian(tm.TimeVarying([1, 1]), 1, 1, 1, 0, 1), [1, 2, 3]),
            "transition varies over 2 steps",
        ),
        (
            lambda: tm.filter(
                tm.LinearGaussian(np.ones((4, 1, 1)), 1, 1, 1, 0, 1), np.ones((5, 3, 1))
            ),
            r"batch axes \(5,\) of y",
        ),
        (lambda: tm.forecast(MODEL, Y, 0), "steps must be an integer"),
        (lambda: tm.simulate(MODEL, 0, 5), "key must be one random key"),
        (lambda: tm.sample_posterior(MODEL, Y), "key must be one random key"),
        (
            lambda: tm.Pairwise(np.eye(2), np.eye(2), 0, 1, 1),
            "initial_mean and initial_cov must have size 2",
        ),
        (
            lambda: tm.Pairwise(np.eye(2), np.eye(2), 0, 1, 1, timing="late"),
            "timing must be one of",
        ),
        (lambda: tm.Triplet(np.eye(2), np.eye(2), 0, 1, 1, 1), r"state_dim \+ aux_dim = 2 leaves"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_failing_series_leaves_the_others_and_their_gradient_alone():
    def run(f, noise, y):
        out = tm.filter(tm.LinearGaussian(f, noise, 1, 1, 0, 1), y, keep="loglik")
        return jax.numpy.where(out.ok, out.loglik, 0).sum(), out

    run = jax.jit(jax.grad(run, has_aux=True))
    noise, y = np.ones((4, 1, 1)), np.random.default_rng(0).normal(size=(1, 5, 1)).repeat(4, 0)
    slope, good = run(0.5, noise.copy(), y.copy())
    noise[0], noise[1], y[2, 3] = -0.01, np.nan, np.inf
    rest, out = run(0.5, noise, y)
    assert out.ok.tolist() == [False, False, False, True]
    assert out.loglik[3] == good.loglik[3]
    close(rest, slope / 4)
