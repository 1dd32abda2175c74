"""The Hessian from central differences of the gradient, which the search has already compiled.

The exact Hessian takes its place inside `jit`, and where the differences are not symmetric to five
digits, or two in float32.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .fitter import Problem
from .lbfgs import LBFGS
from .search import Search
from .space import Params
from .uncertainty import Curvature, units

_ROUNDS = 3


def curvature_by_differences(
    search: Search, problem: Problem, params: Params, key: PRNGKeyArray, relative: tuple[bool, ...]
) -> Curvature:
    """Its error is judged by how far it is from symmetric, and is NaN if an evaluation failed."""
    if not isinstance(search.fitter, LBFGS):
        search, problem = search._replace(fitter=LBFGS(), starts=1), problem.by_shortcut()
    progress, state = search.begin(problem, key)
    rank, dtype = progress.steps.ndim - 1, problem.series.y.dtype

    def for_each_start(x: np.ndarray) -> np.ndarray:
        return np.expand_dims(search.for_each_fit(x), rank)

    centre = jax.tree.map(for_each_start, eqx.filter(params, eqx.is_array))
    batch = jax.tree.leaves(eqx.filter(params, eqx.is_array))[0].shape[:rank]

    def at(theta: np.ndarray) -> np.ndarray:
        """The gradient, and then the values of all the parameters."""
        reached, after = search.to_the_end(
            problem, (progress, state.placed(centre, for_each_start(theta), probing=True))
        )
        origin, values = after.line.origin, eqx.filter(reached.params, eqx.is_inexact_array)
        gradient = np.where(
            np.isfinite(np.asarray(origin.value))[..., None], np.asarray(origin.gradient), np.nan
        )
        parts = [gradient[..., :-1], *map(np.asarray, jax.tree.leaves(values))]
        found = np.concatenate([x.reshape(*progress.steps.shape, -1) for x in parts], axis=-1)
        return found[(*map(slice, batch), 0)]

    size, eps = len(relative), float(jnp.finfo(dtype).eps)
    steps = np.full((*batch, size), eps ** (1 / 3), dtype)
    rows = np.zeros((*batch, size, (middle := at(0 * steps)).shape[-1]), dtype)
    again = np.ones(size, bool)
    for _ in range(_ROUNDS):
        for i in np.flatnonzero(again):
            step = steps * (np.arange(size) == i)
            rows[..., i, :] = (at(step) - at(-step)) / (2 * steps[..., i, None])
        # A step must be short beside the standard error, or the third derivative shows.
        unit = units(rows[..., :size], relative)
        wanted = 10 * eps ** (1 / 3) * unit
        too_long = (unit > 0) & (steps > 10 * wanted)
        steps, again = np.where(too_long, wanted, steps), too_long.reshape(-1, size).any(axis=0)
    hessian = rows[..., :size]
    unit = units(hessian, relative)
    error = (abs(hessian - hessian.mT) * unit[..., None] * unit[..., None, :]).max(axis=(-2, -1))
    return Curvature(middle[..., :size], hessian, rows[..., size:].mT, error)
