"""A transition that depends on the state, under the Gaussian of each regime, by quadrature."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._numerics.algebra import inverse_where, root
from .._numerics.gaussian import Gaussian
from .._numerics.quadrature import cubature, gauss_hermite
from .._numerics.weights import row

_MOST_POINTS, _HIGHEST_ORDER = 256, 24


def tilted(
    transition: Callable[[Array], Array], parts: Gaussian
) -> tuple[Float[Array, "K K"], Gaussian]:
    """The mean transition, and for each pair (i, j), the moments of part i given j less its own."""
    points, weights = (jnp.asarray(x, parts.mean.dtype) for x in _rule(parts.mean.shape[1]))

    def one(part: Gaussian, regime: Array) -> tuple[Array, Gaussian]:
        offsets = points @ root(part.cov).T
        moves = jax.vmap(lambda x: row(transition(part.mean + x), regime), out_axes=1)
        joint = weights * moves(offsets)
        total = joint.sum(axis=1, keepdims=True)
        shares = jnp.where(total > 1e-30, joint * inverse_where(total > 1e-30, total), weights)
        shift = shares @ offsets
        centred = offsets - shift[:, None]
        return total[:, 0], Gaussian(shift, (centred * shares[..., None]).mT @ centred - part.cov)

    return jax.vmap(one)(parts, jnp.arange(len(parts.mean)))


def _rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite while it has three points an axis, and cubature for more states."""
    order = min(int(_MOST_POINTS ** (1 / size) + 1e-9), _HIGHEST_ORDER)
    return cubature(size) if order < 3 else gauss_hermite(order, size)
