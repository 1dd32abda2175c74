"""Times as users hold them, and the steps between them. Dates and durations count in seconds."""

import contextlib
import warnings
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._tables.frames import columns_of, library_of, series_of
from .._tables.stack import Stack
from .._tables.times import Times

END = -1.0
"""In place of a step: the series has no later time."""


def is_listed(times: object) -> bool:
    """Whether it is a list with the times of each series."""
    return isinstance(times, list | tuple) and any(np.ndim(cast(ArrayLike, x)) for x in times[:1])


def as_times(name: str, times: object) -> np.ndarray:
    """On the host: as integers or float64, or as dates or durations. Zoned dates are in UTC."""
    if library_of(times) is not None:
        column = columns_of(times)[-1]
        if getattr(column.values.dtype, "time_zone", None):
            column = column._replace(
                values=column.values.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            )
        if (found := column.times()) is None:
            raise ValueError(f"{name} must be numbers or dates, with none missing")
        times = found.typed()
    values = np.atleast_1d(cast(ArrayLike, times))
    if values.dtype.kind in "OU" and values.size:
        with contextlib.suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
            values = values.astype(
                "timedelta64[us]" if hasattr(values.flat[0], "days") else "datetime64[us]"
            )
    if values.dtype.kind in "Mm":
        fine = np.datetime_data(values.dtype)[0] == "ns"
        values = values if fine else values.astype(f"{values.dtype.kind}8[us]")
    else:
        values = np.asarray(checks.as_numbers(name, values))
        values = values.astype(np.int64 if values.dtype.kind in "iu" else float)
    if not values.size:
        raise ValueError(f"{name} must have a time for each step, not the shape {values.shape}")
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(f"{name} is missing or infinite{checks.first_index(bad)}")
    return values


def in_seconds(durations: np.ndarray) -> np.ndarray:
    if durations.dtype.kind == "m":
        return durations / np.timedelta64(1, "s")
    return durations.astype(float)


def steps_between(times: object, name: str = "times") -> Float[AnyArray, "*batch T"]:
    """Entry t leads from time t to the next. The differences are taken before any rounding to float32."""
    if not checks.is_concrete(times):
        steps = jnp.diff(jnp.asarray(times) * 1.0)
        widths = [(0, 0)] * (steps.ndim - 1) + [(0, 1)]
        return jnp.pad(jnp.where(steps < 0, jnp.nan, steps), widths, constant_values=END)
    if is_listed(times) and np.ndim(cast(list[ArrayLike], times)[0]) == 1:
        each = [steps_between(x, f"{name}[{i}]") for i, x in enumerate(cast(list[object], times))]
        longest = max(map(len, each))
        return np.stack([np.pad(x, (0, longest - len(x)), constant_values=END) for x in each])
    steps = in_seconds(np.diff(as_times(name, times)))
    if (bad := steps < 0).any():
        raise ValueError(
            f"{name} must not decrease, but does{checks.first_index(bad)}; sort them, and y with them"
        )
    return np.pad(steps, [(0, 0)] * (steps.ndim - 1) + [(0, 1)], constant_values=END)


def _instants(times: Times) -> np.ndarray:
    """In UTC, if they have a zone."""
    if times.zone is None or times.offset is not None:
        return times.typed()
    return as_times("times", series_of(times, "polars").to_native())


def times_of_stack(stack: Stack, horizon: int = 0) -> list[np.ndarray]:
    """Those of each series, and of so many steps after it."""
    each = np.split(_instants(stack.times), np.cumsum(stack.lengths)[:-1])
    if not horizon:
        return each
    if stack.spacing is None and not stack.irregular:
        raise ValueError(
            "y has no regular step for a forecast to take; read it with irregular=True"
        )
    ahead = _instants(stack.ahead(stack.everything, horizon)[1]).reshape(len(each), horizon)
    return [np.concatenate(pair) for pair in zip(each, ahead, strict=True)]
