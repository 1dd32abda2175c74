"""The time and the peak memory of very large jobs, each in a fresh process."""

import os
import resource
import subprocess
import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np

import trimarkov_jax as tm

from . import linear
from .harness import added_memory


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


JOBS = {
    "study, 100,000 runs of 100 steps, one core": partial(study, 10**5, 1),
    "the same on two cores": partial(study, 10**5, 2),
    "1,000,000 runs on two cores": partial(study, 10**6, 2),
    "16,000 runs with 50 particles too, one core": partial(study, 16_000, 1, True),
    "those on two cores": partial(study, 16_000, 2, True),
    "1,000,000 particles over 1,000 steps": particles,
    "gradient of one series of 1,000,000 steps": gradient,
    "long memory, 20,000 steps": long_memory,
    "EM, 200 regimes and 5,000 steps": partial(many_regimes, False),
    "the same in hmmlearn": partial(many_regimes, True),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:]:
        job, start = JOBS[name](), time.perf_counter()
        jax.block_until_ready(job())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        seconds = time.perf_counter() - start
        print(f"| {name} | {seconds:.1f} | {peak:.2f} | {added_memory(job) or 0:.0f} |")
    for name in () if sys.argv[1:] else JOBS:
        subprocess.run([sys.executable, "-m", "benchmarks.limits", name], check=True)
