"""The time and the peak memory of very large jobs, each in a fresh process."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import trimarkov_jax as tm

from . import linear, page
from .harness import added_memory, row_of_a_process


def study(runs: int, cores: int, particles: bool = False) -> Any:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    model = tm.scenarios.jump_pairwise(0.4)
    estimators = {"known": tm.KnownRegimes(), "exact": (model.decoupled(), tm.ExactSwitching())}
    estimators |= {"particles": tm.RaoBlackwell(50, proposal="prior")} if particles else {}
    run = partial(tm.study, model, estimators, key=jax.random.key(0), steps=100)
    run(runs=min(runs, 10**5))  # compiles
    return lambda: run(runs=runs)["exact"].rmse


def particles() -> Any:
    model, key = tm.scenarios.stochastic_volatility(), jax.random.key(0)
    y = tm.simulate(model, key, 1000).observations
    return lambda: tm.filter(model, y, method=tm.Bootstrap(10**6), key=key)


def gradient() -> Any:
    model, (y,) = linear.problem(1, 10**6, False)
    return lambda: jax.jit(jax.grad(tm.loglik))(model, y)


def long_memory() -> Any:
    emission = tm.LongMemoryEmission([0, 1], [1, 2], [0.3, 0.4])
    model = tm.HiddenMarkov(tm.MarkovChain([[0.9, 0.1], [0.1, 0.9]]), emission)
    return lambda: tm.smooth(model, np.random.default_rng(0).normal(size=20_000))


def large_state() -> Any:
    model, key = tm.scenarios.lorenz96(10_000), jax.random.key(0)
    y = tm.simulate(model, key, 20).observations
    methods = tm.Ensemble(50), tm.Ensemble(50, radius=5, positions=np.arange(10_000))
    verbs = tm.filter, tm.smooth
    return lambda: [verb(model, y, method=x, key=key).mean for x in methods for verb in verbs]


def many_regimes(peer: bool) -> Any:
    """Three iterations. The process has loaded JAX on both sides."""
    count, y = 200, 60 * np.random.default_rng(0).normal(size=(5000, 1))
    transition, first = np.full((count, count), 1 / count), np.full(count, 1 / count)
    means, covs = np.arange(count)[:, None] - 100.0, np.full((count, 1, 1), 100.0)
    if not peer:
        model = tm.HiddenMarkov(tm.MarkovChain(transition, first), tm.GaussianEmission(means, covs))
        return lambda: tm.fit(model, y, method=tm.EM(3)).loglik
    from hmmlearn.hmm import GaussianHMM

    other = GaussianHMM(count, "full", n_iter=3, init_params="", implementation="scaling")
    other.startprob_, other.transmat_, other.means_, other.covars_ = first, transition, means, covs
    return lambda: other.fit(y).means_


def command_line(series: int, fits: bool = False) -> Any:
    """Smooth a CSV file of ten million rows to another, with no compiled program on disk."""
    import polars as pl

    folder, random, steps = tempfile.TemporaryDirectory(), np.random.default_rng(0), 10**7 // series
    data, saved, out = (Path(folder.name) / name for name in ("in.csv", "level.json", "out.csv"))
    y = random.normal(size=(series, steps)).cumsum(axis=1) + 3 * random.normal(size=(series, steps))
    ids, times = np.indices(y.shape).reshape(2, -1)
    pl.DataFrame({"id": ids, "time": times, "y": y.ravel()}).write_csv(data, float_precision=3)
    tm.save(saved, tm.LinearGaussian(1, 1, 1, 9, diffuse=True))
    command = [sys.executable, "-m", "trimarkov_jax", "smooth", "local-level" if fits else saved]
    command += [data, "--series", "id", "--time", "time", "-o", out]

    def run() -> None:
        env = os.environ | {"TRIMARKOV_CACHE": folder.name}
        subprocess.run(command, env=env, check=True, capture_output=True)

    return run


JOBS = {
    "study, 100,000 runs of 100 steps, one core": partial(study, 10**5, 1),
    "the same on two cores": partial(study, 10**5, 2),
    "1,000,000 runs on two cores": partial(study, 10**6, 2),
    "16,000 runs with 50 particles too, one core": partial(study, 16_000, 1, True),
    "those on two cores": partial(study, 16_000, 2, True),
    "1,000,000 particles over 1,000 steps": particles,
    "gradient of one series of 1,000,000 steps": gradient,
    "long memory, 20,000 steps": long_memory,
    "ensemble, 10,000 states and 20 steps: filter and smooth, plain and localised": large_state,
    "three iterations of EM, 200 regimes and 5,000 steps": partial(many_regimes, False),
    "the same in hmmlearn, with JAX loaded": partial(many_regimes, True),
    "`trimarkov smooth`, a saved local level, ten million rows": partial(command_line, 1),
    "the same rows as 10,000 series": partial(command_line, 10**4),
    "those with a fit of each first": partial(command_line, 10**4, True),
}

HEADER = ("job", "seconds", "GiB", "MiB added by a second call")
REPEATED = [name for name, job in JOBS.items() if getattr(job, "func", None) is many_regimes]


def run_job(name: str) -> list[str]:
    job, start = JOBS[name](), time.perf_counter()
    jax.block_until_ready(job())
    seconds = time.perf_counter() - start
    whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(who).ru_maxrss for who in whose) / 2**20
    added = added_memory(job) if name in REPEATED else None
    return [name, f"{seconds:.1f}", f"{peak:.2f}", "" if added is None else f"{added:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.limits", description=__doc__)
    parser.add_argument("--write", action="store_true", help="update its table")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.child:
        print(json.dumps(run_job(arguments.child)))
        return
    print(page.caption(), "", *page.lines(HEADER, []), sep="\n")
    for name in JOBS:
        cells = row_of_a_process("benchmarks.limits", f"--child={name}")
        print(page.lines(HEADER, [cells])[-1], flush=True)
        if arguments.write:
            page.write("limits", HEADER, [cells], list(JOBS))


if __name__ == "__main__":
    main()
