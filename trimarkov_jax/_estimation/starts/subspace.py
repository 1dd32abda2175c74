"""Linear models from the autocovariances of y, by canonical variates of its past and its future."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..scales import level_and_spread

_RIDGE = 1e-6


class Moments(NamedTuple):
    """`window` is the covariance of y / `scale` over consecutive steps, the newest first."""

    mean: Float[np.ndarray, "*batch ny"]
    scale: Float[np.ndarray, "*batch ny"]
    window: Float[np.ndarray, "*batch W W"]

    @staticmethod
    def of(y: Float[np.ndarray, "*batch T ny"], per_series: bool, states: int) -> "Moments":
        """A gap counts as the mean, which keeps the covariance valid."""
        axes = (y.ndim - 2,) if per_series else tuple(range(y.ndim - 1))
        mean, spread, _ = level_and_spread(y, axes)
        scale, steps = np.where(spread > 0, spread, 1), y.shape[-2]
        plain = np.nan_to_num((y - np.expand_dims(mean, axes)) / np.expand_dims(scale, axes))
        count = np.maximum((~np.isnan(y)).any(axis=-1).sum(axes), 1)[..., None, None]
        length = 2 * (states + max(2, min(int(steps**0.25), 6)))
        lags = [
            (plain[..., k:, :].mT @ plain[..., : max(steps - k, 0), :]).sum(axes[:-1]) / count
            for k in range(length)
        ]
        window = np.block(
            [
                [lags[j - i] if j >= i else lags[i - j].mT for j in range(length)]
                for i in range(length)
            ]
        )
        return Moments(np.asarray(mean), scale, window + _RIDGE * np.eye(window.shape[-1]))

    def pairwise(self, states: int) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and noise of a stable chain of (y, what else of its past best tells its future)."""
        width, half = self.mean.shape[-1], self.window.shape[-1] // 2
        now = np.eye(half)[:width]
        first = np.broadcast_to(now, (*self.mean.shape[:-1], *now.shape))
        reading = np.concatenate([first, self._variates(states, width)], axis=-2)
        return self._regression(reading, reading)

    def classical(self, states: int) -> tuple[np.ndarray, ...]:
        """F, Q, H and R, where the state is what the past tells of the present and the future."""
        reading, width = self._variates(states, 0), self.mean.shape[-1]
        now = np.eye(reading.shape[-1])[:width]
        return *self._regression(reading, reading), *self._regression(now, reading)

    def _variates(self, count: int, given: int) -> np.ndarray:
        """Their weights on the past, beyond what its first `given` entries tell."""
        half = self.window.shape[-1] // 2
        # In the factor of (past, future), the past's columns are its innovations, newest first.
        factor = np.linalg.cholesky(np.roll(self.window, half, axis=(-2, -1)))
        future = factor[..., half:, given:]
        white = np.linalg.solve(np.linalg.cholesky(future @ future.mT), future[..., : half - given])
        directions = np.linalg.svd(white)[2][..., :count, :]
        return directions @ np.linalg.inv(factor[..., :half, :half])[..., given:, :]

    def _regression(self, target: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of one reading of the past on another, made a step earlier."""
        width, half = self.mean.shape[-1], self.window.shape[-1] // 2
        a, b = slice(half), slice(width, width + half)
        cross = given @ self.window[..., b, a] @ target.mT
        slopes = np.linalg.solve(given @ self.window[..., b, b] @ given.mT, cross).mT
        rest = target @ self.window[..., a, a] @ target.mT - slopes @ cross
        return slopes, (rest + rest.mT) / 2 + _RIDGE * np.eye(rest.shape[-1])
