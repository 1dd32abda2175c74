"""The least covariance that a closed-form method gives a regime's Gaussian observations.

Without one, a constant column, or a regime that holds a single value, has no maximum. Each variance,
given the columns before it, stays above the larger of:

- 10⁻¹² of the column's variance, or of one for a constant column, plus the square of 16 roundings of
  its values. `Adaptive` takes the largest variance of its starting regimes for the column's;
- 4·10⁻⁹ of the regime's own variance, or 9·10⁻⁵ in float32.

Among several starts, one that converges above the floor wins. In a gradient fit, a start ends as
unbounded once a regime's deviation falls under 10⁻⁸ of the data's, or its gamma shape or concentration
passes 10¹². Any maximum above the point where that start began beats it.
"""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._contracts.model import Model
from .._contracts.statistics import Masks
from .._discrete.autoregressive import AutoregressiveEmission
from .._discrete.emissions import GaussianEmission
from .._discrete.families import DiagonalGaussianEmission, StudentEmission
from .._numerics.algebra import diagonal, pivots
from .._pytrees.parameters import map_leaves
from .scales import Scales

_OF_THE_DATA = 1e-12
_ROUNDINGS = 16

Floor = Float[Array, "*batch ny"]
"""For each entry of y, the least variance given the regime and the entries before it."""


_NAMES = tuple(
    f"emission.{inner}{name}"
    for inner in ("", "base.", "components.")
    for name in ("cov", "variance")
)


def has_floor(model: Model, masks: Masks) -> bool:
    emission = getattr(model, "emission", None)
    emission = getattr(emission, "base", getattr(emission, "components", emission))
    kinds = GaussianEmission | AutoregressiveEmission | StudentEmission | DiagonalGaussianEmission
    return any(name in masks for name in _NAMES) and isinstance(emission, kinds)


def floored_name(params: Iterable[str]) -> str:
    return next(name for name in _NAMES if name in params)


def floor_of(y: Scales, dtype: np.dtype) -> Floor:
    """A constant column has no unit but its own. If all are constant, nothing can be fitted."""
    varies = y.spread > 0
    rounding = _ROUNDINGS * float(jnp.finfo(dtype).eps) * y.largest
    floor = _OF_THE_DATA * (y.spread**2 + ~varies) + rounding**2
    return (floor * varies.any(axis=-1, keepdims=True)).astype(dtype)


def floored(model: Model, floor: Floor | None, masks: Masks) -> Model:
    if floor is None:
        return model
    name = floored_name(masks)

    def lifted(values: Array) -> Array:
        lift = jnp.maximum(_shortfall(values, floor), 0)
        lift = (
            lift if values.ndim == 2 else lift[..., None] * jnp.eye(len(floor), dtype=floor.dtype)
        )
        return jnp.where(masks[name], values + lift, values)

    return map_leaves(lambda leaf: lifted(leaf.value) if leaf.name == name else leaf.value, model)


def binds(params: dict[str, Array], floor: Floor | None) -> Bool[Array, ""]:
    if floor is None:
        return jnp.array(False)
    return (_shortfall(params[floored_name(params)], floor, 1.5) > 0).any() & floor.any()


def _shortfall(covs: Array, floor: Floor, margin: float = 1) -> Float[Array, "K ny"]:
    """`covs` are matrices, or their diagonals."""
    if covs.ndim == 2:
        return margin * floor - covs

    def one(cov: Array) -> Array:
        # Collinear columns must leave a matrix that can be inverted.
        least = jnp.maximum(floor, 0.25 * jnp.finfo(cov.dtype).eps ** 0.5 * diagonal(cov))
        return margin * least - pivots(cov, unroll=False).variance

    return jnp.vectorize(one, signature="(n,n)->(n)")(covs)
