"""What is measured on one run."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._contracts.results import Estimate, Trajectories
from .._engine import map_flat
from .._numerics.algebra import pivots
from .._numerics.angles import wrap
from .._runtime.user_code import invoke

Metrics = Mapping[str, Callable[[Trajectories, Estimate], ArrayLike | None]]

NEEDED = ("mean", "cov", "regime_probs", "loglik")
ROOTED = ("rmse", "rmse_by_step")
"""These are averaged as squares."""

BUILT_IN = (*ROOTED, "err1", "err2", "epsilon", "nees", "regime_error", "loglik", "failed", "time")


def score(
    run: Trajectories,
    estimate: Estimate,
    angles: tuple[int, ...],
    metrics: Metrics,
) -> dict[str, Array]:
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
        error = wrap(mean - truth, angles)
        squares = (error**2).sum(axis=1)
        out["rmse"], out["rmse_by_step"] = squares.mean(), squares.reshape(grid)
        out["err1"] = jnp.sqrt(squares).mean()
        out["err2"] = jnp.sqrt(squares.sum()) / steps
        if estimate.cov is not None:
            cov = estimate.cov.reshape(steps, error.shape[1], -1)
            out["nees"] = map_flat(_normalised, (error, cov), (True, True), steps)[0].mean()
    if run.regimes is not None and estimate.regime_probs is not None:
        wrong = jnp.argmax(estimate.regime_probs, axis=-1) != run.regimes
        out["regime_error"] = wrong.mean(dtype=estimate.regime_probs.dtype)
    if estimate.loglik is not None:
        out["loglik"] = estimate.loglik
    for name, metric in metrics.items():
        if (value := invoke(metric, run, estimate)) is not None:
            out[name] = jnp.asarray(value)
    return out


def _flat(tree: PyTree, steps: int) -> Array | None:
    parts = [jnp.reshape(x, (steps, -1)) for x in jax.tree.leaves(tree)]
    return jnp.hstack(parts) if parts else None


def _normalised(error: Array, cov: Array) -> list[Array]:
    found = pivots(cov)
    return [((found.decorrelate @ error) ** 2 * found.precision).sum()]
