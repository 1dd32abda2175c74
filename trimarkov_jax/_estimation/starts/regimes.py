"""Starts for any emission: the moments of the steps, under several ways of grouping them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._discrete.autoregressive import AutoregressiveEmission, HamiltonEmission
from ..._discrete.combined import laws_with_data
from ..._discrete.emissions import CategoricalEmission, Emission
from ..._discrete.families import VonMisesEmission
from ..._discrete.hidden import HiddenMarkov
from ..._linear.sample import autocorrelations, mean_of
from ..._pytrees.parameters import Leaf, leaves, values_of
from .sample import locally

_Lagged = AutoregressiveEmission | HamiltonEmission
_GROUPINGS = {
    "value": (1, 2, -2, 4, -4),
    "burst": (1.5, -1.5, 3, -3, 6, -6),
    "local mean": (1, 2.5, -2.5),
    "slow mean": (1, 4, -4),
    "local spread": (1, -2.5),
    "alternation": (1,),
    "parity": (1,),
}
"""What ranks the steps, and powers that shrink the lowest group or, if negative, the highest.

In a burst, the smallest group's regime lasts one step.
"""

_WITH_MEMORY = {"value": (1, 3, -3), "alternation": (1,), "parity": (1,), "slow mean": (1,)}
"""Further ones for an autoregression, of what its first lag leaves."""

_SCATTERED = 16
"""An autoregression has maxima that no grouping suggests, so it gets these seeded draws too."""

_DOUBT = 0.02
"""The weight of each step in the groups that it is not in."""


def regime_starts(
    model: HiddenMarkov, y: Float[np.ndarray, "*batch T ny"]
) -> dict[str, np.ndarray]:
    """By the name of the field, with an axis of starts after the batch axes."""
    count, starts = model.chain.regime_count, []
    if count < 2:
        return {}
    emissions = list(laws_with_data(model.emission, "emission.", y))
    has_lags = any(isinstance(x, _Lagged) for _, x, _ in emissions)
    kinds = [(name, x, name == "burst") for name, powers in _GROUPINGS.items() for x in powers]
    kinds += [(name, x, True) for name, powers in _WITH_MEMORY.items() for x in powers] * has_lags
    for feature, power, remembers in kinds:
        remembers &= has_lags
        own, ranked = {}, _less_memory(emissions[0][2], remembers)[0]
        for prefix, emission, values in emissions:
            weights = _groups(ranked, emission._sizes.get("K") or count, feature, power)
            found = _moments(emission, values, weights, remembers)
            own |= {prefix + name: x for name, x in found.items()}
        if any(x.name == "transition" and x.axes == ("K", "K") for x in leaves(model.chain)):
            weights = _in_order_of(emissions[0][1], _groups(ranked, count, feature, power))
            pairs = weights[..., :-1] @ weights[..., 1:].mT + 0.3
            if feature == "burst":
                rare = np.arange(count) == weights.sum(axis=-1).argmin(axis=-1)[..., None]
                pairs = np.where(rare[..., None] & np.eye(count, dtype=bool), 0.02, pairs)
            own["chain.transition"] = pairs / pairs.sum(axis=-1, keepdims=True)
        starts.append(own)
    random = np.random.default_rng(0)
    for _ in range(_SCATTERED * has_lags):
        own = dict(starts[0])
        for prefix, emission, values in emissions:
            if isinstance(emission, _Lagged):
                own |= {prefix + k: x for k, x in _scattered(emission, values, random).items()}
        if (name := "chain.transition") in own:
            own[name] = 0 * own[name] + random.dirichlet(np.ones(count), count)
        starts.append(own)
    return {name: np.stack([x[name] for x in starts], y.ndim - 2) for name in starts[0]}


def _less_memory(y: np.ndarray, wanted: bool) -> tuple[np.ndarray, np.ndarray]:
    """y less what the step before predicts of its distance from the mean, and that slope for each entry."""
    slopes = wanted * autocorrelations(y.swapaxes(-1, -2), 1)[..., None, :, 1]
    earlier = np.roll(np.nan_to_num(y - mean_of(y)[..., None, :]), 1, axis=-2)
    earlier[..., 0, :] = 0
    return y - slopes * earlier, slopes


def _groups(
    y: np.ndarray, count: int, feature: str, power: float
) -> Float[np.ndarray, "*batch K T"]:
    centred = y - mean_of(y)[..., None, :]
    spread = np.sqrt(mean_of(centred**2))[..., None, :]
    white = np.nan_to_num(centred / np.where(spread > 0, spread, 1))
    axis = np.linalg.eigh(white.mT @ white)[1][..., -1:]
    level = (white @ (axis * np.copysign(1, axis[..., :1, :])))[..., 0]
    seen = np.asarray(~np.isnan(y).all(-1))
    squares, signs = (white**2).sum(axis=-1), (-1) ** np.arange(y.shape[-2])
    key = {
        "value": lambda: level,
        "local mean": lambda: locally(level, seen, 3),
        "slow mean": lambda: locally(level, seen, 12),
        "local spread": lambda: locally(squares, seen, 6),
        "burst": lambda: level,
        "parity": lambda: signs * (signs * level).sum(axis=-1, keepdims=True),
        "alternation": lambda: signs * locally(signs * level, seen, 3),
    }[feature]()
    ranks = np.where(seen, key, np.inf).argsort(axis=-1, kind="stable").argsort(axis=-1)
    shares = (ranks + 0.5) / np.maximum(seen.sum(axis=-1, keepdims=True), 1)
    cuts = (np.arange(1, count) / count) ** abs(power)
    labels = np.searchsorted(cuts if power > 0 else 1 - cuts[::-1], shares)
    members = labels[..., None, :] == np.arange(count)[:, None]
    return members + _DOUBT * (1 + members.sum(axis=-1, keepdims=True)) / y.shape[-2]


def _moments(
    emission: Emission, y: np.ndarray, weights: np.ndarray, remembers: bool
) -> dict[str, np.ndarray]:
    """The fields that a mean and a variance settle. A user's emission has none that are known."""
    own = _by_regime(emission)
    if not type(emission).__module__.startswith(__name__.partition(".")[0]):
        return {}
    weights = _in_order_of(emission, weights)

    def average(x: np.ndarray) -> np.ndarray:
        return weights @ np.nan_to_num(x) / (weights @ ~np.isnan(x))

    with np.errstate(all="ignore"):  # what is not finite keeps the model's own start
        if isinstance(emission, CategoricalEmission):
            symbols = np.where(np.isnan(y), np.nan, y == np.arange(own["probs"].value.shape[-1]))
            found = {"probs": 0.7 * average(symbols) + 0.3 / symbols.shape[-1]}
        elif isinstance(emission, VonMisesEmission):
            turn = average(np.cos(y)) + 1j * average(np.sin(y))
            found = {"mean": np.angle(turn), "concentration": 0.1 + 1 / (2.01 - 2 * abs(turn))}
        elif isinstance(emission, _Lagged):
            rest, slopes = _less_memory(y, remembers)
            found = _of_mean_and_variance(emission, rest, average)
            found["offset"] = found["mean"] - slopes * mean_of(y)[..., None, :]
            first = np.arange(values_of(emission.coefficients).shape[-3])[:, None, None] == 0
            slopes = np.broadcast_to(slopes, found["mean"].shape)[..., None, :, None]
            found["coefficients"] = first * slopes * np.eye(y.shape[-1])
        else:
            found = _of_mean_and_variance(emission, y, average)
    return {name: _shaped(found[name], own[name]) for name in found.keys() & own.keys()}


