"""Regimes that shrink onto one value of the data, where the likelihood has no maximum.

A closed-form method keeps each variance, given the columns before it, above the larger of:

- 10⁻¹² of the column's variance, or of one for a constant column, plus the square of 16 roundings of
  its values. `Adaptive` takes the largest variance of its starting regimes for the column's;
- 4·10⁻⁹ of the regime's own variance, or 9·10⁻⁵ in float32.

Among several starts, one that converges above the floor wins. In a gradient fit, a start ends as
unbounded once a regime's deviation falls under 10⁻⁸ of the data's, or its gamma shape or concentration
passes 10¹². Any maximum above the point where that start began beats it.
"""

from collections.abc import Callable, Iterable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._contracts.model import Model
from .._contracts.statistics import Masks
from .._discrete.autoregressive import AutoregressiveEmission
from .._discrete.combined import laws_with_data
from .._discrete.emissions import Emission, GaussianEmission
from .._discrete.families import DiagonalGaussianEmission, StudentEmission
from .._numerics.algebra import diagonal, pivots
from .._pytrees.parameters import leaves, map_leaves
from .scales import Scales, level_and_spread

_OF_THE_DATA = 1e-12
_ROUNDINGS = 16

Floor = Float[Array, "*batch ny"]
"""For each entry of y, the least variance given the regime and the entries before it."""


_NAMES = tuple(
    f"emission.{inner}{name}"
    for inner in ("", "base.", "components.")
    for name in ("cov", "variance")
)
_OF_THE_SPREAD, _SPIKE_ROUNDINGS, _SHARPEST = 1e-8, 64, 1e12
_OF_THE_START = 1e-3
"""A start in the wrong units may be as narrow, so the fit must have made it so."""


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


def spike_test(
    start: Model, y: Float[Array, "*batch T ny"]
) -> Callable[[Model], Bool[Array, ""]] | None:
    """For the models of a fit from `start`. None if it has no regimes."""
    if not isinstance(emission := getattr(start, "emission", None), Emission):
        return None
    eps, limits = float(jnp.finfo(y.dtype).eps), []
    for first, values in _widths(emission, y):
        limit = 1 / _SHARPEST
        if values is not None:
            _, spread, largest = level_and_spread(values, tuple(range(y.ndim - 1)))
            least = jnp.maximum(_OF_THE_SPREAD * spread, _SPIKE_ROUNDINGS * eps * largest)
            limit = jnp.where(largest > 0, least, _OF_THE_SPREAD) ** 2
        limits.append(jnp.minimum(limit, _OF_THE_START * first))

    def is_spike(model: Model) -> Bool[Array, ""]:
        widths = (x for x, _ in _widths(getattr(model, "emission", emission), y))
        return jnp.array([(x < limit).any() for x, limit in zip(widths, limits, strict=True)]).any()

    return is_spike if limits else None


def _widths(emission: Emission, y: Array) -> Iterator[tuple[Array, Array | None]]:
    """Variances with the data that give their units, and relative ones with None."""
    for _, law, values in laws_with_data(emission, "", y):
        if not type(law).__module__.startswith(__name__.partition(".")[0]):
            continue
        for leaf in leaves(law):
            if leaf.name == "cov":
                yield jnp.vectorize(_given_the_others, signature="(n,n)->(n)")(leaf.value), values
            elif leaf.name == "variance":
                yield jnp.asarray(leaf.value), values
            elif leaf.name in ("shape", "concentration"):
                yield 1 / jnp.asarray(leaf.value), None


def _given_the_others(cov: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The variance of each entry given those before it; zero where it is rounding."""
    if len(cov) == 1:
        return cov[0]
    left = pivots(cov, unroll=False).variance
    return left * (left > _SPIKE_ROUNDINGS * jnp.finfo(cov.dtype).eps * diagonal(cov))
