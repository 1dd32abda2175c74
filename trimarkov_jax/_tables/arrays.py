"""Observations and inputs as users hold them, turned into arrays of shape (*batch, T, n)."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeGuard, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Numbers
from .._pytrees.residence import reduced
from .frames import Column, Frame, columns_of, is_table, library_of
from .labels import IndexLabels, Labels
from .panel import Panel

Observations: TypeAlias = Numbers | Panel | Frame
"""What docs/arrays.md lists: an array, a masked array, a frame, a list of these, or a panel."""


Needs: TypeAlias = Callable[[], np.ndarray]
"""Finds how many steps each series needs of whatever goes with it, such as its inputs."""


class Data(NamedTuple):
    """`length` is given for a list of series. `complete` says that no entry is missing."""

    values: AnyArray
    length: np.ndarray | None
    complete: np.bool_ | None

    def gaps(self, horizon: int) -> int:
        """The most missing steps of one series that a later observation or a forecast depends on."""
        if self.complete is None or self.complete:
            return horizon
        if horizon and self.length is not None:  # the padding of a list is missing throughout
            padding = self.values.shape[-2] - self.length
            return int((reduced(_missing_steps, self.values, False) - padding).max()) + horizon
        return int(reduced(_missing_steps, self.values, not horizon).max()) + horizon

    def needs(self, horizon: int) -> Needs:
        def find() -> np.ndarray:
            if self.length is not None:
                return self.length + horizon
            steps = self.values.shape[-2]
            if horizon or self.complete is None:
                return np.array(steps + horizon)
            # An array that is padded with NaN ends at its last observation.
            return np.asarray(reduced(_ends, self.values))

        return find


def _missing_steps(xp: ModuleType, y: AnyArray, before_the_last: bool) -> AnyArray:
    missing = xp.isnan(y).any(axis=-1)
    if not before_the_last:
        return missing.sum(axis=-1)
    last = (~missing * xp.arange(1, y.shape[-2] + 1)).max(axis=-1)
    return last - (~missing).sum(axis=-1)


def _ends(xp: ModuleType, y: AnyArray) -> AnyArray:
    return (~xp.isnan(y).all(axis=-1) * xp.arange(1, y.shape[-2] + 1)).max(axis=-1)


def is_unbroken(y: AnyArray) -> bool:
    """Whether each series is known to be whole observations in a row, with gaps only before and after."""
    return checks.is_concrete(y) and bool(reduced(_is_unbroken, y))


def _is_unbroken(xp: ModuleType, y: AnyArray) -> AnyArray:
    missing = xp.isnan(y)
    seen = ~missing.any(axis=-1)
    runs = seen[..., 0] + (seen[..., 1:] > seen[..., :-1]).sum(axis=-1)
    return (runs <= 1).all() & (seen | missing.all(axis=-1)).all()


def check_lengths(name: str, lengths: np.ndarray, needed: np.ndarray) -> None:
    """Of the members of a list, each of which goes with one series."""
    if (
        needed.ndim
        and 1 not in (len(lengths), needed.shape[-1])
        and len(lengths) != needed.shape[-1]
    ):
        raise ValueError(f"{name} has {len(lengths)} series, but y has {needed.shape[-1]}")
    index, given, needed = np.broadcast_arrays(np.arange(len(lengths)), lengths, needed)
    if (short := given < needed).any():
        raise ValueError(
            f"{name}[{index[short][0]}] has {given[short][0]} steps, but its series needs "
            f"{needed[short][0]}: one for each observation and for each forecast step"
        )


def read_observations(y: object, width: int | None) -> Data:
    """`width` is the number of entries of one observation, if the model fixes it."""
    if not isinstance(y, Panel):
        return as_data(*_read("y", y, width, np.nan))
    stack = y._stack(width)
    values = stack.padded(stack.everything)
    if len(values) == 1:
        return as_data(values[0])
    return as_data(values, stack.lengths.astype(np.int32) if np.ptp(stack.lengths) else None)


def inputs_of(y: object, inputs: object, width: int | None, horizon: int = 0) -> object:
    """`inputs` if they are given, or else those that a panel holds. `width` is that of y."""
    if inputs is not None or not isinstance(y, Panel):
        return inputs
    stack = y._stack(width)
    values = stack.padded_inputs(stack.everything, horizon)
    return values[0] if values is not None and len(values) == 1 else values


def labels_of(y: object, width: int | None, listed: bool, horizon: int = 0) -> Labels | None:
    """`listed` says that `y` is a list of series."""
    if isinstance(y, Panel):
        return y._labels(width, horizon)
    if not listed and library_of(y) is None:
        return None
    return IndexLabels.of(cast(Sequence[Frame], y) if listed else [y], horizon)


def as_data(values: AnyArray, length: np.ndarray | None = None) -> Data:
    if not checks.is_concrete(values):
        return Data(values, length, None)
    complete = reduced(_all_finite, values)
    if not complete and reduced(_has_infinity, values):
        where = checks.first_index(np.isinf(np.asarray(values)))
        raise ValueError(f"y is infinite{where}; mark a missing value with NaN")
    return Data(values, length, np.bool_(complete))


def _all_finite(xp: ModuleType, values: AnyArray) -> AnyArray:
    return xp.isfinite(values).all()


def _has_infinity(xp: ModuleType, values: AnyArray) -> AnyArray:
    return xp.isinf(values).any()


def read_inputs(
    inputs: object,
    width: int | None,
    steps: int | None,
    needs: Needs | None = None,
    name: str = "inputs",
) -> AnyArray | None:
    """Without `needs`, the members of a list must be equally long."""
    if inputs is None:
        if width:
            raise ValueError(f"inputs are required: the model takes {width} at each step")
        return None
    if width == 0:
        raise ValueError("inputs were given, but the model has no input matrix")
    values, lengths = _read(name, inputs, width, 0)
    if lengths is not None:
        check_lengths(name, lengths, lengths.max() if needs is None else needs())
        name += f"[{lengths.argmax()}]"
    if steps is not None and values.shape[-2] != steps:
        raise ValueError(
            f"{name} has {values.shape[-2]} steps, but {steps} are needed: "
            "one for each observation and for each forecast step"
        )
    if checks.is_concrete(values) and not reduced(_all_finite, values):
        checks.check_values(name.partition("[")[0], np.asarray(values), "real")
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
    if isinstance(value, np.ndarray | Array | float):
        return checks.as_numbers(name, value)
    if library_of(value) is not None:
        return _from_frame(name, value)
    if isinstance(value, Panel):
        raise ValueError(f"{name} cannot be a panel here; its `values` are an array")
    to_numpy = getattr(value, "to_numpy", None)
    return checks.as_numbers(name, value if to_numpy is None else to_numpy())


def _from_frame(name: str, frame: Frame) -> AnyArray:
    """A frame or one of its columns. A column of dates is the index."""
    columns = columns_of(frame)

    def numbers(column: Column) -> AnyArray:
        try:
            own = name if column.name is None else f"column {column.name!r} of {name}"
            return np.asarray(column.numbers(own), float)
        except ValueError as error:
            raise ValueError(f"{error}. If it holds ids or times, pass tm.read({name})") from None

    if not is_table(frame):
        return numbers(columns[-1])
    data = [numbers(x) for x in columns if not x.key and not x.is_time]
    return np.stack(data, axis=-1) if data else np.zeros((len(frame), 0))


def _read(
    name: str, value: object, width: int | None, fill: float
) -> tuple[AnyArray, np.ndarray | None]:
    if not _is_list_of_series(value, width):
        is_frame = library_of(value) is not None
        return _with_entries(name, as_array(name, value), width, is_frame), None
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
    dtype = checks.float_type(*{part.dtype for part in parts})
    if checks.is_concrete(parts):
        values = np.full((len(parts), length.max(), parts[0].shape[1]), fill, dtype)
        values[np.arange(length.max()) < length[:, None]] = np.concatenate(parts)
        return values, length
    widths = (((0, length.max() - n), (0, 0)) for n in length)
    padded = [
        jnp.pad(jnp.asarray(x, dtype), w, constant_values=fill)
        for x, w in zip(parts, widths, strict=True)
    ]
    return jnp.stack(padded), length


def _is_list_of_series(value: object, width: int | None) -> TypeGuard[Sequence[object]]:
    """Arrays in a list are series. Plain nested lists are one array, if they can be."""
    if not isinstance(value, list | tuple) or not value:
        return False
    if any(len(getattr(item, "shape", ())) or library_of(item) for item in value):
        return True
    if not all(isinstance(item, list | tuple) for item in value):
        return False
    lengths = {len(item) for item in value}
    return len(lengths) > 1 or (width == 1 and lengths != {1})


def _with_entries(name: str, values: AnyArray, width: int | None, frame: bool = False) -> AnyArray:
    if values.ndim == 1 and width in (1, None):
        values = values[:, None]
    if values.ndim < 2 or width not in (None, values.shape[-1]):
        hint = ""
        if width == 1 and frame and name == "y":
            hint = "; for a series in each column, pass tm.read(y)"
        elif width == 1 and not frame:
            hint = (
                f"; for a scalar series in each row, pass {name}[..., None], and for one in each "
                f"column, {name}.T[..., None]"
            )
        raise ValueError(
            f"{name} must have shape {'(T,), ' * (width == 1)}(T, {width or 'n'}) or "
            f"(*batch, T, {width or 'n'}), not {values.shape}{hint}"
        )
    if values.size == 0:
        raise ValueError(f"{name} is empty: its shape is {values.shape}")
    return values
