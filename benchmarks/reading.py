"""Reading wide CSV files into series, beside pandas' reading them into a frame."""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import trimarkov_jax as tm

from . import page
from .harness import added_memory

SHAPES = ((40, 1_000), (40, 10_000), (1_000, 1_000), (1_000, 10_000))
ROUNDS = 7


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def row(path: Path, rows: int, columns: int) -> list[str]:
    values = np.random.default_rng(0).normal(size=(rows, columns)).round(3)
    dates = pd.date_range("2023-03-01", periods=rows, name="date")
    pd.DataFrame(values, dates).add_prefix("shop_").to_csv(path)
    ours, peer = partial(tm.read, path), partial(pd.read_csv, path)
    first = seconds(ours)
    np.testing.assert_allclose(ours().values[..., 0].T, peer().iloc[:, 1:])
    rounds = [(seconds(ours), seconds(peer)) for _ in range(ROUNDS)]
    own, theirs = map(statistics.median, zip(*rounds, strict=True))
    times = (f"{1e3 * x:,.0f}" for x in (own, first, theirs))
    memory = added_memory(lambda: len(ours())) or np.nan
    return [f"{rows:,} × {columns:,}", *times, f"**{own / theirs:.1f}**", f"{memory:,.0f}"]


def main() -> None:
    header = ("rows × columns", "ours, ms", "first call, ms", "pandas, ms", "times as long", "MiB")
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(Path(folder) / "wide.csv", *shape) for shape in SHAPES]
    print(page.caption(), "", *page.lines(header, rows), sep="\n")
    if "--write" in sys.argv:
        page.write("reading", header, rows, [cells[0] for cells in rows])


if __name__ == "__main__":
    main()
