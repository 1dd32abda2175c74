"""What a program needs of memory. XLA fails obscurely on one that cannot fit, so that is refused."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
from jax.extend.core import Jaxpr, Var

from .._engine import Program, spec_of
from .quotas import memory_quota

_SMALL = 2**27


class Needs(NamedTuple):
    """The bytes that one call of a program takes."""

    scratch: int = 0
    results: int = 0

    @staticmethod
    def of(program: jax.stages.Compiled) -> "Needs":
        if (sizes := program.memory_analysis()) is None:
            return Needs()
        return Needs(sizes.temp_size_in_bytes, sizes.output_size_in_bytes)

    def checked(self, at_once: int = 1, kept: float = 0) -> "Needs":
        """For so many calls side by side, while the results of `kept` others are held."""
        check_bytes(at_once * (self.scratch + self.results) + int(kept * self.results))
        return self


def peak_bytes(jaxpr: Jaxpr) -> int:
    """The most that its values take at once if none is fused away, without compiling it."""

    def size(var: Var) -> int:
        return math.prod(spec_of(var).shape) * spec_of(var).dtype.itemsize

    live = {var for var in jaxpr.outvars if isinstance(var, Var)}
    given, peak = {*jaxpr.invars, *jaxpr.constvars}, 0
    for eqn in reversed(jaxpr.eqns):
        live.update(var for var in (*eqn.invars, *eqn.outvars) if isinstance(var, Var))
        inner = [peak_bytes(x.jaxpr) for x in Program.held_in(tuple(eqn.params.values()))]
        own = live - given
        if inner and eqn.primitive.name not in ("scan", "while"):  # its results are counted within
            own -= set(eqn.outvars)
        peak = max(peak, sum(map(size, own)) + max(inner, default=0))
        live -= set(eqn.outvars)
    return peak


def check_bytes(needed: int) -> None:
    if needed < _SMALL:
        return
    limit, cause = min(_limits(), default=(needed, ""))
    if needed > limit:
        raise ValueError(
            f"this call needs {needed / 2**30:,.1f} GiB, over the limit of {limit / 2**30:,.1f} GiB "
            f"{cause}. Use fewer steps, series, samples or particles, or name fewer fields in keep"
        )


def accelerator_bytes() -> int | None:
    """What JAX may take of the first device's own memory. A CPU has none."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def share_of_maps() -> float:
    """How much of Linux's `vm.max_map_count` is used. Kernels take maps, and XLA aborts without."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0


def _limits() -> Iterator[tuple[int, str]]:
    """Those that this system states, in bytes."""
    if jax.local_devices()[0].platform != "cpu":
        if limit := accelerator_bytes():
            yield limit, "that the device has"
        return
    with contextlib.suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        yield physical + _stated("/proc/meminfo", "SwapTotal"), "that this machine has"
    if (quota := memory_quota()) is not None:
        yield quota, "that this container has"
    with contextlib.suppress(ImportError):
        import resource  # not on Windows

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield cap - _stated("/proc/self/status", used), "that ulimit leaves this process"


def _stated(path: str, name: str) -> int:
    """A size from one of Linux's tables, or 0 elsewhere."""
    with contextlib.suppress(OSError):
        for line in Path(path).read_text().splitlines():
            if line.startswith(f"{name}:"):
                return 1024 * int(line.split()[1])
    return 0
