"""The body of a kernel as it is written: one C statement for each operation on scalars.

An array of a step is a NumPy array of `Scalar`s, so moving its entries about writes no code.
"""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

KEY = "key<fry>"
C_TYPES = {
    "bool": "bool",
    "int8": "signed char",
    "int16": "short",
    "int32": "int",
    "int64": "long long",
    "uint8": "unsigned char",
    "uint16": "unsigned short",
    "uint32": "unsigned",
    "uint64": "unsigned long long",
    "float32": "float",
    "float64": "double",
    KEY: "unsigned long long",  # its two words, as they lie in memory
}

MAX_OPERATIONS = 18_000
"""Past this, a kernel takes over ten seconds to compile."""

MAX_LIVE = 650
"""Variables that a later line reads, on average over the lines. A thread has registers for 127 doubles.

The others go through memory. A Kalman filter of 12 states has about 900: on an H100 it took 10 s more
to compile than through `jax.vmap`, to run 1.7 times as fast. One of 16 states ran more slowly.
"""

_NAME = re.compile(r"\bv\d+")


class NoKernel(Exception):
    """Why a loop runs through `jax.vmap`."""


@dataclasses.dataclass(frozen=True, slots=True)
class Scalar:
    """A variable or a literal. Only a literal has a `value`."""

    text: str
    dtype: str
    value: Any = dataclasses.field(default=None, compare=False)


def literal(value: Any, dtype: str) -> Scalar:
    if dtype == KEY:
        raise NoKernel("a random key is a constant of the step")
    value = np.asarray(value).astype(dtype)[()]
    if not dtype.startswith("float"):
        text = f"(({C_TYPES[dtype]}) {int(value) % 2**64}ULL)"
    elif np.isfinite(value):
        text = f"({float(value)!r}{'f' * (dtype == 'float32')})"
    else:  # NVRTC has no header that names these
        text = f"(({C_TYPES[dtype]}) bit_cast<float>({np.float32(value).view(np.uint32)}U))"
    return Scalar(text, dtype, value)


def each(fn: Callable[..., Scalar], *arrays: Any) -> np.ndarray:
    """`fn` of the entries of arrays that broadcast."""
    return np.asarray(np.frompyfunc(fn, len(arrays), 1)(*arrays), object)


def literals(values: Any, dtype: str) -> np.ndarray:
    if dtype == KEY:
        raise NoKernel("a random key is a constant of the step")
    return each(lambda x: literal(x, dtype), np.asarray(values))


class Code:
    def __init__(self) -> None:
        self._lines: list[tuple[str | None, str]] = []
        self._defined: dict[tuple[str, str], Scalar] = {}
        self._numbers = itertools.count()

    def define(self, dtype: str, expression: str) -> Scalar:
        """The variable that holds an expression, which must have no side effect."""
        if (found := self._defined.get((dtype, expression))) is None:
            found = self._defined[dtype, expression] = self._new("v", dtype)
            self._lines.append((found.text, f"const {C_TYPES[dtype]} {found.text} = {expression};"))
        return found

    def declare(self, dtype: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Variables that a loop or a branch assigns."""
        cells = each(lambda _: self._new("m", dtype), np.empty(shape))
        for cell in cells.flat:
            self.write(f"{C_TYPES[dtype]} {cell.text};")
        return cells

    def assign(self, cells: np.ndarray, values: np.ndarray) -> None:
        for cell, value in zip(cells.flat, values.flat, strict=True):
            self.write(f"{cell.text} = {value.text};")

    def read(self, cells: np.ndarray) -> np.ndarray:
        """Copies, so that assigning one cell cannot change what another is about to get."""
        return each(lambda cell: self.define(cell.dtype, cell.text), cells)

    def write(self, statement: str) -> None:
        self._lines.append((None, statement))

    @contextlib.contextmanager
    def block(self, head: str) -> Generator[None]:
        """What is defined within it is forgotten at its end."""
        self.write(head + " {")
        outer = len(self._defined)
        yield
        while len(self._defined) > outer:
            self._defined.popitem()
        self.write("}")

    def lines(self) -> list[str]:
        """Without the variables that nothing reads."""
        live, total, kept = set(), 0, []
        for name, line in reversed(self._lines):
            if name is None or name in live:
                live.update(_NAME.findall(line))
                live.discard(name)
                total += len(live)
                kept.append(line)
        if total > MAX_LIVE * len(kept):
            raise NoKernel(f"it holds {total // len(kept):,} values at a time")
        return kept[::-1]

    def _new(self, prefix: str, dtype: str) -> Scalar:
        if (number := next(self._numbers)) > MAX_OPERATIONS:
            raise NoKernel(f"it has over {MAX_OPERATIONS:,} operations")
        return Scalar(f"{prefix}{number}", dtype)
