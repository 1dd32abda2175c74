"""Facts about a model that cost more than a call should, found once for each object."""

import functools
import weakref
from collections.abc import Callable
from typing import TypeVar

from . import checks

Tree = TypeVar("Tree")
Out = TypeVar("Out")


def remembered(fn: Callable[[Tree], Out]) -> Callable[[Tree], Out]:
    """`fn` of an immutable module. What it finds of traced values is not kept."""
    found: dict[int, Out] = {}

    @functools.wraps(fn)
    def recall(module: Tree) -> Out:
        if id(module) in found:
            return found[id(module)]
        value = fn(module)
        if checks.is_concrete(module):
            found[id(module)] = value
            weakref.finalize(module, found.pop, id(module), None)
        return value

    return recall


_checked: weakref.WeakValueDictionary[int, object] = weakref.WeakValueDictionary()


def note_checked(module: object) -> None:
    """It has no batch axes, and its constructor has seen all its values.

    A copy, which may have been edited, is another object.
    """
    _checked[id(module)] = module


def was_checked(module: object) -> bool:
    return _checked.get(id(module)) is module
