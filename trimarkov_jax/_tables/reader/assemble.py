"""A table as series on regular steps."""

import os
import re

import numpy as np
import polars as pl

from ..cells import normal
from ..frames import Frame
from ..options import Options, Reading
from ..regressors import columns_of_inputs, indicators, with_holidays
from ..spacing import Fixed, Grid, Spacing, find_grid
from ..stack import MAX_CELLS, Inputs, Stack, unused
from ..times import HOUR, Times
from . import layouts, memory, roles, source
from .dates import shown
from .numbers import read_numbers, refuse_sentinels
from .roles import Roles
from .table import Table, cells_of
from .timeline import in_zone, of_one_length, read_times, second_pass


def read(given: str | os.PathLike[str] | Frame, options: Options) -> Reading:
    library = periods = None
    if isinstance(given, str | os.PathLike):
        table = source.read(os.fspath(given), options)
    else:
        table, library, periods = memory.read(given)
    table, options = layouts.by_time(table, options)
    found = roles.assign(table, options)
    table = _without_empty_rows(table, bool(found.time or found.series))
    table = of_one_length(table, found.time, options)
    stack = _stack(table, found, options, typed_ids=library is not None)
    stack = with_holidays(stack, options.holidays) if options.holidays else stack
    ends = stack.times.at(np.array([stack.times.values.min(), stack.times.values.max()]))
    first, last = shown(ends).cast(pl.String)
    span = (first, last) if found.time else None
    return Reading(stack, table.joint or options.joint, span, table.notes, library, periods)


def _stack(table: Table, found: Roles, options: Options, typed_ids: bool) -> Stack:
    named = _columns(table, found, options)
    numbers, names, count = np.stack(list(named.values()), axis=1), list(named), len(found.values)
    if options.irregular and not found.time:
        raise table.refusal("it has no times for --irregular; name their column with --time")
    ids, codes = _ids(table, found.series, list(found.time.values()), typed_ids)
    if found.time:
        order, times = _in_order(table, found, codes, options)
    else:
        order = np.argsort(codes, kind="stable")
        times = Times(np.arange(len(codes)) - np.searchsorted(codes[order], codes[order]))
    values, codes = numbers[order], codes[order]
    if fills_zeros := options.omitted == "zero":
        values, codes, order, times = _with_last_time(values, codes, order, times, count)
    within = np.diff(codes) == 0
    spacing, jumps, nominal = _grid(table, found, order, times, within, options)
    place = np.append(0, np.cumsum(jumps))
    lengths = np.diff(place[np.append(True, ~within)], append=place[-1] + 1)
    rows = order
    if spacing is not None and (skipped := int(place[-1]) + 1 - len(values)):
        kind = "zeros" if fills_zeros else "missing steps"
        table.note(f"{skipped:,} skipped times are {kind}; a step is {spacing}")
        before = np.repeat(np.arange(len(values)), np.append(jumps, 1))
        since = np.arange(len(before)) - place[before]
        nominal = spacing.later(nominal[before], since)
        rows = np.where(since == 0, order[before], -1)
        times = times.at(np.where(since == 0, times.values[before], nominal))
        values = np.where(since[:, None] == 0, values[before], np.nan)
        values[since > 0, :count] = 0 if fills_zeros else np.nan
    name, last = unused(_time_name(table, found), ids), nominal[np.cumsum(lengths) - 1]
    stack = Stack(values, lengths, ids, names, name, times, last, spacing)
    stack = _unwrapped(table, stack._replace(irregular=options.irregular))
    stack = _transformed(table, found.values, stack, rows, options)
    if not (found.inputs or table.ragged):
        return stack
    inputs = _inputs(table, count, stack, rows) if found.inputs else None
    return _to_last_value(stack.with_columns(range(count)), nominal)._replace(inputs=inputs)


def _columns(table: Table, found: Roles, options: Options) -> dict[str, np.ndarray]:
    """The observations and then the inputs, by name."""
    texts = [i for i in found.inputs if roles.is_text(table, i, options)]
    columns = [*found.values, *(i for i in found.inputs if i not in texts)]
    numbers = read_numbers(table, columns, options)
    if "none" not in ",".join(options.missing).split(","):
        refuse_sentinels(table, columns, numbers)
    own, named = dict(zip(columns, numbers, strict=True)), {}
    for i in (*found.values, *found.inputs):
        name = unused(table.names[i], named)
        named |= {name: own[i]} if i in own else indicators(name, table.cells(i).to_numpy())
    return named


def _transformed(
    table: Table, columns: list[int], stack: Stack, rows: np.ndarray, options: Options
) -> Stack:
    own, ends = stack.values[:, : len(columns)], np.cumsum(stack.lengths)[:-1]
    transform = options.transform(lambda: [y for x in own.T for y in np.split(x, ends)])
    if transform and (wrong := own < 0 if transform.takes_zero else own <= 0).any():
        step, k = np.argwhere(wrong)[0]
        problem = "is negative" if transform.takes_zero else "is not positive"
        problem += f", so --{next(iter(transform.options)).replace('_', '-')} cannot take it"
        raise table.error(columns[k], int(rows[step]), problem)
    own[:] = transform.forward(own)
    return stack._replace(transform=transform)


