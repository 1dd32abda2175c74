"""What the rows of `python -m benchmarks` leave out: many sizes, two cores, a long season and streams."""

import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import jax
import numpy as np

import trimarkov_jax as tm
from trimarkov_jax._runtime import threads

from . import linear, page

ROUNDS = 5

Row = tuple[str, float, str, float]
"""The work, our seconds, what they are set against, and its seconds."""


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def in_turns(*calls: Callable[[], object], rounds: int = ROUNDS) -> list[float]:
    """The median seconds of each."""
    times = [[seconds(call) for call in calls] for _ in range(rounds)]
    return list(map(statistics.median, zip(*times, strict=True)))


def cores() -> list[Row]:
    def on_one_core(call: Callable[[], object]) -> object:
        with mock.patch.object(threads, "cores", lambda: 1):
            return call()

    y = np.random.default_rng(0).normal(size=(2048, 120, 1)).cumsum(axis=1)
    jobs = {
        "filter, 8,192 × 500": partial(tm.filter, *linear.problem(8192, 500, True), keep="mean"),
        "smoother of 12 states, 1,024 × 500": partial(
            tm.smooth, *linear.problem(1024, 500, True, 12, 4), keep="mean"
        ),
        "2,048 fits of trend and seasonal": lambda: (
            tm.presets.structural(y, 12, per_series=True).loglik
        ),
    }
    rows = []
    for name, call in jobs.items():
        calls = (call, partial(on_one_core, call))
        jax.tree.map(np.testing.assert_array_equal, *(own() for own in calls))
        every, one = in_turns(*calls)
        rows.append((name, every, "one core", one))
    return rows


def long_season() -> list[Row]:
    """statsmodels filters the differences, by Chandrasekhar's recursions, and its forecasts are summed."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    y, orders = np.random.default_rng(0).normal(size=1460).cumsum(), ((0, 1, 1), (0, 1, 1, 365))
    model = tm.components.ARIMA(*orders, ma=[-0.4], seasonal_ma=[-0.6], variance=1)

    def ours() -> np.ndarray:
        return np.asarray(tm.forecast(model, y, 30).observation_mean)[:, 0]

    def statsmodels() -> np.ndarray:
        peer = SARIMAX(y, None, *orders, simple_differencing=True, filter_chandrasekhar=True)
        ahead = peer.filter([-0.4, -0.6, 1], cov_type="none", low_memory=True).forecast(30)
        return y[-365:-335] + y[-1] - y[-366] + ahead.cumsum()

    np.testing.assert_allclose(ours(), statsmodels(), 1e-6)
    own, peer = in_turns(ours, statsmodels, rounds=3)
    return [("airline forecast, a period of 365", own, "statsmodels", peer)]


def sizes() -> list[Row]:
    (model, y), rows = linear.problem(230, 230, False), []
    y = np.asarray(y)
    loops = {
        "lengths": (tm.smooth, lambda n: y[0, :n]),
        "batch sizes": (tm.filter, lambda n: y[:n, :100]),
    }
    for name, (verb, data) in loops.items():
        times = [seconds(partial(verb, model, data(n))) for n in range(201, 231)]
        rows.append((f"30 first calls, {name} 201 to 230", sum(times), "the first alone", times[0]))
    return rows


def streams() -> list[Row]:
    from filterpy.kalman import KalmanFilter

    model, (y,) = linear.problem(1, 1000, False)
    y, (f, q, h, r, mean, cov) = np.asarray(y), map(np.asarray, jax.tree.leaves(model))
    with jax.enable_x64(False):
        model = tm.LinearGaussian(f, q, h, r, mean, cov)
    gaps = np.random.default_rng(0).uniform(0.5, 1, len(y))

    @jax.enable_x64(False)  # The default, with which NumPy data give float64 NumPy arrays.
    def ours(renew: bool) -> np.ndarray:
        state = tm.init(model)
        for value, gap in zip(y, gaps, strict=True):
            now = tm.LinearGaussian(gap * f, gap * q, h, r, mean, cov) if renew else model
            state, out = tm.step(now, state, value)
        return np.asarray(out.mean)

    def filterpy(renew: bool) -> np.ndarray:
        peer = KalmanFilter(4, 2)
        peer.x, peer.P, peer.F, peer.Q, peer.H, peer.R = mean, cov, f, q, h, r
        for value, gap in zip(y, gaps, strict=True):
            peer.update(value)
            peer.predict(**({"F": gap * f, "Q": gap * q} if renew else {}))
        return peer.x_post

    rows = []
    for renew, name in enumerate(
        ("1,000 calls of `tm.step`, 4 states", "the same with a new model at each")
    ):
        calls = [partial(side, bool(renew)) for side in (ours, filterpy)]
        np.testing.assert_allclose(*(call() for call in calls))
        own, peer = in_turns(*calls)
        rows.append((name, own, "filterpy", peer))
    return rows


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    header = ("work", "ours, s", "against", "its s", "ratio")
    rows = [
        [work, f"{ours:.2f}", peer, f"{theirs:.2f}", f"**{theirs / ours:.2f}**"]
        for part in (sizes, cores, long_season, streams)
        for work, ours, peer, theirs in part()
    ]
    print(page.caption(), "", *page.lines(header, rows), sep="\n")
    if "--write" in sys.argv:
        page.write("calls", header, rows, [row[0] for row in rows])


if __name__ == "__main__":
    main()
