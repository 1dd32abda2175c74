"""Pad a call to a size that is compiled, and cut its result back. An accelerator does both itself.

A loop over many lengths or batch sizes then compiles seldom. The size depends on the call alone.
"""

import math
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.plan import WORK_OF_COMPILING, width, work_of_a_step
from .._contracts.series import Series
from .._engine import is_eager, is_on_cpu
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.memo import remembered
from .._pytrees.parameters import Leaf, changed, map_leaves, parts
from .._pytrees.residence import by_device, is_on_accelerator
from .._pytrees.transfer import on_device
from .dispatch import METHODS

Tree = TypeVar("Tree")

_PACKAGE = __name__.partition(".")[0]
_FILTERS_TO_A_FIT = 8
"""In time to compile."""

_GRIDS = ((4, 32, 2, 1 / 32), (1, 1, 4, 1 / 8))
"""Coarsest first: the least series and steps, the sizes for each power of two, and the most that
padding may cost, as a share of compiling."""

_MAX_SMALL_VALUES = 2**11
"""A call this small that needs no padding is padded by nothing, to share the program of those that do."""


class Padding(NamedTuple):
    """So many more series, which repeat the last, and steps, which are missing. `batch` is the true one."""

    batch: tuple[int, ...]
    series: int
    steps: int

    @staticmethod
    def of(
        method: Method, model: Model, series: Series, passes: int = 1, by_series: bool = True
    ) -> "Padding | None":
        """None if the call is best run as it is. Without `by_series`, only the steps are padded."""
        own = _batch_if_plain(model)
        if own is None or not _is_plain(method) or not is_eager():
            return None
        try:
            batch = np.broadcast_shapes(
                own, *(x.shape[:-2] for x in (series.y, series.inputs) if x is not None)
            )
        except ValueError:  # the verb reports such shapes
            return None
        count, observations = math.prod(batch), series.y.shape[-1]
        rows, steps = count if by_series and len(batch) == 1 else 1, series.steps
        step = work_of_a_step(model, observations, count > 1 and not own and passes == 1)
        copying = count * steps * width(model, observations)
        budget = WORK_OF_COMPILING * (1 if passes == 1 else _FILTERS_TO_A_FIT)
        more = (0, 0)
        for least_rows, least_steps, grades, share in _GRIDS:
            high = 1 if rows == 1 else _rounded(rows, least_rows, grades)
            long = _rounded(steps, least_steps, grades)
            wasted = (high * long - rows * steps) * (count // rows) * passes * step
            if wasted + copying <= share * budget:
                more = (high - rows, long - steps)
                break
        is_wanted = any(more) or copying <= _MAX_SMALL_VALUES
        return Padding(batch, *more) if is_wanted and is_movable((model, series)) else None

    def of_series(self, series: Series, dtype: np.dtype) -> Series:
        """`dtype` is that of the computation."""

        def longer(x: Array | None, missing: bool) -> AnyArray | None:
            if x is None:
                return None
            more = self.series * (x.shape[:-2] == self.batch)
            if is_on_cpu():
                return _longer(np, np.asarray(x), more, self.steps, missing, dtype)
            return by_device(_longer, x, more, self.steps, missing, dtype)

        y, inputs = longer(series.y, True), longer(series.inputs, False)
        steps, series = series.steps, self.of_batch(changed(series, y=None, inputs=None))
        length = np.int32(steps) if series.length is None else series.length
        return changed(series, y=y, inputs=inputs, length=length, padded=True)

    def of_parameters(self, tree: Tree, steps: int) -> Tree:
        """Those that vary with time, of which `steps` entries are needed, keep their last value."""

        def longer(leaf: Leaf) -> Array | np.ndarray:
            if not leaf.varying or leaf.steps < steps:
                return leaf.value
            return _extended(leaf.value, leaf.time_axis, steps, self.steps)

        return self.of_batch(map_leaves(longer, tree))

    def of_batch(self, tree: Tree) -> Tree:
        if not self.series:
            return tree
        return map_leaves(
            lambda x: self.repeated(x.value) if x.batch_shape == self.batch else x.value, tree
        )

    def repeated(self, x: AnyArray) -> AnyArray:
        """An array whose first axis is the batch."""
        if not self.series or not x.ndim or len(x) != self.batch[0]:
            return x
        return _extended(x, 0, len(x), self.series)

    def cut(self, tree: Tree, by_step: bool) -> Tree:
        """Of arrays that start with the batch axes. With `by_step`, any next axis is time."""

        def cut(x: Array) -> AnyArray:
            extra = (self.series,) * len(self.batch)
            extra += (self.steps,) * (by_step and x.ndim > len(self.batch))
            if is_on_accelerator(x):
                return by_device(_without_last, x, extra)
            return on_device(_without_last(np, np.asarray(x), extra))

        return jax.tree.map(lambda x: cut(x) if isinstance(x, Array) else x, tree)


def _longer(
    xp: ModuleType, x: AnyArray, series: int, steps: int, missing: bool, dtype: np.dtype
) -> AnyArray:
    x = _repeat_last(xp, x, 0, len(x), series) if series else x
    widths = [(0, 0)] * (x.ndim - 2) + [(0, steps), (0, 0)]
    return xp.pad(xp.asarray(x, dtype), widths, constant_values=np.nan if missing else 0)


def _extended(x: AnyArray, axis: int, kept: int, more: int) -> AnyArray:
    if is_on_accelerator(x):
        return by_device(_repeat_last, x, axis, kept, more)
    return _repeat_last(np, np.asarray(x), axis, kept, more)


def _repeat_last(xp: ModuleType, x: AnyArray, axis: int, kept: int, more: int) -> AnyArray:
    return xp.take(x, xp.arange(kept + more).clip(0, kept - 1), axis)


def _without_last(xp: ModuleType, x: AnyArray, counts: tuple[int, ...]) -> AnyArray:
    return x[tuple(slice(None, -count or None) for count in counts)]


def _is_plain(method: Method) -> bool:
    """Whether its results are known not to depend on the sizes, and it has no arrays by step."""
    is_plain = type(method) in METHODS and method._can_be_padded
    return is_plain and not method.random and not jax.tree.leaves(method)


@remembered
def _batch_if_plain(model: Model) -> tuple[int, ...] | None:
    """None for a model with the user's own code, with buffers as long as the data, or of images."""
    for _, part in parts(model):
        if not type(part).__module__.startswith(_PACKAGE) or not getattr(
            part, "_can_be_padded", True
        ):
            return None
    return model.batch_shape if model._series is Series else None


def is_movable(tree: object) -> bool:
    """An array that the user has put on some device must stay there."""
    return checks.is_concrete(tree) and not any(
        isinstance(x, Array) and x.committed for x in jax.tree.leaves(tree)
    )


def _rounded(count: int, least: int, grades: int) -> int:
    """Counts such as 500 and 10,000 are on every grid: users choose them, and run them many times."""
    grain = max(2 ** ((count - 1).bit_length() - 1) // grades, 1) if count > least else least
    decimal = max(10 ** (len(str(count)) - 1), 100)
    return min(-(-count // unit) * unit for unit in (grain, decimal))
