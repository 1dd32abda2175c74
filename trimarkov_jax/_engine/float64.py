"""A call that stays in float64 inside a caller's transformations, while `jax_enable_x64` is off.

JAX transposes and lowers a trace late, after the `jax.enable_x64` block in which it was made has
ended, and then cuts whatever it adds to 32 bits. So the trace is held in one primitive, each of whose
rules enters the block again.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from .program import Flat, Program, as_array, package_settings, spec_of
from .support import fast_path
from .tangents import is_inexact, replaced

Moving = tuple[int, ...] | None
"""With these, the call gives the tangents of its real outputs. Those of the arguments come last."""

float64_call = Primitive("trimarkov_float64")
float64_call.multiple_results = True


def with_float64(fn: Flat, args: Sequence[Array], moving: Moving = None) -> list[Array]:
    """`fn(*args)`."""
    count = len(args) - len(moving or ())
    with package_settings(True):
        jaxpr, consts = Program.of(jax.make_jaxpr(fn)(*args[:count]))
        if jaxpr.effects and moving is None and fast_path() is None:  # it has `checkify`'s rule
            return Program(jaxpr, consts)(*args)
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        moving = moving and tuple(i + len(consts) for i in moving)
        return float64_call.bind(*map(as_array, consts), *args, jaxpr=jaxpr, moving=moving)


def _real_outputs(jaxpr: Jaxpr) -> list[int]:
    return [i for i, x in enumerate(jaxpr.outvars) if is_inexact(spec_of(x))]


def _along(jaxpr: Jaxpr, args: Sequence[Array], moving: tuple[int, ...]) -> Flat:
    """The real outputs, as a function of the moving arguments."""

    def fn(*some: Array) -> list[Array]:
        out = Program(jaxpr, ())(*replaced(args, dict(zip(moving, some, strict=True))))
        return [out[i] for i in _real_outputs(jaxpr)]

    return fn


def evaluate(*args: Array, jaxpr: Jaxpr, moving: Moving) -> list[Array]:
    with package_settings(True):
        # A Python number that a caller's `grad` holds as float32 would now pass for float64.
        like = [spec_of(jaxpr.invars[i]) for i in (*range(len(jaxpr.invars)), *(moving or ()))]
        args = tuple(as_array(x, own.dtype) for x, own in zip(args, like, strict=True))
        if moving is None:
            return Program(jaxpr, ())(*args)
        own, tangents = args[: -len(moving)], args[-len(moving) :]
        return jax.jvp(_along(jaxpr, own, moving), tuple(own[i] for i in moving), tangents)[1]


def _types(*_: object, jaxpr: Jaxpr, moving: Moving) -> tuple[list[Any], Any]:
    kept = range(len(jaxpr.outvars)) if moving is None else _real_outputs(jaxpr)
    return [jaxpr.outvars[i].aval for i in kept], jaxpr.effects


def _jvp(args: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[list, list]:
    def fn(*args: Array) -> list[Array]:
        return evaluate(*args, **params)

    with package_settings(True):
        out = float64_call.bind(*args, **params)
        given = {
            i: x for i, x in enumerate(tangents) if type(x) is not ad.Zero and is_inexact(args[i])
        }
        slopes = iter(with_float64(fn, [*args, *given.values()], tuple(given)) if given else ())
        zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in out)
        pairs = zip(out, zeros, strict=True)
        return out, [next(slopes) if given and is_inexact(x) else zero for x, zero in pairs]


def _transpose(
    cotangents: Sequence[Any], *args: Any, jaxpr: Jaxpr, moving: tuple[int, ...]
) -> list:
    own, tangents = args[: -len(moving)], args[-len(moving) :]
    given = {i: x for i, x in enumerate(cotangents) if type(x) is not ad.Zero}

    def pull_back(*values: Array) -> list[Array]:
        along = _along(jaxpr, values[: len(own)], moving)

        def wanted(*some: Array) -> list[Array]:
            out = along(*some)
            return [out[i] for i in given]

        out, back = jax.vjp(wanted, *(values[i] for i in moving))
        return list(back([x.astype(y.dtype) for x, y in zip(values[len(own) :], out, strict=True)]))

    found = zip(with_float64(pull_back, [*own, *given.values()]), tangents, strict=True)
    return [None] * len(own) + [x if ad.is_undefined_primal(t) else None for x, t in found]


def _batch(
    args: Sequence[Array], axes: Sequence[Any], *, jaxpr: Jaxpr, moving: Moving
) -> tuple[list, list]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    count = len(jaxpr.invars)
    # An argument and its tangent must have the same shape.
    mapped = [axis is not None or i >= count or i in (moving or ()) for i, axis in enumerate(axes)]
    with package_settings(True):
        args = [
            jnp.moveaxis(x, axis, 0)
            if axis is not None
            else jnp.broadcast_to(x, (size, *x.shape))
            if flag
            else x
            for x, axis, flag in zip(args, axes, mapped, strict=True)
        ]
    each = jax.vmap(Program(jaxpr, ()).__call__, tuple(0 if x else None for x in mapped[:count]))
    out = with_float64(each, args, moving)
    return out, [0] * len(out)


def _lower(ctx: Any, *args: Any, **params: Any) -> Any:
    with package_settings(True):
        return mlir.lower_fun(evaluate, multiple_results=True)(ctx, *args, **params)


float64_call.def_impl(evaluate)
float64_call.def_effectful_abstract_eval(_types)
float64_call.is_high = lambda *_, **__: False  # `lower_fun` expands them
ad.primitive_jvps[float64_call] = _jvp
ad.primitive_transposes[float64_call] = _transpose
# A JAX that lacks this name loses only a caller's `vmap` over such a call, and says so itself.
getattr(batching, "primitive_batchers", {})[float64_call] = _batch
mlir.register_lowering(float64_call, _lower)
