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
_SMALL_WASTE = _SMALL_WORK // 2
"""In the units of `work.py`. A user would not notice so much."""

_WORK_OF_A_CALL = 2**12
_MAX_KINDS = _MAX_SIZES = 256


class Size(NamedTuple):
    series: int
    steps: int

    @property
    def area(self) -> int:
        return self.series * self.steps


class Cost(NamedTuple):
    """The work to run one step of one series, to copy it in and out, and to compile the call."""

    step: int
    copy: int
    compiling: int


@dataclasses.dataclass
class _History:
    first: Size
    exact: set[Size]
    wasted: dict[Size, int] = dataclasses.field(default_factory=dict)


_histories: collections.OrderedDict[Hashable, _History] = collections.OrderedDict()
_lock = threading.Lock()


def size_to_compile(kind: Hashable, size: Size, cost: Cost) -> Size:
    # On disk, the first size too should serve the next process, whose data may differ a little.
    shared = size.area * cost.step <= _SMALL_WORK and current_store() is not None
    with _lock:
        history = _histories.get(kind)
        if history is None:
            history = _histories[kind] = _History(size, set() if shared else {size})
            if len(_histories) > _MAX_KINDS:
                _histories.popitem(last=False)
        if size in history.exact:
            return size
        target = _padded(size, None if shared else history.first, cost)
        waste = (target.area - size.area) * cost.step + size.area * cost.copy + _WORK_OF_A_CALL
        wasted = history.wasted.get(size, 0) + waste
        if len(history.wasted) + len(history.exact) > _MAX_SIZES:
            history.wasted.clear()
            history.exact &= {history.first}
        history.wasted[size] = wasted
        if wasted > cost.compiling:
            history.exact.add(size)
            return size
    return target


def _padded(size: Size, first: Size | None, cost: Cost) -> Size:
    """Coarsely if that wastes little, and else by a quarter at most. What is as in `first` stays."""

    def graded(least: Size, grades: int) -> Size:
        series, steps = (
            count if count == kept else _rounded(count, floor, grades)
            for count, kept, floor in zip(size, first or (0, 0), least, strict=True)
        )
        return Size(1 if size.series == 1 else series, steps)

    coarse = graded(Size(_LEAST_SERIES, _LEAST_STEPS), 2)
    return (
        coarse if (coarse.area - size.area) * cost.step <= _SMALL_WASTE else graded(Size(1, 1), 4)
    )


def _rounded(count: int, least: int, grades: int) -> int:
    """Up to one of so many sizes for each power of two."""
    grain = max(2 ** ((count - 1).bit_length() - 1) // grades, 1) if count > least else least
    return -(-count // grain) * grain
