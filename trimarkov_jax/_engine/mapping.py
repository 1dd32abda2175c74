"""The engine's entry, and its choice of how to differentiate a batch."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .program import Batch, Flat, is_rejection_loop, package_settings, spec_of
from .support import fast_path, has_gpu_kernels
from .tangents import is_inexact, nan_where, per_series, replaced, through_vmap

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
        batch, args = Batch.trace(fn, args, mapped, size, has_gpu_kernels())
        if (fast := fast_path()) is not None:
            batch = fast.pruned(batch)
        return _differentiable(batch, args, by_series, checked)


def map_draws(fn: Flat, args: Sequence[Array], mapped: Sequence[bool], size: int) -> list[Array]:
    """`jax.vmap` over particles, unless they draw by rejection.

    Under `vmap` every particle turns until the slowest of all is done; a block waits only for its own.
    """
    with package_settings():
        batch, args = Batch.trace(fn, args, mapped, size, has_gpu_kernels())
        rejects = any(map(is_rejection_loop, batch.program.equations()))
        return _run(batch, args) if rejects else batch.by_vmap(*args)


def _run(batch: Batch, args: Sequence[Array]) -> list[Array]:
    fast = fast_path()
    return (
        fast.run(batch, args) if fast is not None and fast.covers(batch) else batch.by_vmap(*args)
    )


def _differentiable(
    batch: Batch, args: Sequence[Array], by_series: bool, checked: bool
) -> list[Array]:
    outputs = [spec_of(var) for var in batch.jaxpr.outvars]
    inexact = [i for i, x in enumerate(outputs) if is_inexact(x)]
    scalar = len(inexact) == 1 and _is_real(outputs[inexact[0]]) and not outputs[inexact[0]].shape
    # A while loop has no reverse mode, and a custom VJP no forward mode.
    names = {eqn.primitive.name for eqn in batch.program.equations(closed=["custom_vjp_call"])}
    reverse_only = "custom_vjp_call" in names
    by_series = scalar and "while" not in names and (by_series or reverse_only)
    if not by_series and (not checked or reverse_only):
        return _run(batch, args)
    if not by_series and (fast := fast_path()) is not None and fast.covers(batch):
        return fast.run(batch._replace(checked=True), args)  # its own rule keeps the branches

    primal = batch.without_checkpoints()

    @jax.custom_jvp
    def run(*args: Array) -> list[Array]:
        with package_settings(batch.x64):
            return _run(primal, args)

    def rule(
        args: Sequence[Array], tangents: Sequence[Tangent]
    ) -> tuple[list[Array], list[Tangent]]:
        given = enumerate(tangents)
        moving = {i: x for i, x in given if not isinstance(x, SymbolicZero) and is_inexact(x)}
        repeated = batch.size * sum(x.size for i, x in moving.items() if not batch.mapped[i])
        fits = repeated <= _MAX_GRADIENT_ENTRIES and not _has_weights(batch, moving)
        fits = fits or batch.size == 1 or reverse_only
        with package_settings(batch.x64):
            if not moving:
                out, slopes = run(*args), {}
            elif by_series and fits:
                out, slopes = _by_series(batch, args, moving, inexact[0], checked)
            else:
                out = run(*args)
                ok = out[-1] if checked else jnp.isfinite(out[inexact[0]])
                slopes = through_vmap(batch, args, moving, ok, in_custom_rule=True)
        zeros = (SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in out)
        return out, [slopes.get(i, zero) for i, zero in enumerate(zeros)]

    run.defjvp(rule, symbolic_zeros=True)  # pyright: ignore[reportArgumentType]
    return run(*args)


def _has_weights(batch: Batch, moving: dict[int, Array]) -> bool:
    """Whether the series share the layers of a network, whose gradient is one product for them all."""
    is_large = any(x.size >= 1024 for i, x in moving.items() if not batch.mapped[i])
    return is_large and (fast := fast_path()) is not None and fast.has_network(batch)


def _by_series(
    batch: Batch, args: Sequence[Array], moving: dict[int, Array], output: int, checked: bool
) -> tuple[list[Array], dict[int, Array]]:
    """The gradient of each series is its whole Jacobian, so it serves forward and reverse mode."""

    def with_gradients(*one: Array) -> list[Array]:
        def value(some: dict[int, Array]) -> tuple[Array, list[Array]]:
            out = batch.program(*replaced(one, some))
            return out[output], out

        gradients, out = jax.grad(value, has_aux=True)({i: one[i] for i in moving})
        return [*(gradients[i] for i in moving), *out]

    results = map_flat(
        with_gradients, args, batch.mapped, batch.size, by_series=False, checked=checked
    )
    gradients, out = results[: len(moving)], results[len(moving) :]
    failed, slope = ~jnp.isfinite(out[output]), jnp.zeros_like(out[output])
    for gradient, direction in zip(gradients, moving.values(), strict=True):
        bad = per_series(failed, gradient) | ~jnp.isfinite(gradient)
        direction = nan_where(bad, jnp.broadcast_to(direction, gradient.shape))
        terms = (jnp.where(bad, 1, gradient) * direction).real
        slope += terms.sum(axis=tuple(range(1, terms.ndim))).astype(slope.dtype)
    return out, {output: slope}


def _is_real(x: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)
