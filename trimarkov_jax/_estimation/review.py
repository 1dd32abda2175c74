"""A second opinion, from L-BFGS on all the data, on where another method ended."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._pytrees import checks
from .._pytrees.parameters import changed, leaves
from .._pytrees.transfer import on_device
from .fitter import Problem, Status
from .lbfgs import LBFGS
from .search import End, Search
from .space import Fields

_NEAR = 0.1
"""A log-likelihood so far under its maximum leaves each parameter within half a standard error."""


def reviewed(search: Search, problem: Problem, end: End, key: PRNGKeyArray) -> tuple[Problem, End]:
    """Minibatches have no test of their own, and neither EM nor Optax can tell a saddle."""
    fitter = search.fitter
    is_noisy = fitter.random or problem.inference.random
    if isinstance(fitter, LBFGS) or is_noisy or not checks.is_concrete(end):
        return problem, end
    status = np.asarray(end.status)
    if getattr(fitter, "batch_size", None):
        other, gain = _climbed(search, problem, end, key, 50)
        arrived = (status == Status.OUT_OF_STEPS) & np.asarray(other.converged) & (gain < _NEAR)
        status = np.where(arrived, Status.CONVERGED, status).astype(np.int32)
        return problem, end._replace(status=on_device(status), converged=on_device(arrived))
    # L-BFGS knows no floor, and would gain without end by going under it.
    suspect = (status == Status.CONVERGED) & ~np.asarray(end.at_floor)
    suspect &= _keeps_a_symmetry(problem, end)
    if not suspect.any():
        return problem, end
    other, gain = _climbed(search, problem, end, key, 1000)
    moves = suspect & (gain > _NEAR) & (np.asarray(other.status) != Status.UNBOUNDED)
    moves &= ~np.asarray(other.at_floor)
    if not moves.any():
        return problem, end
    if search.per_series and not isinstance(problem.space, Fields):  # it has one start for all
        status = np.where(moves, Status.SADDLE, status).astype(np.int32)
        return problem, end._replace(status=on_device(status), converged=end.converged & ~moves)

    def chosen(new: np.ndarray, old: np.ndarray) -> object:
        if not eqx.is_array(old):
            return old
        flags = moves.reshape(moves.shape + (1,) * (old.ndim - moves.ndim))
        return on_device(np.where(flags, new, old))

    space = problem.space.at(jax.tree.map(chosen, other.params, end.params))
    return search.run(changed(problem, space=space), key, False)


def _climbed(
    search: Search, problem: Problem, end: End, key: PRNGKeyArray, steps: int
) -> tuple[End, np.ndarray]:
    """Also gives the gain of the objective."""
    centres = jax.tree.map(
        lambda x: np.expand_dims(np.asarray(x), end.steps.ndim),
        eqx.filter(end.params, eqx.is_array),
    )
    climber = search._replace(fitter=LBFGS(steps), starts=1)
    other = climber.run(problem, key, False, centre=centres)[1]
    history = np.asarray(other.history)
    return other, history[..., -1] - history[..., 0]


def _keeps_a_symmetry(problem: Problem, end: End) -> np.ndarray:
    """Whether a free entry has not moved, or two regimes are alike. Only so does a search meet a saddle."""
    space, batch = problem.space, end.steps.shape
    found, by_regime = np.zeros(batch, bool), []
    is_fields = isinstance(space, Fields)
    masks = (space.masks_of_one() if batch else space.masks()) if is_fields else {}
    declared = {x.name: x for x in leaves(space.template)} if is_fields else {}
    start, params = (eqx.filter(x, eqx.is_inexact_array) for x in (space.start(), end.params))
    for leaf, first in zip(leaves(params), jax.tree.leaves(start), strict=True):
        name, value = leaf.name.removeprefix("['").removesuffix("']"), np.asarray(leaf.value)
        own = declared.get(name)
        if own is None or own.kind != "stochastic":
            is_still = np.isclose(value, first, 1e-9, 1e-12 * abs(value).max(initial=0))
            found |= (is_still & masks.get(name, True)).reshape(*batch, -1).any(axis=-1)
        if own and name.startswith("emission") and (own.axes or ())[:1] == ("K",):
            by_regime.append(value.reshape(*value.shape[: len(batch) + 1], -1))
    count = max((x.shape[-2] for x in by_regime), default=0)
    if count > 1:
        rows = np.concatenate([x for x in by_regime if x.shape[-2] == count], axis=-1)
        twins = np.isclose(rows[..., None, :], rows[..., None, :, :], 1e-9, 0).all(axis=-1)
        found |= twins.sum(axis=(-2, -1)) > count
    return found
