"""What is measured on one run."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from .._contracts.geometry import Geometry
from .._contracts.results import Estimate, Trajectories
from .._engine import map_flat
from .._numerics.algebra import pivots
from .._runtime.user_code import invoke

Metrics = Mapping[str, Callable[[Trajectories, Estimate], ArrayLike | None]]

NEEDED = ("mean", "cov", "regime_probs", "loglik")
ROOTED = ("rmse", "rmse_by_step", "rmse_by_state")
"""These are averaged as squares."""

LOST = "_lost"
"""The key of `lost`, apart from any metric of the user's that has that name."""

COUNTS = ("lost", "failed")
BUILT_IN = (
    *(*ROOTED, "err1", "err2", "epsilon", "nees", "nees_by_step"),
    *("regime_error", "loglik", *COUNTS, "time"),
)
REPLACEABLE = ("rmse_by_state", "nees_by_step", "lost")
"""A metric of the user's may have one of these names, and then takes its place."""

_STEPS_OF_A_LOSS = 5
_DEVIATIONS_OF_A_LOSS = 10


class Scoring(NamedTuple):
    """`limits` are the errors past which a track is lost, if the user gave them."""

    geometry: Geometry
    metrics: Metrics
    limits: Float[np.ndarray, " n"] | None


def score(run: Trajectories, estimate: Estimate, scoring: Scoring) -> dict[str, Array]:
    """Each metric that the run and the estimate allow."""
    assert run.observations is not None
    grid, out = run.observations.shape[:-1], {}
    steps = math.prod(grid)
    truth, mean = (_flat(x, steps) for x in (run.states, estimate.mean))
    if truth is not None and mean is not None:
        if truth.shape != mean.shape:
            raise ValueError(
                f"mean has {mean.shape[1]} entries a step, but the true state {truth.shape[1]}"
            )
        error = scoring.geometry.error(truth, mean)
        out["rmse_by_state"] = (error**2).mean(axis=0)
        squares = (error**2).sum(axis=1)
        out["rmse"], out["rmse_by_step"] = squares.mean(), squares.reshape(grid)
        out["err1"] = jnp.sqrt(squares).mean()
        out["err2"] = jnp.sqrt(squares.sum()) / steps
        if estimate.cov is not None:
            size = scoring.geometry.shared or error.shape[1]
            cov = estimate.cov.reshape(steps, error.shape[1], -1)[:, :size, :size]
            nees = map_flat(_normalised, (error[:, :size], cov), (True, True), steps)[0]
            out["nees"], out["nees_by_step"] = nees.mean(), nees.reshape(grid)
            if len(grid) == 1:
                out[LOST] = _lasts(nees > _DEVIATIONS_OF_A_LOSS**2 * size)
        if (limits := scoring.limits) is not None:
            if len(limits) not in (1, error.shape[1]):
                raise ValueError(
                    f"lost must have one limit, or one for each of the {error.shape[1]} entries of "
                    f"the state, not {len(limits)}"
                )
            out[LOST] = _lasts((abs(error) > limits).any(axis=1))
    if run.regimes is not None and estimate.regime_probs is not None:
        wrong = jnp.argmax(estimate.regime_probs, axis=-1) != run.regimes
        out["regime_error"] = wrong.mean(dtype=estimate.regime_probs.dtype)
    if estimate.loglik is not None:
        out["loglik"] = estimate.loglik
    for name, metric in scoring.metrics.items():
        if (value := invoke(metric, run, estimate)) is not None:
            out[name] = jnp.asarray(value)
    return out


def _lasts(flags: Bool[Array, " T"]) -> Bool[Array, ""]:
    """Whether they hold for several steps in a row."""
    count = min(_STEPS_OF_A_LOSS, len(flags))
    return jnp.stack([flags[i : len(flags) - count + 1 + i] for i in range(count)]).all(0).any()


def _flat(tree: PyTree, steps: int) -> Array | None:
    parts = [jnp.reshape(x, (steps, -1)) for x in jax.tree.leaves(tree)]
    return jnp.hstack(parts) if parts else None


def _normalised(error: Array, cov: Array) -> list[Array]:
    found = pivots(cov)
    return [((found.decorrelate @ error) ** 2 * found.precision).sum()]
