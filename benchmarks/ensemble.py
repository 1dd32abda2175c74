"""The ensemble Kalman filter on Lorenz's ring."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm

from .harness import Race, jit

MEMBERS = 50


def ring(size: int, steps: int) -> Race:
    from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter

    model, key = tm.scenarios.lorenz96(size), jax.random.key(1)
    runs = tm.simulate(model, jax.random.key(0), steps)
    method = tm.Ensemble(MEMBERS, square_root=False, inflation=1.1)

    def ours() -> Any:
        return tm.filter(model, runs.observations, method=method, key=key, keep=("mean",)).mean

    def cuthbert(subspace: bool, y: Any, key: Any) -> Any:
        def move(x: Any, key: Any) -> Any:
            return model.transition(x, None) + 0.1 * jax.random.normal(key, x.shape)

        noise = jnp.ones(size) if subspace else jnp.eye(size)
        peer = build_filter(
            lambda key: 8 + jax.random.normal(key, (size,)),
            lambda _: move,
            lambda y: (lambda x: x, noise, y),
            MEMBERS,
            inflation=0.1,
            ensemble_subspace=subspace,
        )

        def step(state: Any, now: Any) -> Any:
            state = peer.filter_combine(state, peer.filter_prepare(now[0], key=now[1]))
            return state._replace(model_inputs=None), state.mean

        keys = jax.random.split(key, steps + 1)
        return jax.lax.scan(step, peer.init_prepare(key=keys[0]), (y, keys[1:]))[1]

    def agree(*means: Any) -> None:
        """The members are random, so the errors must be alike."""
        errors = [np.std((x - runs.states)[steps // 2 :]) for x in means]
        np.testing.assert_allclose(*errors, rtol=0.2)

    forms = {"cuthbert, subspace": True} | ({"cuthbert": False} if size < 1000 else {})
    peers = {
        name: partial(jit(partial(cuthbert, subspace)), runs.observations, key)
        for name, subspace in forms.items()
    }
    return Race(steps, ours, peers, agree=agree)


ROWS = {
    "ensemble": ("Ensemble of 50, Lorenz-96 with 40 states, 1,000 steps", partial(ring, 40, 1000)),
    "ensemble-large": ("The same with 10,000 states, 20 steps", partial(ring, 10_000, 20)),
}
