"""The operations of `gaussian.py` on a square root of the covariance.

Each variable is a row of weights on independent standard normals, and conditioning removes from a row
its projection on others. Variances may then be twice as many orders of magnitude apart.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from . import accuracy
from .algebra import Pivots, diagonal, orthogonalise, root, safe_sqrt, tolerance
from .gaussian import Affine, Gaussian, Innovation, invert, mixed, predict, update
from .sparse import dense


class Factored(NamedTuple):
    """A Gaussian whose covariance is `root root'`."""

    mean: Float[Array, "n ..."]
    root: Float[Array, "n k"]

    @property
    def cov(self) -> Float[Array, "n n"]:
        return self.root @ self.root.mT

    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.cov)


def factored(law: Gaussian) -> Gaussian:
    """A `Factored`, which `predict`, `update`, `collapse` and `invert` take in place of a Gaussian."""
    return cast(Gaussian, Factored(law.mean, root(law.cov)))


def without(rows: Array, basis: Array) -> Array:
    """What remains of the rows outside the span of the basis. Twice removes the rounding too."""
    for _ in range(2):
        rows = rows - (rows @ basis.T) @ basis
    return rows


def triangular(rows: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """A square root of `rows rows'` with no more columns than rows."""
    basis, _ = orthogonalise(rows, jnp.ones(len(rows), bool), jnp.zeros(len(rows), rows.dtype))
    return rows @ basis.T


def _rows(prior: Factored, law: Affine) -> Float[Array, "m k+m"]:
    return jnp.hstack([dense(law.matrix) @ prior.root, root(law.cov)])


def _conditioned(
    prior: Factored, law: Affine, rows: Array, observed: Bool[Array, " m"]
) -> tuple[Pivots, Float[Array, "n m"], Float[Array, "n k+m"]]:
    """The pivots of y, the gain on its independent residuals, and the rows of x given y."""
    size = prior.root.shape[1]
    # A row can vanish only if some entry of y has no noise of its own.
    noiseless, least = diagonal(rows[:, size:]) == 0, tolerance(rows) ** 2
    variances = (prior.root**2).sum(axis=1)
    scale = dense(law.matrix) ** 2 @ variances + diagonal(law.cov)
    basis, found = orthogonalise(rows, observed, least * scale * noiseless)
    state = jnp.pad(prior.root, ((0, 0), (0, len(rows))))
    rest = without(state, basis)
    known = noiseless.any() & ((rest**2).sum(axis=1) <= least * variances)
    gain = state @ basis.T * safe_sqrt(found.precision)
    return found, gain, jnp.where(known[:, None], 0, rest)


@predict.register
def _predict(prior: Factored, law: Affine) -> Gaussian:
    return cast(
        Gaussian, Factored(law.matrix @ prior.mean + law.offset, triangular(_rows(prior, law)))
    )


@update.register
def _update(
    prior: Factored, law: Affine, y: Array, observed: Array, move: Affine | None = None
) -> tuple[Gaussian, Innovation]:
    rows = _rows(prior, law)
    found, gain, rest = _conditioned(prior, law, rows, observed)
    expected = Gaussian(law.matrix @ prior.mean + law.offset, rows @ rows.T)
    innovation = Innovation.of(prior.mean, law, y, observed, expected, found)
    mean = prior.mean + gain @ innovation.residual
    if move is not None:
        noise = rows[:, prior.root.shape[1] :]
        mean = jnp.where(accuracy.spoils_roots(innovation, noise, move), jnp.nan, mean)
    return cast(Gaussian, Factored(mean, triangular(rest))), innovation


@mixed.register
def _mixed(parts: Factored, weights: Float[Array, " K"]) -> Gaussian:
    mean = weights @ parts.mean
    each = jnp.concatenate([parts.root, (parts.mean - mean)[..., None]], axis=-1)
    rows = (safe_sqrt(weights)[:, None, None] * each).swapaxes(0, 1).reshape(len(mean), -1)
    return cast(Gaussian, Factored(mean, triangular(rows)))


@invert.register
def _invert(now: Factored, move: Affine) -> Affine:
    rows = _rows(now, move)
    found, gain, rest = _conditioned(now, move, rows, jnp.ones(len(rows), bool))
    gain = gain @ found.decorrelate
    return Affine(gain, now.mean - gain @ (move.matrix @ now.mean + move.offset), rest @ rest.T)
