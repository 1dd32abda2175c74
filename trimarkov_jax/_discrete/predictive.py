"""The law of an observation of a hidden chain, where its emission is not Gaussian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._contracts.predictive import Predictive
from .combined import MixtureEmission, ProductEmission, RegressionEmission
from .emissions import Emission, PoissonEmission
from .families import BinomialEmission, GammaEmission, NegativeBinomialEmission, ZeroGammaEmission


class _Laws(NamedTuple):
    """As `Predictive` has them, with a row for each regime."""

    families: tuple[str | None, ...]
    base: Float[Array, "K ny"]
    shape: Float[Array, "K ny"]
    centre: Float[Array, "K ny"]


def predictive_of(
    emission: Emission, u: Array | None, probs: Float[Array, " K"]
) -> Predictive | None:
    emission = emission._at(u) if isinstance(emission, RegressionEmission) else emission
    if isinstance(emission, MixtureEmission):
        return predictive_of(emission.components, u, (probs[:, None] * emission.weights).ravel())
    families, base, shape, centre = _laws(emission, u, probs)
    if not any(families):
        return None
    weights = jnp.broadcast_to(probs, centre.T.shape)
    return Predictive(families, base.T, shape.T, centre.T, None, weights)


def _laws(emission: Emission, u: Array | None, probs: Array) -> _Laws:
    if isinstance(emission, RegressionEmission):
        return _laws(emission._at(u), u, probs)
    if isinstance(emission, ProductEmission):
        families, *arrays = zip(*(_laws(part, u, probs) for part in emission.parts), strict=True)
        return _Laws(sum(families, ()), *map(jnp.hstack, arrays))
    if isinstance(emission, PoissonEmission):
        family, *arrays = "poisson", 0, 1, jnp.log(emission.rate)
    elif isinstance(emission, NegativeBinomialEmission):
        family, *arrays = "negative-binomial", 0, emission.size, jnp.log(emission.mean)
    elif isinstance(emission, BinomialEmission):
        odds = jnp.log(emission.probability) - jnp.log1p(-emission.probability)
        family, *arrays = "binomial", emission.trials, 1, odds
    elif isinstance(emission, GammaEmission | ZeroGammaEmission):
        zero = getattr(emission, "zero_probability", 0)
        family, *arrays = "gamma", zero, emission.shape, jnp.log(emission.mean)
    else:
        family, *arrays = None, 0, 1, 0
    size = (len(probs), emission._sizes.get("ny", 1))
    own = (jnp.broadcast_to(jnp.asarray(x, probs.dtype), size) for x in arrays)
    return _Laws((family,) * size[1], *own)
