"""Each equation of a linear, pairwise or triplet model as a regression, for EM."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._contracts.series import Observation
from .._contracts.statistics import Masks, Priors
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.regression import Regression, complete_noise
from .._numerics.running import Running
from .._pytrees.parameters import TimeVarying, changed, values_of
from .classical import LinearGaussian
from .method import PairMoments
from .pairwise import JointModel
from .system import LinearModel


def check(model: LinearModel, masks: Masks) -> None:
    for block in ("transition", "observation"):
        varying = isinstance(getattr(model, f"{block}_cov", None), TimeVarying)
        if varying and any(name.startswith(block) for name in masks):
            raise ValueError(f"EM needs a constant {block}_cov to fit that equation; use LBFGS")


def regressors(y: Observation) -> Array:
    """Those beside the state: a one, and the input."""
    one = jnp.ones(1, y.value.dtype)
    return one if y.input is None else jnp.concatenate([one, y.input])


def of_move(move: Affine, moments: PairMoments, y: Observation, weight: Array) -> Running:
    now, later, lag_cov = moments
    cross = lag_cov - move.matrix @ now.cov
    own = later.cov - move.matrix @ lag_cov.T - cross @ move.matrix.T
    residual = Gaussian(later.mean - move.matrix @ now.mean - move.offset, own)
    return _term(residual, cross, now, y, weight)


def of_measure(measure: Affine, now: Gaussian, y: Observation, weight: Array) -> Running:
    error = y.value - measure.matrix @ now.mean - measure.offset
    spread, noise = complete_noise(error, measure.cov, y.observed)
    slope = spread @ measure.matrix
    cross = -slope @ now.cov
    residual = Gaussian(noise.mean, noise.cov - cross @ slope.T)
    return _term(residual, cross, now, y, weight * y.observed.any())


def _term(
    residual: Gaussian, cross: Array, now: Gaussian, y: Observation, weight: Array
) -> Running:
    """`cross` is the covariance of the residual with the state. The `regressors` follow those two."""
    means = [residual.mean, now.mean, None] + ([] if y.input is None else [y.input])
    return Running.of(means, {(0, 0): residual.cov, (0, 1): cross, (1, 1): now.cov}, weight)


def of_start(model: LinearModel, now: Gaussian, weight: Array) -> Regression:
    assert isinstance(model, LinearGaussian | JointModel)
    size = len(model.initial_mean)
    residual = Gaussian(now.mean[:size] - model.initial_mean, now.cov[:size, :size])
    return Regression.of(residual, jnp.ones(1, now.mean.dtype), weight)


def wanted(model: LinearModel, masks: Masks, block: str) -> bool:
    return any(name.startswith(block) for name in masks) and not (
        block == "observation" and isinstance(model, JointModel)
    )


def maximise(
    model: LinearModel, sums: dict[str, Regression], masks: Masks, priors: Priors
) -> tuple[LinearModel, dict[str, Regression]]:
    """The model with each equation fitted, and the sums for its new residuals."""
    fields, shifted = {}, {}
    for block, regression in sums.items():
        name = f"{block}_cov"
        noise = getattr(model, name)
        free = free_coefficients(model, masks, block, len(regression.mean) - len(noise))
        change, noise, shifted[block] = regression.solve(
            noise, free, masks.get(name), priors.get(name)
        )
        fields |= moved(model, masks, block, change) | {name: noise}
    return changed(model, **fields), shifted


def free_coefficients(model: LinearModel, masks: Masks, block: str, width: int) -> np.ndarray:
    """A row for each entry of an equation, and a column for each of its `width` regressors."""
    free = np.zeros((len(getattr(model, f"{block}_cov")), width), bool)
    for name, part in _columns(model, masks, block).items():
        free[:, part] = masks[name]
    return free


def moved(model: LinearModel, masks: Masks, block: str, change: Array) -> dict[str, Array]:
    """The free fields of an equation, after this change of its coefficients."""
    parts = _columns(model, masks, block).items()
    return {name: getattr(model, name) + change[:, part] for name, part in parts}


def _columns(model: LinearModel, masks: Masks, block: str) -> dict[str, slice | int]:
    """Where the regressors of each free field lie."""
    matrix: Array | None = getattr(model, block, None)
    states = 0 if matrix is None else values_of(matrix).shape[-1]
    offset = "initial_mean" if block == "initial" else f"{block}_offset"
    columns = {block: slice(0, states), offset: states, f"{block}_input": slice(states + 1, None)}
    return {name: part for name, part in columns.items() if name in masks}
