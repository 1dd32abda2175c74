"""The Kalman filter at every size, beside the fastest of three peers; and its picture."""

import argparse
import os
from typing import Any

import jax

from . import linear, page
from .harness import INSIDE_JIT, measure

STATES, BATCHES, LENGTHS = (1, 2, 4, 8, 16, 32, 64), (1, 64, 4096), (10, 100, 1000, 10_000)


def cost(seconds: float, *size: int) -> tuple[float, float]:
    """Our time and the best peer's, in nanoseconds a step."""
    timings = measure(linear.sized(*size), seconds)
    jax.clear_caches()
    return timings.pop("ours").median, min(
        x.median for name, x in timings.items() if name != "floor"
    )


def draw(curves: dict[str, dict[int, tuple[float, float]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 3), layout="constrained")
    axes: Any = figure.subplots(1, 3, sharey=True)
    for ax, (label, points) in zip(axes, curves.items(), strict=True):
        ax.loglog(
            list(points), list(points.values()), ".-", label=["trimarkov-jax", "fastest peer"]
        )
        ax.set_xlabel(label)
    axes[0].set_ylabel("ns for each series and step")
    axes[0].legend()
    figure.savefig(page.RESULTS.with_suffix(".png"), dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sizes", description=__doc__)
    parser.add_argument("states", nargs="*", type=int, default=STATES)
    parser.add_argument("--seconds", type=float, default=1, help="time spent repeating each case")
    parser.add_argument("--write", action="store_true", help="update its table")
    parser.add_argument("--picture", action="store_true", help="also draw results.png")
    parser.add_argument("--inside-jit", action="store_true", help="call ours inside a caller's jit")
    arguments = parser.parse_args()
    if arguments.inside_jit:
        os.environ[INSIDE_JIT] = "1"
    # Two batched LAPACK calls of dynamax at once deadlock a pool of two threads, from 16 states up.
    os.environ.setdefault("PJRT_NPROC", str(max(os.cpu_count() or 1, 4)))
    jax.config.update("jax_enable_x64", True)
    header, found = ["states", *(f"batch of {batch:,}" for batch in BATCHES)], {}
    print(page.caption(), "", *page.lines(header, []), sep="\n")
    for n in arguments.states:
        found[n] = [cost(arguments.seconds, n, batch) for batch in BATCHES]
        row = [str(n), *(f"{ours:,.0f} ns, **{peer / ours:.1f}×**" for ours, peer in found[n])]
        print(page.lines(header, [row])[-1], flush=True)
        if arguments.write:
            kind = "sizes --inside-jit" if arguments.inside_jit else "sizes"
            page.write(kind, header, [row], [str(n) for n in STATES])
    if arguments.picture:
        draw(
            {
                "series, of 500 steps and 4 states": {
                    b: cost(arguments.seconds, 4, b) for b in (1, 8, 64, 512, 4096)
                },
                "steps, for 64 series of 4 states": {
                    t: cost(arguments.seconds, 4, 64, t) for t in LENGTHS
                },
                "states, for 64 series": {n: costs[1] for n, costs in found.items()},
            }
        )


if __name__ == "__main__":
    main()
