"""A step that holds a neural network gives what `jax.vmap` does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import trimarkov_jax as tm

KEY = jax.random.key(0)


class Network(eqx.Module):
    layers: eqx.nn.MLP
    mixing: jax.Array

    def __call__(self, x, u):
        return 0.5 * x + jnp.tanh(self.layers(x) @ self.mixing)[:3]


@pytest.mark.slow
@pytest.mark.parametrize("method", [tm.Extended(), tm.Unscented()])
def test_a_network_on_the_fast_path(method, monkeypatch):
    layers = eqx.nn.MLP(3, 40, 70, 1, jax.nn.gelu, key=KEY)
    move = Network(layers, 0.2 * jax.random.normal(KEY, (40, 33)))
    model = tm.NonlinearGaussian(move, np.eye(3), lambda x, u: x[:1], 1, np.zeros(3), np.eye(3))

    def run():
        y = tm.simulate(model, KEY, 6, 5).observations.at[1, 2].set(np.nan)
        slopes = eqx.filter_grad(lambda model: tm.loglik(model, y, method=method).sum())(model)
        return jax.tree.leaves((y, tm.smooth(model, y, method=method), slopes))

    fast = run()
    monkeypatch.setenv("TRIMARKOV_KERNELS", "0")
    for ours, plain in zip(fast, run(), strict=True):
        assert_allclose(ours, plain, atol=1e-10)
