"""Models whose functions close over the parameters that built them.

Such a function holds traced values, which die with their trace. So a fit replaces it by a module that
holds the parameters as arrays, and builds the function again whenever it is called.
"""

import gc
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jaxtyping import Float, PyTree

from .._contracts.model import Model
from .._pytrees.module import Module
from .._pytrees.parameters import parameter
from .._runtime.layout import Held


class Flat(Module):
    """An array as a parameter with one axis of its own, so that a batch of fits can add theirs."""

    values: Float[Array, "*batch n"] = parameter("n", kind="fixed")
    shape: tuple[int, ...] = eqx.field(static=True, default=())


class Rebuilt(Module):
    """The function of this `number` in the model that `build` makes."""

    _calls_user: ClassVar[bool] = True
    build: Callable[[PyTree], Model]
    params: tuple[Flat | object, ...]
    structure: Any = eqx.field(static=True)
    number: int = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        own = (x.values.reshape(x.shape) if isinstance(x, Flat) else x for x in self.params)
        return _leaves(self.build(self.structure.unflatten(own)))[self.number](*args)


class Builder(Module):
    """`build`, with a `Rebuilt` in place of each function that may be new at each call."""

    _calls_user: ClassVar[bool] = True
    build: Callable[[PyTree], Model]

    def __call__(self, params: PyTree) -> Model:
        flat, structure = jax.tree.flatten(self.build(params), _is_function)
        if not any(map(_is_local, flat)):
            return structure.unflatten(flat)
        values, form = jax.tree.flatten(params)
        held = tuple(Flat(jnp.ravel(x), x.shape) if eqx.is_array(x) else x for x in values)
        return structure.unflatten(
            Rebuilt(self.build, held, form, i) if _is_local(x) else x for i, x in enumerate(flat)
        )


def with_plain_functions(model: Model, start: PyTree) -> Model:
    """The user's own functions again, wherever they hold no parameter. `start` are any parameters."""
    own = [x for x in jax.tree.leaves(model, _is_rebuilt) if _is_rebuilt(x)]
    if not own:
        return model
    plain: dict[int, Held] = {}

    def note(params: PyTree) -> None:
        built = enumerate(_leaves(own[0].build(params)))
        plain.update({i: x for i, x in built if _is_function(x) and not _holds_tracer(x.fn, set())})

    eqx.filter_eval_shape(note, start)
    return jax.tree.map(
        lambda x: plain.get(x.number, x) if _is_rebuilt(x) else x, model, is_leaf=_is_rebuilt
    )


def _leaves(model: Model) -> list[Any]:
    return jax.tree.leaves(model, _is_function)


def _is_function(node: object) -> bool:
    return isinstance(node, Held)


def _is_rebuilt(node: object) -> bool:
    return isinstance(node, Rebuilt)


def _is_local(node: object) -> bool:
    if not isinstance(node, Held):
        return False
    return not inspect.isfunction(node.fn) or "<locals>" in node.fn.__qualname__


def _holds_tracer(node: object, seen: set[int]) -> bool:
    if isinstance(node, Tracer):
        return True
    if id(node) in seen or inspect.isclass(node) or inspect.ismodule(node) or eqx.is_array(node):
        return False
    seen.add(id(node))
    if inspect.isfunction(node):  # whose globals would lead everywhere
        inner = [node.__closure__, node.__defaults__, node.__kwdefaults__, vars(node)]
    else:
        inner = gc.get_referents(node)
    return any(_holds_tracer(x, seen) for x in inner)
