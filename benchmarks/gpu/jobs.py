"""The jobs that the GPU kernels cover: each family with each verb, on data with gaps and unequal lengths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm

from .. import discrete, linear

VERBS = ("filter", "smooth", "loglik", "gradient", "simulate")
TYPES = ("float64", "float32")
SERIES, STEPS = 131, 301
"""The last block of threads is part empty, and no step has an axis as long as time."""


def _swing(x: Any, u: Any) -> Any:
    return jnp.array([x[0] + 0.3 * x[1], 0.9 * x[1] - 0.3 * jnp.sin(x[0])])


def _seen(x: Any, u: Any) -> Any:
    return jnp.array([jnp.hypot(x[0], 2.0) + x[0], jnp.arctan2(x[1], 3.0)])


def _pendulum() -> Any:
    return tm.NonlinearGaussian(_swing, 0.1 * np.eye(2), _seen, np.eye(2), np.zeros(2), np.eye(2))


def _triplet() -> Any:
    move = np.array([[0.6, 0.2, 0.1], [0.1, 0.5, -0.2], [0.7, 0.3, 0.2]])
    return tm.Triplet(move, np.eye(3) + 0.2, np.zeros(3), np.eye(3), 1, 1)


def _diffuse() -> Any:
    return tm.LinearGaussian([[1, 1], [0, 1]], np.diag([0.5, 0.1]), [[1, 0]], 2, diffuse=True)


def _components() -> Any:
    parts = tm.components
    return parts.Level(0.5) + parts.Seasonal(3, 0.1) + parts.Noise(1.0)


FAMILIES: dict[str, Callable[[], tuple[Any, Any]]] = {
    "linear": lambda: (linear.problem(SERIES, 1, True, 3, 2)[0], None),
    "diffuse": lambda: (_diffuse(), None),
    "components": lambda: (_components(), None),
    "pairwise": lambda: (tm.scenarios.jump_pairwise(0.4).regimes[1], None),
    "triplet": lambda: (_triplet(), None),
    "hidden chain": lambda: (discrete.problem(1, 1, 3)[0], None),
    "exact switching": lambda: (tm.scenarios.jump_pairwise(0.4).decoupled(), tm.ExactSwitching()),
    "imm": lambda: (tm.scenarios.jump_variances(), tm.IMM()),
    "gpb2": lambda: (tm.scenarios.jump_variances(), tm.GPB2()),
    "extended": lambda: (_pendulum(), tm.Extended()),
    "unscented": lambda: (_pendulum(), tm.Unscented()),
}
"""A model and a method of each."""


class Job(NamedTuple):
    """`run(*args)` gives arrays alone, so that it can be called directly or inside `jit`."""

    run: Callable[..., Any]
    args: tuple[Any, ...]


def job(family: str, verb: str, dtype: str) -> Job:
    model, method = FAMILIES[family]()
    model = jax.tree.map(lambda x: np.asarray(x, dtype), model)
    if verb == "simulate":
        return Job(lambda model: tm.simulate(model, jax.random.key(0), STEPS, SERIES), (model,))
    rng = np.random.default_rng(0)
    y = rng.normal(size=(SERIES, STEPS, model.observation_dim)).astype(dtype)
    y[np.arange(STEPS) >= rng.integers(STEPS // 2, STEPS + 1, (SERIES, 1))] = np.nan
    if family != "exact switching":
        y[rng.random(y.shape) < 0.1] = np.nan

    def run(model: Any, y: Any) -> Any:
        if verb == "gradient":
            return jax.grad(lambda model: tm.loglik(model, y, method=method).sum())(model)
        return getattr(tm, verb)(model, y, method=method)

    return Job(run, (model, y))
