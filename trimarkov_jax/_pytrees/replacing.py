"""Changing some values of a model by name, through the constructors that check them."""

import inspect
import re
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from . import checks
from .parameters import Varying, changed, named_parts, values_of
from .precision import as_stored
from .transfer import on_device

_PACKAGE = __name__.partition(".")[0]


def replaced(node: PyTree, changes: Mapping[str, PyTree]) -> PyTree:
    """`changes` are by paths from the node, such as `regimes[0].transition`."""
    if "" in changes:
        if len(changes) > 1:
            raise ValueError("replace takes a field or its parts, not both")
        return changes[""]
    own, new = _children(node), {}
    for path, value in changes.items():
        head, rest = re.split(r"\.|(?<=.)(?=\[)|$", path, maxsplit=1)
        if head not in own:
            names = ", ".join(name for name in own if name[0] != "_") or "none"
            raise ValueError(f"replace names {head!r}, but a {type(node).__name__} has {names}")
        new.setdefault(head, {})[rest] = value
    new = {name: replaced(own[name], inner) for name, inner in new.items()}
    if isinstance(node, list | tuple):
        return type(node)((own | new).values())
    if named_parts(node):
        return type(node)(tuple((own | new).values()))
    return _rebuilt(node, new)


def _children(node: PyTree) -> dict[str, PyTree]:
    if isinstance(node, list | tuple):
        return {f"[{i}]": item for i, item in enumerate(node)}
    if not isinstance(node, eqx.Module):
        return {}
    return named_parts(node) or vars(node) | getattr(node, "_arguments", dict)()


def _rebuilt(node: eqx.Module, new: dict[str, PyTree]) -> eqx.Module:
    """The constructor of a user's class may take anything, so only ours are called."""
    ours = (cls for cls in type(node).__mro__ if cls.__module__.partition(".")[0] == _PACKAGE)
    cls = next(ours, None)
    if cls is not None and hasattr(node, "_arguments") and not inspect.isabstract(cls):
        taken = inspect.signature(cls).parameters
        given = {n: new.get(n, x) for n, x in _children(node).items() if n in taken}
        node = changed(node, **vars(cls(**given)))
        new = {name: value for name, value in new.items() if name not in given}
    for name, value in new.items():
        kind = node.__dataclass_fields__[name].metadata.get("kind")
        if kind and value is not None and checks.is_concrete(value):
            checks.check_values(name, np.asarray(checks.as_numbers(name, values_of(value))), kind)
        if kind and isinstance(value, Varying | None):
            continue
        if kind and getattr(node, name) is None:
            numbers = checks.as_numbers(name, value)
            new[name] = as_stored(numbers)
        elif eqx.is_array(old := getattr(node, name)):
            convert = as_stored if jnp.issubdtype(old.dtype, jnp.floating) else on_device
            new[name] = convert(checks.as_numbers(name, value), old.dtype)
    node = changed(node, **new)
    for cls in type(node).__mro__:
        if "__check_init__" in vars(cls):
            vars(cls)["__check_init__"](node)
    return node
