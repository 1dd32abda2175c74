"""The measured tables, one for each kind of measurement and version of JAX.

The main ones stand in docs/performance.md, and all others in results.md.
"""

import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from trimarkov_jax._io.files import atomic

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
RESULTS = Path(__file__).with_name("results.md")


def caption() -> str:
    python, device = ".".join(map(str, sys.version_info[:2])), jax.devices()[0].device_kind
    machine = f"{jax.device_count()} × {device}, {os.cpu_count()} cores, {_instructions()}"
    return f"JAX {jax.__version__}, Python {python}, {machine}:"


def _instructions() -> str:
    """The widest vectors of the processor, or else its architecture."""
    listing = Path("/proc/cpuinfo")
    flags = listing.read_text().split() if listing.exists() else []
    return "AVX-512" if "avx512f" in flags else "AVX2" if "avx2" in flags else platform.machine()


def lines(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    return [f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows)]


def write(kind: str, header: Sequence[str], rows: list[list[str]], order: Sequence[str]) -> None:
    """Replace the rows that have these first cells, and keep the others."""
    version = ".".join(jax.__version__.split(".")[:2])
    start, end = f"<!-- {kind}, jax {version} -->", "<!-- end -->"
    path = PAGE if start in PAGE.read_text("utf-8") else RESULTS
    text = path.read_text("utf-8")
    before, rest = (text if start in text else f"{text}\n{start}\n{end}\n").split(start)
    old, after = rest.split(end, 1)
    kept = {
        cells[0]: cells
        for cells in [*(line[2:-2].split(" | ") for line in old.splitlines()), *rows]
    }
    table = lines(header, [kept[name] for name in order if name in kept])
    with atomic(path) as file:
        file.write("\n".join([before + start, caption(), "", *table, end + after]).encode())