def _with_last_time(
    values: np.ndarray, codes: np.ndarray, order: np.ndarray, times: Times, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Times]:
    """A series that ends before the table's last observation gets a zero then."""
    last = times.values[~np.isnan(values[:, :count]).all(axis=1)].max(initial=times.values.min())
    ends = np.flatnonzero(np.append(np.diff(codes) != 0, True) & (times.values < last))
    zero = np.where(np.arange(values.shape[1]) < count, 0, np.nan)
    new = zip((values, codes, order, times.values), (zero, codes[ends], -1, last), strict=True)
    values, codes, order, stamps = (np.insert(x, ends + 1, own, axis=0) for x, own in new)
    return values, codes, order, times.at(stamps)


def _unwrapped(table: Table, stack: Stack) -> Stack:
    """A longitude that crosses 180° goes on past it."""
    for k, name in enumerate(stack.names):
        if re.fullmatch(r"(.*_)?(lon|lng|long|longitude)(_.*)?", normal(name)):
            for own in np.split(stack.values[:, k], np.cumsum(stack.lengths)[:-1]):
                seen = own[known := ~np.isnan(own)]
                if (abs(np.diff(seen)) > 300).any() and abs(seen).max() <= 360:
                    own[known] = np.unwrap(seen, period=360)
                    table.note(f"column {name!r} crosses the end of its range, and goes on past it")
    return stack


def _time_name(table: Table, found: Roles) -> str:
    if "whole" in found.time:
        return table.names[found.time["whole"]] or "time"
    return "date" if found.time else "step"


def _without_empty_rows(table: Table, labelled: bool) -> Table:
    """Where rows have no time or id, an empty one before the last value is a missing step."""
    filled = np.zeros(len(table.columns[0]), bool)
    for column in table.columns:
        present = cells_of(column) != "" if column.dtype == pl.String else column.is_not_null()
        if (filled := filled | present.to_numpy()).all():
            return table
    if not filled.any():
        raise table.refusal("it has no rows of data")
    rows = np.flatnonzero(filled)
    return table.with_rows(rows if labelled else np.arange(rows[-1] + 1))


def _ids(
    table: Table, series: list[int], time: list[int], typed: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The ids in order, and the number of each row's. They are text, unless a frame has integers."""
    codes, parts = np.zeros(len(table.columns[0]), np.int64), []
    for index in series:
        cells = table.cells(index).str.normalize("NFC")
        table.refuse(index, (cells == "").to_numpy(), "is not an id")
        by_number = pl.col("id").cast(pl.Float64, strict=False)
        distinct = pl.DataFrame({"id": cells.unique()}).sort(by_number, "id", nulls_last=True)["id"]
        own = cells.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int64)
        codes = np.unique(codes * len(distinct) + own, return_inverse=True)[1] if parts else own
        _check_near_twins(table, index, distinct, [*(i for i in series if i != index), *time])
        # An apostrophe that guards a formula sign is no part of the id.
        labels = distinct.str.replace(r"^'([-=+@])", "$1")
        keeps_type = typed and table.columns[index].dtype.is_integer()
        parts.append((index, (labels.cast(pl.Int64) if keeps_type else labels).to_numpy(), own))
    example = np.zeros(codes.max() + 1, np.int64)
    example[codes] = np.arange(len(codes))
    ids = {}
    for index, labels, own in parts:
        ids[unused(table.names[index] or "series", ids)] = labels[own[example]]
    return ids, codes


def _check_near_twins(table: Table, index: int, ids: pl.Series, others: list[int]) -> None:
    """Two spellings are two series if they have a row for the same time, as `others` tell it."""
    plain = ids.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s|\.$", "")
    if not (twins := plain.is_duplicated()).any():
        return
    cells = table.cells(index).str.normalize("NFC")
    rows = {str(i): table.cells(i) for i in others}
    rows = pl.DataFrame(rows | {"plain": cells.replace_strict(ids, plain), "id": cells}).unique()
    first, second, *_ = ids.filter(plain == plain.filter(twins)[0])
    cause = f"ids such as {first!r} and {second!r} differ only in case or spacing"
    if not others or not rows.drop("id").is_duplicated().any():
        advice = "they may be one series. Spell them alike, or further apart"
        raise table.refusal(f"{cause}, and never share a time, so {advice}")
    table.note(f"{cause}, but share a time, and so are different series")


