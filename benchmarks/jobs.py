"""A user's whole job, as a new process on every core: import, read, fit, print, forecast and frame."""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import trimarkov_jax as tm

from . import page
from .components import series

OURS_ON_M3 = """
import trimarkov_jax as tm
y = tm.read("m3.csv")
fit = tm.presets.{}
print(fit)
found = tm.forecast(fit.model, y, 18).to_frame()["observation_mean"]
"""
PEER_ON_M3 = """
import pandas as pd
table = pd.read_csv("m3.csv")
ids, y = zip(*((name, own.to_numpy()) for name, own in table.groupby("id")["y"]))
{}
print(pd.DataFrame(params, ids).describe())
found = pd.DataFrame(dict(mean=np.ravel(means), variance=np.ravel(variances)), np.repeat(ids, 18))["mean"]
"""
RUSTIMA = """
import rustima
orders, options = ((0, 1, 1), (0, 1, 1, 12)), dict(concentrate_scale=True, simple_differencing=True)
params = [np.array(fit["params"]) for fit in rustima.sarimax_batch_fit(list(y), *orders, **options)]
ahead = rustima.sarimax_batch_forecast(list(y), *orders, params, 18, **options)
means, variances = ([x[name] for x in ahead] for name in ("mean", "variance"))
"""
SSFORTRAN = """
import ssfortran as ss
models = [ss.StructuralModel(own, [ss.Irregular(), ss.Trend(), ss.Seasonal(12)]) for own in y]
fits = ss.fit_many(models, compute_cov=False)
params, ahead = [fit.params for fit in fits], [fit.get_forecast(18) for fit in fits]
means, variances = [x.predicted_mean for x in ahead], [x.var_pred_mean for x in ahead]
"""
OURS_ON_THE_NILE = """
import trimarkov_jax as tm
y = tm.datasets.nile().values
fit = tm.fit(tm.components.Level() + tm.components.Noise(), y)
print(fit, tm.smooth(fit.model, y).mean)
found = tm.forecast(fit.model, y, 10).observation_mean
"""
STATSMODELS = """
import statsmodels.api as sm
y = sm.datasets.nile.load_pandas().data.volume.to_numpy()
fit = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False)
print(fit.summary(), fit.smoothed_state)
found = fit.get_forecast(10).predicted_mean
"""


class Job(NamedTuple):
    """Both programs leave their point forecasts in `found`."""

    title: str
    ours: str
    peer: str
    theirs: str


JOBS = {
    "airline": Job(
        "the airline model on 1,428 monthly series",
        OURS_ON_M3.format("arima(y, (0, 1, 1), (0, 1, 1, 12), per_series=True)"),
        "rustima",
        PEER_ON_M3.format(RUSTIMA),
    ),
    "structural": Job(
        "trend and seasonal on the same",
        OURS_ON_M3.format("structural(y, 12, per_series=True)"),
        "ssfortran",
        PEER_ON_M3.format(SSFORTRAN),
    ),
    "nile": Job("one series, smoothed too", OURS_ON_THE_NILE, "statsmodels", STATSMODELS),
}


def process(code: str, folder: str, cache: str) -> tuple[float, np.ndarray]:
    """Its seconds and its forecasts."""
    env = {key: x for key, x in os.environ.items() if not key.startswith("OPENBLAS_")}
    env |= {"TRIMARKOV_CACHE": cache, "OPENBLAS_NUM_THREADS": "1"}
    code = f"import numpy as np{code}np.save('found.npy', np.ravel(found))"
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=env, check=True, stdout=subprocess.PIPE
    )
    return time.perf_counter() - start, np.load(Path(folder, "found.npy"))


def row(job: Job, folder: str, rounds: int) -> list[str]:
    times = []
    for _ in range(rounds):
        cache = tempfile.mkdtemp(dir=folder)
        runs = [process(code, folder, cache) for code in (job.ours, job.ours, job.theirs)]
        seconds, (first, again, theirs) = zip(*runs, strict=True)
        np.testing.assert_array_equal(first, again)
        # The two optimisers may stop at different maxima of a few series.
        assert np.mean(np.isclose(first, theirs, 0.01)) > 0.9, np.median(abs(first / theirs - 1))
        times.append(seconds)
    empty, filled, peer = map(statistics.median, zip(*times, strict=True))
    ratios = (f"**{peer / x:.2f}×**, {x:.1f}" for x in (empty, filled))
    return [job.title, f"{job.peer}, {peer:.1f}", *ratios]


def write_table(path: Path) -> None:
    months = np.datetime64("2000-01") + np.arange(200)
    rows = (
        f"N{number:04},{month}-01,{value}"
        for number, own in enumerate(series("x"))
        for month, value in zip(months, own, strict=False)
    )
    path.write_text("\n".join(["id,date,y", *rows]))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.jobs", description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--write", action="store_true", help="update its table")
    arguments = parser.parse_args()
    compileall.compile_dir(Path(tm.__file__).parent, quiet=1)
    header = ("job", "peer, s", "empty cache: ratio, s", "filled cache: ratio, s")
    print(page.caption(), "", *page.lines(header, []), sep="\n")
    with tempfile.TemporaryDirectory() as folder:
        write_table(Path(folder, "m3.csv"))
        for name in arguments.jobs:
            cells = row(JOBS[name], folder, arguments.rounds)
            print(page.lines(header, [cells])[-1], flush=True)
            if arguments.write:
                page.write("jobs", header, [cells], [job.title for job in JOBS.values()])


if __name__ == "__main__":
    main()
