"""EM for S starts of each of G fits at once.

The forward and backward passes run on short segments side by side. Each segment starts from what its
neighbour found in the iteration before, so the passes are exact once the iterations settle.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .sample import SEGMENT, Sample

Weights = Float[np.ndarray, "G S K T"]
"""The probability of each regime at each step."""

_MOST_WEIGHTS = 2**21
"""Larger batches run a start at a time, which bounds their memory."""

_POOLED_WEIGHT = 0.05
"""In observations: how far each covariance is drawn toward that of all regimes."""


class Laws(NamedTuple):
    """y = slopes @ regressors + N(0, cov) in each regime."""

    transition: Float[np.ndarray, "G S K K"]
    slopes: Float[np.ndarray, "G S K ny q"]
    cov: Float[np.ndarray, "G S K ny ny"]


class Starts(NamedTuple):
    """The statistics of the last E-step, with the messages at the two ends of each segment."""

    weights: Weights
    pairs: Float[np.ndarray, "G S K K"]
    before: Float[np.ndarray, "G S K M"]
    after: Float[np.ndarray, "G S K M"]
    loglik: Float[np.ndarray, "G S"]

    @staticmethod
    def of(weights: Weights) -> "Starts":
        *batch, count, steps = weights.shape
        pairs = weights[..., :-1] @ weights[..., 1:].swapaxes(-1, -2)
        # Guessed regimes switch too often, and never make some moves.
        pairs += (pairs.sum(axis=-1, keepdims=True) + 1) * (np.eye(count) + 0.05 / count)
        flat = np.full((*batch, count, steps // SEGMENT), 1 / count)
        return Starts(weights, pairs, flat, flat, np.full(batch, -np.inf))

    def chosen(self, index: np.ndarray) -> "Starts":
        """`index` has the starts to keep of each fit."""
        return Starts(*(x[np.arange(len(index))[:, None], index] for x in self))

    def best(self, count: int = 1) -> "Starts":
        return self.chosen(np.argsort(-self.loglik, axis=1, kind="stable")[:, :count])

    def beside(self, other: "Starts") -> "Starts":
        return Starts(*(np.concatenate(x, axis=1) for x in zip(self, other, strict=True)))


class Passes:
    """Holds the products of each pair of values, which make both steps of EM one matrix product."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self._upper = sample, np.triu_indices(sample.values.shape[1])
        values = _folded(sample.values)
        self._products = values[:, self._upper[0]] * values[:, self._upper[1]]
        self._seen = _folded(sample.seen)[:, None, None]

    def improve(self, starts: Starts, iterations: int, loosened: int = 0) -> Starts:
        """The first `loosened` iterations judge each step by regimes fitted without it."""
        if starts.weights.size > _MOST_WEIGHTS and (count := starts.loglik.shape[1]) > 1:
            each = (Starts(*(x[:, i : i + 1] for x in starts)) for i in range(count))
            return functools.reduce(
                Starts.beside, (self.improve(x, iterations, loosened) for x in each)
            )
        starts = starts._replace(weights=_folded(starts.weights))
        for i in range(iterations):
            starts = self._expect(self._maximise(starts), starts, i < loosened)
        counts = (starts.weights * self._seen).sum(axis=-1)
        loglik = starts.loglik - self.overfit(counts).sum(axis=-1)
        return starts._replace(weights=_unfolded(starts.weights), loglik=loglik)

    def under(self, laws: Laws, last: Starts | None = None) -> Starts:
        """One E-step. `last` gives the messages at the ends of the segments."""
        last = last or Starts.of(np.zeros((*laws.transition.shape[:-1], self._seen.shape[-1])))
        starts = self._expect(laws, last)
        return starts._replace(weights=_unfolded(starts.weights))

    def laws(self, starts: Starts) -> Laws:
        return self._maximise(starts._replace(weights=_folded(starts.weights)))

    def moments(self, weights: Weights) -> Float[np.ndarray, "G S K p p"]:
        return self._moments(_folded(weights))

    def regress(self, moments: Float[np.ndarray, "G S K p p"]) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of each regime, and the sums of squares that they leave."""
        known = self.sample.regressors.shape[1]
        gram, cross = moments[..., :known, :known], moments[..., :known, known:]
        ridge = (1e-11 * moments[..., :1, :1] + 1e-30) * np.eye(known)
        slopes = cross / (gram + ridge) if known == 1 else np.linalg.solve(gram + ridge, cross)
        slopes = slopes.swapaxes(-1, -2)
        return slopes, moments[..., known:, known:] - slopes @ cross

    def _moments(self, weights: Weights) -> np.ndarray:
        sums = weights.reshape(len(weights), -1, weights.shape[-1]) @ self._products.swapaxes(1, 2)
        place = np.zeros(2 * self.sample.values.shape[1:2], int)
        place[self._upper] = place.T[self._upper] = np.arange(sums.shape[-1])
        return sums[..., place].reshape(*weights.shape[:-1], *place.shape)

    def overfit(self, counts: np.ndarray) -> np.ndarray:
        """What a regime of so many steps gains by chance from a covariance of its own.

        It is the bias of the log-determinant of a Wishart matrix, and grows as the steps get few.
        """
        lost = np.arange(self.sample.regressors.shape[1], self.sample.values.shape[1]) + 1
        kept = np.maximum(1 - lost / np.maximum(counts[..., None], 1), 1e-3)
        return np.where(self._is_starved(counts), 0, -0.5 * counts * np.log(kept).sum(axis=-1))

    def covariances(
        self, squares: np.ndarray, counts: np.ndarray, pooled: np.ndarray
    ) -> np.ndarray:
        """A regime with too few steps takes the `pooled` one, and so gains nothing by a singular one."""
        cov = (squares + _POOLED_WEIGHT * pooled) / (counts + _POOLED_WEIGHT)
        cov, floor = np.where(self._is_starved(counts), pooled, cov), self.sample.floor
        ridge = floor[:, None, None, None] * np.eye(floor.shape[1])
        return 0.5 * (cov + cov.swapaxes(-1, -2)) + ridge

    def _is_starved(self, counts: np.ndarray) -> np.ndarray:
        return counts < self.sample.values.shape[1] + 1

    def _maximise(self, starts: Starts) -> Laws:
        moments, pairs = self._moments(starts.weights), starts.pairs + 1e-3
        (slopes, squares), counts = self.regress(moments), moments[..., :1, :1]
        cov = self.covariances(squares, counts, pooled_cov(squares, counts))
        return Laws(pairs / pairs.sum(axis=-1, keepdims=True), slopes, cov)

    def _log_densities(self, laws: Laws, without: Weights | None) -> Weights:
        """`without` are the weights that the laws were fitted with, if each step is to be left out."""
        size, scalar = laws.cov.shape[-1], laws.cov.shape[-1] == 1
        errors = np.concatenate([-laws.slopes, np.broadcast_to(np.eye(size), laws.cov.shape)], -1)
        scaled = errors / laws.cov if scalar else np.linalg.solve(laws.cov, errors)
        form = (errors.swapaxes(-1, -2) @ scaled)[..., *self._upper]
        form *= np.where(self._upper[0] == self._upper[1], -0.5, -1)
        logs = form.reshape(len(form), -1, form.shape[-1]) @ self._products
        logs = logs.reshape(*form.shape[:-1], -1)
        if without is not None:
            # Hartigan's rule. In many dimensions a covariance stretches to hold a stray step.
            counts = (without * self._seen).sum(axis=-1, keepdims=True) + 1
            reach = np.maximum(-2 * logs / counts, 0)
            change = np.log(np.maximum(1 - without * reach, 1e-3) / (1 + (1 - without) * reach))
            logs = np.where(self._is_starved(counts - 1), logs, 0.5 * counts * change)
        logs -= 0.5 * np.linalg.slogdet(laws.cov)[1][..., None] * self._seen
        return logs

    def _expect(self, laws: Laws, last: Starts, loosened: bool = False) -> Starts:
        transition = laws.transition
        evidence = self._log_densities(laws, last.weights if loosened else None)
        top = evidence.max(axis=2, keepdims=True)
        evidence -= top
        np.exp(np.maximum(evidence, -100, out=evidence), out=evidence)
        evidence = evidence.reshape(*top.shape[:2], -1, SEGMENT, last.before.shape[-1])
        filtered, totals = np.empty_like(evidence), np.empty_like(evidence[:, :, :1])
        onward, predicted = np.ascontiguousarray(transition.swapaxes(-1, -2)), last.before
        for t in range(SEGMENT):
            joint = predicted * evidence[..., t, :]
            totals[..., t, :] = total = joint.sum(axis=2, keepdims=True)
            filtered[..., t, :] = joint = joint / total
            predicted = onward @ joint
        evidence /= totals
        # `following` is the likelihood of what comes after a step, given the next regime.
        following, ahead = np.empty_like(evidence), last.after
        ahead = ahead / (predicted * ahead).sum(axis=2, keepdims=True)
        weights = np.empty_like(evidence)
        for t in reversed(range(SEGMENT)):
            following[..., t, :], later = ahead, transition @ ahead
            weights[..., t, :], ahead = filtered[..., t, :] * later, evidence[..., t, :] * later
        flat = (*evidence.shape[:3], -1)
        filtered = filtered.reshape(flat) * self._seen
        pairs = transition * (filtered @ following.reshape(flat).swapaxes(-1, -2))
        before = np.concatenate([last.before[..., :1], predicted[..., :-1]], axis=-1)
        after = np.concatenate([ahead[..., 1:], np.ones_like(ahead[..., :1])], axis=-1)
        loglik = np.log(totals).sum(axis=(2, 3, 4)) + top.sum(axis=(2, 3))
        return Starts(
            weights.reshape(flat), pairs, before, after, np.nan_to_num(loglik, nan=-np.inf)
        )


def pooled_cov(squares: np.ndarray, counts: np.ndarray) -> Float[np.ndarray, "G S 1 ny ny"]:
    return squares.sum(axis=2, keepdims=True) / (counts.sum(axis=2, keepdims=True) + 1e-9)


def _folded(x: np.ndarray) -> np.ndarray:
    """With the first step of every segment first, then the second, and so on."""
    return x.reshape(*x.shape[:-1], -1, SEGMENT).swapaxes(-1, -2).reshape(x.shape)


def _unfolded(x: np.ndarray) -> np.ndarray:
    return x.reshape(*x.shape[:-1], SEGMENT, -1).swapaxes(-1, -2).reshape(x.shape)
