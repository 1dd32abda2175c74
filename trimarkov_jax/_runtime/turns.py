"""Compiled calls from several threads at once."""

import contextlib
import threading
import time
from typing import TypeVar

import jax

from .compiled import Compiled
from .layout import split

Out = TypeVar("Out")


class Turns:
    """Lets threads call compiled functions. They take turns to compile, and to call out of XLA.

    Two batched LAPACK calls at once can deadlock XLA's threads, and a callback may not be safe in two.
    """

    def __init__(self) -> None:
        self._compiling, self._calling_out = threading.RLock(), threading.RLock()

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
