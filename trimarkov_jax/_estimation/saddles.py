"""Whether a point of zero gradient is a saddle, found one evaluation at a time.

Conjugate gradients on the Hessian meet a direction of no positive curvature if there is one
(Steihaug, 1983). Each product with the Hessian is a difference of two gradients. Steps along that
direction then show whether the objective falls, at any order. It takes up to 30 evaluations. If EM
or Optax ends with a free entry unmoved or two regimes alike, `LBFGS` makes this test for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._numerics.control import choose

_MOST_PRODUCTS = 30
_LENGTHS = (2, -2, 0.3, -0.3, 0.03, -0.03)
_FLAT = 1e-3
"""A curvature below this may hide a way down."""


class SaddleCheck(NamedTuple):
    """`trials` counts the products so far or, once `found`, the steps along `direction`."""

    active: Bool[Array, ""]
    found: Bool[Array, ""]
    trials: Int[Array, ""]
    residual: Float[Array, " n"]
    direction: Float[Array, " n"]

    @staticmethod
    def begin(position: Array, active: Array | bool) -> "SaddleCheck":
        """The last coordinate, the common scale, adds nothing to the others and stays."""
        draws = np.random.default_rng(0).uniform(-0.5, 0.5, len(position) - 1)
        first = jnp.asarray(np.append(draws + 0.5 * np.sign(draws), 0), position.dtype)
        return SaddleCheck(jnp.asarray(active), jnp.array(False), jnp.int32(0), first, first)

    @property
    def offset(self) -> Float[Array, " n"]:
        """From the point to the next trial."""
        return self._length * self.direction

    @property
    def _length(self) -> Float[Array, ""]:
        dtype = self.direction.dtype
        along = (np.array(_LENGTHS, dtype) * (self.trials == np.arange(len(_LENGTHS)))).sum()
        short = float(jnp.finfo(dtype).eps) ** (1 / 3)
        return jnp.where(self.found, along, short) / abs(self.direction).max()

    def after(self, change: Float[Array, " n"]) -> "SaddleCheck":
        """`change` is that of the gradient at the trial. The result is not active if nothing is left."""
        size = len(change) - 1
        product = jnp.where(np.arange(size + 1) < size, change / self._length, 0)
        curvature, squares = self.direction @ product, self.residual @ self.residual
        residual = self.residual - squares / curvature * product
        direction = residual + (residual @ residual) / squares * self.direction
        trials = self.trials + 1
        goes_on = (residual @ residual > 1e-6) & (trials < min(size + 1, _MOST_PRODUCTS))
        solving = SaddleCheck(goes_on, self.found, trials, residual, direction)
        is_flat = ~(curvature > _FLAT * (self.direction @ self.direction))
        turned = self._replace(found=jnp.array(True), trials=jnp.int32(0))
        stepping = self._replace(active=trials < len(_LENGTHS), trials=trials)
        return choose(self.found, stepping, choose(is_flat, turned, solving))
