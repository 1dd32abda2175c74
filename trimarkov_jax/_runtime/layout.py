"""The arguments of a compiled function, split into arrays, plain functions and all the rest."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .._pytrees.module import Definition

_ARRAYS = (np.ndarray, np.generic, jax.Array)


class Held(Definition):
    """A plain function, held as structure so that the leaves of a model are all arrays."""

    fn: Callable[..., Any] = eqx.field(static=True)


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands for whichever function has this number in a call."""

    number: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """A pytree without its arrays. Each other leaf is held with its type, since 1 == 1.0."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    others: tuple[tuple[type, Hashable] | _Slot | None, ...]

    def fill(self, arrays: Sequence[Array], functions: Sequence[Held]) -> PyTree:
        if len(arrays) == len(self.others):
            return self.structure.unflatten(arrays)
        remaining = iter(arrays)
        return self.structure.unflatten(
            [
                next(remaining)
                if x is None
                else functions[x.number]
                if isinstance(x, _Slot)
                else x[1]
                for x in self.others
            ]
        )


class Split(NamedTuple):
    layout: Layout
    arrays: list[Array]
    functions: list[Held]
    definitions: list[Definition]


def split(tree: PyTree, known: Sequence[Held] | None = None) -> Split:
    """Functions get slots in the order of the tree; or, if `known`, only those get their own."""
    definitions, functions, others, arrays = [], list(known or ()), [], []

    def is_function(node: object) -> bool:
        if Definition not in type(node).__mro__:  # several times faster than isinstance
            return False
        definitions.append(node)
        return Held in type(node).__mro__

    flat, structure = jax.tree.flatten(tree, is_function)
    for leaf in flat:
        if isinstance(leaf, _ARRAYS):
            others.append(None)
            arrays.append(leaf)
        elif isinstance(leaf, Held):
            numbers = [i for i, function in enumerate(functions) if function.fn is leaf.fn]
            if not numbers and known is None:
                numbers.append(len(functions))
                functions.append(leaf)
            others.append(_Slot(numbers[0]) if numbers else (Held, leaf))
        else:
            others.append((type(leaf), leaf))
    return Split(Layout(structure, tuple(others)), arrays, functions, definitions)
