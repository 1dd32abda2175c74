"""The Jacobians of the constraints, and the diagnostics of chains."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import trimarkov_jax as tm
from tests.reference.models import close, covariance
from trimarkov_jax._estimation import ranges
from trimarkov_jax._posterior.charts import chart
from trimarkov_jax._posterior.convergence import diagnosed, label_swaps

RNG = np.random.default_rng(0)
CONSTRAINTS = {
    "positive": lambda: tm.Positive([0.5, 3]),
    "bounded": lambda: tm.Bounded([0.5, 1.5], -1, 2),
    "covariance": lambda: tm.Covariance(covariance(RNG, 3)),
    "diagonal": lambda: tm.Covariance(np.diag([1.0, 4]), diagonal=True),
    "stochastic": lambda: tm.Stochastic([[0.2, 0.3, 0.5], [0.6, 0, 0.4]]),
    "stable": lambda: tm.Stable([[0.5, 0.2], [-0.1, 0.3]]),
    "autoregressive": lambda: ranges.Autoregressive(jnp.array([0.5, -0.2, 0.1, 0.1]), (0, 1, 2, 3)),
    "moving average": lambda: ranges.MovingAverage(jnp.array([0.4, 0.2, 0.1]), (0, 1, 2)),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_charts_jacobian_is_that_of_autodiff(name):
    own = CONSTRAINTS[name]()
    size = len(own.free)

    @jax.jit
    def gap(z):
        slopes = jax.jacfwd(lambda z: chart(own, z)[0].ravel()[np.array(own.free)])(z)
        return chart(own, z)[1] - jnp.linalg.slogdet(slopes)[1]

    @given(st.lists(st.floats(-2, 2), min_size=size, max_size=size))
    def differs_by_a_constant(z):
        close(gap(np.array(z)), gap(np.zeros(size)), 1e-7)

    close(chart(own, jnp.zeros(size))[0], own.value)
    differs_by_a_constant()


@pytest.mark.parametrize("memory", [-0.3, 0, 0.9])
def test_rhat_and_the_effective_size_are_arvizs(memory):
    with warnings.catch_warnings(action="ignore"):
        import arviz

    draws = np.exp(lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 1000))))
    rhat, ess = diagnosed(draws)
    close(rhat, arviz.rhat(draws), 1e-6)
    close(ess, arviz.ess(draws), 0.03)
    assert diagnosed(draws * np.c_[[1, 1, 1, 50]])[0] > 1.05


def test_swapped_labels_are_counted():
    model = tm.HiddenMarkov(
        tm.MarkovChain(np.full((2, 2), 0.5)), tm.GaussianEmission([[0], [5]], [[[1]]])
    )
    means = RNG.normal(size=(4, 100, 2, 1)) / 4 + np.array([[0], [5]])
    assert label_swaps(model, {"emission.mean": means}, 0) == 0
    means[0] = means[0, :, ::-1]
    assert label_swaps(model, {"emission.mean": means}, 0) == 0.25
