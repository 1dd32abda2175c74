"""Whether a regime has shrunk onto one value of the data, where the likelihood has no maximum.

Among many starts one often does, on data with ties, and it would beat every true maximum.
"""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from .._contracts.model import Model
from .._discrete.combined import laws_with_data
from .._discrete.emissions import Emission
from .._numerics.algebra import diagonal, pivots
from .._pytrees.parameters import leaves
from .scales import level_and_spread

_OF_THE_SPREAD, _ROUNDINGS, _SHARPEST = 1e-8, 64, 1e12
_OF_THE_START = 1e-3
"""A start in the wrong units may be as narrow, so the fit must have made it so."""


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
            least = jnp.maximum(_OF_THE_SPREAD * spread, _ROUNDINGS * eps * largest)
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
    return left * (left > _ROUNDINGS * jnp.finfo(cov.dtype).eps * diagonal(cov))
