"""The source of one kernel, and where its arrays lie.

Arguments and results keep the series first, as the caller holds them, so nothing is transposed. A
thread reads a step's row in 16-byte words, and writes one through `tiles.py`. What only the kernel
reads again, such as the beliefs that a smoother stores, has the threads of a block last, so that a
warp's accesses coalesce.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Var

from .. import graph
from ..program import scan_arity, spec_of
from . import arithmetic, draws, scalarise, tiles
from .code import C_TYPES, KEY, Code, NoKernel
from .memory import Stored, Value
from .partition import Part
from .tiles import WARP, Tile

BLOCK = 64
"""Threads. A step takes so many registers that a multiprocessor holds only a few such blocks."""

_MAX_ARRAYS = 500
"""The parameters of a kernel may take 4 KiB."""

_MAX_INLINED = 16
"""Calls of one function of CUDA's library. Inlining hundreds made a kernel compile 7 times as long."""


class Kernel(NamedTuple):
    """It takes the part's inputs. Its `results` are the part's outputs, then its scratch arrays.

    A random key is an array of its words, and an empty array is left out.
    """

    name: str
    source: str
    blocks: int
    results: list[jax.ShapeDtypeStruct]


def kernel_of(part: Part, mapped: Sequence[bool], size: int) -> Kernel:
    """`mapped` says which inputs have an entry for each of the `size` series."""
    writer = _Writer(size)
    known: scalarise.Known = {
        var: writer.argument(var, flag) for var, flag in zip(part.inputs, mapped, strict=True)
    }
    results = {var: writer.result(var) for var in part.outputs}
    for eqn in part.eqns:
        if any(eqn is trim for trim in part.trims.values()):
            continue
        values = scalarise.read(known, eqn.invars)
        if eqn.primitive.name == "scan":
            made = _scan(writer, eqn, values, part.trims, results)
        else:
            made = dict(zip(eqn.outvars, scalarise.apply(writer.code, eqn, values), strict=True))
        for var, value in made.items():
            if var in results and isinstance(value, np.ndarray):
                results[var].store(writer.code, value)
        known.update(made)
    return writer.finished()


def _scan(
    writer: "_Writer",
    eqn: JaxprEqn,
    values: list[Value],
    trims: dict[Var, JaxprEqn],
    results: dict[Var, Stored],
) -> scalarise.Known:
    fixed, carried = scan_arity(eqn)
    for i in range(fixed + carried, len(values)):
        if isinstance(sequence := values[i], np.ndarray):
            values[i] = scratch = writer.scratch(spec_of(eqn.invars[i]))
            scratch.store(writer.code, sequence)
    targets: dict[Var, tuple[Stored, int]] = {}
    for var in eqn.outvars[carried:]:
        first = trims[var].params["start_indices"][0] if var in trims else 0
        var = trims[var].outvars[0] if var in trims else var
        targets[var] = results.get(var) or writer.scratch(spec_of(var)), first
    own = writer.tiled([results[var] for var in targets if var in results], eqn.params["reverse"])
    written = [(own.get(target, target), first) for target, first in targets.values()]
    last = scalarise.loop(writer.code, eqn, values, written)
    made: scalarise.Known = dict(zip(eqn.outvars, last, strict=False))
    return made | {var: target for var, (target, _) in targets.items()}


class _Writer:
    def __init__(self, size: int) -> None:
        self.code, self._size, self._blocks = Code(), size, -(-size // BLOCK)
        self._parameters: list[str] = []
        self._results: list[jax.ShapeDtypeStruct] = []
        self._room = 0

    def argument(self, var: Var, mapped: bool) -> Stored:
        return self._array(spec_of(var), f"series * {graph.entries(var) * mapped}", "const ")

    def result(self, var: Var) -> Stored:
        self._allocate(spec_of(var), (self._size, *spec_of(var).shape))
        return self._array(spec_of(var), f"series * {graph.entries(var)}")

    def scratch(self, spec: jax.ShapeDtypeStruct) -> Stored:
        width = min(self._size, BLOCK)
        self._allocate(spec, (self._blocks, *spec.shape, width))
        offset = f"blockIdx.x * {math.prod(spec.shape) * width}LL + threadIdx.x"
        return self._array(spec, offset, spacing=width)

    def tiled(self, results: Sequence[Stored], reverse: bool) -> dict[Stored, Tile]:
        """Each loop has a warp's whole room to itself."""
        found, room = tiles.tiled(results if self._size >= WARP else (), reverse)
        self._room = max(self._room, room)
        return found

    def finished(self) -> Kernel:
        if len(self._parameters) > _MAX_ARRAYS:
            raise NoKernel(f"it has {len(self._parameters)} arrays")
        warp = [
            f"__shared__ double rooms[{BLOCK // WARP}][{self._room // 8}];",
            f"char* const room = (char*) rooms[threadIdx.x / {WARP}];",
            f"const unsigned lane = threadIdx.x % {WARP};",
            f"const bool is_whole_warp = series - lane + {WARP} <= {self._size};",
        ]
        lines = [
            f"({', '.join(self._parameters)}) {{",
            f"const long long series = blockIdx.x * {BLOCK}LL + threadIdx.x;",
            f"if (series >= {self._size}) return;",
            *(warp if self._room else ()),
            *self.code.lines(),
            "}\n",
        ]
        functions, body = _with_shared_calls("\n".join(lines))
        name = "trimarkov_" + hashlib.sha256(body.encode()).hexdigest()[:16]
        head = f'extern "C" __global__ void __launch_bounds__({BLOCK}, 1) {name}'
        source = arithmetic.FUNCTIONS + draws.FUNCTIONS + tiles.FUNCTIONS + functions + head + body
        return Kernel(name, source, self._blocks, self._results)

    def _allocate(self, spec: jax.ShapeDtypeStruct, shape: tuple[int, ...]) -> None:
        if math.prod(shape):
            own = ((*shape, 2), np.uint32) if str(spec.dtype) == KEY else (shape, spec.dtype)
            self._results.append(jax.ShapeDtypeStruct(*own))

    def _array(
        self, spec: jax.ShapeDtypeStruct, offset: str, qualifier: str = "", spacing: int = 1
    ) -> Stored:
        number, dtype = len(self._parameters), str(spec.dtype)
        if math.prod(spec.shape):
            pointer = f"{qualifier}{C_TYPES[dtype]}*"
            self._parameters.append(f"{pointer} __restrict__ a{number}")
            # XLA aligns every buffer so, which lets the compiler join neighbouring accesses.
            start = f"({pointer}) __builtin_assume_aligned(a{number}, 16)"
            self.code.write(f"{pointer} const p{number} = {start} + {offset};")
        return Stored(f"p{number}", spec.shape, dtype, spacing)


def _with_shared_calls(body: str) -> tuple[str, str]:
    """One copy of each long function that the body often calls, and the body with calls of those."""
    functions = ""
    for name in arithmetic.LONG_FUNCTIONS:
        if body.count(f"= {name}(") > _MAX_INLINED:
            body = body.replace(f"= {name}(", f"= shared_{name}(")
            head = f"template <class... T> __device__ __noinline__ auto shared_{name}(T... x)"
            functions += f"{head} {{ return {name}(x...); }}\n"
    return functions, body
