"""Starts for any emission: the moments of the steps, under several ways of grouping them."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ..._discrete.combined import ProductEmission
from ..._discrete.emissions import CategoricalEmission, Emission
from ..._discrete.families import VonMisesEmission
from ..._discrete.hidden import HiddenMarkov
from ..._linear.sample import mean_of
from ..._pytrees.parameters import Leaf, leaves, parts, values_of
from .sample import locally

_GROUPINGS = (
    *((0, 1, 0.6), (0, 0.25, 0.6), (0, 4, 0.6), (1, 1, 0.9), (1, 0.3, 0.9), (1, 3, 0.9)),
    *((2, 1, 0.9), (2, 0.3, 0.9), (3, 0.2, 0.3), (0, 0.06, 0.1), (0, 16, 0.1), (0, 1, 0)),
    *((0, 0.15, 0.95), (0, 7, 0.95), (0, 0.5, 0.2), (0, 2, 0.2), (4, 1, 0.98), (4, 0.3, 0.98)),
    *((4, 3, 0.98), (0, 1, -0.8)),
)
"""The feature that ranks the steps; the power that skews the groups' sizes; the share that stays."""

_DOUBT = 0.02
"""The weight of each step in the groups that it is not in."""


def regime_starts(
    model: HiddenMarkov, y: Float[np.ndarray, "*batch T ny"]
) -> dict[str, np.ndarray]:
    """By the name of the field, with an axis of starts after the batch axes."""
    count, starts = model.chain.regime_count, []
    if count < 2:
        return {}
    emissions = list(_with_data(model.emission, "emission.", y))
    for feature, power, stay in _GROUPINGS:
        own = {}
        for prefix, emission, values in emissions:
            size = emission._sizes.get("K", count)
            weights = _groups(emissions[0][2], size, feature, power)
            own |= {prefix + name: x for name, x in _moments(emission, values, weights).items()}
        if np.shape(values_of(getattr(model.chain, "transition", ())))[-2:] == (count, count):
            sticky = stay / (1 if stay > 0 else count - 1) * (np.eye(count) - 1 / count) + 1 / count
            own["chain.transition"] = np.broadcast_to(sticky, (*y.shape[:-2], count, count))
        starts.append(own)
    return {name: np.stack([x[name] for x in starts], y.ndim - 2) for name in starts[0]}


def _with_data(
    emission: Emission, prefix: str, y: np.ndarray
) -> Iterator[tuple[str, Emission, np.ndarray]]:
    """The emissions that hold laws, each with its own entries of y."""
    if isinstance(emission, ProductEmission):
        for i, (part, entries) in enumerate(zip(emission.parts, emission._entries(), strict=True)):
            yield from _with_data(part, f"{prefix}parts[{i}].", y[..., entries])
        return
    inner = [(name, x) for name, x in parts(emission) if name and isinstance(x, Emission)]
    if inner:
        yield from _with_data(inner[0][1], prefix + inner[0][0], y)
    else:
        yield prefix, emission, y - _remembered(emission, y)


def _remembered(emission: Emission, y: np.ndarray) -> np.ndarray | float:
    """What the starting coefficients of an autoregression with an offset predict, averaged over regimes."""
    own = {x.name: x for x in leaves(emission) if not x.varying}
    if not {"coefficients", "offset"} <= own.keys() or own["coefficients"].axes is None:
        return 0.0
    matrices = np.asarray(own["coefficients"].value).mean(axis=-4)
    lags = np.arange(1, matrices.shape[-3] + 1)
    earlier = y[..., np.maximum(np.arange(y.shape[-2])[:, None] - lags, 0), :]
    return np.einsum("...kij,...tkj->...ti", matrices, earlier)


def _groups(
    y: np.ndarray, count: int, feature: int, power: float
) -> Float[np.ndarray, "*batch K T"]:
    """By the rank of the value, the local mean or spread, the distance from the mean, or a slow mean."""
    centred = y - mean_of(y)[..., None, :]
    spread = np.sqrt(mean_of(centred**2))[..., None, :]
    white = np.nan_to_num(centred / np.where(spread > 0, spread, 1))
    axis = np.linalg.eigh(white.mT @ white)[1][..., -1:]
    level, seen = (white @ (axis * np.copysign(1, axis[..., :1, :])))[..., 0], ~np.isnan(y).all(-1)
    squares = (white**2).sum(axis=-1)
    key = squares if feature in (2, 3) else level
    key = locally(key, seen, 3 * feature) if feature in (1, 2, 4) else key
    ranks = np.where(seen, key, np.inf).argsort(axis=-1, kind="stable").argsort(axis=-1)
    shares = (ranks + 0.5) / np.maximum(seen.sum(axis=-1, keepdims=True), 1)
    labels = np.searchsorted((np.arange(1, count) / count) ** power, shares)
    members = labels[..., None, :] == np.arange(count)[:, None]
    return members + _DOUBT * (1 + members.sum(axis=-1, keepdims=True)) / y.shape[-2]


def _moments(emission: Emission, y: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The fields that a mean and a variance settle. A user's emission has none that are known."""
    own = {x.name: x for x in leaves(emission) if (x.axes or ())[:1] == ("K",) and not x.varying}
    if not type(emission).__module__.startswith(__name__.partition(".")[0]):
        return {}
    weights = _in_order_of(own, weights)

    def average(x: np.ndarray) -> np.ndarray:
        return weights @ np.nan_to_num(x) / (weights @ ~np.isnan(x))

    with np.errstate(all="ignore"):  # what is not finite keeps the model's own start
        if isinstance(emission, CategoricalEmission):
            symbols = np.where(np.isnan(y), np.nan, y == np.arange(own["probs"].value.shape[-1]))
            found = {"probs": 0.7 * average(symbols) + 0.3 / symbols.shape[-1]}
        elif isinstance(emission, VonMisesEmission):
            turn = average(np.cos(y)) + 1j * average(np.sin(y))
            found = {"mean": np.angle(turn), "concentration": 0.1 + 1 / (2.01 - 2 * abs(turn))}
        else:
            found = _of_mean_and_variance(emission, y, average)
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
        "offset": mean,
        "rate": positive,
        "variance": variance,
        "cov": variance[..., None] * np.eye(y.shape[-1]),
        "shape": positive**2 / variance,
        "size": positive**2 / np.maximum(variance - positive, 0.1 * positive),
    }


def _in_order_of(own: dict[str, Leaf], weights: np.ndarray) -> np.ndarray:
    """The regime that the model starts lowest takes the lowest group."""
    names = ("mean", "offset", "rate", "probability", "cov", "variance")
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
