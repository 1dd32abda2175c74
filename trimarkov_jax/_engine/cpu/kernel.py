"""The two hints that the engine gives to XLA's CPU compiler. Neither changes a result.

XLA runs each fused operation of a loop body as a task of its own, which costs more than a 4×4
product. It compiles a loop into one function only when the loop is tiny or carries the attribute
that `one_kernel` sets.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.experimental import scheduling_groups, xla_metadata
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from ..program import Program

Out = TypeVar("Out")

# JAX 0.10 has it in the second module.
_annotated_call: Callable[..., Callable[..., Any]] = (
    getattr(xla_metadata, "xla_metadata_call", None) or scheduling_groups.xla_metadata_call
)

_LARGE_BYTES = 2**15


def needs_fence(array: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether a kernel's loop must read and write this array behind fences, and not allocate it.

    From JAX 0.12.2, XLA ignores `one_kernel` where it could use threads: for two independent
    operations on large arrays, even on one row of each, or for filling a large array. One long
    series is then over ten times slower. Operations behind separate fences do not count.
    """
    is_large = math.prod(array.shape) * array.dtype.itemsize >= _LARGE_BYTES
    return is_large and jax.__version_info__ >= (0, 12, 2)


def one_kernel(
    fn: Callable[..., Out], only_if: Callable[[Jaxpr], bool] | None = None
) -> Callable[..., Out]:
    """Compile `fn`, loops included, into one native function.

    XLA aborts if a kernel has a parameter that nothing reads, which its own simplifications can
    bring about. So an inner call reads them all, and a barrier stops constants from replacing them.
    """

    def call(*args: PyTree) -> Out:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        jaxpr, consts = Program.of(traced)
        if only_if is not None and not only_if(jaxpr):
            out = Program(jaxpr, consts)(*jax.tree.leaves(args))
            return jax.tree.structure(shapes).unflatten(out)
        inner = fence(lambda consts, flat: Program(jaxpr, consts)(*flat))
        kernel = _annotated_call(inner, xla_cpu_small_call="true", inlineable="false")
        out = kernel(*jax.lax.optimization_barrier((list(consts), jax.tree.leaves(args))))
        return jax.tree.structure(shapes).unflatten(out)

    return call


def fence(fn: Callable[..., Out]) -> Callable[..., Out]:
    """Store the operands and the result of `fn`, which fusion would compute again at every use.

    The second result keeps the call's root a tuple. XLA splits any other large root across
    threads, which a kernel cannot do.
    """
    call: Callable[..., tuple[Out, Array]] = _annotated_call(
        lambda *args: (fn(*args), jax.numpy.int32(0)), inlineable="false"
    )
    return lambda *args: call(*args)[0]
