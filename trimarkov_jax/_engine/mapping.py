"""The engine's entry, and the derivative of a batch in which some series may have failed.

A series whose cotangent is zero adds nothing to a gradient. Otherwise its failure shows as NaN.
`jax.vmap` alone would multiply that zero by NaN, and spoil the parameters that the series share.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from .program import Batch, Flat, package_settings, spec_of
from .support import fast_path

_MAX_GRADIENT_ENTRIES = 2**25

Tangent = Array | SymbolicZero


def map_flat(
    fn: Flat,
    args: Sequence[Array],
    mapped: Sequence[bool],
    size: int,
    *,
    by_series: bool = True,
    checked: bool = False,
) -> list[Array]:
    """`fn` for each of `size` series. Mapped arguments and all outputs have the series first.

    With `by_series`, a function with one real, scalar output is differentiated for each series
    apart. That runs on the fast path, but repeats the work that the series share. With `checked`,
    the last output is False for a series that failed.
    """
    with package_settings():
        batch, args = Batch.trace(fn, args, mapped, size)
        if (fast := fast_path()) is not None:
            batch = fast.pruned(batch)
        return _differentiable(batch, args, by_series, checked)


def _run(batch: Batch, args: Sequence[Array]) -> list[Array]:
    fast = fast_path()
    return batch.by_vmap(*args) if fast is None else fast.run(batch, args)


def _differentiable(
    batch: Batch, args: Sequence[Array], by_series: bool, checked: bool
) -> list[Array]:
    outputs = [spec_of(var) for var in batch.jaxpr.outvars]
    inexact = [i for i, x in enumerate(outputs) if _is_inexact(x)]
    scalar = len(inexact) == 1 and _is_real(outputs[inexact[0]]) and not outputs[inexact[0]].shape
    # A while loop has no reverse mode, and a custom VJP no forward mode.
    names = {eqn.primitive.name for eqn in batch.program.equations(closed=["custom_vjp_call"])}
    reverse_only = "custom_vjp_call" in names
    by_series = scalar and "while" not in names and (by_series or reverse_only)
    if not by_series and (not checked or reverse_only):
        return _run(batch, args)

    primal = batch.without_checkpoints()

    @jax.custom_jvp
    def run(*args: Array) -> list[Array]:
        with package_settings(batch.x64):
            return _run(primal, args)

    def rule(
        args: Sequence[Array], tangents: Sequence[Tangent]
    ) -> tuple[list[Array], list[Tangent]]:
        moving = {
            i: x
            for i, x in enumerate(tangents)
            if not isinstance(x, SymbolicZero) and _is_inexact(x)
        }
        repeated = batch.size * sum(x.size for i, x in moving.items() if not batch.mapped[i])
        fits = batch.size == 1 or repeated <= _MAX_GRADIENT_ENTRIES or reverse_only
        with package_settings(batch.x64):
            if not moving:
                out, slopes = run(*args), {}
            elif by_series and fits:
                out, slopes = _by_series(batch, args, moving, inexact[0], checked)
            else:
                out = run(*args)
                ok = out[-1] if checked else jnp.isfinite(out[inexact[0]])
                slopes = _through_vmap(batch, args, moving, ok)
        zeros = (SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in out)
        return out, [slopes.get(i, zero) for i, zero in enumerate(zeros)]

    run.defjvp(rule, symbolic_zeros=True)  # pyright: ignore[reportArgumentType]
    return run(*args)


def _by_series(
    batch: Batch, args: Sequence[Array], moving: dict[int, Array], output: int, checked: bool
) -> tuple[list[Array], dict[int, Array]]:
    """The gradient of each series is its whole Jacobian, so it serves forward and reverse mode."""

    def with_gradients(*one: Array) -> list[Array]:
        def value(some: dict[int, Array]) -> tuple[Array, list[Array]]:
            out = batch.program(*_replaced(one, some))
            return out[output], out

        gradients, out = jax.grad(value, has_aux=True)({i: one[i] for i in moving})
        return [*(gradients[i] for i in moving), *out]

    results = map_flat(
        with_gradients, args, batch.mapped, batch.size, by_series=False, checked=checked
    )
    gradients, out = results[: len(moving)], results[len(moving) :]
    failed, slope = ~jnp.isfinite(out[output]), jnp.zeros_like(out[output])
    for gradient, direction in zip(gradients, moving.values(), strict=True):
        bad = _per_series(failed, gradient) | ~jnp.isfinite(gradient)
        direction = _nan_where(bad, jnp.broadcast_to(direction, gradient.shape))
        terms = (jnp.where(bad, 1, gradient) * direction).real
        slope += terms.sum(axis=tuple(range(1, terms.ndim))).astype(slope.dtype)
    return out, {output: slope}


def _through_vmap(
    batch: Batch, args: Sequence[Array], moving: dict[int, Array], ok: Bool[Array, " size"]
) -> dict[int, Array]:
    """The tangents of `jax.vmap`, with a sound series standing in for each one that failed."""
    if not batch.size:
        return {}
    sound = [
        jnp.where(_per_series(ok, x), x, x[jnp.argmax(ok)]) if flag else x
        for x, flag in zip(args, batch.mapped, strict=True)
    ]
    # If every series failed, so did the one that stands in, and nothing may pass through it.
    directions = {i: jnp.where(ok.any(), x, 0) for i, x in moving.items()}
    _, tangents = jax.jvp(
        lambda some: batch.by_vmap(*_replaced(sound, some)),
        ({i: sound[i] for i in moving},),
        (directions,),
    )
    # A failed series gets NaN instead, from each of its own arguments and from the shared ones.
    totals = (x.real.sum(axis=tuple(range(batch.mapped[i], x.ndim))) for i, x in moving.items())
    lost = _nan_where(~ok, sum(totals, jnp.zeros(batch.size, jnp.float32)))
    return {
        i: jnp.where(_per_series(ok, x), x, _per_series(lost, x).astype(x.dtype))
        for i, x in enumerate(tangents)
        if _is_inexact(x)
    }


def _nan_where(bad: Bool[Array, "..."], tangent: Float[Array, "..."]) -> Array:
    """`tangent` with NaN where `bad`, as a linear map whose transpose leaves a zero as it is.

    A linear solve is the one public operation whose transpose can be chosen freely.
    """
    return lax.custom_linear_solve(
        lambda x: x,
        tangent,
        solve=lambda _, x: jnp.where(bad, jnp.nan, x),
        transpose_solve=lambda _, x: jnp.where(bad & (x != 0), jnp.nan, x),
    )


def _replaced(args: Sequence[Array], some: dict[int, Array]) -> list[Array]:
    return [some.get(i, arg) for i, arg in enumerate(args)]


def _per_series(values: Array, like: Array) -> Array:
    return jnp.expand_dims(values, range(1, like.ndim))


def _is_inexact(x: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _is_real(x: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
