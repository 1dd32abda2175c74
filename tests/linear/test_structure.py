"""Sparse matrices, many sensors and folded diffuse states, against the dense joint Gaussian."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.linear.test_exact import check_smoother, noiseless_data
from tests.reference import dense
from tests.reference.models import classical, close, seasonal, with_gaps
from tests.reference.transforms import lowers_for_cuda
from trimarkov_jax._linear import folding, plan
from trimarkov_jax._linear.lean import Lean
from trimarkov_jax._linear.structure import structure_of
from trimarkov_jax._numerics.sparse import Sparse, pattern_of


@given(st.integers(0, 2**32 - 1))
def test_sparse_products(seed):
    rng = np.random.default_rng(seed)
    a = sum(np.eye(7, k=k) * rng.choice([0, 0, 1, -1, 0.3]) for k in (-1, 0, 2))
    a[rng.integers(7)] = rng.choice([[-1] * 7, rng.normal(size=7), [0] * 7])
    a[rng.integers(7), rng.integers(7)] = rng.choice([0, 1, 2.5])
    x = rng.normal(size=(7, 7))

    def products(a, x):
        return a @ x, x @ a.T, a.T @ x[0], abs(a) @ x

    for found, right in zip(
        jax.jit(products)(Sparse(a, pattern_of(a)), x), products(a, x), strict=True
    ):
        close(found, right, 1e-14)


def check_lean(model, y, inputs=None):
    """The lean pass by itself, with no second attempt to hide behind."""
    own = structure_of(model).applied(model)
    out = tm.smooth(own, y, method=Lean(), inputs=inputs, keep=("mean", "loglik"))
    mean, _, loglik = dense.joint(model, len(y), inputs).smoothed(y)
    assert out.ok
    close(out.mean, mean)
    close(out.loglik, loglik)


def test_a_seasonal_model_with_gaps():
    rng, model = np.random.default_rng(0), seasonal(7)
    y = with_gaps(rng, rng.normal(size=(40, 1)).cumsum(axis=0))
    assert structure_of(model).transition[2] == "00------"
    check_smoother(model, y, tm.Kalman())
    check_lean(model, y)
    check_lean(model.replace(observation_cov=0), y)


@pytest.mark.slow
@pytest.mark.parametrize("diffuse", [False, [True, False, False]])
def test_many_sensors_with_gaps_and_exact_ones(diffuse):
    rng = np.random.default_rng(1)
    h, noises = rng.normal(size=(9, 3)), rng.uniform(0.5, 2, 9)
    options = {"observation_offset": rng.normal(size=9), "diffuse": diffuse}
    model = classical(rng, 3, 9, observation=h, observation_cov=np.diag(noises), **options)
    y = with_gaps(rng, rng.normal(size=(5, 9)))
    y[2] = np.nan
    check_smoother(model, y, tm.Kalman())
    check_lean(model, y)
    h[4], noises[[1, 4]] = h[1], 0
    model = model.replace(observation=h, observation_cov=np.diag(noises))
    y = with_gaps(rng, noiseless_data(rng, model, 5), 0.1)
    check_smoother(model, y, tm.Kalman())
    close(tm.loglik(model, y), dense.joint(model, 5).smoothed(y)[2])


def test_the_work_of_a_step_is_linear_in_the_sensors():
    def largest(jaxpr, looped=False):
        sizes = [
            x.aval.size
            for eqn in jaxpr.eqns
            for x in eqn.outvars
            if looped and eqn.primitive.name == "dot_general"
        ]
        for eqn in jaxpr.eqns:
            for inner in jax.extend.core.jaxprs_in_params(eqn.params):
                sizes.append(largest(inner, looped or eqn.primitive.name == "scan"))
        return max(sizes, default=0)

    model, y = (
        classical(np.random.default_rng(0), 3, 200, observation_cov=np.eye(200)),
        np.ones((4, 200)),
    )
    state = tm.init(model)
    for verb in (tm.loglik, tm.smooth, lambda m, y: tm.step(m, state, y[0])[1]):
        assert 0 < largest(jax.make_jaxpr(lambda y, verb=verb: verb(model, y))(y).jaxpr) <= 200 * 3


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["smooth", "filter"])
def test_folding_the_diffuse_states(verb):
    rng = np.random.default_rng(2)
    h = tm.TimeVarying(rng.normal(size=(14, 2, 3)))
    model = classical(
        rng, 3, observation=h, diffuse=[True, True, False], transition_offset=np.ones(3)
    )
    y = with_gaps(rng, rng.normal(size=(2, 14, 2)))
    y[1, :6] = np.nan
    out, joint = getattr(tm, verb)(model, y, method=folding.Folding(5)), dense.joint(model, 14)
    (mean, cov, loglik), t = joint.smoothed(y[0]), np.arange(14)
    assert out.ok.tolist() == [True, False]
    close(out.loglik[0], loglik)
    steps = t if verb == "smooth" else t[-1:]
    close(out.mean[0, steps], mean[steps])
    close(out.cov[0, steps], cov[steps, :, steps])
    if verb == "smooth":
        close(out.lag_cov[0], cov[t[1:], :, t[:-1]])


@pytest.mark.slow
def test_a_series_that_cannot_be_folded_gets_a_second_attempt(monkeypatch):
    monkeypatch.setattr(plan, "_MIN_FOLDED_WORK", 0)
    x = np.stack([np.ones((2, 30)), np.arange(30) > np.array([[1], [25]])], axis=-1)
    model = tm.LinearGaussian(
        np.eye(2), np.zeros((2, 2)), tm.TimeVarying(x[:, :, None]), 1, diffuse=True
    )
    y = np.random.default_rng(0).normal(size=28)
    out = tm.forecast(model, y, 2)
    assert out.ok.all()
    close(out.mean[:, 0], np.linalg.pinv(x[:, :28]) @ y)


def test_zeros_have_gradients():
    model = seasonal(6, initial_mean=np.zeros(7), initial_cov=np.eye(7), diffuse=False)
    y, nudge = (
        np.random.default_rng(0).normal(size=(9, 1)),
        1e-6 * np.outer(np.eye(7)[0], np.eye(7)[5]),
    )
    ends = [
        dense.joint(model.replace(transition=model.transition + x), 9).smoothed(y)[2]
        for x in (nudge, -nudge)
    ]
    close(jax.grad(tm.loglik)(model, y).transition[0, 5], (ends[0] - ends[1]) / 2e-6, 1e-6)


def test_a_builders_pattern_holds_for_all_its_parameters():
    base = seasonal(7)

    def found(damping):
        def build(p):
            f = jnp.asarray(base.transition).at[1, 1].set(damping(p["damping"]))
            return base.replace(transition=f, transition_cov=jnp.diag(jnp.pad(p["q"], (0, 5))))

        params = {"damping": 1.0, "q": tm.Positive(np.ones(3))}
        return tm.explain(tm.fit, build, np.ones(20), params=params).attempts[0].form

    smooth, clipped = found(lambda x: x), found(lambda x: jnp.where(x < 1, x, 1))
    assert smooth.transition[:2] == ("++000000", "0x000000") and smooth.independent_shocks
    assert clipped.transition is None and clipped.independent_sensors
    assert found(lambda x: eqx.error_if(x, ~(x > 0), "must be positive")).transition is None


@pytest.mark.slow
def test_structured_passes_lower_for_cuda():
    model, y = seasonal(7), np.zeros((3, 20, 1))

    def both(noise, y):
        own = model.replace(observation_cov=noise)
        return tm.loglik(own, y).sum(), tm.smooth(own, y, keep="mean").mean

    lowers_for_cuda(jax.grad(both, has_aux=True), 1.0, y)
