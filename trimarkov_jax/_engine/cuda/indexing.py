"""The scalar forms of operations that move entries about.

Registers cannot be indexed, so an index that is known only at run time selects among all its choices.
An array in memory is read at that index.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ..program import spec_of
from .arithmetic import Rule, convert, entrywise, operate, selected, type_of
from .code import Code, Scalar, literal, literals
from .memory import Stored, Value

READERS = frozenset({"slice", "dynamic_slice", "gather"})
"""Their first operand may be of any size, since they read only a part of it."""

_Combine = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _shape(eqn: JaxprEqn) -> tuple[int, ...]:
    return spec_of(eqn.outvars[0]).shape


def _broadcast_in_dim(code: Code, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    shape, own = _shape(eqn), eqn.params["broadcast_dimensions"]
    added = tuple(axis for axis in range(len(shape)) if axis not in own)
    return np.broadcast_to(np.expand_dims(x.transpose(np.argsort(own)), added), shape)


def _reshape(code: Code, eqn: JaxprEqn, x: np.ndarray) -> np.ndarray:
    order = eqn.params.get("new_sizes") is not None and eqn.params["dimensions"]
    return (x.transpose(order) if order else x).reshape(_shape(eqn))


def _iota(code: Code, eqn: JaxprEqn) -> np.ndarray:
    return literals(np.indices(_shape(eqn))[eqn.params["dimension"]], type_of(eqn))


def _zeros(code: Code, eqn: JaxprEqn) -> np.ndarray:
    return np.full(_shape(eqn), Scalar("0", type_of(eqn)), object)


def _pad(code: Code, eqn: JaxprEqn, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    out, config = np.full(_shape(eqn), fill[()], object), eqn.params["padding_config"]
    for index in np.ndindex(x.shape):
        place = tuple(low + i * (gap + 1) for i, (low, _, gap) in zip(index, config, strict=True))
        if all(0 <= i < size for i, size in zip(place, out.shape, strict=True)):
            out[place] = x[index]
    return out


def _slice(code: Code, eqn: JaxprEqn, x: Value) -> np.ndarray:
    starts, limits = eqn.params["start_indices"], eqn.params["limit_indices"]
    whole = _window(code, x, starts, [b - a for a, b in zip(starts, limits, strict=True)])
    return whole[(*(slice(None, None, step) for step in eqn.params["strides"] or ()), ...)]


def _clamped(code: Code, start: Scalar, last: int) -> Scalar | int:
    start = convert(code, start, "int32") if start.dtype[-2:] in ("t8", "16") else start
    low = operate(code, "max", start, literal(0, start.dtype))
    return 0 if last == 0 else _known(operate(code, "min", low, literal(last, start.dtype)))


def _known(index: Scalar) -> Scalar | int:
    return index if index.value is None else int(index.value)


def _window(
    code: Code, x: Value, starts: Sequence[Scalar | int], sizes: Sequence[int]
) -> np.ndarray:
    """The starts must be within bounds."""
    if isinstance(x, Stored):
        return x.window(code, starts, sizes)
    for axis in sorted(range(x.ndim), key=lambda axis: isinstance(starts[axis], Scalar)):
        start, size = starts[axis], sizes[axis]
        firsts = range(x.shape[axis] - size + 1) if isinstance(start, Scalar) else [start]
        choices = [x.take(np.arange(first, first + size), axis) for first in firsts]
        x = selected(code, start, *choices) if isinstance(start, Scalar) else choices[0]
    return x


def _within(code: Code, starts: Sequence[Any], whole: Sequence[int], sizes: Sequence[int]) -> list:
    """Starts that keep a window within its array."""
    return [
        _clamped(code, start, size - own) if isinstance(start, Scalar) else start
        for start, size, own in zip(starts, whole, sizes, strict=True)
    ]


def _dynamic_slice(code: Code, eqn: JaxprEqn, x: Value, *starts: np.ndarray) -> np.ndarray:
    sizes = _shape(eqn)
    return _window(code, x, _within(code, [i[()] for i in starts], x.shape, sizes), sizes)


def _update(
    code: Code, out: np.ndarray, starts: Sequence[Scalar | int], part: np.ndarray, combine: _Combine
) -> None:
    """In place. A window that is out of bounds changes nothing."""
    fitting = [range(size - own + 1) for size, own in zip(out.shape, part.shape, strict=True)]
    choices = [
        own if isinstance(start, Scalar) else [start] * (start in own)
        for start, own in zip(starts, fitting, strict=True)
    ]
    for corner in itertools.product(*choices):
        window = (*(slice(i, i + size) for i, size in zip(corner, part.shape, strict=True)), ...)
        out[window] = selected(
            code, _equal(code, starts, corner), out[window], combine(out[window], part)
        )


def _equal(code: Code, first: Sequence[Scalar | int], second: Sequence[Scalar | int]) -> Scalar:
    same = literal(True, "bool")
    for pair in zip(first, second, strict=True):
        if pair[0] is not pair[1]:
            own = (
                convert(code, x, "int64") if isinstance(x, Scalar) else literal(x, "int64")
                for x in pair
            )
            same = operate(code, "and", same, operate(code, "eq", *own))
    return same


def _dynamic_update_slice(
    code: Code, eqn: JaxprEqn, x: np.ndarray, part: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    out, corner = x.copy(), _within(code, [i[()] for i in starts], x.shape, part.shape)
    _update(code, out, corner, part, lambda _, new: new)
    return out


def _starts(
    rank: int, indices: np.ndarray, position: tuple[int, ...], *axes: Sequence[int]
) -> list[Scalar | int]:
    """Of one window of a gather or a scatter.

    `axes` are those that the index vector moves, then the batch axes of the operand and of the indices.
    """
    starts: list[Scalar | int] = [0] * rank
    for axis, start in zip(axes[0], indices[position], strict=True):
        starts[axis] = start
    for axis, own in zip(axes[1], axes[2], strict=True):
        starts[axis] = position[own]
    return starts


def _gather(code: Code, eqn: JaxprEqn, x: Value, indices: np.ndarray) -> np.ndarray:
    numbers, sizes = eqn.params["dimension_numbers"], eqn.params["slice_sizes"]
    axes = (
        numbers.start_index_map,
        numbers.operand_batching_dims,
        numbers.start_indices_batching_dims,
    )
    out, offsets = np.empty(_shape(eqn), object), numbers.offset_dims
    parts = np.moveaxis(out, offsets, range(out.ndim - len(offsets), out.ndim))
    for position in np.ndindex(indices.shape[:-1]):
        given = _starts(len(sizes), indices, position, *axes)
        starts = _within(code, given, x.shape, sizes)
        part = _window(code, x, starts, sizes)
        if eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            fill = literals(eqn.params["fill_value"], type_of(eqn))
            part = selected(code, _equal(code, given, starts), fill, part)
        parts[(*position, ...)] = part.reshape(parts.shape[len(position) :])
    return out


def _scatter(
    code: Code, eqn: JaxprEqn, x: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    numbers, out = eqn.params["dimension_numbers"], x.copy()
    moved, batch = numbers.scatter_dims_to_operand_dims, numbers.operand_batching_dims
    window = numbers.update_window_dims
    parts = np.moveaxis(updates, window, range(updates.ndim - len(window), updates.ndim))
    adds = eqn.primitive.name != "scatter"
    combine = functools.partial(entrywise, code, "add") if adds else lambda _, new: new
    for position in np.ndindex(indices.shape[:-1]):
        part = np.expand_dims(parts[(*position, ...)], (*numbers.inserted_window_dims, *batch))
        starts = _starts(
            x.ndim, indices, position, moved, batch, numbers.scatter_indices_batching_dims
        )
        if eqn.params["mode"] == lax.GatherScatterMode.CLIP:
            starts = _within(code, starts, x.shape, part.shape)
        _update(
            code, out, [_known(i) if isinstance(i, Scalar) else i for i in starts], part, combine
        )
    return out


def _unstack(code: Code, eqn: JaxprEqn, x: np.ndarray) -> list[np.ndarray]:
    rows = np.moveaxis(x, eqn.params["axis"], 0)
    return [rows[i, ...] for i in range(len(rows))]


RULES: dict[str, Rule] = {
    **dict.fromkeys(("copy", "stop_gradient", "reshard"), lambda code, eqn, x: x),
    **dict.fromkeys(("empty", "empty2", "platform_index"), _zeros),
    **dict.fromkeys(("scatter", "scatter-add", "scatter_add"), _scatter),
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda code, eqn, *parts: np.concatenate(parts, eqn.params["dimension"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda code, eqn, x: np.flip(x, eqn.params["dimensions"]),
    "slice": _slice,
    "split": lambda code, eqn, x: np.split(
        x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"]
    ),
    "squeeze": _reshape,
    "stack": lambda code, eqn, *parts: np.stack(parts, eqn.params["axis"]),
    "tile": lambda code, eqn, x: np.tile(x, eqn.params["reps"]),
    "transpose": lambda code, eqn, x: x.transpose(eqn.params["permutation"]),
    "unstack": _unstack,
}
