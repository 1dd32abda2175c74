"""Arrays that a thread reads and writes in the device's memory."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .code import Code, NoKernel, Scalar, each

MAX_ENTRIES = 1024
"""Of an array that is held in variables."""


@dataclasses.dataclass(frozen=True)
class Stored:
    """One series' array. Its entries lie in row-major order, `spacing` apart."""

    pointer: str
    shape: tuple[int, ...]
    dtype: str
    spacing: int = 1

    def window(
        self, code: Code, starts: Sequence[Scalar | int], sizes: Sequence[int]
    ) -> np.ndarray:
        """The starts must be within bounds."""
        if math.prod(sizes) > MAX_ENTRIES:
            raise NoKernel(f"it computes with an array of shape {tuple(sizes)}")
        return each(lambda place: code.define(self.dtype, place), self._places(starts, sizes))

    def row(self, code: Code, index: Scalar) -> np.ndarray:
        return self.window(code, self._corner(index), (1, *self.shape[1:]))[0, ...]

    def store(self, code: Code, values: np.ndarray, row: Scalar | None = None) -> None:
        sizes = self.shape if row is None else (1, *self.shape[1:])
        places = self._places([0] * len(sizes) if row is None else self._corner(row), sizes)
        for place, value in zip(places.flat, values.flat, strict=True):
            code.write(f"{place} = {value.text};")

    def _corner(self, row: Scalar) -> list[Scalar | int]:
        return [row, *[0] * (len(self.shape) - 1)]

    def _places(self, starts: Sequence[Scalar | int], sizes: Sequence[int]) -> np.ndarray:
        base, offsets = self.pointer, np.zeros((), int)
        for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            stride = self.spacing * math.prod(self.shape[axis + 1 :])
            if isinstance(start, Scalar):
                base, start = f"({base} + {start.text} * {stride}LL)", 0
            offsets = np.add.outer(offsets, stride * np.arange(start, start + size))
        return np.asarray(np.frompyfunc(lambda i: f"{base}[{i}]", 1, 1)(offsets), object)


Value: TypeAlias = np.ndarray | Stored


def loaded(code: Code, value: Value) -> np.ndarray:
    if isinstance(value, Stored):
        return value.window(code, [0] * len(value.shape), value.shape)
    return value
