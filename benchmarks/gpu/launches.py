"""Launches, registers and spills of programs compiled for an H100. It needs no card, and times nothing."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax

import trimarkov_jax as tm

from .. import discrete, linear, page
from ..operations import as_on_a_gpu
from . import deviceless

SERIES, STEPS = 8192, 500
VERBS = {
    "filter": tm.filter,
    "smoother": tm.smooth,
    "gradient": jax.grad(lambda model, y: tm.loglik(model, y).sum()),
}


def row(verb: Callable[..., Any], model: Any, y: Any) -> list[str]:
    """Each series gets a model of its own."""
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((SERIES, *x.shape), x.dtype), (model, y[0])
    )
    totals, built = [], []
    for kernels in (False, True):
        with as_on_a_gpu(kernels):
            program = deviceless.lowered(functools.partial(verb), *shapes, kernels=built)
        totals.append(deviceless.launches(program).total)
    first = next((x for x in built if f" < {STEPS};" in x.source), None)
    report = [f"{first.registers:,}", f"{first.spilled:,}"] if first else ["", ""]
    return [*(f"{total:,}" for total in totals), *report]


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    header = ("job", "launches: plain", "with kernels", "registers", "bytes spilled")
    sizes = [
        *((name, 4) for name in VERBS),
        *((name, 8) for name in VERBS),
        ("filter", 10),
        ("filter", 11),
    ]
    rows = [
        [f"{name}, {states} states", *row(VERBS[name], *linear.problem(1, STEPS, False, states))]
        for name, states in sizes
    ]
    rows += [
        [
            f"hidden chain's smoother, {count} regimes",
            *row(tm.smooth, *discrete.problem(1, STEPS, count)),
        ]
        for count in (4, 8, 16)
    ]
    print(*page.lines(header, rows), sep="\n")
    if "--write" in sys.argv:
        page.write("launches", header, rows, [own[0] for own in rows])


if __name__ == "__main__":
    main()
