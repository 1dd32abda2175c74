"""The part of a stationary pairwise or triplet model that y alone identifies.

Its state is y followed by the forecasts of y, nearest first: Akaike's Markovian representation. A move
shifts the forecasts up, extends them by an autoregression, and corrects each by its response to the error.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._numerics.algebra import stationary_cov
from .._numerics.patched import Patched, concatenated
from .._pytrees.parameters import Parameter, parameter
from .described import Described, Matrices
from .pairwise import Pairwise, Triplet

_RICCATI_STEPS = 300


class Innovations(Described):
    """`autoregression` and `response` are those of y / `scale`, so that a fit does not depend on units."""

    mean: Float[Array, "*batch ny"] = parameter("ny")
    innovation_cov: Float[Array, "*batch ny ny"] = parameter("ny", "ny", kind="cov")
    autoregression: Float[Array, "*batch m nz"] = parameter("m", "nz")
    response: Float[Array, "*batch n m"] = parameter("n", "m")
    scale: Float[Array, "*batch ny"] = parameter("ny", kind="fixed")

    def __init__(
        self,
        mean: Parameter,
        innovation_cov: Parameter,
        autoregression: Parameter,
        response: Parameter,
        scale: Parameter,
    ) -> None:
        self._assign(
            mean=mean,
            innovation_cov=innovation_cov,
            autoregression=autoregression,
            response=response,
            scale=scale,
        )

    @property
    def observation_dim(self) -> int:
        return self.mean.shape[-1]

    @classmethod
    def of(cls, matrix: np.ndarray, noise: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> Self:
        """The law of y in a stable chain of (y / scale, hidden entries), or else white noise."""
        size, width = matrix.shape[-1], mean.shape[-1]
        predicted = _stationary(matrix, noise)

        def innovation(predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cov = predicted[..., :width, :width] + 1e-12 * np.eye(width)
            return cov, np.linalg.solve(cov, predicted[..., :width, :]).mT

        with np.errstate(all="ignore"):
            for _ in range(_RICCATI_STEPS):
                cov, gain = innovation(predicted)
                predicted = matrix @ (predicted - gain @ cov @ gain.mT) @ matrix.mT + noise
                predicted = (predicted + predicted.mT) / 2
            cov, gain = innovation(predicted)
            powers = [np.linalg.matrix_power(matrix, k)[..., :width, :] for k in range(size)]
            basis = np.concatenate(powers, axis=-2)[..., :size, :]
            rows = (basis @ matrix @ np.linalg.pinv(basis, 1e-10))[..., -width:, :]
        response = (basis @ gain)[..., width:, :]
        is_usable = is_stable(_shifting(rows)) & np.isfinite(gain).all(axis=(-2, -1))
        rows, response = (np.where(is_usable[..., None, None], x, 0) for x in (rows, response))
        cov = np.where(is_usable[..., None, None], (cov + cov.mT) / 2, np.eye(width))
        return cls(mean, cov * scale[..., None] * scale[..., None, :], rows, response, scale)

    def chain(self) -> tuple[np.ndarray, np.ndarray]:
        """The arguments of `of` that give this law, with a hidden entry for each response."""
        rows, response, cov, scale = (
            np.asarray(x, float)
            for x in (self.autoregression, self.response, self.innovation_cov, self.scale)
        )
        identity = np.broadcast_to(np.eye(scale.shape[-1]), (*response.shape[:-2], *cov.shape[-2:]))
        gain = np.concatenate([identity, response], axis=-2)
        return _shifting(rows), gain @ (cov / scale[..., None] / scale[..., None, :]) @ gain.mT

    def is_invertible(self) -> np.ndarray:
        """Whether the hidden entries are indeed the forecasts."""
        matrix, width = self.chain()[0], self.observation_dim
        kept = matrix[..., width:, width:] - np.asarray(self.response) @ matrix[..., :width, width:]
        return is_stable(kept, 1 + 1e-3)

    def as_joint(self, aux_dim: int) -> Pairwise | Triplet:
        """The last `aux_dim` forecasts are the auxiliary process."""
        (matrix, noise), width = self.chain(), self.observation_dim
        size = matrix.shape[-1]
        order = np.roll(np.arange(size), -width)
        unit = np.asarray(self.scale)[..., order % width]
        matrix, noise = (x[..., order[:, None], order] for x in (matrix, noise))
        noise, cov = (
            x * unit[..., None] * unit[..., None, :] for x in (noise, _stationary(matrix, noise))
        )
        matrix = matrix * unit[..., None] / unit[..., None, :]
        mean = np.asarray(self.mean)[..., order % width]
        offset, *parts = (
            x.astype(self.mean.dtype)
            for x in (mean - (matrix @ mean[..., None])[..., 0], matrix, noise, mean, cov)
        )
        if aux_dim:
            return Triplet(*parts, size - width - aux_dim, aux_dim, transition_offset=offset)  # pyright: ignore[reportCallIssue]
        return Pairwise(*parts, size - width, transition_offset=offset)  # pyright: ignore[reportCallIssue]

    def _matrices(self, u: Array | None) -> Matrices:
        width, size = self.autoregression.shape
        unit = self.scale[np.arange(size) % width]
        rows = self.autoregression * unit[-width:, None] / unit
        matrix = concatenated([Patched(np.eye(size, k=width)[:-width]), Patched.of(rows)])
        gain = jnp.vstack(
            [np.eye(width, dtype=unit.dtype), self.response * unit[width:, None] / self.scale]
        )
        noise = gain @ self.innovation_cov @ gain.T
        return Matrices(
            matrix,
            Patched.of(noise),
            Patched(np.eye(width, size)),
            Patched(np.zeros((width, width))),
            Patched(np.zeros(size)),
            Patched.of(stationary_cov(matrix.dense(unit.dtype), noise)),
            (False,) * size,
            observation_offset=Patched.of(self.mean),
        )


def is_stable(matrix: np.ndarray, limit: float = 1 - 1e-9) -> np.ndarray:
    radius = abs(np.linalg.eigvals(np.nan_to_num(matrix))).max(axis=-1)
    return (radius < limit) & np.isfinite(matrix).all(axis=(-2, -1))


def _shifting(rows: np.ndarray) -> np.ndarray:
    *batch, width, size = rows.shape
    shift = np.broadcast_to(np.eye(size, k=width)[:-width], (*batch, size - width, size))
    return np.concatenate([shift, rows], axis=-2)


def _stationary(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """By doubling, on the host."""
    for _ in range(40):
        matrix, noise = matrix @ matrix, noise + matrix @ noise @ matrix.mT
    return (noise + noise.mT) / 2
