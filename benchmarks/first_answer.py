"""Time to the first answer: whole processes and loops, with compilation, beside their peers."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import trimarkov_jax as tm

from . import linear, page

ROUNDS = 5
OURS = """
import sys, trimarkov_jax as tm
if sys.argv[2:]:
    tm.cache_compiled(sys.argv[2])
y = tm.datasets.nile().values[: int(sys.argv[1])]
fit = tm.fit(tm.LinearGaussian(1, 1, 1, 1, diffuse=True), y, free=("transition_cov", "observation_cov"))
print(fit, tm.smooth(fit.model, y).mean, tm.forecast(fit.model, y, 10).observation_mean)
"""
STATSMODELS = """
import statsmodels.api as sm
y = sm.datasets.nile.load_pandas().data.volume.to_numpy()
fit = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False)
print(fit.summary(), fit.smoothed_state, fit.get_forecast(10).predicted_mean)
"""

Row = tuple[str, float, str, float]
"""The work, our seconds, what they are set against, and its seconds."""


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def processes() -> list[Row]:
    compileall.compile_dir(Path(tm.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        table, env = Path(folder) / "nile.csv", os.environ | {"XDG_CACHE_HOME": folder}

        def run(*words: object) -> float:
            command = [sys.executable, *map(str, words)]
            return seconds(
                lambda: subprocess.run(command, env=env, check=True, capture_output=True).returncode
            )

        def one_round(length: int) -> list[float]:
            np.savetxt(table, tm.datasets.nile().values[:length], header="flow", comments="")
            cli = ("-m", "trimarkov_jax", "smooth", "local-level", table)
            return [
                run("-c", STATSMODELS),
                run("-c", OURS, length),
                run("-c", OURS, length, folder),
                run(*cli),
            ]

        # The first round fills the cache, and each later one has other data.
        rounds = [one_round(length) for length in (100, 99, 98, 97, 98, 99)][1:]
    peer, *ours = map(statistics.median, zip(*rounds, strict=True))
    names = (
        "Nile: fit, print, smooth and forecast, as a whole process",
        "the same after `cache_compiled`, on data of another length",
        "`trimarkov smooth local-level`, second run",
    )
    return [(name, x, "statsmodels' process", peer) for name, x in zip(names, ours, strict=True)]


def printing() -> list[Row]:
    fits = []
    fit = seconds(lambda: fits.append(tm.presets.local_trend(tm.datasets.nile().values)))
    return [("first `print(fit)`", seconds(lambda: len(str(fits[0]))), "the first fit", fit)]


def sizes() -> list[Row]:
    (model, y), rows = linear.problem(230, 230, False), []
    y = np.asarray(y)
    loops = {
        "lengths": (tm.smooth, lambda n: y[0, :n]),
        "batch sizes": (tm.filter, lambda n: y[:n, :100]),
    }
    for name, (verb, data) in loops.items():
        times = [seconds(partial(verb, model, data(n))) for n in range(201, 231)]
        rows.append((f"30 calls, with {name} from 201 to 230", sum(times), "the first", times[0]))
    return rows


def streams() -> list[Row]:
    from filterpy.kalman import KalmanFilter

    model, (y,) = linear.problem(1, 1000, False)
    y, (f, q, h, r, mean, cov) = np.asarray(y), map(np.asarray, jax.tree.leaves(model))
    gaps = np.random.default_rng(0).uniform(0.5, 1, len(y))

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
        rounds = [[seconds(call) for call in calls] for _ in range(ROUNDS)]
        own, peer = map(statistics.median, zip(*rounds, strict=True))
        rows.append((name, own, "filterpy", peer))
    return rows


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    header = ("work", "ours, s", "against", "its s", "times as long")
    rows = [
        [work, f"{ours:.2f}", peer, f"{theirs:.2f}", f"**{ours / theirs:.2f}**"]
        for part in (processes, printing, sizes, streams)
        for work, ours, peer, theirs in part()
    ]
    print(page.caption(), "", *page.lines(header, rows), sep="\n")
    if "--write" in sys.argv:
        page.write("first answer", header, rows, [row[0] for row in rows])


if __name__ == "__main__":
    main()
