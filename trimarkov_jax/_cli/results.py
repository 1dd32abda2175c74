"""The table that each command writes."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

import trimarkov_jax as tm

from .._estimation.result import criteria
from .._estimation.summary import entries
from .._tables.options import Reading
from .._tables.reader.dates import shown
from .._tables.stack import Stack, unused
from .models import Choice

_ORDER = "\0"
"""A column that numbers the series while their groups are apart. No file has this name."""


def estimates(
    verb: str, choice: Choice, stack: Stack, options: Mapping[str, Any], levels: list[float]
) -> pl.DataFrame:
    level = levels[0] if len(levels) == 1 else levels
    return _in_order(
        [_of_group(verb, choice, stack, group, options, level) for group in stack.groups()]
    )


def scores_ahead(choice: Choice, stack: Stack, options: Mapping[str, Any]) -> pl.DataFrame:
    panel = tm.Panel(Reading(stack, True, None, []))
    return tm.backtest(choice.members(stack, stack.everything), panel, **options).to_frame("polars")


def parameters(stack: Stack, fits: list[tuple[np.ndarray, tm.Fit]]) -> pl.DataFrame:
    frames, header = [], ("parameter", "estimate", "stderr")
    for group, result in fits:
        each = bool(result.loglik.ndim)
        owners = group if each else group[:1]
        ids = {unused(name, header): x for name, x in _ids(stack, owners).items() if each}
        if isinstance(result, tm.Selection):
            ids[unused("model", ids)] = pl.Series(np.ravel(result.chosen).tolist())
        for name, *numbers in (*criteria(result), *entries(result)):
            cells = (name, *(np.broadcast_to(np.asarray(x, float), owners.shape) for x in numbers))
            frames.append(
                pl.DataFrame({_ORDER: owners} | ids | dict(zip(header, cells, strict=True)))
            )
    return _in_order(frames)


def trajectories(
    runs: tm.Trajectories, shape: tuple[int, ...], labels: list[str] | None
) -> pl.DataFrame:
    """`shape` is the number of runs, then that of the models if there are several."""
    steps = np.shape(np.asarray(runs.observations))[-2]
    run, *member, step = (x.ravel() for x in np.indices((*shape, steps)))
    columns: dict[str, object] = {"series": run * int(np.prod(shape[1:])) + sum(member)}
    columns |= {"model": pl.Series(labels).gather(member[0])} if labels else {}
    columns["step"] = step
    for name, field in (
        ("y", "observations"),
        ("state", "states"),
        ("aux", "aux"),
        ("regime", "regimes"),
    ):
        if (values := getattr(runs, field)) is not None:
            parts = np.asarray(values).reshape(len(step), -1).T
            columns |= {name if len(parts) == 1 else f"{name}_{i}": x for i, x in enumerate(parts)}
    return pl.DataFrame(columns)


def scores(table: tm.Study, labels: list[str] | None) -> pl.DataFrame:
    frame = table.to_frame("polars")
    if labels:
        frame = frame.with_columns(pl.Series("axis0", labels).gather(frame["axis0"]))
    return frame.rename({"axis0": "series"}, strict=False)


def _ids(stack: Stack, series: np.ndarray) -> dict[str, pl.Series]:
    return {name: pl.Series(x.tolist()).gather(series) for name, x in stack.ids.items()}


def _in_order(frames: list[pl.DataFrame]) -> pl.DataFrame:
    frame = pl.concat(frames).sort(_ORDER, maintain_order=True) if frames[1:] else frames[0]
    return frame.drop(_ORDER)


def _of_group(
    verb: str,
    choice: Choice,
    stack: Stack,
    group: np.ndarray,
    options: Mapping[str, Any],
    level: float | list[float],
) -> pl.DataFrame:
    out = choice.run(verb, stack, group, options).estimate
    if len(bad := np.flatnonzero(~np.asarray(out.ok))):
        which = f" for {len(bad)} series, such as {stack.labels[group[bad[0]]]!r}" * bool(stack.ids)
        problem = f"the model cannot produce the data, or fails numerically{which}"
        if len(bad) == len(stack.lengths):
            raise ValueError(problem)
        print(f"trimarkov: {problem}; those rows are empty", file=sys.stderr)
    if verb == "forecast":
        real, observed = np.ones((len(group), options["steps"]), bool), {}
        name, times = stack.ahead(group, options["steps"])
    else:
        real, rows = stack.rows(group)
        name, times = stack.time_name, stack.times.at(stack.times.values[rows])
        labels = (
            ["observed"] if len(stack.names) == 1 else [f"observed_{name}" for name in stack.names]
        )
        values = stack.transform.back(stack.values[rows])
        observed = dict(zip(labels, values.T, strict=True))
    series = np.repeat(group, real.sum(axis=1))
    columns = {_ORDER: pl.Series(series)} | _ids(stack, series) | {name: shown(times)}
    failed = np.flatnonzero(np.isin(series, group[bad]))
    names = stack.names if stack.irregular else None
    estimates = {
        name: pl.Series(x[real]).scatter(failed, None)
        for name, x in out._columns(names, level, stack.transform).items()
    }
    for name, values in (observed | estimates).items():
        columns[unused(name, columns)] = pl.Series(values)
    return pl.DataFrame(columns)
