"""Compiled programs side by side on one CPU device, where each thread's calls get a core of their own."""

import collections
import contextlib
import contextvars
import itertools
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from .compiled import Compiled
from .devices import cores
from .layout import split

Task = TypeVar("Task")
Out = TypeVar("Out")


def usable_threads() -> int:
    """One for each core, or just one if a new thread would not have the caller's settings of JAX."""
    if jax.default_backend() != "cpu":
        return 1
    with _pool(1) as submit:
        return cores() if submit(_settings)() == _settings() else 1


def in_order(fn: Callable[[Task], Out], tasks: Iterable[Task], threads: int) -> Generator[Out]:
    """`map`, with so many calls under way. Closing it waits for those, and starts no more."""
    if threads == 1:
        yield from map(fn, tasks)
        return
    with _pool(threads) as submit:
        started = (submit(lambda task=task: fn(task)) for task in tasks)
        pending = collections.deque(itertools.islice(started, 2 * threads))
        while pending:
            yield pending.popleft()()
            pending.extend(itertools.islice(started, 1))


class Turns:
    """Lets threads call compiled functions. They take turns to compile, and to call out of XLA.

    Two batched LAPACK calls at once can deadlock XLA's threads, and a callback may not be safe in two.
    """

    def __init__(self) -> None:
        self._compiling, self._calling_out = threading.Lock(), threading.Lock()

    def timed(self, fn: Compiled[..., Out], *args: object) -> tuple[Out, float]:
        """The finished result and its seconds, without those of compiling and waiting."""
        parts = split(args)
        with self._compiling:
            program = fn.prepare(*args)
            alone = program.calls_out(parts.arrays, parts.functions)
        with self._calling_out if alone else contextlib.nullcontext():
            began = time.perf_counter()
            out = jax.block_until_ready(program.run(parts.arrays, parts.functions))
            return out, time.perf_counter() - began


@contextlib.contextmanager
def _pool(threads: int) -> Generator[Callable[[Callable[[], Out]], Callable[[], Out]]]:
    """Gives a function that starts a call, and returns one that waits for its result."""
    x64, pool = jax.config.read("jax_enable_x64"), ThreadPoolExecutor(threads, "trimarkov")

    def in_same_type(call: Callable[[], Out]) -> Out:
        with jax.enable_x64(x64):
            return call()

    try:
        yield lambda call: pool.submit(contextvars.copy_context().run, in_same_type, call).result
    finally:
        pool.shutdown(cancel_futures=True)


def _settings() -> str:
    """A `with` block changes them for its own thread alone."""
    return repr((jax.config.values, jax.sharding.get_abstract_mesh()))