def _in_order(
    table: Table, found: Roles, codes: np.ndarray, options: Options
) -> tuple[np.ndarray, Times]:
    """The rows by id and time, and their times. Only the hour of a clock change may come twice."""
    times, index = read_times(table, found.time, options), next(iter(found.time.values()))

    def by(*keys: np.ndarray) -> np.ndarray:
        frame = pl.DataFrame({str(i): key for i, key in enumerate((codes, *keys))})
        order = frame.select(pl.arg_sort_by(frame.columns, maintain_order=True))
        return order.to_series().to_numpy().astype(np.int64)

    def twice(order: np.ndarray, *keys: np.ndarray) -> np.ndarray:
        return np.all([np.diff(key[order]) == 0 for key in (codes, *keys)], axis=0)

    order, again = by(times.values), np.zeros(len(codes), bool)
    if twice(order, times.values).any():
        again = second_pass(times, codes)
    if options.zone is not None:
        times, again = in_zone(table, index, times, again, options.zone), np.zeros(len(codes), bool)
        order = by(times.values)
    keys = [times.values]
    if again.any() and options.consecutive:
        keys = [times.values // HOUR, again.astype(np.int8), times.values]
        order = by(*keys)
    repeated = twice(order, *keys)
    # A logger may stamp two readings alike. Many such pairs are more likely series with no ids.
    if options.irregular and not again.any() and 0 < 10 * repeated.sum() <= len(order):
        table.note(f"{repeated.sum():,} rows repeat the time before them, and share its state")
    elif repeated.any():
        before, row = map(int, order[repeated.argmax() :][:2])
        hint = "; name the column of ids with --series" * (not found.series)
        if again.any():
            hint = "; if the clocks went back, give their --zone, such as Europe/Paris, or --consecutive"
        raise table.error(index, row, f"is also the time of {table.line(before)}{hint}")
    return order, times.at(times.values[order])


def _grid(
    table: Table,
    found: Roles,
    order: np.ndarray,
    times: Times,
    within: np.ndarray,
    options: Options,
) -> tuple[Spacing | None, np.ndarray, np.ndarray]:
    """The fields of a `Grid`. There is no spacing if the times are irregular."""
    ones = np.ones(len(within), np.int64)
    if not found.time:
        return Fixed(1), ones, times.values
    if options.irregular:
        return None, ones, times.values
    index = next(iter(found.time.values()))
    if options.every not in (None, "year") and times.style in ("number", "duration", "clock"):
        raise table.error(index, 0, "is not a date, so --every does not apply")
    grid = find_grid(times, within & (np.diff(times.values) > 0), options.every)
    if options.consecutive:
        return grid._replace(jumps=ones) if isinstance(grid, Grid) else (None, ones, times.values)
    if not isinstance(grid, Grid):
        advice = "--consecutive takes each row as the next step, and --irregular keeps the times"
        problem = f"is off the regular steps of the other times; {advice}"
        raise table.error(index, int(order[grid]), problem)
    steps = grid.jumps.sum(dtype=float) + 1
    if steps * len([*found.values, *found.inputs]) > MAX_CELLS or steps > 100 * len(order) + 10_000:
        problem = f"comes {grid.jumps.max():,} steps of {grid.spacing} after the time before it"
        problem += ", which is too many; correct it, or give --consecutive"
        raise table.error(index, int(order[grid.jumps.argmax() + 1]), problem)
    return grid


def _through_last(stack: Stack) -> tuple[np.ndarray, np.ndarray]:
    """The length of each series up to its last value, at least one; and which rows that keeps."""
    flags, lengths = np.asarray(~np.isnan(stack.values).all(axis=1)), stack.lengths
    starts = np.cumsum(lengths) - lengths
    steps = np.arange(len(flags)) - np.repeat(starts, lengths)
    counts = np.maximum.reduceat(np.where(flags, steps, 0), starts) + 1
    return counts, steps < np.repeat(counts, lengths)


def _to_last_value(stack: Stack, nominal: np.ndarray) -> Stack:
    lengths, kept = _through_last(stack)
    times, last = stack.times.at(stack.times.values[kept]), nominal[kept][np.cumsum(lengths) - 1]
    return stack._replace(values=stack.values[kept], lengths=lengths, times=times, last=last)


def _inputs(table: Table, count: int, stack: Stack, rows: np.ndarray) -> Inputs:
    """The last columns of the stack. `rows` has the table's row for each step, or -1 if it was skipped."""
    lengths, kept = _through_last(stack)
    values, names = stack.values[:, count:], stack.names[count:]
    if (gaps := np.isnan(values) & kept[:, None]).any():
        step, column = np.argwhere(gaps)[0]
        if rows[step] >= 0:
            (index,) = table.find("--inputs", columns_of_inputs([names[column]], False))
            raise table.error(index, int(rows[step]), "is missing, and an input cannot be")
        time = shown(stack.times.at(stack.times.values[step : step + 1]))[0]
        advice = "add its row, or give --consecutive"
        raise table.refusal(f"it skips the time {time}, which leaves a gap in the inputs; {advice}")
    return Inputs(values[kept], lengths, names)
