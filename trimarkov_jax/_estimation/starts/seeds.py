"""Guesses of the regimes: by clustering the steps, and by moving a regime to where it is needed."""

import numpy as np
from jaxtyping import Float, Int

from .passes import Passes, Starts, Weights, pooled_cov
from .sample import Sample, locally

_TRIALS = 3
_LLOYD_STEPS = 4
SPLITS = 3
"""The number of ways to split a regime."""


def clusterings(sample: Sample, count: int) -> Int[np.ndarray, "G S T"]:
    """By value, by local mean, by local spread, and in an autoregression by local memory."""
    seen, errors = sample.seen[:, None], sample.residuals()
    squares = locally(errors**2, seen, 4)
    views = [sample.y, locally(sample.y, seen, 2), np.log(squares + sample.floor[..., None])]
    repeats = [1 + (count > 3), 1 + (count > 2) + (count > 3), 1]
    if sample.regressors.shape[1] > 1:
        lag = sample.regressors[:, 1 : 1 + errors.shape[1]]
        lag = lag - locally(lag, seen, 8)
        views += [locally(errors * lag, seen, 8) / (locally(lag**2, seen, 8) + 1e-12)]
        repeats += [1]
    random = np.random.default_rng(0)
    pairs = zip(views, repeats, strict=True)
    return np.concatenate([_k_means(x, seen, count, n, random) for x, n in pairs], axis=1)


def _k_means(
    x: Float[np.ndarray, "G d T"],
    seen: np.ndarray,
    count: int,
    repeats: int,
    random: np.random.Generator,
) -> Int[np.ndarray, "G repeats T"]:
    """Seeded as in greedy k-means++. Every fit takes the same random numbers, as it would alone."""
    x, seen = x[:, None], seen[:, None]
    lengths = (x**2).sum(axis=2, keepdims=True)

    def distances(centres: np.ndarray) -> np.ndarray:
        return abs(lengths - 2 * centres @ x + (centres**2).sum(axis=-1, keepdims=True))

    nearest, found = np.broadcast_to(1.0 * seen, (len(x), repeats, 1, x.shape[-1])), []
    for k in range(count):
        mass = nearest.cumsum(axis=-1)
        drawn = (mass < random.random((repeats, _TRIALS, 1)) * mass[..., -1:]).sum(axis=-1)
        trials = np.take_along_axis(x.swapaxes(-1, -2), drawn[..., None], axis=2)
        left = np.minimum(distances(trials), nearest if k else np.inf) * seen
        best = left.sum(axis=-1).argmin(axis=-1)[..., None, None] * (k > 0)
        nearest = np.take_along_axis(left, best, axis=2)
        found.append(np.take_along_axis(trials, best, axis=2))
    centres = np.concatenate(found, axis=2)
    for _ in range(_LLOYD_STEPS):
        members = 1.0 * one_hot(distances(centres).argmin(axis=2), count) * seen
        sizes = members.sum(axis=-1, keepdims=True)
        centres = np.where(sizes > 0, members @ x.swapaxes(-1, -2) / np.maximum(sizes, 1), centres)
    return distances(centres).argmin(axis=2)


def one_hot(labels: Int[np.ndarray, "*batch T"], count: int) -> np.ndarray:
    return labels[..., None, :] == np.arange(count)[:, None]


def reseeded(passes: Passes, best: Starts, way: int, most: int) -> Weights:
    """Starts that each split one regime of the best so far, and merge the two others that lose least.

    A starved regime costs nothing to merge, so it is the first to be seeded again. Two regimes are
    merged with each other, and then split.
    """
    weights, moments = best.weights[:, 0], passes.moments(best.weights)
    fits, count, _ = weights.shape
    (slopes, squares), counts = passes.regress(moments), moments[..., :1, :1]
    pooled = pooled_cov(squares, counts)
    cov = passes.covariances(squares, counts, pooled)
    upper = _upper_part(passes.sample, weights, slopes[:, 0], cov[:, 0], way)
    halves = passes.moments(np.stack([weights * upper, weights * ~upper], axis=1))
    own = _misfit(passes, moments, pooled)[:, 0]
    split = np.argsort(_misfit(passes, halves, pooled).sum(axis=1) - own, axis=1)[:, :most]
    first, second = np.triu_indices(count, 1)
    loss = _misfit(passes, moments[:, :, first] + moments[:, :, second], pooled)[:, 0]
    loss = loss - own[:, first] - own[:, second]
    spoiled = (first == split[..., None]) | (second == split[..., None])
    pair = np.where(spoiled, np.inf, loss[:, None]).argmin(axis=-1)
    kept, freed = (first[pair], second[pair]) if count > 2 else (split, 1 - split)
    fit, start = np.arange(fits)[:, None], np.arange(split.shape[1])
    moved = np.repeat(weights[:, None], len(start), axis=1)
    moved[fit, start, kept] += weights[fit, freed]
    moved[fit, start, freed] = moved[fit, start, split] * upper[fit, split]
    moved[fit, start, split] *= ~upper[fit, split]
    return moved


def _misfit(passes: Passes, moments: np.ndarray, pooled: np.ndarray) -> Float[np.ndarray, "G S K"]:
    """The negative log-likelihood of each regime's steps under their own regression, plus its overfit."""
    squares, counts = passes.regress(moments)[1], moments[..., 0, 0]
    cov = passes.covariances(squares, moments[..., :1, :1], pooled)
    errors = np.trace(np.linalg.solve(cov, squares), axis1=-2, axis2=-1)
    return 0.5 * (counts * np.linalg.slogdet(cov)[1] + errors) + passes.overfit(counts)


def _upper_part(
    sample: Sample, weights: Weights, slopes: np.ndarray, cov: np.ndarray, way: int
) -> np.ndarray:
    """Which steps of each regime lie on one side: by their local error, own error or local spread."""
    weights = (weights * sample.seen[:, None])[:, :, None]
    errors = sample.y[:, None] - slopes @ sample.regressors[:, None]
    if way != 1:
        variances, axes = np.linalg.eigh(cov)
        errors = (axes / np.sqrt(abs(variances))[..., None, :]).swapaxes(-1, -2) @ errors
    if way == 2:
        side = np.sqrt(abs(locally((errors**2).sum(axis=2, keepdims=True), weights, 3)))
    else:
        errors = locally(errors, weights, 3) if way == 0 else errors
        axis = np.linalg.eigh((errors * weights) @ errors.swapaxes(-1, -2))[1][..., -1]
        side = axis[..., None, :] @ errors

    def mean(weights: np.ndarray) -> np.ndarray:
        return (side * weights).sum(-1, keepdims=True) / (weights.sum(-1, keepdims=True) + 1e-9)

    middle = mean(weights)
    for _ in range(2 * _LLOYD_STEPS):
        middle = (mean(weights * (side > middle)) + mean(weights * (side <= middle))) / 2
    return (side > middle)[:, :, 0]
