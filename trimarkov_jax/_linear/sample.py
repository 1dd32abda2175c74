"""The data from which a fit takes the values that a model leaves out. All of it is on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._contracts.estimates import present


class Sample(NamedTuple):
    """`lags` are the differences that take away what drifts. `time_step` is a typical one."""

    y: Float[np.ndarray, "*batch T ny"]
    inputs: Float[np.ndarray, "*batch T nu"] | None = None
    lags: tuple[int, ...] = ()
    time_step: Float[np.ndarray, "*batch"] | float = 1.0

    def differenced(self, x: Float[np.ndarray, "*batch T n"]) -> Float[np.ndarray, "*batch _ n"]:
        """By as many of the lags as leave a few values."""
        for lag in self.lags:
            shorter = x[..., lag:, :] - x[..., :-lag, :]
            x = shorter if (~np.isnan(shorter)).sum(axis=-2).max() > 2 else x
        return x

    @property
    def variance(self) -> Float[np.ndarray, "*batch ny"]:
        """Of the differences. A constant series gets 1, so that its fit can start and say so."""
        own = mean_of(centred(self.differenced(self.y)) ** 2)
        if (own > 0).all():
            return own
        whole = mean_of(centred(self.y) ** 2)
        return np.where(own > 0, own, np.where(whole > 0, whole, 1))

    def regression(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Least-squares slopes of scalar y on these inputs, and the size of each input's changes."""
        inputs = present(self.inputs)[..., columns]
        y, inputs = np.broadcast_arrays(self.y, inputs)
        both = centred(
            self.differenced(
                np.where(np.isnan(y[..., :1]), np.nan, np.concatenate([y[..., :1], inputs], -1))
            )
        )
        spread, largest = np.sqrt(mean_of(both[..., 1:] ** 2)), abs(inputs).max(axis=-2)
        varies = spread > 1e-9 * largest
        size = np.where(varies, spread, np.where(largest > 0, largest, 1))
        both = np.nan_to_num(both)
        design = both[..., 1:] * (varies / size)[..., None, :]
        return (np.linalg.pinv(design, 1e-8) @ both[..., :1])[..., 0] / size, size


def mean_of(x: Float[np.ndarray, "*batch T n"]) -> Float[np.ndarray, "*batch n"]:
    """Over the steps that have a value; zero if none has."""
    seen = ~np.isnan(x)
    return np.where(seen, x, 0).sum(axis=-2) / np.maximum(seen.sum(axis=-2), 1)


def centred(x: Float[np.ndarray, "*batch T n"]) -> Float[np.ndarray, "*batch T n"]:
    return x - mean_of(x)[..., None, :]


def autocorrelations(
    x: Float[np.ndarray, "*batch T"], lags: int
) -> Float[np.ndarray, "*batch lags+1"]:
    """From lag 0. A gap counts as the mean, and a constant series as white noise."""
    values = np.nan_to_num(centred(x[..., None])[..., 0])
    size = 1 << int(x.shape[-1] + lags).bit_length()
    sums = np.fft.irfft(abs(np.fft.rfft(values, size)) ** 2)[..., : lags + 1]
    return np.where(
        sums[..., :1] > 0,
        sums / np.where(sums[..., :1] > 0, sums[..., :1], 1),
        np.arange(lags + 1) == 0,
    )


def strongest_period(sample: Sample) -> Float[np.ndarray, "*batch"]:
    """The peak of the periodogram, among the periods that the series holds three times."""
    values = np.nan_to_num(centred(sample.differenced(sample.y))[..., 0])
    size = max(4 * values.shape[-1], 32)
    frequencies = np.fft.rfftfreq(size)
    wanted = (frequencies >= min(12 / size, 0.25)) & (frequencies < 0.45)
    power = abs(np.fft.rfft(values, size)[..., wanted]) ** 2
    # Differences weaken the slow cycles; undoing that in full would let the trend win.
    power /= np.sin(np.pi * frequencies[wanted]) ** (1 in sample.lags)
    return 1 / frequencies[wanted][power.argmax(axis=-1)]
