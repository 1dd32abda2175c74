"""A first-order field on one grid, and the recursions that define it.

Every array of `Sites` starts with two grid axes. An axis may be shorter than the grid: its last
entry then holds for the rest. A constant so has sizes (1, 1), and a stationary boundary is an
innovation covariance of sizes (2, 2), wider in the first row and column.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from .._numerics.algebra import root
from .._numerics.gaussian import Gaussian

Out = TypeVar("Out")


class Sites(NamedTuple):
    horizontal: Float[Array, "a b d d"]
    vertical: Float[Array, "a b d d"]
    innovation_cov: Float[Array, "a b d d"]
    observation: Float[Array, "a b ny d"]
    observation_cov: Float[Array, "a b ny ny"]
    mean: Float[Array, "a b d"]

    def transposed(self) -> "Sites":
        """The same field with its two indices exchanged."""
        horizontal, vertical, *rest = (swap(x) for x in self)
        return Sites(vertical, horizontal, *rest)

    def centre(self, y: Float[Array, "M N ny"]) -> Float[Array, "M N ny"]:
        return y - times(self.observation, self.mean)


def swap(x: Array) -> Array:
    return jnp.swapaxes(x, 0, 1)


def extend(x: Array, size: int, axis: int = 0) -> Array:
    """`x` with `size` entries along a grid axis."""
    if x.shape[axis] >= size:
        return lax.slice_in_dim(x, 0, size, axis=axis)
    last = lax.slice_in_dim(x, -1, None, axis=axis)
    return jnp.concatenate([x, jnp.repeat(last, size - x.shape[axis], axis)], axis)


def fill(x: Array, shape: tuple[int, ...]) -> Array:
    """`x` in a form that broadcasts against a grid of this shape."""
    return x if x.shape[:2] == (1, 1) else extend(extend(x, shape[0]), shape[1], 1)


def times(matrix: Array, vector: Array) -> Array:
    """A product at each site, in a form that fuses."""
    return (matrix * vector[..., None, :]).sum(axis=-1)


def sandwich(matrix: Array, cov: Array) -> Array:
    return matrix @ cov @ matrix.mT


def each_site(fn: Callable[..., Out]) -> Callable[..., Out]:
    return jax.vmap(jax.vmap(fn))


def shifted(x: Array, axis: int, by: int = 1) -> Array:
    """The value `by` sites earlier along an axis, or zero."""
    widths = [(by, -by, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def whiten(sites: Sites, x: Float[Array, "M N d"]) -> Float[Array, "M N d"]:
    """The innovations of a centred field: one difference along each index."""
    x = x - times(sites.horizontal, shifted(x, 0))
    return x - times(sites.vertical, shifted(x, 1))


def accumulate(sites: Sites, shocks: Array, push: Callable[[Array, Array], Array] = times) -> Array:
    """The inverse of `whiten`. With `sandwich`, it turns their covariances into those of the field."""

    def along_first(matrices: Array, terms: Array) -> Array:
        def step(total: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            return (total := push(now[0], total) + now[1]), total

        return lax.scan(step, jnp.zeros_like(terms[0]), (extend(matrices, len(terms)), terms))[1]

    return along_first(sites.horizontal, swap(along_first(swap(sites.vertical), swap(shocks))))


def draw(sites: Sites, key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The field and its observation."""

    def noise(key: PRNGKeyArray, cov: Array) -> Array:
        white = jax.random.normal(key, (*shape, cov.shape[-1]), cov.dtype)
        return times(fill(each_site(root)(cov), shape), white)

    for_field, for_noise = jax.random.split(key)
    x = sites.mean + accumulate(sites, noise(for_field, sites.innovation_cov))
    return x, times(sites.observation, x) + noise(for_noise, sites.observation_cov)


def transition(sites: Sites, end: tuple[int, ...], start: tuple[int, ...]) -> Float[Array, "d d"]:
    """The product of the coefficients along a path; by commutation, any increasing path will do."""
    first = extend(extend(sites.horizontal, start[1] + 1, 1)[:, -1], end[0] + 1)[start[0] + 1 :]
    second = extend(extend(sites.vertical, end[0] + 1)[-1], end[1] + 1)[start[1] + 1 :]
    identity = jnp.eye(first.shape[-1], dtype=first.dtype)
    return lax.scan(lambda a, b: (b @ a, None), identity, jnp.concatenate([first, second]))[0]


class SiteMoments(NamedTuple):
    """At each site: the estimate of the centred state, and the prediction of its observation."""

    state: Gaussian
    observation: Gaussian
