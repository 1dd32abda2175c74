"""How to read a table, and what comes of it. The command line and `tm.read` share both."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from .._pytrees import checks
from .calendars import Every
from .stack import Stack
from .transforms import LOG, LOG1P, PLAIN, Transform, steadying_power

CHOICES = {
    "across": ("series", "times"),
    "every": get_args(Every),
    "omitted": ("missing", "zero"),
    "dates": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
}


class Options(NamedTuple):
    """Those of `tm.read`. For `time` and `series`, None means to find them, and () that there is none."""

    columns: tuple[str, ...] | None = None
    time: tuple[str, ...] | None = None
    series: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    joint: bool = False
    across: str | None = None
    consecutive: bool = False
    every: Every | None = None
    dates: str | None = None
    zone: str | None = None
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    irregular: bool = False
    log: bool = False
    log1p: bool = False
    box_cox: float | Literal["auto"] | None = None
    omitted: str | None = None
    holidays: tuple[str, ...] = ()

    @staticmethod
    def of(**given: Any) -> "Options":
        given = {name: x for name, x in given.items() if x is not None}
        for name, value in given.items():
            if name in CHOICES:
                checks.as_choice(name, value, *CHOICES[name])
            elif name in ("columns", "time", "series", "inputs", "missing", "holidays"):
                items = (
                    value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
                )
                none = name in ("time", "series") and (
                    value is False or (isinstance(value, str) and value == "none")
                )
                given[name] = () if none else tuple(map(str, items))
            elif name in ("joint", "consecutive", "irregular", "log", "log1p"):
                given[name] = checks.as_flag(name, value)
            elif name == "box_cox":
                given[name] = _as_power(value)
            else:
                given[name] = str(value)
        if given.get("irregular") and (given.get("consecutive") or "every" in given):
            raise ValueError(
                "--irregular keeps the times, so neither --consecutive nor --every applies"
            )
        no_zeros = not isinstance(power := given.get("box_cox", 1), str) and power <= 0
        excluded = no_zeros or any(map(given.get, ("log", "irregular", "consecutive")))
        if given.get("omitted") == "zero" and excluded:
            raise ValueError(
                "--omitted zero goes with none of --log, --irregular and --consecutive"
            )
        if given.get("log", 0) + given.get("log1p", 0) + ("box_cox" in given) > 1:
            raise ValueError("give only one of --log, --log1p and --box-cox")
        return Options(**given)

    def transform(self, each: Callable[[], list[np.ndarray]]) -> Transform:
        """`each` gives the series, from which a power may be chosen."""
        if self.box_cox is None:
            return LOG if self.log else LOG1P if self.log1p else PLAIN
        if not isinstance(self.box_cox, str):
            return Transform(self.box_cox)
        has_zeros = any((y == 0).any() for y in each())
        return Transform(max(steadying_power(each()), 0.25 * has_zeros))

    @property
    def names(self) -> list[str]:
        """The columns that the options name."""
        groups = (self.time, self.series, self.columns, self.inputs)
        return [part for group in groups for name in group or () for part in name.split(",")]


def _as_power(value: Any) -> float | str:
    with contextlib.suppress(TypeError, ValueError):
        if value == "auto" or (not isinstance(value, bool) and -1 <= float(value) <= 2):
            return value if value == "auto" else float(value)
    raise ValueError(f'--box-cox must be a power from -1 to 2, or "auto", not {value!r}')


class Note(NamedTuple):
    """`warns` if the table may not be what the user takes it for."""

    text: str
    warns: bool = False


class Reading(NamedTuple):
    """`span` is the first and the last time, as text. `library` and `periods` describe a frame."""

    stack: Stack
    joint: bool
    span: tuple[str, str] | None
    notes: list[Note]
    library: str | None = None
    periods: str | None = None

    def describe(self, stack: Stack) -> str:
        """One line on the stack, as it is or split."""
        low, high = int(stack.lengths.min()), int(stack.lengths.max())
        steps = f"{low:,} to {high:,} steps" if low < high else f"{high:,} step{'s' * (high > 1)}"
        parts = [f"{len(stack.lengths):,} series of {steps}"]
        scale = [f"in {stack.transform}"] * bool(stack.transform)
        parts += ["at irregular times"] * stack.irregular + scale
        if len(stack.names) > 1:
            parts.append(f"each of {len(stack.names)} columns")
        if stack.inputs is not None:
            parts.append(f"with inputs {' and '.join(stack.inputs.names[:30])}")
        if self.span is not None:
            parts.append("from {} to {}".format(*self.span))
        return ", ".join([*parts, f"{np.count_nonzero(np.isnan(stack.values)):,} missing"])
