"""Time each covered job with the kernels and without, inside `jit`, with a model for each series."""

import functools
import importlib.util
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax.experimental.serialize_executable import deserialize_and_load, serialize

import trimarkov_jax as tm
from trimarkov_jax._engine.cuda import toolkit

from .. import kalman_peers, linear
from . import jobs

HEADER = ("job", "kernels, ms", "plain, ms", "ratio", "dynamax, ms", "bandwidth", "first call, s")
SERIES = 65_536
HEADLINE = "linear filter"
LEAST_RATIO, LEAST_BANDWIDTH = 10, 0.5

_MAX_REPEATS, _ENOUGH_SECONDS, _COMPARED_SERIES = 9, 0.3, 512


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
    first: tuple[float, float]
    """With compilation: of the kernels, and of the plain path."""
    agrees: bool

    def cells(self) -> list[str]:
        ours, plain, peer = ("" if x is None else f"{1e3 * x:.1f}" for x in self[1:4])
        ratio, first = f"**{self.plain / self.kernels:.1f}×**", "{:.1f}, {:.1f}".format(*self.first)
        return [self.name, ours, plain, ratio, peer, f"{self.bandwidth:.0%}", first]


class _Timing(NamedTuple):
    """The least seconds of a few calls after the first, the first series' results, and all their bytes."""

    seconds: float
    results: list[Any]
    size: int
    first: float


def steps_for(memory: int) -> int:
    """The plain smoother, with its second attempt, needs up to 4 KiB for each series and step."""
    return max(20, min(500, memory // (SERIES * 2**12)))


def cases(series: int, steps: int) -> list[Case]:
    def covered(family: str, verb: str, dtype: str) -> Case:
        name = f"{family} {verb}" + ", float32" * (dtype == "float32")
        return Case(name, dtype, functools.partial(jobs.job, family, verb, dtype, series, steps))

    def dense(verb: str, states: int) -> Case:
        name = f"linear {verb}, means alone" + f", {states} states" * (states != 4)
        return Case(name, "float64", functools.partial(_means, verb, series, steps, states), verb)

    return [
        *(dense(*own) for own in (("filter", 4), ("smooth", 4), ("filter", 8))),
        *(covered(family, verb, "float64") for family in jobs.FAMILIES for verb in jobs.VERBS),
        *(covered("linear", verb, "float32") for verb in jobs.VERBS),
    ]


def _means(verb: str, series: int, steps: int, states: int) -> jobs.Job:
    def run(model: Any, y: Any) -> Any:
        out = getattr(tm, verb)(model, y, keep=linear.KEEP)
        return out.mean, out.loglik

    return jobs.Job(run, linear.problem(series, steps, True, states))


def rows(chosen: list[Case], pool: Executor, copied_bytes: int = 2**32) -> Iterator[Row]:
    """The pool compiles all programs first, so that nothing else runs while one is timed."""
    with pool:
        pending = [[pool.submit(_compiled, case, x) for x in (True, False)] for case in chosen]
    words = jnp.zeros(copied_bytes // 4, jnp.uint32)
    most = 2 * copied_bytes / _timed(functools.partial(jax.jit(jnp.invert), words)).seconds
    del words
    for case, both in zip(chosen, pending, strict=True):
        with jax.enable_x64(case.dtype == "float64"):
            args = jax.block_until_ready(jax.device_put(case.job().args))
            ours, plain = (_loaded(*x.result(), jax.tree.leaves(args)) for x in both)
            peer = None
            if case.peer_verb is not None and importlib.util.find_spec("dynamax"):
                peer = _timed(kalman_peers.dynamax(*args, case.peer_verb))
        agrees = jobs.difference(ours.results, plain.results) < jobs.TOLERANCES[case.dtype]
        if peer is not None:  # it adds a jitter to the matrices that it solves
            agrees &= jobs.difference(ours.results, peer.results) < 1e-6
        share = (ours.size + sum(x.nbytes for x in jax.tree.leaves(args))) / ours.seconds / most
        seconds = ours.seconds, plain.seconds, None if peer is None else peer.seconds
        yield Row(case.name, *seconds, share, (ours.first, plain.first), agrees)


def _compiled(case: Case, kernels: bool) -> tuple[Any, float]:
    """A program from arrays to arrays, as another process can load it, and the seconds that it took."""
    with (
        jax.enable_x64(case.dtype == "float64"),
        mock.patch.object(toolkit, "is_installed", lambda: kernels),
    ):
        job = case.job()
        arrays, structure = jax.tree.flatten(job.args)
        flat = jax.jit(lambda *arrays: jax.tree.leaves(job.run(*structure.unflatten(arrays))))
        began = time.perf_counter()
        program = flat.lower(*arrays).compile()
        return serialize(program), time.perf_counter() - began


def _loaded(program: Any, compiling: float, arrays: list[Any]) -> _Timing:
    """The driver compiles a kernel's PTX as it loads it, or at its first launch."""
    began = time.perf_counter()
    call = functools.partial(deserialize_and_load(*program), *arrays)
    return _timed(call, compiling + time.perf_counter() - began)


def _timed(call: Callable[[], Any], preparing: float = 0) -> _Timing:
    began = time.perf_counter()
    out = jax.tree.leaves(jax.block_until_ready(call()))
    first, seconds = preparing + time.perf_counter() - began, []
    size, some = sum(x.nbytes for x in out), jax.device_get([x[:_COMPARED_SERIES] for x in out])
    del out
    while len(seconds) < _MAX_REPEATS and sum(seconds) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return _Timing(min(seconds), some, size, first)
