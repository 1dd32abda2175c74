"""Run every covered job on the card and on the CPU, in processes of their own, and compare."""

import contextlib
import itertools
import logging
import multiprocessing
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax

import trimarkov_jax as tm
from trimarkov_jax._runtime import compiled, store
from trimarkov_jax._runtime.devices import cores

from . import jobs

_MAX_WORKERS = 16
"""Each takes about half a GiB of the card for its context."""


class Task(NamedTuple):
    how: str
    family: str = "linear"
    verb: str = "filter"
    dtype: str = "float64"


class Outcome(NamedTuple):
    arrays: list[Any]
    kernels: int


def tasks() -> list[Task]:
    jitted = itertools.product(["jit"], jobs.FAMILIES, jobs.VERBS, jobs.TOLERANCES)
    alone = itertools.product(["alone"], jobs.FAMILIES, ("filter", "smooth"))
    return [Task(*own) for own in (*jitted, *alone, ["study"], ["padded"], ["cached"])]


def outcome(task: Task) -> Outcome:
    """A compiler's refusal is an error here, and not a reason to take the plain path."""
    log, counter = logging.getLogger("trimarkov_jax"), mock.Mock(level=logging.DEBUG)
    with (
        contextlib.ExitStack() as stack,
        mock.patch.object(log, "handlers", [counter]),
        warnings.catch_warnings(action="error", category=RuntimeWarning),
        jax.enable_x64(task.dtype == "float64"),
    ):
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.DEBUG)
        arrays = jax.device_get(jax.tree.leaves(_results(task)))
    messages = [call.args[0].getMessage() for call in counter.handle.call_args_list]
    return Outcome(arrays, sum("is the kernel" in message for message in messages))


def _results(task: Task) -> Any:
    if task.how == "study":
        return jobs.means_of(jobs.study())
    if task.how == "alone":
        run, args = jobs.listed(task.family, task.verb)
        return run(*args)
    job = jobs.job(task.family, task.verb, task.dtype)
    if task.how == "jit":
        return job.jitted()(*job.args)
    model, y = jax.device_put(job.args)
    if task.how == "padded":
        return [job.run(model, y[:, :steps]) for steps in (20, 45)]
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(store, "_current", []):
        tm.cache_compiled(folder)
        tm.loglik(model, y)
        for member in compiled.room.members:
            member.forget()
        written = {path: path.stat().st_ino for path in Path(folder).iterdir()}
        out = tm.loglik(model, y)
        if not any(path.stat().st_size > 2**12 for path in written):
            raise RuntimeError("the disk cache kept no program")
        if written != {path: path.stat().st_ino for path in Path(folder).iterdir()}:
            raise RuntimeError("the disk cache's program did not load")
        return out


def fault(task: Task, card: Outcome, cpu: Outcome) -> str | None:
    if not card.kernels:
        return "no kernel was built"
    error = jobs.difference(card.arrays, cpu.arrays)
    return (
        None if error < jobs.TOLERANCES[task.dtype] else f"it differs from the CPU by {error:.1e}"
    )


def faults() -> Iterator[tuple[Task, str | None]]:
    half = max(cores() // 2, 1)
    with workers(half, on_card=True) as card, workers(half, on_card=False) as cpu:
        pending = {task: [pool.submit(outcome, task) for pool in (card, cpu)] for task in tasks()}
        for task, both in pending.items():
            error = both[0].exception() or both[1].exception()
            yield task, repr(error) if error else fault(task, *(x.result() for x in both))


def workers(count: int, on_card: bool) -> ProcessPoolExecutor:
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(min(count, _MAX_WORKERS), spawn, _start, (on_card,))


def _start(on_card: bool) -> None:
    if not on_card:
        jax.config.update("jax_platforms", "cpu")
