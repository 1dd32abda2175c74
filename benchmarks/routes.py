"""What each special route wins, against the same call with that route taken out of its plan."""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import trimarkov_jax as tm
from trimarkov_jax._discrete import plan as chains
from trimarkov_jax._linear import plan as linear_plan
from trimarkov_jax._verbs import dispatch, planner

from . import linear, page, structural
from .harness import Race, measure

HEADER = ("route", "job", "times as fast", "first call, s: with, without")
MEANS, MOMENTS = {"keep": ("mean", "loglik")}, {"keep": ("mean", "cov")}
Job = tuple[Callable[[], Any], contextlib.AbstractContextManager[Any]]


def no_shortcut() -> Any:
    return mock.patch.object(planner, "routes", lambda facts: dispatch.routes(facts)[-1:])


def chain_of(chain: Any, series: int) -> Callable[[], Any]:
    count = chain.regime_count
    emission = tm.GaussianEmission(np.arange(1.0 * count)[:, None], np.ones((count, 1, 1)))
    model = tm.HiddenMarkov(chain, emission)
    y = tm.simulate(model, jax.random.key(0), 1000, series).observations
    return lambda: tm.smooth(model, y, keep="regime_probs").regime_probs


def jobs() -> dict[tuple[str, str], Job]:
    rng, (each, y) = np.random.default_rng(0), linear.problem(2048, 500, True)
    weekly, walk = structural.seasonal(52, [0.1, 0.01, 1e-6, 1e-3]), rng.normal(size=2000).cumsum()
    stays = tm.SemiMarkovChain((1 - np.eye(4)) / 3, rng.dirichlet(np.ones(100), 4))
    onward = 0.94 * np.eye(64) + 0.06 * np.eye(64, k=1)
    onward[-1, -1] = 1
    airline = tm.components.ARIMA(
        (0, 1, 1), (0, 1, 1, 12), ma=[-0.4], seasonal_ma=[-0.5], variance=np.ones(256)
    )
    hamilton = tm.HiddenMarkov(
        tm.MarkovChain([[0.75, 0.25], [0.1, 0.9]]),
        tm.HamiltonEmission([[-0.4], [1.2]], np.full((1, 4, 1, 1), -0.1), 0.6),
    )
    counts = tm.Generalized(tm.components.Trend(0.01, 1e-4), "poisson")
    short, seen = jax.numpy.asarray(rng.normal(size=(256, 128, 1))), rng.poisson(5, (256, 200, 1))
    long = linear.problem(1, 100_000, False)
    unsettled = mock.patch.object(linear_plan, "should_settle", lambda *_: False)
    return {
        ("no guards", "filter, 2,048 × 500, a model each"): (
            lambda: tm.filter(each, y, **MEANS).mean,
            no_shortcut(),
        ),
        ("`Settled`", "the same"): (lambda: tm.filter(each, y, keep="mean").mean, unsettled),
        ("`Settled`, one series", "filter of 100,000 steps"): (
            lambda: tm.filter(*long, keep="mean").mean,
            unsettled,
        ),
        ("`Means`", "smoothed means, 2,048 × 500, a model each"): (
            lambda: tm.smooth(each, y, **MEANS).mean,
            no_shortcut(),
        ),
        ("`Lean`", "smoothed means, a weekly season, 2,000 steps"): (
            lambda: tm.smooth(weekly, walk, **MEANS).mean,
            no_shortcut(),
        ),
        ("`Folding`", "the same with covariances"): (
            lambda: tm.smooth(weekly, walk, **MOMENTS).cov,
            no_shortcut(),
        ),
        ("`Differenced`", "likelihood of the airline model, 256 × 128"): (
            lambda: tm.loglik(airline, short),
            mock.patch("trimarkov_jax._components.plan._can_difference", lambda _: False),
        ),
        ("`LeanLaplace`", "likelihood of counts, 256 × 200"): (
            lambda: tm.loglik(counts, seen),
            no_shortcut(),
        ),
        ("`Scaled`", "smoother of 4 regimes and 100 durations"): (
            chain_of(stays, 64),
            no_shortcut(),
        ),
        ("bands", "smoother of a left-to-right chain of 64 states"): (
            chain_of(tm.MarkovChain(onward, np.eye(64)[0]), 64),
            mock.patch.object(chains, "bands_of", lambda _: None),
        ),
        ("`KnownLags`", "likelihood of Hamilton's model, 256 × 128"): (
            lambda: tm.loglik(hamilton, short),
            no_shortcut(),
        ),
    }


def row(call: Callable[[], Any], without: contextlib.AbstractContextManager[Any]) -> list[str]:
    def plainly() -> Any:
        with without:
            return call()

    ours, other = measure(Race(1, call, {"without": plainly}), 1).values()
    return [f"{other.median / ours.median:.1f}", f"{ours.first:.1f}, {other.first:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.routes", description=__doc__)
    parser.add_argument("--write", action="store_true", help="update its table")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [[*names, *row(*job)] for names, job in jobs().items()]
    print(page.caption(), "", *page.lines(HEADER, rows), sep="\n")
    if arguments.write:
        page.write("routes", HEADER, rows, [cells[0] for cells in rows])


if __name__ == "__main__":
    main()
