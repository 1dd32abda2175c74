"""The jobs that the GPU kernels cover: each family with each verb, on data with gaps and unequal lengths."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import trimarkov_jax as tm
from trimarkov_jax._pytrees.parameters import Leaf, map_leaves

from .. import discrete, linear

VERBS = ("filter", "smooth", "loglik", "gradient", "simulate")
TOLERANCES = {"float64": 1e-9, "float32": 2e-3}
"""For `difference`, by floating type."""

SERIES, STEPS = 131, 61
"""The last block of threads is part empty, and no other loop is as long as time."""


def _swing(x: Any, u: Any) -> Any:
    return jnp.array([0.8 * x[0] + 0.3 * x[1], 0.7 * x[1] - 0.3 * jnp.sin(x[0])])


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
    "linear": lambda: (linear.problem(1, 1, False)[0], None),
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

    def jitted(self) -> Any:
        """Each call makes a new function, which JAX traces again under the settings of its time."""
        return jax.jit(lambda *args: self.run(*args))


@functools.lru_cache(maxsize=4)
def observations(series: int, steps: int, width: int) -> np.ndarray:
    """A tenth is missing, and each series ends somewhere in the second half."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(series, steps, width))
    y[np.arange(steps) >= rng.integers(steps // 2, steps + 1, (series, 1))] = np.nan
    return np.where(rng.random(y.shape) < 0.1, np.nan, y)


def job(family: str, verb: str, dtype: str, series: int = SERIES, steps: int = STEPS) -> Job:
    """Each series has a model of its own, so that a thread that read another's would show."""
    with jax.enable_x64(True):
        model, method = FAMILIES[family]()
    scales = np.linspace(1, 1.5, series)

    def own(leaf: Leaf) -> np.ndarray:
        each = np.multiply.outer(
            scales if leaf.kind in ("cov", "variance") else scales**0, leaf.value
        )
        return each.astype(dtype)

    model = map_leaves(own, model)
    if verb == "simulate":
        return Job(lambda model: tm.simulate(model, jax.random.key(0), steps), (model,))
    y = observations(series, steps, model.observation_dim)

    def run(model: Any, y: Any) -> Any:
        if verb == "gradient":
            return jax.grad(lambda model: tm.loglik(model, y, method=method).sum())(model)
        return getattr(tm, verb)(model, y, method=method)

    return Job(run, (model, y.astype(dtype)))


def listed(family: str, verb: str) -> Job:
    """For a direct call: one model, a list of series of unequal lengths, and `keep`."""
    model, method = FAMILIES[family]()
    y = job(family, verb, "float64").args[1]
    lengths = STEPS - np.argmax(~np.isnan(y[:, ::-1]).all(axis=-1), axis=1)
    law = "regime_probs" if family == "hidden chain" else "mean"
    run = functools.partial(getattr(tm, verb), method=method, keep=(law, "loglik"))
    return Job(run, (model, [own[:length] for own, length in zip(y, lengths, strict=True)]))


def study(runs: int = 1000) -> tm.Study:
    """Table 5.1 of the thesis, at its two ends: known regimes and the exact filter."""

    def estimators(model: Any) -> dict[str, Any]:
        return {"known": tm.KnownRegimes(), "exact": (model.decoupled(), tm.ExactSwitching())}

    build, grid = tm.scenarios.jump_pairwise, {"gamma": (0.0, 0.4)}
    return tm.study(build, estimators, grid=grid, key=jax.random.key(0), runs=runs, steps=200)


def means_of(table: tm.Study) -> list[Any]:
    return [
        table[name][metric].mean for name in table for metric in ("rmse", "regime_error", "loglik")
    ]


def difference(actual: Any, expected: Any) -> float:
    """The largest, relative to one plus the expected entry. Infinities must agree, and NaN never does."""

    def one(a: Any, b: Any) -> Any:
        a, b = (x.astype(np.result_type(x.dtype, np.float32)) for x in (a, b))
        xp = np if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) else jnp
        with np.errstate(invalid="ignore"):
            return xp.where(a == b, 0, abs(a - b) / (1 + abs(b))).max()

    pairs = list(zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True))
    if any(a.shape != b.shape for a, b in pairs):
        return np.inf
    return float(np.max([one(a, b) for a, b in pairs]))
