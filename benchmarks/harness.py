"""Time our call and its peers in turn, after checking that they compute the same thing."""

import contextlib
import ctypes
import itertools
import json
import os
import re
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from trimarkov_jax._runtime.compiled import wide_vectors

Call = Callable[[], Any]

INSIDE_JIT = "BENCHMARKS_INSIDE_JIT"
"""The variable of the environment that puts our verbs inside a caller's `jit`."""

_TOO_SLOW, _MOST_SECONDS = "BENCHMARKS_TOO_SLOW", 300
_races = itertools.count()


@dataclass
class Race:
    """One piece of work. Each call returns the same arrays; `units` divides the time."""

    units: int
    ours: Call
    peers: dict[str, Call]
    tolerance: float = 1e-6
    peer_units: dict[str, int] = field(default_factory=dict)
    """For a slow peer that runs on the first series only: its own count of units."""
    agree: Callable[[Any, Any], None] | None = None
    """Replaces the test of equality, for results that are random."""
    data: Any = None
    """The observations, for the floor: the time to read them and to write arrays like our results."""


@dataclass
class Timing:
    first: float
    rounds: list[float] = field(default_factory=list)
    """Nanoseconds a unit."""
    memory: float | None = None
    """The most that a call adds to the process, in MiB."""

    @property
    def median(self) -> float:
        return statistics.median(self.rounds)


@cache
def mesh() -> Mesh | None:
    """All devices, if there are several. We and the JAX peers get the same."""
    return Mesh(np.array(jax.devices()), ("batch",)) if jax.device_count() > 1 else None


def jit(fn: Callable[..., Any]) -> Callable[..., Any]:
    """With the compiler option that our verbs set for themselves."""
    return jax.jit(fn, compiler_options=wide_vectors())


def as_called(fn: Callable[..., Any], *args: Any) -> Call:
    """Our side: directly, or inside a plain `jit` of the caller's."""
    return partial(jax.jit(fn) if os.environ.get(INSIDE_JIT) else fn, *args)


def batched(fn: Callable[..., Any], axes: tuple[int | None, ...]) -> Callable[..., Any]:
    """`vmap`, with the batch shared between the devices."""
    if mesh() is None:
        return jax.vmap(fn, axes)
    split = PartitionSpec("batch")
    specs = tuple(PartitionSpec() if axis is None else split for axis in axes)
    return jax.shard_map(
        jax.vmap(fn, axes), mesh=mesh(), in_specs=specs, out_specs=split, check_vma=False
    )


def measure(race: Race, seconds: float) -> dict[str, Timing]:
    """The times of each contender, "ours" first. Turns alternate, so that all meet the same load."""
    number, left_out = next(_races), os.environ.get(_TOO_SLOW, "").split(";")
    peers = {name: call for name, call in race.peers.items() if f"{number} {name}" not in left_out}
    calls, timings, results = {"ours": race.ours} | peers, {}, {}
    for name, call in calls.items():
        with _time_limit(number, name):
            elapsed, results[name] = _time(call)
        timings[name] = Timing(elapsed)
    tolerance = race.tolerance if jax.config.jax_enable_x64 else max(race.tolerance, 1e-2)
    for name in peers:
        if race.agree is not None:
            race.agree(results["ours"], results[name])
            continue
        pairs = zip(jax.tree.leaves(results["ours"]), jax.tree.leaves(results[name]), strict=True)
        for ours, theirs in pairs:
            ours = ours[: len(theirs)] if name in race.peer_units else ours
            np.testing.assert_allclose(ours, theirs, tolerance, tolerance, False, name)
    if race.data is not None:
        shapes = [(x.shape, x.dtype) for x in jax.tree.leaves(results["ours"])]
        calls["floor"] = partial(
            jax.jit(lambda y: [jnp.full(shape, y.sum(), dtype) for shape, dtype in shapes]),
            race.data,
        )
        timings["floor"] = Timing(_time(calls["floor"])[0])
    results.clear()
    timings["ours"].memory = added_memory(race.ours)
    deadline, rounds = time.perf_counter() + seconds, 0
    while rounds < 3 or time.perf_counter() < deadline:
        for name, call in calls.items():
            # A quick call is repeated: the first finds the caches as another contender left them.
            units = race.peer_units.get(name, race.units)
            with _time_limit(number, name):
                until, turn = time.perf_counter() + 0.1, [_time(call)[0]]
                while time.perf_counter() < until:
                    turn.append(_time(call)[0])
            timings[name].rounds.append(1e9 * statistics.median(turn) / units)
        rounds += 1
    return timings


def row_of_a_process(module: str, *arguments: str) -> list[str]:
    """The cells that a fresh process prints last, as JSON."""
    # These pin OpenBLAS to old kernels, which would slow the NumPy peers.
    env = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    command = [sys.executable, "-m", module, *arguments]
    output = subprocess.run(command, stdout=subprocess.PIPE, env=env, check=True).stdout
    return json.loads(output.splitlines()[-1])


@contextlib.contextmanager
def _time_limit(race: int, name: str) -> Generator[None]:
    """A call that hangs holds XLA's threads, so the command starts again without that peer in that race."""

    def give_up() -> None:
        print(f"{name} took over {_MOST_SECONDS} s, and is left out", file=sys.stderr, flush=True)
        if name == "ours":
            os._exit(1)
        os.environ[_TOO_SLOW] = f"{os.environ.get(_TOO_SLOW, '')};{race} {name}"
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])

    timer = threading.Timer(_MOST_SECONDS, give_up)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _time(call: Call) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def added_memory(call: Call) -> float | None:
    """From Linux's record of the peak, after the C library has returned what it held in reserve."""

    def size(name: str) -> float:
        return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError, TypeError):
        return None
    before = size("VmRSS")
    _time(call)
    return size("VmHWM") - before
