"""Inputs that are made for the user: an indicator for each category of a column, and holidays."""

import re
from collections.abc import Sequence

import numpy as np

from .cells import normal
from .stack import MAX_CELLS, Inputs, Stack
from .times import DAY

HOLIDAY = "holiday"
_INDICATOR = re.compile(r"(.*?) = (.*) \(not (.*)\)", re.S)
_MOST_CATEGORIES, _MOST_AHEAD = 100, 10_000


def indicators(name: str, cells: np.ndarray) -> dict[str, np.ndarray]:
    """Of text, in which an empty cell is missing. The first category is the reference, and has none."""
    spellings, codes = np.unique(cells.astype(str), return_inverse=True)
    levels, merged = np.unique([normal(x) for x in spellings], return_inverse=True)
    first, *rest = own = [i for i, level in enumerate(levels) if level]
    if len(own) > _MOST_CATEGORIES:
        raise ValueError(
            f"input {name!r} has {len(own):,} categories, over the limit of {_MOST_CATEGORIES}"
        )
    blank = np.where(merged[codes] < first, np.nan, 0)
    # A lone category gets an indicator that is never one, by which a fitted model can tell it.
    return {
        f"{name} = {levels[i]} (not {levels[first]})": blank + ((merged[codes] == i) & (i != first))
        for i in rest or own
    }


def columns_of_inputs(names: Sequence[str], has_holidays: bool) -> list[str]:
    """The columns of a table from which these inputs come."""
    own = (x[1] if (x := _INDICATOR.fullmatch(name)) else name for name in names)
    return [name for name in dict.fromkeys(own) if name != HOLIDAY or not has_holidays]


def with_categories(inputs: Inputs, wanted: Sequence[str]) -> Inputs:
    """With the wanted indicators in place of its own, since a later table may lack some categories."""
    columns = dict(zip(inputs.names, inputs.values.T, strict=True))
    own, due = (
        [x for name in names if (x := _INDICATOR.fullmatch(name))]
        for names in (inputs.names, wanted)
    )
    for column in {normal(x[1]) for x in due} & {normal(x[1]) for x in own}:
        given, asked = ([x for x in each if normal(x[1]) == column] for each in (own, due))
        flags = {x[2]: columns.pop(x[0]) for x in given}
        flags[given[0][3]] = 1 - sum(flags.values(), np.zeros(len(inputs.values)))
        if new := flags.keys() - {level for x in asked for level in x.groups()[1:]}:
            raise ValueError(
                f"the model was fitted to no {min(new)!r} in the input {asked[0][1]!r}"
            )
        zero = np.zeros(len(inputs.values))
        columns |= {x[0]: flags.get(x[2], zero) * (x[2] != x[3]) for x in asked}
    return Inputs(np.stack(list(columns.values()), axis=1), inputs.lengths, list(columns))


def with_holidays(stack: Stack, holidays: Sequence[str]) -> Stack:
    """The input counts the holidays from each step to the next; within a day, it flags the day."""
    try:
        days = np.array(
            [x.strip()[:10] for part in holidays for x in part.split(",")], "datetime64[D]"
        )
    except ValueError as error:
        raise ValueError(f"--holidays must be dates such as 2024-12-25: {error}") from None
    if stack.spacing is None or stack.times.style in ("number", "duration", "clock", "yearless"):
        raise ValueError("--holidays needs a table whose times are dates on regular steps")
    if stack.inputs is not None and HOLIDAY in stack.inputs.names:
        raise ValueError(f"--holidays gives the input {HOLIDAY!r}, which the table has already")
    next_year = days.max().astype("datetime64[Y]") + np.timedelta64(1, "Y")
    end = next_year.astype("datetime64[us]").astype(np.int64)
    step = (stack.spacing.later(stack.last[:1], np.array([20])) - stack.last[:1])[0] / 20
    ahead = int(np.clip(1.1 * (end - stack.last.min()) / step + 2, 1, _MOST_AHEAD))
    ahead = max(min(ahead, MAX_CELLS // 8 // len(stack.lengths)), 1)
    if stack.inputs is not None:
        ahead = int((stack.inputs.lengths - stack.lengths).max()) + 1
    later = stack.ahead(stack.everything, ahead)[1].values.reshape(-1, ahead)
    days, each = np.unique(days).astype(np.int64), []
    for own, following in zip(
        np.split(stack.times.values, np.cumsum(stack.lengths)[:-1]), later, strict=True
    ):
        day = np.append(own, following) // DAY
        is_wide = step > 2 * DAY and np.diff(day).min() >= 7
        until = day[1:] if is_wide else day[:-1] + 1
        counts = np.searchsorted(days, until) - np.searchsorted(days, day[:-1])
        each.append(counts[: len(own) + np.count_nonzero(following[:-1] < end)])
    if stack.inputs is None:
        lengths = np.array([len(x) for x in each])
        return stack._replace(
            inputs=Inputs(1.0 * np.concatenate(each)[:, None], lengths, [HOLIDAY])
        )
    values, lengths, names = stack.inputs
    own = zip(np.split(values, np.cumsum(lengths)[:-1]), each, strict=True)
    both = [np.c_[x[: len(counts)], counts[: len(x)]] for x, counts in own]
    lengths = np.array([len(x) for x in both])
    return stack._replace(inputs=Inputs(np.concatenate(both), lengths, [*names, HOLIDAY]))
