"""How far one state is from another."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._numerics.angles import wrap
from .._runtime.user_code import invoke


class Geometry(eqx.Module):
    """The entries that are angles, or the `minus` of a manifold."""

    angles: tuple[int, ...] = eqx.field(static=True, default=())
    minus: Callable[..., ArrayLike] | None = None
    shared: int | None = eqx.field(static=True, default=None)
    """The entries that every regime has, if some lack any. The NEES is that of these."""

    def error(self, truth: Float[Array, "... p"], mean: Float[Array, "... p"]) -> Array:
        """In the coordinates of the estimate's covariance."""
        if (minus := self.minus) is None:
            return wrap(truth - mean, self.angles)
        return jnp.vectorize(
            lambda a, b: jnp.atleast_1d(invoke(minus, a, b)), signature="(p),(p)->(n)"
        )(truth, mean)
