"""A race between starts, then rounds of splitting and merging while they gain.

The steps are clustered by value, local mean, local spread and local memory, and EM runs from all these
starts as a batch. Each round splits one regime of the best and merges two others, which seeds a starved
regime again. Two regimes are merged and split anew if one holds under 2% of the steps.
"""

import numpy as np
from jaxtyping import Float

from .passes import Laws, Passes, Starts
from .sample import Sample
from .seeds import SPLITS, clusterings, one_hot, reseeded

MOST_STEPS = 16_384
"""Longer data are searched on evenly spread blocks, unless their regimes need more."""

_MOST_ENTRIES = 2**18
"""Of the weights of one start, over the fits that are searched together."""

_STARVED = 0.02
"""A regime with less than this share of the steps."""

_MOST_SPLITS = 4
_LEAST_GAIN = 1.0
_MOST_REGIME_TURNS = 400
"""Regimes times turns of reseeding. With very many regimes, some split always gains by chance."""


def search(y: Float[np.ndarray, "G N T ny"], order: int, plain: Laws) -> Laws:
    """The best laws found for each of G fits, of N standardised series each.

    `plain` is one start for each. It takes part, and gives the regimes their order.
    """
    count, width = plain.transition.shape[-1], sum(plain.slopes.shape[-2:])
    steps = max(MOST_STEPS, 20 * count * width)
    together = max(_MOST_ENTRIES // (min(steps, y.shape[1] * y.shape[2]) * max(count, width)), 1)
    found = []
    for first in range(0, len(y), together):
        fits = slice(first, first + together)
        sample = Sample.of(y[fits], order, steps)
        found.append(_search(sample, Laws(*(x[fits] for x in plain))))
    return Laws(*map(np.concatenate, zip(*found, strict=True)))


def _search(sample: Sample, plain: Laws) -> Laws:
    count, passes = plain.transition.shape[-1], Passes(sample)
    guessed = Starts.of(0.999 * one_hot(clusterings(sample, count), count) + 0.001 / count)
    starts = passes.improve(passes.under(plain).beside(guessed), 6)
    first = np.zeros((len(plain.cov), 1), int)
    starts = passes.improve(starts.chosen(first).beside(starts.best(3)), 12, 3)
    best = _with_reseeding(passes, starts.best())
    return passes.laws(_in_order_of(starts.chosen(first), best))


def _with_reseeding(passes: Passes, best: Starts) -> Starts:
    """Each fit goes on until every way of splitting has failed in turn."""
    count, steps = best.pairs.shape[-1], (best.weights[:, 0] * passes.sample.seen[:, None]).sum(-1)
    # Clustering has already tried the ways to split the data in two, so two regimes get more
    # only if one is starved.
    starved = steps.min(axis=1) < _STARVED * steps.sum(axis=1)
    failures = np.where(starved | (count > 2), 0, SPLITS)
    for turn in range(SPLITS + min(2 * count, _MOST_REGIME_TURNS // count)):
        fits = np.flatnonzero(failures < SPLITS)
        if not len(fits):
            break
        own = passes if len(fits) == len(failures) else Passes(passes.sample.take(fits))
        holder = Starts(*(x[fits] for x in best))
        rivals = own.improve(Starts.of(reseeded(own, holder, turn % SPLITS, _MOST_SPLITS)), 6, 3)
        loosened = own.improve(holder.beside(rivals.best(1)), 3, 3)
        both = own.improve(holder.beside(rivals.best(2)).beside(loosened), 12)
        gained = both.loglik[:, 1:].max(axis=1) > both.loglik[:, 0] + _LEAST_GAIN
        failures[fits] = np.where(gained, 0, failures[fits] + 1)
        for whole, part in zip(best, both.best(), strict=True):
            whole[fits] = part
    return best


def _in_order_of(example: Starts, starts: Starts) -> Starts:
    """With each regime in the place of the example's regime that it shares most steps with."""
    shared = example.weights[:, 0] @ starts.weights[:, 0].swapaxes(-1, -2)
    fits, count = np.arange(len(shared)), shared.shape[-1]
    order = np.zeros((len(shared), count), int)
    for _ in range(count):
        place, regime = np.divmod(shared.reshape(len(fits), -1).argmax(axis=1), count)
        order[fits, place] = regime
        shared[fits, place], shared[fits, :, regime] = -1, -1
    rows = order[:, None, :, None]
    pairs = np.take_along_axis(np.take_along_axis(starts.pairs, rows, 2), order[:, None, None], 3)
    return starts._replace(weights=np.take_along_axis(starts.weights, rows, 2), pairs=pairs)
