"""Which of the starts of a fit go on. The starts lie along the last batch axis, and this is on the host."""

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._pytrees.checks import AnyArray
from .._pytrees.precision import is_key
from .fitter import Progress, Status

Carry = tuple[Progress, PyTree]
"""The progress of each start, and the state of the fitter there."""

HEAT = 40
"""The moves after which starts are compared."""

TIE = 1e-4
"""A later start must gain so much, so that the first decides the order of the regimes where it can."""

_HEATS_TO_CATCH_UP = 30


def needs_guards(progress: Progress) -> np.ndarray:
    """The starts that a failed likelihood stopped, unless another of their fit converged higher."""
    objective = np.asarray(progress.objective)
    converged = np.asarray(progress.status) == Status.CONVERGED
    highest = np.where(converged, objective, -np.inf).max(axis=-1, keepdims=True)
    return np.asarray(progress.met_nan) & ~converged & ~(objective + TIE < highest)


def most_promising(old: Carry, new: Carry) -> Carry:
    """As many as `old` has, in order: its first, the best that has converged, and the best that run."""
    status, objective = (
        np.concatenate([getattr(x[0], name) for x in (old, new)], axis=-1)
        for name in ("status", "objective")
    )
    done = np.where(status == Status.CONVERGED, objective, -np.inf)
    is_best = np.arange(done.shape[-1]) == done.argmax(axis=-1, keepdims=True)
    scores = np.where(is_best, np.inf, np.where(status == Status.RUNNING, objective, -np.inf))
    scores[..., 0] = np.inf
    chosen = np.sort(np.argsort(-scores, axis=-1, kind="stable")[..., : done.shape[-1] // 2])

    def take(a: Array, b: Array) -> AnyArray:
        if is_key(a):  # all starts have the same
            return a
        index = chosen.reshape(chosen.shape + (1,) * (a.ndim - chosen.ndim))
        return np.take_along_axis(np.concatenate([a, b], chosen.ndim - 1), index, chosen.ndim - 1)

    return jax.tree.map(take, old, new)


def without_stragglers(before: Progress, now: Progress) -> Progress:
    """A start that creeps along a ridge would hold up the batch. It has arrived, or it cannot win."""
    status, objective = np.asarray(now.status), np.asarray(now.objective)
    with np.errstate(invalid="ignore"):
        gain = objective - np.asarray(before.objective)
    judged = (status == Status.RUNNING) & (np.asarray(now.steps) > np.asarray(before.steps))
    status = np.where(
        judged & (gain < TIE) & (np.asarray(now.steps) > 2 * HEAT), Status.CONVERGED, status
    )
    highest = np.where(status == Status.CONVERGED, objective, -np.inf).max(axis=-1, keepdims=True)
    is_lost = judged & (objective + _HEATS_TO_CATCH_UP * gain < highest)
    return now._replace(status=np.where(is_lost, Status.OUT_OF_STEPS, status).astype(np.int32))
