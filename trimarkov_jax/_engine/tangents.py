"""The derivative of a batch in which some series may have failed.

A series whose cotangent is zero adds nothing to a gradient. Otherwise its failure shows as NaN.
`jax.vmap` alone would multiply that zero by NaN, and spoil the parameters that the series share.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from .program import Batch
from .selections import with_selections


def through_vmap(
    batch: Batch,
    args: Sequence[Array],
    moving: dict[int, Array],
    ok: Bool[Array, " size"],
    *,
    in_custom_rule: bool,
) -> dict[int, Array]:
    """The tangents of `jax.vmap`, with a series that is `ok` standing in for each one that failed."""
    if not batch.size:
        return {}
    repaired = [
        jnp.where(per_series(ok, x), x, x[jnp.argmax(ok)]) if flag else x
        for x, flag in zip(args, batch.mapped, strict=True)
    ]
    # If every series failed, so did the one that stands in, and nothing may pass through it.
    directions = {i: jnp.where(ok.any(), x, 0) for i, x in moving.items()}

    def run(args: Sequence[Array]) -> list[Array]:
        return batch.by_vmap(*args)

    whole = with_selections(run) if in_custom_rule else run
    _, tangents = jax.jvp(
        lambda some: whole(replaced(repaired, some)),
        ({i: repaired[i] for i in moving},),
        (directions,),
    )
    # A failed series gets NaN instead, from each of its own arguments and from the shared ones.
    totals = (x.real.sum(axis=tuple(range(batch.mapped[i], x.ndim))) for i, x in moving.items())
    lost = nan_where(~ok, sum(totals, jnp.zeros(batch.size, jnp.float32)))
    return {
        i: jnp.where(per_series(ok, x), x, per_series(lost, x).astype(x.dtype))
        for i, x in enumerate(tangents)
        if is_inexact(x)
    }


def sparse_jvp(
    fn: Callable[[dict[int, Array]], list[Array]], args: dict[int, Array], moving: dict[int, Array]
) -> tuple[list[Array], dict[int, Array]]:
    """`jax.jvp`, without the tangents of outputs that do not move, which it would fill with zeros."""
    reached: list[int] = []

    def note(out: tuple[Array, ...], slopes: tuple[Array, ...]) -> tuple[tuple[Array, ...], ...]:
        reached[:] = (i for i, x in enumerate(slopes) if not isinstance(x, SymbolicZero))
        return out, slopes

    watched = jax.custom_jvp(lambda *out: out)
    watched.defjvp(note, symbolic_zeros=True)  # pyright: ignore[reportArgumentType]
    out, slopes = jax.jvp(lambda some: watched(*fn(some)), (args,), (moving,))
    return list(out), {i: slopes[i] for i in reached}


def nan_where(bad: Bool[Array, "..."], tangent: Float[Array, "..."]) -> Array:
    """`tangent` with NaN where `bad`, as a linear map whose transpose leaves a zero as it is.

    A linear solve is the one public operation whose transpose can be chosen freely.
    """
    return lax.custom_linear_solve(
        lambda x: x,
        tangent,
        solve=lambda _, x: jnp.where(bad, jnp.nan, x),
        transpose_solve=lambda _, x: jnp.where(bad & (x != 0), jnp.nan, x),
    )


def replaced(args: Sequence[Array], some: dict[int, Array]) -> list[Array]:
    return [some.get(i, arg) for i, arg in enumerate(args)]


def per_series(values: Array, like: Array) -> Array:
    return jnp.expand_dims(values, range(1, like.ndim))


def is_inexact(x: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
