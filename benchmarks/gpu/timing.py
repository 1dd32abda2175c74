"""Time each covered job with the kernels and without, inside `jit`, with a model for each series."""

import functools
import importlib.util
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp

import trimarkov_jax as tm
from trimarkov_jax._runtime.devices import cores

from .. import kalman_peers, linear
from . import jobs

HEADER = ("job", "kernels, ms", "plain, ms", "ratio", "dynamax, ms", "bandwidth", "to compile, s")
SERIES = 65_536
HEADLINE = "linear filter"
LEAST_RATIO, LEAST_BANDWIDTH = 10, 0.5

_REPEATS, _COMPARED_SERIES = 3, 512


class Case(NamedTuple):
    name: str
    dtype: str
    job: Callable[[], jobs.Job]
    """It makes the data anew, since the card cannot hold those of every case."""
    peer_verb: str | None = None


class Row(NamedTuple):
    """In seconds. `bandwidth` is that of the arguments and results, as a share of a plain copy's."""

    name: str
    kernels: float
    plain: float
    dynamax: float | None
    bandwidth: float
    compiling: tuple[float, float]

    def cells(self) -> list[str]:
        ours, plain, peer = ("" if x is None else f"{1e3 * x:.1f}" for x in self[1:4])
        ratio, compiling = f"**{self.plain / self.kernels:.1f}×**", "{:.1f}, {:.1f}"
        share = f"{self.bandwidth:.0%}"
        return [self.name, ours, plain, ratio, peer, share, compiling.format(*self.compiling)]


def steps_for(memory: int) -> int:
    """The plain smoother, with its second attempt, needs up to 4 KiB for each series and step."""
    return max(20, min(500, memory // (SERIES * 2**12)))


def cases(series: int, steps: int) -> list[Case]:
    def covered(family: str, verb: str, dtype: str) -> Case:
        name = f"{family} {verb}" + ", float32" * (dtype == "float32")
        return Case(name, dtype, functools.partial(jobs.job, family, verb, dtype, series, steps))

    def means(verb: str) -> jobs.Job:
        def run(model: Any, y: Any) -> Any:
            out = getattr(tm, verb)(model, y, keep=linear.KEEP)
            return out.mean, out.loglik

        return jobs.Job(run, linear.problem(series, steps, True))

    return [
        *(covered(family, verb, "float64") for family in jobs.FAMILIES for verb in jobs.VERBS),
        *(covered("linear", verb, "float32") for verb in jobs.VERBS),
        *(
            Case(f"linear {verb}, means alone", "float64", functools.partial(means, verb), verb)
            for verb in ("filter", "smooth")
        ),
    ]


def rows(chosen: list[Case], copied_bytes: int = 2**30) -> Iterator[Row]:
    """All programs are compiled side by side first, so that nothing else runs while one is timed."""
    with ThreadPoolExecutor(cores()) as pool:
        pending = [[pool.submit(_compiled, *own) for own in _lowered(case)] for case in chosen]
    words = jnp.zeros(copied_bytes // 4, jnp.uint32)
    most = 2 * copied_bytes / _timed(functools.partial(jax.jit(jnp.invert), words))[0]
    del words
    for case, both in zip(chosen, pending, strict=True):
        programs, compiling = zip(*(future.result() for future in both), strict=True)
        with jax.enable_x64(case.dtype == "float64"):
            args = jax.device_put(case.job().args)
            calls = [functools.partial(program, *args) for program in programs]
            if case.peer_verb is not None and importlib.util.find_spec("dynamax"):
                calls.append(kalman_peers.dynamax(*args, case.peer_verb))
            seconds, results, sizes = zip(*map(_timed, calls), strict=True)
        # dynamax adds a jitter to the matrices that it solves.
        for other, least in zip(results[1:], (0, 1e-6), strict=False):
            error = jobs.difference(results[0], other)
            if not error < max(least, jobs.TOLERANCES[case.dtype]):
                raise AssertionError(f"{case.name}: the results differ by {error:.1e}")
        moved = sizes[0] + sum(x.nbytes for x in jax.tree.leaves(args))
        peer = seconds[2] if len(seconds) > 2 else None
        yield Row(case.name, *seconds[:2], peer, moved / seconds[0] / most, compiling)


def _lowered(case: Case) -> Iterator[tuple[Any, float]]:
    """With the kernels, then without, and the seconds that each took."""
    with jax.enable_x64(case.dtype == "float64"):
        job = case.job()
        for setting in "10":
            with mock.patch.dict(os.environ, TRIMARKOV_GPU_KERNELS=setting):
                began = time.perf_counter()
                program = job.jitted().lower(*job.args)
            yield program, time.perf_counter() - began


def _compiled(program: Any, seconds: float) -> tuple[Any, float]:
    began = time.perf_counter()
    return program.compile(), seconds + time.perf_counter() - began


def _timed(call: Callable[[], Any]) -> tuple[float, list[Any], int]:
    """The least seconds of a few calls after the first, the first series' results, and all their bytes."""
    out = jax.tree.leaves(call())
    size, first = sum(x.nbytes for x in out), jax.device_get([x[:_COMPARED_SERIES] for x in out])
    del out
    seconds = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return min(seconds), first, size