def _scattered(
    emission: _Lagged, y: np.ndarray, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Means anywhere among the data, and stationary coefficients on each entry's first two lags."""
    own, level = _by_regime(emission), mean_of(y)[..., None, :]
    variance, order = mean_of((y - level) ** 2)[..., None, :], emission._order
    count = max((x.value.shape[x.time_axis] for x in own.values()), default=1)
    mean = level + variance**0.5 * random.normal(size=(count, y.shape[-1]))
    first, second = random.uniform(-1, 1, 2) * [0.8, 0.5 * (order > 1)]
    lags = np.r_[first * (1 - second), second, np.zeros(order)][:order]
    identity = np.ones_like(mean)[..., None] * np.eye(y.shape[-1])
    found = {
        "mean": mean,
        "offset": mean - lags.sum() * level,
        "coefficients": lags[:, None, None] * identity[..., None, :, :],
        "cov": np.where(variance > 0, 0.4 * variance, np.nan)[..., None] * identity,
    }
    return {name: _shaped(found[name], own[name]) for name in found.keys() & own.keys()}


def _of_mean_and_variance(
    emission: Emission, y: np.ndarray, average: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    found = {}
    if hasattr(emission, "zero_probability"):
        found["zero_probability"] = average(np.where(y >= 0, y == 0, np.nan)).clip(0.02, 0.98)
        y = np.where(y > 0, y, np.nan)
    level = mean_of(y)[..., None, :]
    shift, whole = average(y - level), mean_of((y - level) ** 2)[..., None, :]
    mean = level + shift
    # A group of close values says too little of its regime's spread.
    variance = np.where(whole > 0, average((y - level) ** 2) - shift**2 + 0.1 * whole, np.nan)
    positive = np.where(mean > 0, mean, np.nan)
    if (trials := getattr(emission, "trials", None)) is not None:
        found["probability"] = (mean / np.asarray(values_of(trials)).mean()).clip(0.01, 0.99)
    return found | {
        "mean": positive if hasattr(emission, "shape") or hasattr(emission, "size") else mean,
        "rate": positive,
        "variance": variance,
        "cov": variance[..., None] * np.eye(y.shape[-1]),
        "shape": positive**2 / variance,
        "size": positive**2 / np.maximum(variance - positive, 0.1 * positive),
    }


def _by_regime(emission: Emission) -> dict[str, Leaf]:
    return {x.name: x for x in leaves(emission) if (x.axes or ())[:1] == ("K",) and not x.varying}


def _in_order_of(emission: Emission, weights: np.ndarray) -> np.ndarray:
    """The regime that the model starts lowest takes the lowest group."""
    own, names = _by_regime(emission), ("mean", "offset", "rate", "probability", "cov", "variance")
    for leaf in (own[name] for name in names if name in own):
        value = np.asarray(leaf.value)[(0,) * leaf.time_axis]
        first = value.reshape(len(value), -1)[:, 0]
        if len(first) == weights.shape[-2] and np.ptp(first) > 0:
            return weights[..., first.argsort().argsort(), :]
    return weights


def _shaped(values: np.ndarray, leaf: Leaf) -> np.ndarray:
    """A field that the regimes share takes their mean."""
    rank = len(leaf.axes or ())
    values = values[..., 0] if rank == 1 else values
    return values.mean(axis=-rank, keepdims=True) if leaf.value.shape[-rank] == 1 else values
