"""The least covariance that a closed-form method gives a regime's Gaussian observations.

Without one, a constant column, or a regime that holds a single value, has no maximum.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._contracts.model import Model
from .._contracts.statistics import Masks
from .._discrete.autoregressive import AutoregressiveEmission
from .._discrete.emissions import GaussianEmission
from .._numerics.algebra import diagonal, pivots
from .._pytrees.parameters import changed
from .scales import Scales

_OF_THE_DATA = 1e-12
_ROUNDINGS = 16

Floor = Float[Array, "*batch ny"]
"""For each entry of y, the least variance given the regime and the entries before it."""


def has_floor(model: Model, masks: Masks) -> bool:
    emission = getattr(model, "emission", None)
    return "emission.cov" in masks and isinstance(
        emission, GaussianEmission | AutoregressiveEmission
    )


def floor_of(y: Scales, dtype: np.dtype) -> Floor:
    """A constant column has no unit but its own. If all are constant, nothing can be fitted."""
    varies = y.spread > 0
    rounding = _ROUNDINGS * float(jnp.finfo(dtype).eps) * y.largest
    floor = _OF_THE_DATA * (y.spread**2 + ~varies) + rounding**2
    return (floor * varies.any(axis=-1, keepdims=True)).astype(dtype)


def floored(model: Model, floor: Floor | None, masks: Masks) -> Model:
    if floor is None:
        return model
    emission = vars(model)["emission"]
    lift = jnp.maximum(_shortfall(emission.cov, floor), 0)[..., None] * jnp.eye(
        len(floor), dtype=floor.dtype
    )
    cov = jnp.where(masks["emission.cov"], emission.cov + lift, emission.cov)
    return changed(model, emission=changed(emission, cov=cov))


def binds(params: dict[str, Array], floor: Floor | None) -> Bool[Array, ""]:
    if floor is None:
        return jnp.array(False)
    return (_shortfall(params["emission.cov"], floor, 1.5) > 0).any() & floor.any()


def _shortfall(covs: Array, floor: Floor, margin: float = 1) -> Float[Array, "K ny"]:
    def one(cov: Array) -> Array:
        # Collinear columns must leave a matrix that can be inverted.
        least = jnp.maximum(floor, 0.25 * jnp.finfo(cov.dtype).eps ** 0.5 * diagonal(cov))
        return margin * least - pivots(cov, unroll=False).variance

    return jnp.vectorize(one, signature="(n,n)->(n)")(covs)
