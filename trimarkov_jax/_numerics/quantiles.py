"""Quantiles of counts, proportions and other values whose signal is uncertain. It is all on the host."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

GRID = np.linspace(-8, 8, 65)
"""The signals of a mixture over a smooth law, in standard deviations from its centre."""

_COUNTS = ("poisson", "negative-binomial", "binomial")
_AT_ONCE, _HALVINGS, _MAX_TERMS = 2**14, 40, 100
_LEVELS = ((np.transpose(np.polynomial.legendre.leggauss(24)) + [1, 0]) / 2).tolist()
"""Probabilities, each with its weight in an integral from 0 to 1."""


class Mixtures(NamedTuple):
    """N laws of one family, with their moments. A signal is on the scale of the link, exposure included.

    Attributes:
        base: a binomial's trials, a Student's squared scale, or a gamma's probability of zero.
        shape: the size, the shape or the degrees of freedom.
        centre: the signals. With None, they follow the Gaussian that gives y its moments.
        spread: if there is one, the signals lie on `GRID` about the centre.
        weights: those of the signals; by default a Gaussian's.
    """

    family: str
    mean: Float[np.ndarray, "N 1"]
    sd: Float[np.ndarray, "N 1"]
    base: Float[np.ndarray, "N _"]
    shape: Float[np.ndarray, "N _"]
    centre: Float[np.ndarray, "N _"] | None
    spread: Float[np.ndarray, "N 1"] | None
    weights: Float[np.ndarray, "N J"] | None

    def take(self, rows: np.ndarray) -> "Mixtures":
        return Mixtures._make([self.family, *(None if x is None else x[rows] for x in self[1:])])

    @property
    def signals(self) -> Float[np.ndarray, "N J"]:
        assert self.centre is not None
        return self.centre if self.spread is None else self.centre + self.spread * GRID

    def cdf(self, x: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
        special, x, signals = _special(), x[:, None], self.signals
        mean = np.exp(np.minimum(signals, 600))
        if self.family == "poisson":
            each = special.gammaincc(x + 1, mean)
        elif self.family == "negative-binomial":
            each = special.betainc(self.shape, x + 1, self.shape / (self.shape + mean))
        elif self.family == "binomial":
            each = np.where(x < self.base, special.betainc(self.base - x, x + 1, 1 / (1 + mean)), 1)
        elif self.family == "gamma":
            positive = special.gammainc(self.shape, self.shape * x / np.maximum(mean, 1e-300))
            each = self.base + (1 - self.base) * positive
        else:
            each = special.stdtr(self.shape, (x - signals) / np.sqrt(self.base))
        return (self.weights * each).sum(axis=-1)


def _special() -> ModuleType:
    import scipy.special  # JAX brings it, and it is slow to import

    return scipy.special


@np.errstate(all="ignore")
def quantiles(laws: Mixtures, p: float) -> Float[np.ndarray, " N"]:
    """A law that the data leave open gives an end of its support."""
    mean, sd = laws.mean[:, 0], laws.sd[:, 0]
    lowest = -np.inf if laws.family == "student" else 0
    highest = laws.base[:, 0] if laws.family == "binomial" else np.inf
    found = np.where(np.isnan(mean + sd) | (sd == 0), mean + sd, lowest if p < 0.5 else highest)
    is_known = np.isfinite(sd if laws.spread is None else laws.spread[:, 0])
    usable = np.flatnonzero(is_known & (sd > 0) & ~np.isnan(mean))
    for first in range(0, len(usable), _AT_ONCE):
        own = _whole(laws.take(rows := usable[first : first + _AT_ONCE]))
        found[rows], is_close = _by_the_signal(own, p)
        rest, rows = own.take(~is_close), rows[~is_close]
        is_count = laws.family in _COUNTS
        found[rows] = _of_counts(rest, p, found[rows]) if is_count else _of_reals(rest, p)
    return found


def crps_by_quantiles(quantile: Callable[[float], Any], actual: Any) -> Any:
    """The integral of the pinball loss, on NumPy's or JAX's arrays."""
    errors = ((quantile(p) - actual, p, weight) for p, weight in _LEVELS)
    return sum(2 * w * ((error > 0).astype(error.dtype) - p) * error for error, p, w in errors)


@np.errstate(all="ignore")
def crps(laws: Mixtures, actual: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """Small counts are summed term by term, since a quadrature steps over their few values."""
    found, is_small = np.empty(len(actual)), np.zeros(len(actual), bool)
    if laws.family in _COUNTS:
        last = quantiles(laws, 1 - 1e-4)
        is_small = (last <= _MAX_TERMS) & (laws.sd[:, 0] > 0) & ~np.isnan(actual)
        small = np.flatnonzero(is_small)
        for first in range(0, len(small), _AT_ONCE):
            rows = small[first : first + _AT_ONCE]
            own, seen, ends = _whole(laws.take(rows)), actual[rows], last[rows]
            total = np.maximum(seen - ends - 1, 0)
            for count in range(int(ends.max()) + 1):
                left = ends >= count
                below = own.take(left).cdf(np.full(left.sum(), float(count)))
                total[left] += (below - (seen[left] <= count)) ** 2
            found[rows] = total
    rest = laws.take(~is_small)
    found[~is_small] = crps_by_quantiles(lambda p: quantiles(rest, p), actual[~is_small])
    return found


def _whole(laws: Mixtures) -> Mixtures:
    """The same laws, with their signals and weights filled in."""
    laws = _matched(laws) if laws.centre is None else laws
    if laws.weights is not None:
        return laws
    weights = np.exp(-(GRID**2) / 2)
    return laws._replace(weights=np.tile(weights / weights.sum(), (len(laws.mean), 1)))


def _matched(laws: Mixtures) -> Mixtures:
    family, mean, sd, base, shape = laws[:5]
    if family == "student":
        spread = np.sqrt(np.maximum(sd**2 - base * shape / (shape - 2), 0))
        return laws._replace(centre=mean, spread=spread)
    if family == "binomial":  # by way of a beta law
        share, special = (mean / base).clip(1e-15, 1 - 1e-15), _special()
        excess = (sd**2 / (base * share * (1 - share)) - 1) / np.maximum(base - 1, 1)
        total = 1 / excess.clip(1e-12, 0.9) - 1
        a, b = share * total, (1 - share) * total
        spread = np.sqrt(special.polygamma(1, a) + special.polygamma(1, b))
        return laws._replace(centre=special.digamma(a) - special.digamma(b), spread=spread)
    kept = 1 - base if family == "gamma" else 1
    square = (sd**2 + mean**2 - mean * (family != "gamma")) / kept
    square = square if family == "poisson" else square / (1 + 1 / shape)
    variance = np.log(np.maximum(square / (mean / kept) ** 2, 1))
    return laws._replace(centre=np.log(mean / kept) - variance / 2, spread=np.sqrt(variance))


def _by_the_signal(laws: Mixtures, p: float) -> tuple[np.ndarray, np.ndarray]:
    """A quantile that neglects the shape of the noise, and whether the noise is small enough for that.

    There the grid is too coarse for the exact sum.
    """
    if laws.spread is None or laws.weights is None:
        return laws.mean[:, 0], np.zeros(len(laws.mean), bool)
    spread, base, shape = laws.spread[:, 0], laws.base[:, 0], laws.shape[:, 0]
    ndtri, rows = _special().ndtri, np.arange(len(spread))
    scores = ndtri((laws.weights.cumsum(axis=-1) - laws.weights / 2).clip(1e-300, 1 - 1e-16))

    def signal_at(score: np.ndarray) -> np.ndarray:
        below = (scores < score[:, None]).sum(axis=-1).clip(1, len(GRID) - 1) - 1
        low, high = scores[rows, below], scores[rows, below + 1]
        share = np.nan_to_num((score - low) / (high - low)).clip(0, 1)
        return laws.signals[rows, below] + share * spread * (GRID[1] - GRID[0])

    mean = np.exp(signal_at(np.full(len(spread), ndtri(p))))
    noise = {
        "poisson": 1 / mean,
        "negative-binomial": 1 / mean + 1 / shape,
        "binomial": (2 + mean + 1 / mean) / base,
        "gamma": np.where(base > 0, np.inf, 1 / shape),
        "student": np.where(shape > 2, base * shape / (shape - 2), np.inf),
    }[laws.family] / spread**2
    signal = signal_at(ndtri(p) * np.sqrt(1 + np.minimum(np.nan_to_num(noise), 1)))
    if laws.family == "student":
        return signal, noise < 0.01
    value = base / (1 + np.exp(-signal)) if laws.family == "binomial" else np.exp(signal)
    return np.round(value) if laws.family in _COUNTS else value, (noise < 0.01) & (spread < 4)


def _of_counts(laws: Mixtures, p: float, guess: np.ndarray) -> np.ndarray:
    """The least count whose distribution function reaches p: by doubling, and then by halving."""
    low, high = np.full(len(guess), -1.0), np.floor(np.nan_to_num(guess).clip(0, 1e6))
    rows = np.arange(len(guess))
    while len(rows := rows[(laws.take(rows).cdf(high[rows]) < p) & (high[rows] < 2.0**51)]):
        low[rows], high[rows] = high[rows], 2 * high[rows] + 1
    while len(rows := np.flatnonzero(high - low > 1)):
        middle = np.floor((low[rows] + high[rows]) / 2)
        reached = laws.take(rows).cdf(middle) >= p
        high[rows[reached]], low[rows[~reached]] = middle[reached], middle[~reached]
    return np.where(high < 2.0**51, high, np.inf)


def _of_reals(laws: Mixtures, p: float) -> np.ndarray:
    """By halving, on a scale that reaches far into the tails."""
    mean, is_gamma = laws.mean[:, 0], laws.family == "gamma"

    def value(x: np.ndarray) -> np.ndarray:
        if is_gamma:
            return mean * np.exp(np.sinh(x / 4))
        return mean + np.sqrt(laws.base[:, 0]) * np.sinh(x)

    low, width = np.full(len(mean), -25.0), 50.0
    for _ in range(_HALVINGS):
        width /= 2
        low += width * (laws.cdf(value(low + width)) < p)
    return np.where(is_gamma & (laws.cdf(0 * low) >= p), 0, value(low + width / 2))
