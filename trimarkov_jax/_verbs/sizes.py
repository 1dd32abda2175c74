"""Which size to compile a call for, so that a loop over many lengths or batch sizes compiles seldom.

The first size that a kind of call meets is compiled as it is. Others are rounded up to a few sizes,
until one has been run so often that compiling it would have been cheaper than its padding.
"""

import collections
import dataclasses
import threading
from collections.abc import Hashable
from typing import NamedTuple

from .._runtime.store import current_store

_LEAST_STEPS, _LEAST_SERIES = 32, 4
_SMALL_WORK = 2**22
"""In values of the state. Up to here, padding by a half costs nothing that a user would notice."""

_WORK_OF_A_CALL = 2**12
_WORK_OF_COMPILING = 2**26
_MAX_KINDS = _MAX_SIZES = 256


class Size(NamedTuple):
    series: int
    steps: int


@dataclasses.dataclass
class _History:
    first: Size
    exact: set[Size]
    padded_work: dict[Size, int] = dataclasses.field(default_factory=dict)


_histories: collections.OrderedDict[Hashable, _History] = collections.OrderedDict()
_lock = threading.Lock()


def size_to_compile(kind: Hashable, size: Size, cost: int) -> Size:
    """`cost` is the work of one step of one series."""
    work = size.series * size.steps * cost
    # On disk, the first size too should serve the next process, whose data may differ a little.
    shared = work <= _SMALL_WORK and current_store() is not None
    with _lock:
        history = _histories.get(kind)
        if history is None:
            history = _histories[kind] = _History(size, set() if shared else {size})
            if len(_histories) > _MAX_KINDS:
                _histories.popitem(last=False)
        if size in history.exact:
            return size
        spent = history.padded_work.get(size, 0) + work + _WORK_OF_A_CALL
        if len(history.padded_work) + len(history.exact) > _MAX_SIZES:
            history.padded_work.clear()
            history.exact &= {history.first}
        history.padded_work[size] = spent
        if spent > _WORK_OF_COMPILING:
            history.exact.add(size)
            return size
    grades = 2 if work <= _SMALL_WORK else 4
    same_series, same_steps = (
        not shared and a == b for a, b in zip(size, history.first, strict=True)
    )
    return Size(
        size.series
        if same_series or size.series == 1
        else _rounded(size.series, _LEAST_SERIES, grades),
        size.steps if same_steps else _rounded(size.steps, _LEAST_STEPS, grades),
    )


def _rounded(count: int, least: int, grades: int) -> int:
    """Up to one of so many sizes for each power of two."""
    grain = max(2 ** ((count - 1).bit_length() - 1) // grades, 1) if count > least else least
    return -(-count // grain) * grain
