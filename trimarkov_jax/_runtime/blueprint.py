"""A tree of the package's own types as JSON, less its arrays. Reading one back calls none of its code."""

import sys
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from .._pytrees.parameters import unchecked

Json: TypeAlias = Any
"""Nested lists of strings and numbers."""

_TRUSTED = (__name__.partition(".")[0], "optax")


class Slot(NamedTuple):
    """Stands for the array of this number."""

    number: int


class Foreign(TypeError):
    """The tree holds code, or a type that is not the package's."""


def blueprint(node: PyTree) -> Json:
    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if kind is Slot:
        return ["slot", node.number]
    if kind in (tuple, list):
        return [kind.__name__, *map(blueprint, node)]
    if kind in (dict, OrderedDict):
        return [kind.__name__, *([blueprint(key), blueprint(x)] for key, x in node.items())]
    if kind.__module__.partition(".")[0] in _TRUSTED and isinstance(node, eqx.Module | tuple):
        fields = tuple(node) if isinstance(node, tuple) else vars(node)
        return ["record", kind.__module__, kind.__name__, blueprint(fields)]
    raise Foreign(kind.__name__)


def built(item: Json, arrays: Sequence[Array]) -> PyTree:
    if not isinstance(item, list):
        return item
    kind, *parts = item
    if kind == "slot":
        return arrays[parts[0]]
    if kind in ("dict", "OrderedDict"):
        items = ((built(key, arrays), built(x, arrays)) for key, x in parts)
        return dict(items) if kind == "dict" else OrderedDict(items)
    if kind != "record":
        return {"tuple": tuple, "list": list}[kind](built(x, arrays) for x in parts)
    module, name, fields = parts
    cls = vars(sys.modules[module])[name] if module.partition(".")[0] in _TRUSTED else None
    if not isinstance(cls, type) or not issubclass(cls, eqx.Module | tuple):
        raise Foreign(name)
    fields = built(fields, arrays)
    return tuple.__new__(cls, fields) if issubclass(cls, tuple) else unchecked(cls, **fields)
