"""Observations with several returns at each step, as a radar gives them."""

from collections.abc import Sequence

import numpy as np

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .arrays import Data, as_array, as_data


def read_scans(y: object, width: int, one_step: bool = False) -> Data:
    """With the returns of each step side by side, in shape (*batch, T, returns × width)."""
    values, length = _padded(y, width), None
    if values.ndim < 3 - one_step or values.shape[-1] != width:
        raise ValueError(
            f"y must have shape (*batch, {'' if one_step else 'T, '}returns, {width}), padded with "
            f"NaN, not {values.shape}"
        )
    if one_step:
        values = values[..., None, :, :]
    elif isinstance(y, list | tuple) and values.ndim == 4:
        length = np.array([len(x) for x in y], np.int32)
    if not values.shape[-2]:
        values = np.full((*values.shape[:-2], 1, width), np.nan, checks.float_type(values.dtype))
    if not values.size:
        raise ValueError(f"y is empty: its shape is {values.shape}")
    if checks.is_concrete(values):
        missing = np.isnan(np.asarray(values))
        if (bad := missing.any(axis=-1) > missing.all(axis=-1)).any():
            raise ValueError(
                f"y has a return that is partly missing{checks.first_index(bad)}; give all its "
                "entries or none"
            )
    return as_data(values.reshape(*values.shape[:-2], -1), length)


def first_returns(y: object, width: int) -> AnyArray:
    """One of each scan, as a rough guide to the scale of the data."""
    return read_scans(y, width).values[..., :width]


def _padded(y: object, width: int) -> AnyArray:
    """One array from nested lists of any lengths."""
    if not isinstance(y, list | tuple) or (y and not hasattr(y[0], "__len__")):
        values = as_array("y", y)
        return values.reshape(0, width) if values.shape == (0,) else values
    if not y:
        return np.zeros((0, width), np.float32)
    return _stacked([_padded(x, width) for x in y], width)


def _stacked(parts: Sequence[AnyArray], width: int) -> AnyArray:
    for i, part in enumerate(parts):
        if part.ndim != parts[0].ndim or part.shape[-1:] != (width,):
            raise ValueError(
                f"y must hold scans of shape (returns, {width}), but item {i} of a list in it has "
                f"shape {part.shape}"
            )
    xp, shape = checks.array_module(parts), np.max([x.shape for x in parts], axis=0)
    dtype = checks.float_type(*{x.dtype for x in parts})
    widths = ([(0, int(n)) for n in shape - x.shape] for x in parts)
    pairs = zip(parts, widths, strict=True)
    return xp.stack([xp.pad(xp.asarray(x, dtype), own, constant_values=np.nan) for x, own in pairs])
