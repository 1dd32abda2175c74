"""R-hat and the effective sample size of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Draws have the axes (*entries, chains, draws). An entry that never changes gets NaN.
"""

import collections
import math
import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._contracts.model import Model
from .._pytrees.parameters import leaves


def diagnosed(draws: Float[np.ndarray, "*entries chains draws"]) -> tuple[np.ndarray, np.ndarray]:
    """The larger R-hat of the ranks and of the folded ranks, and the effective size of the ranks."""
    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2).astype(float)
    scores = _normal_scores(split)
    folded = _normal_scores(abs(split - np.median(split, axis=(-2, -1), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(_rhat(scores), _rhat(folded)), _effective_size(scores)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri
    from scipy.stats import rankdata  # slow to import, and seldom needed

    flat = x.reshape(*x.shape[:-2], -1)
    return ndtri((rankdata(flat, axis=-1) - 3 / 8) / (flat.shape[-1] + 1 / 4)).reshape(x.shape)


def _variances(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and over all."""
    within = x.var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (1 - 1 / x.shape[-1]) + x.mean(axis=-1).var(axis=-1, ddof=1)


def _rhat(x: np.ndarray) -> np.ndarray:
    within, total = _variances(x)
    return np.sqrt(total / within)


def _effective_size(x: np.ndarray) -> np.ndarray:
    """Geyer's sum of pairs of autocorrelations, for as long as they are positive and falling."""
    (within, total), (chains, draws) = _variances(x), x.shape[-2:]
    power = abs(np.fft.rfft(x - x.mean(axis=-1, keepdims=True), 2 * draws)) ** 2
    lagged = np.fft.irfft(power.mean(axis=-2))[..., : draws // 2 * 2] / draws
    correlations = 1 - (within[..., None] - lagged) / total[..., None]
    correlations[..., 0] = 1
    pairs = np.minimum.accumulate(correlations[..., ::2] + correlations[..., 1::2], axis=-1)
    time = 2 * np.maximum(pairs, 0).sum(axis=-1) - 1
    return chains * draws / np.maximum(time, 1 / np.log10(chains * draws))


def label_swaps(model: Model, params: Mapping[str, np.ndarray], rank: int) -> np.ndarray | None:
    """The share of draws that order the regimes unusually, by the parameter that orders them best.

    `params` have `rank` batch axes after those of the chains and the draws. None if there are no regimes.
    """
    axes = {leaf.name: leaf.axes or () for leaf in leaves(model)}
    by_regime = collections.defaultdict(list)
    candidates = []
    for name, x in params.items():
        if (match := re.fullmatch(r"regimes\[\d+\]\.(.*)", name)) is not None:
            by_regime[match[1]].append(x)
        elif name.startswith("emission.") and axes.get(name, ())[:1] == ("K",):
            candidates.append(x)
    candidates += [np.stack(each, axis=2 + rank) for each in by_regime.values()]
    count, shares = getattr(getattr(model, "chain", None), "regime_count", 0), []
    for x in (x for x in candidates if x.shape[2 + rank] == count > 1):
        x = x.reshape(-1, *x.shape[2 : 3 + rank], math.prod(x.shape[3 + rank :]))
        above = x[..., :, None, :] > x[..., None, :, :]
        share = above.mean(axis=0)
        moves = np.ptp(x, axis=0).min(axis=-2)[..., None, None, :] > 0
        shares.append(np.where(moves, np.minimum(share, share.swapaxes(-2, -3)), np.nan))
    if not shares:
        return None
    # Each pair of regimes needs one parameter that keeps them apart.
    by_pair = np.fmin.reduce(np.concatenate(shares, axis=-1), axis=-1)
    return np.nan_to_num(by_pair).max(axis=(-2, -1))
