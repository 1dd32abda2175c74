"""The argument `columns`, with which several parts of one model each take their own inputs."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._pytrees import checks
from .estimates import present


def as_columns(columns: object, count: int | None) -> tuple[int, ...] | None:
    """`count` is the number of coefficients, if that is known."""
    if columns is None:
        return None
    found = tuple(
        checks.as_count("columns", x, 0)
        for x in (columns if isinstance(columns, Iterable) else [columns])
    )
    if not found or count not in (None, len(found)):
        raise ValueError(f"columns must number one input for each coefficient, not {found}")
    return found


def needed_inputs(columns: tuple[int, ...] | None, count: int | None) -> int | None:
    return count if columns is None else max(columns) + 1


def most_inputs(counts: Iterable[int | None]) -> int | None:
    """Of a whole, from those of its parts. None is any number."""
    listed = list(counts)
    return None if None in listed else max(count or 0 for count in listed)


def chosen_inputs(
    u: Float[Array, " nu"] | None, columns: tuple[int, ...] | None, count: int
) -> Float[Array, " count"]:
    needed = present(needed_inputs(columns, count))
    if u is None:
        raise ValueError(f"inputs are required: the model takes {needed} at each step")
    if len(u) < needed or (columns is None and len(u) > count):
        raise ValueError(
            f"inputs has {len(u)} columns, but a part of the model takes {needed}; choose its columns="
        )
    return u if columns is None else jnp.stack([u[i] for i in columns])
