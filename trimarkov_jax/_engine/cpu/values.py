"""How a block holds the values of a program. One that all its series share is a plain array."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax


@dataclasses.dataclass(frozen=True)
class Lanes:
    """A value that differs between the series of the block."""

    array: Array


@dataclasses.dataclass(frozen=True)
class Steps:
    """The stacked output of a loop, as (time, series, ...): cheap to write and to hand back."""

    array: Array


@dataclasses.dataclass(frozen=True)
class Window:
    """The block's rows of a batch-first array, not yet read. `filled` is the window that it fills."""

    source: Array
    start: Array
    filled: "Window | None" = None

    def step(self, time: Array, width: int) -> Array:
        own = self.source.shape[2:]
        rows = lax.dynamic_slice(
            self.source, self._corner(time), (width, 1, *own), allow_negative_indices=False
        )
        return lax.squeeze(rows, (1,))

    def with_step(self, time: Array, rows: Array) -> Array:
        return lax.dynamic_update_slice(
            self.source, rows[:, None], self._corner(time), allow_negative_indices=False
        )

    def _corner(self, time: Array) -> tuple[Array, ...]:
        return self.start, time, *[jnp.int32(0)] * (self.source.ndim - 2)


Value: TypeAlias = Array | Lanes | Steps | Window


def is_laned(value: Value) -> bool:
    return isinstance(value, Lanes | Steps | Window)


def laned_flags(values: Sequence[Value]) -> list[bool]:
    return [is_laned(value) for value in values]


def wrap(arrays: Sequence[Array], laned: Sequence[bool]) -> list[Value]:
    return [Lanes(array) if flag else array for array, flag in zip(arrays, laned, strict=True)]
