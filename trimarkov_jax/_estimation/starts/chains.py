"""From the observations to the model that a preset of hidden chains starts with."""

import numpy as np
from jaxtyping import Float

from ..._discrete.autoregressive import AutoregressiveEmission
from ..._discrete.chain import MarkovChain
from ..._discrete.emissions import GaussianEmission
from ..._discrete.hidden import HiddenMarkov
from ..._pytrees import checks
from ..scales import level_and_spread
from .passes import Laws
from .search import MOST_STEPS, search

_MOST_PRODUCTS = 2**26
"""Of the pairs of values that the search holds. Larger models take the plain start."""


def starting_chain(
    y: Float[np.ndarray, "*batch T ny"], count: int, order: int, per_series: bool, searches: bool
) -> HiddenMarkov:
    """`order` is the number of lags: 0 for a Gaussian emission."""
    batch, size = y.shape[:-2] if per_series else (), y.shape[-1]
    y = y.reshape(int(np.prod(batch)), -1, *y.shape[-2:])
    seen = ~np.isnan(y)
    counts = np.maximum(seen.sum(axis=(1, 2), keepdims=True), 1)
    mean, spread, _ = (x[:, None, None] for x in level_and_spread(y, (1, 2)))
    spread = np.where(spread > 0, spread, 1)
    y = (y - mean) / spread
    laws = _plain(np.nan_to_num(y), counts, count, order)
    products = min(y.shape[1] * y.shape[2], MOST_STEPS) * (size * (order + 1) + 1) ** 2 // 2
    if searches and count > 1 and products <= _MOST_PRODUCTS:
        laws = search(y, order, laws)
    transition, slopes, cov = (x[:, 0] for x in laws)
    # In the type of the fit, collinear columns must leave a matrix that can be inverted.
    cov = cov * (1 + np.finfo(checks.float_type()).eps ** 0.5 * np.eye(size))
    mean, spread = mean[:, 0], spread[:, 0]
    matrices = slopes[..., 1:].reshape(len(y), count, size, order, size).swapaxes(2, 3)
    matrices = matrices * (spread[..., None] / spread[..., None, :])[:, None]
    offset = mean + spread * slopes[..., 0] - (matrices.sum(axis=2) * mean[:, None]).sum(axis=-1)
    cov = cov * spread[..., None] * spread[..., None, :]
    transition, matrices, offset, cov = (
        x.reshape(batch + x.shape[1:]) for x in (transition, matrices, offset, cov)
    )
    emission = (
        AutoregressiveEmission(matrices, cov, offset) if order else GaussianEmission(offset, cov)
    )
    return HiddenMarkov(MarkovChain(transition, np.full(count, 1 / count)), emission)


def _plain(y: np.ndarray, counts: np.ndarray, count: int, order: int) -> Laws:
    """Means and covariances that rise together, so that either can tell the regimes apart."""
    fits, identity = len(y), np.eye(y.shape[-1])
    rank = ((2 * np.arange(count) + 1) / count - 1)[:, None]
    memory = (y[:, :, 1:] * y[:, :, :-1]).sum(axis=(1, 2), keepdims=True) / counts * (order > 0)
    slopes = np.zeros((fits, 1, count, len(identity), 1 + order * len(identity)))
    slopes[..., 0] = 1.2 * rank * (1 - memory)
    if order:
        slopes[..., 1 : 1 + len(identity)] = memory[..., None] * identity
    cov = (0.6 * 2**rank * (1 - memory**2))[..., None] * identity
    transition = 0.85 * np.eye(count) + 0.15 / count
    return Laws(np.broadcast_to(transition, (fits, 1, count, count)), slopes, cov)
