"""Time our call and its peers in turn, after checking that they compute the same thing."""

import ctypes
import re
import time
from collections.abc import Callable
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
    best: float = np.inf
    """Nanoseconds a unit."""
    memory: float | None = None
    """The most that a call adds to the process, in MiB."""


@cache
def mesh() -> Mesh | None:
    """All devices, if there are several. We and the JAX peers get the same."""
    return Mesh(np.array(jax.devices()), ("batch",)) if jax.device_count() > 1 else None


def jit(fn: Callable[..., Any]) -> Callable[..., Any]:
    """With the compiler option that our verbs set for themselves."""
    return jax.jit(fn, compiler_options=wide_vectors())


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
    """The best time of each contender, "ours" first. Turns alternate, so that all meet the same load."""
    calls, timings, results = {"ours": race.ours} | race.peers, {}, {}
    for name, call in calls.items():
        elapsed, results[name] = _time(call)
        timings[name] = Timing(elapsed)
    tolerance = race.tolerance if jax.config.jax_enable_x64 else max(race.tolerance, 1e-2)
    for name in race.peers:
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
            units, until = race.peer_units.get(name, race.units), time.perf_counter() + 0.1
            while time.perf_counter() < until:
                timings[name].best = min(timings[name].best, 1e9 * _time(call)[0] / units)
        rounds += 1
    return timings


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
