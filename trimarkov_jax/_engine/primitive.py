"""The fast path as one JAX primitive, and how that composes with JAX's transformations.

A transformation rewrites only that equation. The blocks of a CPU or the kernels of a GPU are laid out
once, when the program is lowered and its device is known.

All use of JAX's experimental and unstable names is in this module and those that it imports. If it
fails to import, every batch runs through `jax.vmap`.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax._src.checkify import Error, checkify_jaxpr, error_checks
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, mlir
from jax.interpreters.batching import primitive_batchers
from jax.interpreters.partial_eval import dce_jaxpr, dce_rules

from . import graph, tracing
from .coverage import PRIMITIVE, is_covered
from .cpu import lane_rules
from .cpu.layers import has_network as has_network
from .cpu.schedule import run_blocks
from .float64 import Moving, evaluate, float64_call, with_float64
from .program import Batch, package_settings, spec_of
from .tangents import is_inexact, replaced, sparse_jvp, through_vmap


def pruned(batch: Batch) -> Batch:
    """Without the work that its outputs do not need."""
    return batch._replace(jaxpr=tracing.pruned(batch.jaxpr))


def covers(batch: Batch) -> bool:
    """Whether the fast path is known to handle it."""
    return batch.size > 0 and is_covered(batch.jaxpr)


def is_small(jaxpr: Jaxpr) -> bool:
    """Whether it has only small operations on one series, and no loop."""
    eqns = [eqn for eqn, _ in graph.walk(jaxpr)]
    own = [eqn for eqn in eqns if eqn.primitive is not _map or eqn.params["size"] > 1]
    is_flat = not any(eqn.primitive.name in ("scan", "while") for eqn in own)
    return is_flat and is_covered(jaxpr) and lane_rules.all_fit(own)


def run(batch: Batch, args: Sequence[Array]) -> list[Array]:
    if not batch.size:  # a caller's `vmap` is empty
        return batch.by_vmap(*args)
    return _map.bind(*args, **batch._asdict())


def _eagerly(*args: Array, **params: Any) -> list[Array]:
    """The verbs are compiled, so this serves `jax.disable_jit`."""
    return Batch(**params).by_vmap(*args)


def _shapes(*_: ShapedArray, **params: Any) -> list[ShapedArray]:
    batch = Batch(**params)
    outputs = map(spec_of, batch.jaxpr.outvars)
    return [ShapedArray((batch.size, *x.shape), x.dtype) for x in outputs]


def _lower(
    platform: str | None, context: mlir.LoweringRuleContext, *args: Any, **params: Any
) -> Any:
    # XLA cannot split a kernel between devices, which it would do for sharded arguments.
    partitioned = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    # `jax.export` takes only calls that XLA promises to keep.
    exported = context.module_context.lowering_parameters.for_export
    batch = Batch(**params).without_checkpoints()
    fn = batch.by_vmap
    if platform == "cpu" and not partitioned:
        fn = functools.partial(run_blocks, batch)
    elif platform == "cuda" and batch.gpu_kernels and not (partitioned or exported):
        from .cuda.schedule import run_kernels  # a job on a CPU need not load it

        fn = functools.partial(run_kernels, batch)
    with package_settings(batch.x64):
        return mlir.lower_fun(fn)(context, *args)


def _merge(
    args: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int]]:
    """A caller's `vmap` only makes the batch larger."""
    batch = Batch(**params)
    outer = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    merged, flags = [], []
    with package_settings(batch.x64):
        for arg, axis, inner in zip(args, axes, batch.mapped, strict=True):
            arg = arg[None] if axis is None else jnp.moveaxis(arg, axis, 0)
            arg = arg if inner else arg[:, None]
            own = arg.shape[2:]
            flags.append(axis is not None or arg.shape[1] > 1)
            if flags[-1]:
                arg = jnp.broadcast_to(arg, (outer, batch.size, *own))
            merged.append(arg.reshape((outer * batch.size, *own) if flags[-1] else own))
        results = run(batch._replace(mapped=tuple(flags), size=outer * batch.size), merged)
        return [x.reshape(outer, batch.size, *x.shape[1:]) for x in results], [0] * len(results)


