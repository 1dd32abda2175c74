"""Compiled programs side by side on one CPU device, where each thread's calls get a core of their own."""

import collections
import contextlib
import contextvars
import itertools
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from .._io.progress import is_watched
from .devices import cores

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


def interruptible(fn: Callable[[], Out]) -> Out:
    """`fn()`, for a call into XLA that would keep a watching user's Ctrl-C waiting until its end."""
    if not is_watched() or threading.current_thread() is not threading.main_thread():
        return fn()
    with _pool(1) as submit:
        if submit(_settings)() == _settings():
            return submit(fn)()
    return fn()


@contextlib.contextmanager
def _pool(threads: int) -> Generator[Callable[[Callable[[], Out]], Callable[[], Out]]]:
    """Gives a function that starts a call, and returns one that waits for its result."""
    x64, pool = jax.config.read("jax_enable_x64"), ThreadPoolExecutor(threads, "trimarkov")

    def in_same_type(call: Callable[[], Out]) -> Out:
        with jax.enable_x64(x64):
            return call()

    waits = True
    try:
        yield lambda call: pool.submit(contextvars.copy_context().run, in_same_type, call).result
    except KeyboardInterrupt:
        waits = not is_watched()
        raise
    finally:
        pool.shutdown(waits, cancel_futures=True)


def _settings() -> str:
    """A `with` block changes them for its own thread alone."""
    return repr((jax.config.values, jax.sharding.get_abstract_mesh()))
