"""Observations and inputs as users hold them, turned into arrays of shape (*batch, T, n)."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeGuard

import jax.numpy as jnp
import numpy as np

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Numbers
from .frames import Frame, columns_of, is_time

Observations: TypeAlias = Numbers | Frame
"""What docs/arrays.md lists: an array, a masked array, a frame, or a list of any of these."""


class Data(NamedTuple):
    """`length` is given for a list of series. `complete` says that no entry is missing."""

    values: AnyArray
    length: np.ndarray | None
    complete: np.bool_ | None

    def gaps(self, horizon: int) -> int:
        """The most missing steps of one series that a later observation or a forecast depends on."""
        if self.complete is None or self.complete:
            return horizon
        missing = np.asarray(np.isnan(self.values).any(axis=-1))
        if not horizon:
            missing &= np.logical_or.accumulate(~missing[..., ::-1], axis=-1)[..., ::-1]
        elif self.length is not None:
            missing &= np.arange(missing.shape[-1]) < self.length[:, None]
        return int(missing.sum(axis=-1).max()) + horizon


def read_observations(y: object, width: int | None) -> Data:
    """`width` is the number of entries of one observation, if the model fixes it."""
    return as_data(*_read("y", y, width, np.nan))


def as_data(values: AnyArray, length: np.ndarray | None = None) -> Data:
    if not checks.is_concrete(values):
        return Data(values, length, None)
    host = np.asarray(values)
    complete = bool(np.isfinite(host).all())
    if not complete and (bad := np.isinf(host)).any():
        raise ValueError(f"y is infinite{checks.first_index(bad)}; mark a missing value with NaN")
    return Data(values, length, np.bool_(complete))


def read_inputs(inputs: object, width: int | None, steps: int | None) -> AnyArray | None:
    if inputs is None:
        if width:
            raise ValueError(f"inputs are required: the model takes {width} at each step")
        return None
    if width == 0:
        raise ValueError("inputs were given, but the model has no input matrix")
    values, _ = _read("inputs", inputs, width, 0)
    if steps is not None and values.shape[-2] != steps:
        raise ValueError(
            f"inputs has {values.shape[-2]} steps, but {steps} are needed: "
            "one for each observation and for each forecast step"
        )
    if checks.is_concrete(values):
        checks.check_values("inputs", np.asarray(values), "real")
    return values


def as_one_step(name: str, value: object, width: int | None) -> AnyArray:
    """One observation or input of a stream, `(*batch, n)` or a number, as a series of one step."""
    values = as_array(name, value)
    given = values.shape
    if values.ndim == 0:
        values = values.reshape(1)
    if width and values.shape[-1] != width:
        raise ValueError(f"{name} must have shape (*batch, {width}) for one step, not {given}")
    return values[..., None, :]


def as_array(name: str, value: object) -> AnyArray:
    """An array in which whatever the container marks as missing is NaN."""
    if isinstance(value, np.ma.MaskedArray):
        data = checks.as_numbers(name, value.data)
        return np.where(np.ma.getmaskarray(value), np.nan, data)
    if hasattr(value, "to_numpy"):
        return _from_frame(name, value)
    return checks.as_numbers(name, value)


def _from_frame(name: str, frame: Frame) -> AnyArray:
    """A pandas or Polars frame, or one of their columns. A column of dates is the index."""
    if hasattr(frame, "columns"):
        columns = [_from_frame(name, x) for x in columns_of(frame) if not is_time(x)]
        return np.stack(columns, axis=-1) if columns else np.zeros((len(frame), 0))
    values, label = frame.to_numpy(), getattr(frame, "name", None)
    if values.dtype == object and hasattr(frame, "isna"):
        values = np.where(frame.isna(), np.nan, values)
    return checks.as_numbers(name if label is None else f"column {label!r} of {name}", values)


def _read(
    name: str, value: object, width: int | None, fill: float
) -> tuple[AnyArray, np.ndarray | None]:
    if not _is_list_of_series(value, width):
        return _with_entries(name, as_array(name, value), width), None
    parts = [
        _with_entries(f"{name}[{i}]", as_array(f"{name}[{i}]", part), width)
        for i, part in enumerate(value)
    ]
    for i, part in enumerate(parts):
        if part.ndim != 2 or part.shape[1] != parts[0].shape[1]:
            raise ValueError(
                f"{name}[{i}] must be one series, of shape (T, {parts[0].shape[-1]}), not {part.shape}"
            )
    length = np.array([len(part) for part in parts], np.int32)
    xp = np if checks.is_concrete(parts) else jnp
    dtype = checks.float_type(*{part.dtype for part in parts})
    padded = [
        xp.pad(
            xp.asarray(part, dtype), ((0, length.max() - len(part)), (0, 0)), constant_values=fill
        )
        for part in parts
    ]
    return xp.stack(padded), length


def _is_list_of_series(value: object, width: int | None) -> TypeGuard[Sequence[object]]:
    """Arrays in a list are series. Plain nested lists are one array, if they can be."""
    if not isinstance(value, list | tuple) or not value:
        return False
    if any(len(getattr(item, "shape", ())) for item in value):
        return True
    if not all(isinstance(item, list | tuple) for item in value):
        return False
    lengths = {len(item) for item in value}
    return len(lengths) > 1 or (width == 1 and lengths != {1})


def _with_entries(name: str, values: AnyArray, width: int | None) -> AnyArray:
    if values.ndim == 1 and width in (1, None):
        values = values[:, None]
    if values.ndim < 2 or width not in (None, values.shape[-1]):
        hint = "; for a batch of scalar series, add a last axis: y[..., None]" if width == 1 else ""
        raise ValueError(
            f"{name} must have shape {'(T,), ' * (width == 1)}(T, {width or 'n'}) or "
            f"(*batch, T, {width or 'n'}), not {values.shape}{hint}"
        )
    if values.size == 0:
        raise ValueError(f"{name} is empty: its shape is {values.shape}")
    return values
