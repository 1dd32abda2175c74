"""Run a batch as kernels, with what they cannot take under `jax.vmap` between them."""

import functools
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Atom
from jax.extend.core import JaxprEqn, Literal, Var

from .. import graph
from ..program import Batch, Program, spec_of
from ..selections import mapping_rules
from ..support import unless_done
from ..tangents import per_series
from .code import KEY, NoKernel
from .kernel import BLOCK, Kernel, kernel_of
from .partition import Part, has_loop, partition
from .toolkit import ToolkitError, to_ptx, warn

_log = logging.getLogger("trimarkov_jax")


class _Value(NamedTuple):
    """With `mapped`, it has the series first; otherwise they share it."""

    array: Array
    mapped: bool

    def for_each(self, size: int) -> Array:
        return self.array if self.mapped else lax.broadcast(self.array, (size,))


_Known = dict[Var, _Value]


def run_kernels(batch: Batch, *args: Array) -> list[Array]:
    """The outputs of each series, batch first."""
    with mapping_rules(any(batch.mapped)):
        return _run(batch.program, list(map(_Value, args, batch.mapped)), batch.size)


def launch(kernel: Kernel, arrays: Sequence[Array]) -> Sequence[Array]:
    """Through the call by which XLA takes PTX, which needs no compiled extension."""
    grid = {"grid_x": kernel.blocks, "grid_y": 1, "grid_z": 1}
    block = {"block_x": BLOCK, "block_y": 1, "block_z": 1, "shared_mem_bytes": 0}
    code = {"name": kernel.name, "kernel_type": "ptx", "kernel_data": to_ptx(kernel.source)}
    return jax.ffi.ffi_call("__gpu$xla.gpu.ptx", kernel.results)(*arrays, **code, **grid, **block)


def _run(program: Program, args: Sequence[_Value], size: int) -> list[Array]:
    constants: dict[Var, Any] = {}
    eqns, outputs = graph.inline(program, program.jaxpr.invars, constants)
    known = {var: _Value(value, False) for var, value in constants.items()}
    known.update(zip(program.jaxpr.invars, args, strict=True))
    for part in partition(graph.needed(eqns, outputs), outputs):
        if not part.is_kernel and any(eqn.primitive.name == "scan" for eqn in part.eqns):
            _log.debug(
                "a loop is no kernel: it has a large array, or an operation with no scalar form"
            )
        known |= (_by_kernel if part.is_kernel else _by_xla)(part, known, size)
    return [value.for_each(size) for value in _read(known, outputs)]


def _read(known: _Known, atoms: Sequence[Atom]) -> list[_Value]:
    return [
        _Value(jnp.asarray(x.val, spec_of(x).dtype), False) if isinstance(x, Literal) else known[x]
        for x in atoms
    ]


def _by_kernel(part: Part, known: _Known, size: int) -> _Known:
    values = _read(known, part.inputs)
    mapped = [x.mapped for x in values]
    count = size if any(mapped) else 1
    arrays = [
        jax.random.key_data(x) if str(x.dtype) == KEY else x for x, _ in values if jnp.size(x)
    ]
    try:
        kernel = kernel_of(part, mapped, count)
        results = iter(launch(kernel, arrays) if kernel.results else ())
        _log.debug("a loop is the kernel %s", kernel.name)
    except NoKernel as reason:
        _log.debug("a loop is no kernel: %s", reason)
        return _by_xla(part, known, size)
    except ToolkitError as error:
        warn(error)
        return _by_xla(part, known, size)

    def value(var: Var) -> _Value:
        spec = spec_of(var)
        if not graph.entries(var):
            return _Value(jnp.zeros(spec.shape, spec.dtype), False)
        out = next(results)
        out = jax.random.wrap_key_data(out, impl="threefry2x32") if str(spec.dtype) == KEY else out
        return _Value(out if any(mapped) else out[0], any(mapped))

    return {var: value(var) for var in part.outputs}


def _by_xla(part: Part, known: _Known, size: int) -> _Known:
    """Equations in a row share one `vmap`, so that what the series have in common stays shared."""
    known, waiting, varying = dict(known), [], {var for var, x in known.items() if x.mapped}

    def flush() -> None:
        made = [var for eqn in waiting for var in eqn.outvars]

        def one(own: list[Array]) -> list[Array]:
            local = {**known, **{var: _Value(x, False) for var, x in zip(given, own, strict=True)}}
            for eqn in waiting:
                local |= _bind(eqn, local)
            return [local[var].array for var in made]

        given = [var for var, x in known.items() if x.mapped]
        out = jax.vmap(one, axis_size=size)([known[var].array for var in given]) if made else []
        known.update((var, _Value(x, True)) for var, x in zip(made, out, strict=True))
        waiting.clear()

    for eqn in part.eqns:
        if eqn.primitive.name == "cond" and has_loop(eqn) and not part.is_kernel:
            flush()
            known |= _cond(eqn, _read(known, eqn.invars), size)
        elif any(graph.among(eqn.invars, varying)):
            waiting.append(eqn)
        else:
            known |= _bind(eqn, known)
            continue
        varying.update(eqn.outvars)
    flush()
    return known


def _bind(eqn: JaxprEqn, known: _Known) -> _Known:
    args = [x.array for x in _read(known, eqn.invars)]
    with eqn.ctx.manager:
        out = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    arrays = out if eqn.primitive.multiple_results else [out]
    return {var: _Value(x, False) for var, x in zip(eqn.outvars, arrays, strict=True)}


def _cond(eqn: JaxprEqn, values: Sequence[_Value], size: int) -> _Known:
    """A branch around a loop over time. The later ones run only if some series takes them."""
    (index, *operands), (first, *others) = values, graph.branches(eqn)
    out = _run(first, operands, size)
    for number, program in enumerate(others, start=1):
        chosen = index.for_each(size) == number

        def mixed(usual: list[Array], program: Program = program, chosen: Array = chosen) -> list:
            pairs = zip(_run(program, operands, size), usual, strict=True)
            return [jnp.where(per_series(chosen, old), new, old) for new, old in pairs]

        out = unless_done(chosen.any(), functools.partial(mixed, out), out)
    return {var: _Value(x, True) for var, x in zip(eqn.outvars, out, strict=True)}