def _derivative(
    args: Sequence[Array], tangents: Sequence[Array | ad.Zero], **params: Any
) -> tuple[list[Array], list[Array | ad.Zero]]:
    batch = Batch(**params)
    moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def whole(some: dict[int, Array]) -> list[Array]:
        return batch.by_vmap(*replaced(args, some))

    with package_settings(batch.x64):
        if not batch.checked:
            out, slopes = sparse_jvp(whole, {i: args[i] for i in moving}, moving)
        else:
            out, moving = run(batch, args), {i: x for i, x in moving.items() if is_inexact(x)}
            slopes = through_vmap(batch, args, moving, out[-1], in_custom_rule=False)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in out)
    return out, [slopes.get(i, zero) for i, zero in enumerate(zeros)]


def _without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Outputs that the caller drops are neither computed nor stored."""
    eqn: JaxprEqn = rest[-1]  # after JAX 0.10, the live inputs come before it
    if not any(used):
        return [False] * len(eqn.invars), None
    batch = Batch(**eqn.params)
    used = [*used[:-1], used[-1] or batch.checked]
    jaxpr, needed = dce_jaxpr(batch.jaxpr, used)
    smaller = batch._replace(jaxpr=jaxpr, mapped=tuple(itertools.compress(batch.mapped, needed)))
    return needed, _narrowed(eqn, needed, used, smaller._asdict())


def _narrowed(eqn: JaxprEqn, needed: list[bool], used: list[bool], params: dict) -> JaxprEqn:
    return eqn.replace(
        invars=list(itertools.compress(eqn.invars, needed)),
        outvars=list(itertools.compress(eqn.outvars, used)),
        params=params,
    )


def _checked(*operands: Any, **params: Any) -> tuple[Error, list[Array]]:
    """`checkify` looks at the plain path. Some releases put a context before its error."""
    at = next(i for i, x in enumerate(operands) if isinstance(x, Error))
    error, enabled, *args = operands[at:]
    plain = jax.make_jaxpr(Batch(**params).without_checkpoints().by_vmap)(*args)
    check: Callable[..., tuple[Error, list[Array]]] = checkify_jaxpr
    return check(*operands[:at], plain, enabled, error, *args)


def _float64_without_unused(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    eqn: JaxprEqn = rest[-1]
    if not any(used) and not eqn.effects:
        return [False] * len(eqn.invars), None
    if eqn.params["moving"] is not None:
        return [True] * len(eqn.invars), eqn
    with package_settings(True):
        jaxpr, needed = dce_jaxpr(eqn.params["jaxpr"], used)
    return needed, _narrowed(eqn, needed, used, {"jaxpr": jaxpr, "moving": None})


def _float64_checked(*operands: Any, jaxpr: Any, moving: Moving) -> tuple[Error, list[Array]]:
    at = next(i for i, x in enumerate(operands) if isinstance(x, Error))
    error, enabled, *args = operands[at:]
    (flags, before), after = jax.tree.flatten(error), []

    def checked(*flat: Array) -> list[Array]:
        own, check = flat[len(flags) :], cast(Callable[..., object], checkify_jaxpr)
        plain = jax.make_jaxpr(functools.partial(evaluate, jaxpr=jaxpr, moving=moving))(*own)
        so_far = _with_default_codes(before.unflatten(flat[: len(flags)]))
        found = check(*operands[:at], plain, enabled, so_far, *own)
        out, structure = jax.tree.flatten(found)
        after.append(structure)
        return out

    flat = with_float64(checked, [*flags, *args])
    error, out = after[0].unflatten(flat)
    return _with_default_codes(error), out


def _with_default_codes(error: Error) -> Error:
    """`checkify` numbers its errors in the default integer type, which follows `jax_enable_x64`."""
    codes = {kind: jnp.asarray(code).astype(int) for kind, code in error._code.items()}
    return dataclasses.replace(error, _code=codes)


_map = Primitive(PRIMITIVE)
_map.multiple_results = True
# JAX 0.12 would ask for a rule to expand its high-level primitives; `lower_fun` expands them.
_map.is_high = lambda *_, **__: False
_map.def_impl(_eagerly)
_map.def_abstract_eval(_shapes)
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_map, functools.partial(_lower, _platform), platform=_platform)
primitive_batchers[_map] = _merge
ad.primitive_jvps[_map] = _derivative
dce_rules[_map] = _without_unused
error_checks[_map] = _checked
# These rules need the same unstable names of JAX, and so are loaded with them.
dce_rules[float64_call] = _float64_without_unused
error_checks[float64_call] = _float64_checked
