"""Run the rows, each in a fresh process, print a table and optionally write it into the docs."""

import argparse
import contextlib
import json
import os
from collections.abc import Generator

import jax

import trimarkov_jax as tm
from trimarkov_jax._runtime import pieces
from trimarkov_jax._verbs import planner

from . import (
    components,
    discrete,
    ensemble,
    estimation,
    field,
    linear,
    mechanistic,
    nonlinear,
    page,
    regimes,
    structural,
    switching,
    tracking,
)
from .harness import INSIDE_JIT, measure, row_of_a_process

ROWS = linear.ROWS | estimation.ROWS | discrete.ROWS | nonlinear.ROWS | switching.ROWS | field.ROWS
ROWS |= tracking.ROWS | mechanistic.ROWS
ON_ONE_CORE = structural.ROWS | components.ROWS | regimes.ROWS | ensemble.ROWS
ROWS |= ON_ONE_CORE
HEADLINE = ("each", "gaps", "smoother", "shared", "likelihood", "gradient", "hmm", "bootstrap")
MAIN = ("each", "gaps", "smoother", "shared", "long", "gradient", "em", "hmm", "bootstrap")
MAIN += ("extended", "imm", "field", "radar", "if2")
"""The rows of the manual, which run unless others are named."""

OF_ONE_SERIES = ("likelihood", "bootstrap")
HEADER = (
    "row",
    "work",
    "ours, ns",
    "ratio",
    "peers, ns",
    "first call, s: ours, peer",
    "MiB",
    "× floor",
)


def run_row(name: str, seconds: float) -> list[str]:
    title, build = ROWS[name]
    timings = measure(build(), seconds)
    ours, floor = timings.pop("ours"), timings.pop("floor", None)
    peers = sorted(timings.items(), key=lambda item: item[1].median)
    return [
        f"`{name}`",
        title,
        f"{ours.median:,.{int(ours.median < 20)}f}",
        f"**{peers[0][1].median / ours.median:,.1f}×**",
        ", ".join(f"{peer} {timing.median:,.0f}" for peer, timing in peers),
        f"{ours.first:.1f}, {peers[0][1].first:.1f}",
        "" if ours.memory is None else f"{ours.memory:,.0f}",
        ""
        if floor is None
        else f"{ours.median / floor.median:,.{int(ours.median < 20 * floor.median)}f}",
    ]


@contextlib.contextmanager
def _on_one_core(wanted: bool) -> Generator[None]:
    """A process that starts within the block inherits the core."""
    if not wanted or not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [max(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"some of: {', '.join(ROWS)}")
    parser.add_argument("--seconds", type=float, default=4, help="time spent repeating each row")
    parser.add_argument("--float32", action="store_true", help="the headline rows in float32")
    parser.add_argument("--devices", type=int, help="the headline rows on so many CPU devices")
    parser.add_argument("--inside-jit", action="store_true", help="those inside a caller's jit")
    parser.add_argument("--plain", action="store_true", help="those through jax.vmap, as on a GPU")
    parser.add_argument("--write", action="store_true", help="update its table")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", not arguments.float32)
    if arguments.inside_jit:
        os.environ[INSIDE_JIT] = "1"
    if arguments.plain:
        os.environ["TRIMARKOV_KERNELS"] = "0"
        planner.is_on_cpu = lambda: False  # for the routes of an accelerator too
    if arguments.devices:
        tm.cpu_mesh(arguments.devices)
    if arguments.child:
        if arguments.rows != [
            "if2"
        ]:  # pypomp uses every core, but the loop of any other peer just one
            pieces.usable_threads = lambda: 1
        print(json.dumps(run_row(arguments.rows[0], arguments.seconds)))
        return
    flags = {
        "--float32": arguments.float32,
        "--inside-jit": arguments.inside_jit,
        "--plain": arguments.plain,
        f"--devices={arguments.devices}": arguments.devices,
    }
    options = [flag for flag, given in flags.items() if given]
    usual = HEADLINE if options else MAIN
    if arguments.devices:
        usual = [name for name in usual if name not in OF_ONE_SERIES]
    print(page.caption(), "", *page.lines(HEADER, []), sep="\n")
    for name in arguments.rows or usual:
        with _on_one_core(name in ON_ONE_CORE):
            cells = row_of_a_process(
                "benchmarks", "--child", f"--seconds={arguments.seconds}", *options, name
            )
        print(page.lines(HEADER, [cells])[-1], flush=True)
        if arguments.write:
            shown = [i for i in range(len(HEADER)) if i != 1 or not options]
            order = [f"`{name}`" for name in ROWS]
            kind = "rows" if options or name in MAIN else "other rows"
            page.write(
                " ".join(["structural" if name in ON_ONE_CORE else kind, *options]),
                [HEADER[i] for i in shown],
                [[cells[i] for i in shown]],
                order,
            )


if __name__ == "__main__":
    main()
