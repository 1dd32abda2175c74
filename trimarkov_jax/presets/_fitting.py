"""What the presets share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._continuous.model import Continuous
from .._continuous.sde import LinearSDE
from .._contracts.estimates import present
from .._contracts.model import Model
from .._estimation.fit import fit
from .._estimation.result import Fit
from .._linear.classical import LinearGaussian
from .._pytrees.parameters import changed, map_leaves
from .._tables.arrays import Observations, inputs_of, read_inputs, read_observations


def fitted(
    start: Model,
    y: Observations,
    options: dict[str, Any],
    seasons: tuple[int, ...] = (),
    **defaults: Any,
) -> Fit:
    """`seasons` are the periods that the model has."""
    out = fit(start, y, **defaults | options)
    if not isinstance(start, Continuous):
        out._memo.seasons = seasons
    return out


def best_fit(
    starts: Sequence[Model],
    y: Observations,
    options: dict[str, Any],
    seasons: tuple[int, ...] | None = None,
    **defaults: Any,
) -> Fit:
    """From the start that ends highest, series by series. The starts must have one form."""
    fits = [fit(start, y, **defaults | options) for start in starts]
    heights = np.nan_to_num([np.asarray(x.history)[..., -1] for x in fits], nan=-np.inf)
    best = heights.argmax(axis=0)
    out = fits[best.flat[0]]
    if np.ptp(best):

        def chosen(*each: np.ndarray) -> np.ndarray:
            index = best.reshape(1, *best.shape, *[1] * (each[0].ndim - best.ndim))
            return np.take_along_axis(np.stack(each), index, axis=0)[0]

        params = jax.tree.map(chosen, *(x.params for x in fits))
        start = map_leaves(lambda leaf: params.get(leaf.name, leaf.value), starts[0])
        out = fit(start, y, **defaults | options)
    out._memo.seasons = seasons
    return out


def for_trials(options: dict[str, Any]) -> dict[str, Any]:
    """The options that also suit the fits which only give a start or a comparison."""
    return {name: x for name, x in options.items() if name in ("per_series", "mesh", "progress")}


def refuse_choices(y: Observations, options: dict[str, Any]) -> None:
    """For a preset that fits several models, and so has no one set of fields."""
    if inputs_of(y, options.get("inputs"), None) is not None:
        raise ValueError("inputs: this preset takes no regressors; fit their residuals instead")
    for name in ("free", "params"):
        if options.get(name) is not None:
            raise ValueError(
                f"{name} does not apply to this preset; give it to tm.fit, with fit.model"
            )


def fitted_with_inputs(
    start: LinearGaussian | LinearSDE,
    y: Observations,
    options: dict[str, Any],
    free: dict[str, Any],
    differences: int,
) -> Fit:
    if (slopes := starting_slopes(y, start.observation_dim, options, differences)) is not None:
        start = changed(start, observation_input=jnp.asarray(slopes, start.observation.dtype))
        free = free | {"observation_input": True}
    return fitted(start, y, options, free=free)


def inputs_as_array(
    y: Observations, width: int | None, options: dict[str, Any], steps: int
) -> np.ndarray | None:
    needs = read_observations(y, width).needs(0)
    inputs = read_inputs(inputs_of(y, options.get("inputs"), width), None, steps, needs)
    return None if inputs is None else np.asarray(inputs, float)


def starting_slopes(
    y: Observations, width: int, options: dict[str, Any], differences: int
) -> np.ndarray | None:
    """Least-squares coefficients of the inputs, of shape (*batch, ny, nu), to start from."""
    if inputs_of(y, options.get("inputs"), width) is None:
        return None
    values = np.asarray(read_observations(y, width).values, float)
    inputs = present(inputs_as_array(y, width, options, values.shape[-2]))
    batch = np.broadcast_shapes(values.shape[:-2], inputs.shape[:-2])
    both = np.concatenate(
        [np.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (values, inputs)], axis=-1
    )
    both = np.diff(both, differences, axis=-2)
    both = both if options.get("per_series") else both.reshape(-1, both.shape[-1])
    seen = ~np.isnan(both).any(axis=-1, keepdims=True)
    both = np.where(seen, both, 0)
    both = seen * (both - both.sum(-2, keepdims=True) / np.maximum(seen.sum(-2, keepdims=True), 1))
    size = np.linalg.norm(both[..., width:], axis=-2, keepdims=True)
    size = np.where(size > 0, size, 1)
    inverse = np.linalg.pinv(both[..., width:] / size, 1e-8)
    return (inverse @ both[..., :width]).swapaxes(-1, -2) / size
