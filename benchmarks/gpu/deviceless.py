"""Compile for an H100 on a machine that has none, and count what XLA would launch.

It needs JAX's CUDA plugin, ptxas, and `JAX_PLATFORMS=cpu`.
"""

import functools
import math
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from trimarkov_jax._engine.cuda import schedule, toolkit

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
}
"""The card's published figures, under the names of XLA's `GpuDeviceInfoProto`."""

_NO_LAUNCH = re.compile(
    r" (parameter|constant|tuple|get-tuple-element|bitcast|after-all|opt-barrier|[\w-]+-done)\("
    r'|"AllocateBuffer"'
)


class Launches(NamedTuple):
    """Kernels, library calls and copies."""

    total: int
    """By the cheapest way of each branch, and with one turn of a loop of unknown length."""
    kernels: int
    """Of ours, on any way."""
    longest_loop: int
    """The most turns of any loop of XLA's that has a known length, on any way."""
    copied: int
    """The most entries of any array that it copies, on any way."""


class Assembled(NamedTuple):
    """A kernel, with ptxas's report on it."""

    source: str
    ptx: str
    registers: int
    spilled: int
    """Bytes of spill stores."""


@functools.lru_cache(maxsize=64)
def assemble(source: str) -> Assembled:
    """XLA takes any text for PTX, and a card would refuse it only at the launch."""
    ptx, (ptxas, *_) = toolkit.to_ptx(source), [*toolkit.packaged(13, "bin/ptxas"), "ptxas"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "--verbose", "--gpu-name=sm_90", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    report = done.stdout + done.stderr
    if done.returncode:
        raise RuntimeError(f"ptxas refused a kernel: {report[:500]}")
    figures = [re.findall(rf"(\d+) {unit}", report) for unit in ("registers", "bytes spill stores")]
    return Assembled(source, ptx, *(max(map(int, found)) for found in figures))


@functools.cache
def _card() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 12 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }}"
    )
    found = topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def lowered(
    fn: Callable[..., Any], *args: Any, kernels: list[Assembled] | None = None
) -> jax.stages.Lowered:
    """Only the shapes and types of `args` are read. Each kernel is assembled, and joins `kernels`."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_card()), args)
    built = [] if kernels is None else kernels

    def to_ptx(source: str) -> str:
        built.append(assemble(source))
        return built[-1].ptx

    with mock.patch.object(schedule, "to_ptx", to_ptx):
        return jax.jit(fn, out_shardings=_card()).lower(*shapes)


def launches(program: jax.stages.Lowered) -> Launches:
    text = re.sub(r'kernel_data = "[^"]*"', "", program.compile().as_text() or "")
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    trips = re.compile(r'"known_trip_count":\{"n":"(\d+)"')
    copies = re.findall(r" = \w+\[([\d,]*)\]\S* copy\(", text)

    def count(line: str) -> int:
        if " while(" in line:
            body = re.findall(r"body=%([\w.-]+)", line)[0]
            return int((trips.findall(line) or [1])[0]) * of_body(body)
        if " conditional(" in line or " call(" in line:
            return min(of_body(name) for name in re.findall(r"%([\w.-]+)", line) if name in bodies)
        return " = " in line and not _NO_LAUNCH.search(line)

    def of_body(name: str) -> int:
        return sum(map(count, bodies[name].splitlines()))

    return Launches(
        of_body(re.findall(r"^ENTRY %(\S+)", text, re.M)[0]),
        text.count('custom_call_target="__gpu$xla.gpu.ptx"'),
        max(map(int, trips.findall(text)), default=0),
        max((math.prod(map(int, re.findall(r"\d+", x))) for x in copies), default=0),
    )
