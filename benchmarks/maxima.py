"""How often, and how soon, a fit finds the best maximum: for random hidden chains, and for real series."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import trimarkov_jax as tm

from . import page, real_maxima

SHAPES, CHAINS, STEPS, PEER_STARTS = 20, 10, 1000, 5
SLACK = 0.1
"""A log-likelihood within this of the peer's has reached it."""


def chains() -> Iterator[tuple[int, np.ndarray]]:
    """The number of regimes and the data. Regimes range from overlapping to far apart."""
    random = np.random.default_rng(1)
    counts = random.permutation(np.resize(np.arange(2, 11), SHAPES))
    for size, count in enumerate(counts.tolist(), 1):
        for _ in range(CHAINS):
            stay = random.uniform(0.6, 0.98)
            transition = stay * np.eye(count) + (1 - stay) * random.dirichlet(np.ones(count), count)
            path = [random.integers(count)]
            for _ in range(STEPS - 1):
                path.append(random.choice(count, p=transition[path[-1]]))
            means = random.normal(0, random.uniform(0.5, 3), (count, size))
            roots = np.eye(size) + random.normal(0, 0.5 / size**0.5, (count, size, size))
            roots *= random.uniform(0.5, 1.5, (count, 1, 1))
            noise = roots[path] @ random.normal(size=(STEPS, size, 1))
            yield count, means[path] + noise[..., 0]


def peer(count: int, y: np.ndarray) -> float:
    """Its best of several starts. As in the preset, the first regime is uniform and is not fitted."""
    from hmmlearn.hmm import GaussianHMM

    scores = [-np.inf]
    for seed in range(PEER_STARTS):
        options = {"params": "tmc", "init_params": "tmc"}
        for implementation in ("scaling", "log"):  # the faster one, unless it underflows
            options["implementation"] = implementation
            model = GaussianHMM(count, "full", n_iter=100, random_state=seed, **options)
            model.startprob_ = np.full(count, 1 / count)
            try:
                scores.append(model.fit(y).score(y))
                break
            except ValueError:
                continue
    return max(scores)


def hidden_chains() -> None:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    gains, seconds, compiled = [], np.zeros(3), set()
    for count, y in chains():
        times = [time.perf_counter()]
        if (count, y.shape) not in compiled:
            compiled.add((count, y.shape))
            tm.presets.hidden_markov(y, count)
        times.append(time.perf_counter())
        ours = float(tm.presets.hidden_markov(y, count).loglik)
        times.append(time.perf_counter())
        gains.append(ours - peer(count, y))
        seconds += np.diff([*times, time.perf_counter()])
    first, warm, theirs = seconds
    header = (
        "chains",
        "reached",
        "better by over 1",
        "ours, s",
        "hmmlearn, s",
        "ratio",
        "first call of a shape, s",
    )
    row = [
        str(len(gains)),
        f"**{np.mean(np.array(gains) >= -SLACK):.1%}**",
        f"{np.mean(np.array(gains) > 1):.1%}",
        f"{warm:.0f}",
        f"{theirs:.0f}",
        f"**{theirs / warm:.1f}×**",
        f"{first / len(compiled):.1f}",
    ]
    print(page.caption(), "", *page.lines(header, [row]), sep="\n")
    if "--write" in sys.argv:
        page.write("maxima", header, [row], row[:1])


def real_series() -> None:
    logs, names = real_maxima.m3_logs(13), [case.name for case in real_maxima.CASES]
    print(page.caption(), "", *page.lines(real_maxima.HEADER, []), sep="\n")
    for case in real_maxima.CASES:
        row = real_maxima.row(case, logs)
        print(page.lines(real_maxima.HEADER, [row])[-1], flush=True)
        if "--write" in sys.argv:
            page.write("real maxima", real_maxima.HEADER, [row], names)


def main() -> None:
    """`real` or `chains` runs that part alone."""
    jax.config.update("jax_enable_x64", True)
    if "real" not in sys.argv:
        hidden_chains()
    if "chains" not in sys.argv:
        real_series()


if __name__ == "__main__":
    main()
