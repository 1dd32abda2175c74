"""A large batch on a CPU runs in pieces of one size: one program, whose calls go to every core.

The pieces depend on the batch alone, so the number of cores changes no bit of a result.
"""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Generator, Sequence
from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._io.progress import progress_bar
from .batching import Batched, batch_shapes
from .compiled import Compiled, taking_turns
from .layout import split
from .memory import Needs
from .packing import as_key, as_words, key_impl
from .threads import in_order, usable_threads

Tree = TypeVar("Tree")
Task = TypeVar("Task")
Out = TypeVar("Out")
Index = slice | Int[np.ndarray, " rows"]

_ALIGNMENT = 64
"""In bytes. XLA takes such an array with no copy."""


class Rows(Generic[Tree]):
    """A pytree on the host, to be indexed along the first axis of its `batch`."""

    def __init__(self, tree: PyTree, batch: tuple[int, ...]) -> None:
        self._tree: Tree = tree.tree if isinstance(tree, Batched) else tree
        self._leaves, self._structure = jax.tree.flatten(self._tree)
        self._own = {
            i: (np.asarray(as_words(x)), key_impl(x))
            for i, (x, (_, shape)) in enumerate(zip(self._leaves, batch_shapes(tree), strict=True))
            if len(shape) == len(batch) and shape[0] == batch[0]
        }

    def __getitem__(self, index: Index) -> Tree:
        if not self._own:  # the user's code in the very same object is not traced again
            return self._tree
        own = {i: as_key(x[index], impl) for i, (x, impl) in self._own.items()}
        return self._structure.unflatten(own.get(i, x) for i, x in enumerate(self._leaves))


class Results(Generic[Tree]):
    """Arrays on the host with so many rows, which threads fill from pytrees like `piece`."""

    def __init__(self, piece: Tree, count: int) -> None:
        arrays, self._others = eqx.partition(piece, eqx.is_array)
        leaves, self._structure = jax.tree.flatten(arrays)
        words = [as_words(x) for x in leaves]
        self._arrays = [_aligned((count, *x.shape[1:]), x.dtype) for x in words]
        self._impls = [key_impl(x) for x in leaves]

    def put(self, index: Index, piece: Tree, own: slice = slice(None)) -> None:
        """The rows at `index` become the `own` rows of the piece."""
        arrays = filter(eqx.is_array, jax.tree.leaves(piece))
        for whole, x in zip(self._arrays, arrays, strict=True):
            whole[index] = np.asarray(as_words(x))[own]

    def tree(self) -> Tree:
        """Its arrays show any later `put`, except for random keys."""
        arrays = self._structure.unflatten(map(as_key, self._arrays, self._impls))
        return eqx.combine(arrays, self._others)


def on_every_core(
    fn: Callable[[Task], Out], tasks: Sequence[Task], kept: float = 0
) -> Generator[Out]:
    """`map`, for a function that makes compiled calls. The caller holds the results of `kept` tasks."""
    threads = min(usable_threads(), len(tasks)) if tasks[1:] else 1
    turns = Turns(threads, kept)

    def in_turns(task: Task) -> Out:
        token = taking_turns.set(turns)
        try:
            return fn(task)
        finally:
            taking_turns.reset(token)

    return in_order(in_turns, tasks, threads)


def joined(run: Callable[[slice], Tree], count: int, size: int) -> Tree:
    """The results of `run` for all the rows, in pieces of this size. The last overlaps the one before."""
    results: list[Results[Tree]] = []
    allocating = threading.Lock()

    def one(first: int) -> int:
        start = min(first, count - size)
        piece = run(slice(start, start + size))
        with allocating:
            if not results:
                results.append(Results(piece, count))
        results[0].put(slice(first, start + size), piece, slice(first - start, None))
        return start + size - first

    with progress_bar(None, "trimarkov", "series", count) as bar:
        for done in on_every_core(one, range(0, count, size), count / size):
            bar.update(done)
    return jax.tree.map(_in_place, results[0].tree())


def _in_place(x: object) -> object:
    return jax.device_put(x, may_alias=True) if isinstance(x, np.ndarray) else x


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class Turns:
    """Lets threads call compiled functions. They take turns to compile, and to call out of XLA.

    Two batched LAPACK calls at once can deadlock XLA's threads, and a callback may not be safe in two.
    A call is refused if so many `threads`, with the results of `kept` calls, would not fit in memory.
    """

    def __init__(self, threads: int = 1, kept: float = 0) -> None:
        self._threads, self._kept = threads, kept
        self._admitted: set[Needs] = set()
        self._compiling, self._calling_out = threading.RLock(), threading.RLock()

    def timed(self, fn: Compiled[..., Out], *args: object) -> tuple[Out, float]:
        """The finished result and its seconds, without those of compiling and waiting."""
        parts = split(args)
        with self._compiling:
            program = fn.prepare(*args)
            if program.needs not in self._admitted:  # later, what is kept would count twice
                self._admitted.add(program.needs.checked(self._threads, self._kept))
            alone = program.calls_out(parts.arrays, parts.functions)
        with self._calling_out if alone else contextlib.nullcontext():
            began = time.perf_counter()
            out = jax.block_until_ready(program.run(parts.arrays, parts.functions))
            return out, time.perf_counter() - began
