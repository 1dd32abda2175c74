"""Compiled code is keyed on what a user's function computes, not on its identity."""

import functools
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import close
from tests.reference.transforms import compilations

Y = np.sin(np.arange(4.0))
SETTINGS, TABLE = types.SimpleNamespace(a=0.0), np.zeros(1)


def line(move):
    return tm.NonlinearGaussian(move, 1, lambda x, u: x, 1, 0, 1)


def exact(a, y=Y):
    return dense.joint(tm.LinearGaussian(a, 1, 1, 1, 0, 1), len(y)).smoothed(y)[2]


def scaled(x, u):
    return SETTINGS.a * x


class Scaled(eqx.Module):
    def __call__(self, x, u):
        return scaled(x, u)


@pytest.mark.parametrize(
    "move",
    [scaled, lambda x, u: TABLE * x, functools.partial(scaled), Scaled(), eqx.Partial(scaled)],
    ids=["attribute", "array", "partial", "module", "module of a function"],
)
def test_a_new_model_runs_what_its_function_computes_now(move):
    for a in (0.1, 0.9, 0.1):
        SETTINGS.a = TABLE[0] = a
        close(tm.loglik(line(move), Y), exact(a))


def test_a_fresh_lambda_reuses_the_code_and_an_old_model_is_not_traced_again():
    traces = []

    def run():
        return line(lambda x, u: traces.append(1) or 0.37 * jax.nn.softplus(x))

    first, model = tm.loglik(run(), Y), run()
    with compilations() as events:
        again = tm.loglik(model, Y)
    state, _ = tm.step(model, tm.init(model), 1.0)
    count = len(traces)
    tm.loglik(model, Y)
    tm.step(model, state, 1.0)
    assert again == first and not events and len(traces) == count


def test_code_that_was_traced_before_and_after_a_change_serves_no_new_model():
    SETTINGS.a = 0.2
    old = line(scaled)
    tm.loglik(old, Y)
    SETTINGS.a = 0.8
    tm.loglik(old, Y[:3])
    SETTINGS.a = 0.2
    close(tm.loglik(line(scaled), Y[:3]), exact(0.2, Y[:3]))


def test_functions_that_differ_only_in_a_custom_derivative():
    def gradient(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, t: (x[0], factor * t[0]))
        return tm.filter(line(lambda x, u: same(x)), Y[:2], keep="predicted_cov").predicted_cov[
            1, 0, 0
        ]

    close([gradient(1.0), gradient(2.0)], [1.5, 3])


def test_an_emission_and_a_method_of_the_user():
    class Shifted(tm.Emission):
        def log_density(self, y):
            return jnp.full(2, SETTINGS.a)

    class Constant(tm.Method):
        def init(self, model, key):
            return jnp.zeros(())

        def step(self, model, belief, y):
            return belief, {"step_loglik": belief + SETTINGS.a}

    chain, level = tm.MarkovChain(np.full((2, 2), 0.5)), tm.LinearGaussian(1, 1, 1, 1, 0, 1)
    for SETTINGS.a in (1.0, 2.0):
        close(tm.loglik(tm.HiddenMarkov(chain, Shifted()), Y), 4 * SETTINGS.a)
        close(tm.loglik(level, Y, method=Constant()), 4 * SETTINGS.a)


def test_the_functions_of_a_fit():
    def build(params):
        return tm.LinearGaussian(0, 0, 0, 1, 0, 0, observation_offset=params + SETTINGS.a)

    def log_prior(params):
        return -0.5 * TABLE[0] * params**2

    for SETTINGS.a, TABLE[0] in ((1.0, 0.0), (2.0, 4.0)):
        fit = tm.fit(build, Y, params=0.0, log_prior=log_prior)
        close(fit.params, (Y - SETTINGS.a).sum() / (4 + TABLE[0]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("per_series", [False, True])
def test_a_fitted_model_whose_function_closes_over_the_parameters(per_series, tmp_path):
    def build(params):
        return tm.NonlinearGaussian(
            lambda x, u: (params["slope"] + SETTINGS.a) * x, 1, lambda x, u: x, 1, 0, 1
        )

    y = np.random.default_rng(0).normal(size=(2, 30, 1)).cumsum(axis=1)
    line = tm.LinearGaussian(0.5, 1, 1, 1, 0, 1)
    right = tm.fit(line, y, free="transition", per_series=per_series)
    for SETTINGS.a in (0.0, 0.25):
        fit = tm.fit(build, y, params={"slope": 0.5}, per_series=per_series)
        close(fit.params["slope"] + SETTINGS.a, right.params["transition"][..., 0, 0], 1e-4)
        tm.save(tmp_path / "fit.json", fit)
        for own in (fit, tm.load(tmp_path / "fit.json", like=fit)):
            close(tm.loglik(own.model, y), tm.loglik(right.model, y), 1e-3)
    if per_series:
        close(tm.loglik(fit.select(1).model, y[1]), right.loglik[1], 1e-3)
    assert fit.model.observation.fn(3, None) == 3  # it holds no parameter, and so stays plain


def test_a_result_holds_the_functions_of_its_own_call():
    for _ in range(2):
        method = tm.Bootstrap(3, statistic=lambda x: x)
        model = line(lambda x, u: x)
        assert (
            tm.init(model, method=method, key=jax.random.key(0)).method.statistic.fn
            is method.statistic.fn
        )
        fit = tm.fit(model, Y, free="observation_cov", max_steps=1)
        assert fit.model.transition.fn is model.transition.fn
