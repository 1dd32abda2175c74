"""Whether the fast path is wanted, and whether this release of JAX can run it."""

import functools
import importlib
import os
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Protocol, TypeVar, cast

import jax
from jax import Array
from jax.extend.core import Jaxpr

from .program import Batch, Flat, Program


class FastPath(Protocol):
    """What `primitive.py` offers."""

    def pruned(self, batch: Batch) -> Batch: ...

    def covers(self, batch: Batch) -> bool: ...

    def is_small(self, jaxpr: Jaxpr) -> bool: ...

    def has_network(self, batch: Batch) -> bool: ...

    def run(self, batch: Batch, args: Sequence[Array]) -> list[Array]: ...


def fast_path() -> FastPath | None:
    """None with `TRIMARKOV_KERNELS=0`, or if JAX lacks a name that the fast path uses."""
    return None if os.environ.get("TRIMARKOV_KERNELS") == "0" else _imported()


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def has_gpu_kernels() -> bool:
    """Whether a loop over small steps becomes one kernel on the default device."""
    if jax.default_backend() != "gpu" or fast_path() is None:
        return False
    from .cuda.toolkit import is_installed  # a job on a CPU need not load it

    return is_installed()


def engine_name() -> str:
    if has_gpu_kernels():
        return "CUDA kernels"
    return "CPU kernels" if is_on_cpu() and fast_path() is not None else "jax.vmap"


def is_eager() -> bool:
    """Whether no transformation is tracing the caller. False if this JAX cannot tell."""
    return (tracing := _tracing()) is not None and tracing.is_outermost()


def without_unused_work(fn: Flat) -> Flat:
    """XLA finds less of it than JAX does, since it leaves whatever a loop or a branch passes on."""

    from .tracing import pruned  # only an eager call gets here, and `is_eager` needs that module

    def live(*args: Array) -> list[Array]:
        program = Program.of(jax.make_jaxpr(fn)(*args))
        return program._replace(jaxpr=pruned(program.jaxpr))(*args)

    return live


@functools.cache
def _tracing() -> ModuleType | None:
    try:
        return importlib.import_module(".tracing", __package__)
    except Exception:  # `_imported` gives the warning
        return None


Out = TypeVar("Out")


@functools.cache
def _imported() -> FastPath | None:
    try:
        importlib.import_module(".tracing", __package__)
        return cast(FastPath, importlib.import_module(".primitive", __package__))
    except Exception as error:  # a name is gone, or is no longer what it was
        warnings.warn(
            f"JAX {jax.__version__} lacks a name that the kernels of trimarkov-jax use ({error}). "
            "Batches run through jax.vmap, with the same results but more slowly. Upgrade "
            "trimarkov-jax, or set TRIMARKOV_KERNELS=0 to choose this path without a warning",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def as_one_kernel(fn: Callable[..., Out], if_small: bool = False) -> Callable[..., Out]:
    """One loop nest on a CPU, for a function that calls no library; with `if_small`, where that is seen."""
    if (fast := fast_path()) is None or not is_on_cpu():
        return fn
    kernel = importlib.import_module(".cpu.kernel", __package__)
    return kernel.one_kernel(fn, fast.is_small if if_small else None)


def unless_done(is_needed: Array, again: Callable[[], Out], done: Out) -> Out:
    """`again()` if it is needed. XLA copies `done` unless its branch is a CPU's first or a GPU's last."""
    if is_on_cpu():
        return jax.lax.cond(is_needed, again, lambda: done)
    return jax.lax.cond(~is_needed, lambda: done, again)
