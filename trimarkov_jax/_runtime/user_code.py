"""Calls of the user's code, and fingerprints of what that code computes.

`jax.jit` knows a function by its identity. So it compiles again for a fresh lambda, and keeps the
old code for a function whose variables have changed. Instead, each call of the user's code is noted
while a verb is traced. Tracing those calls alone, which is quick, later tells whether the compiled
verb still serves.
"""

import contextlib
import contextvars
import hashlib
import inspect
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from .._engine import Program
from .layout import Held, Layout, split
from .packing import as_words

Arguments = ParamSpec("Arguments")
Out = TypeVar("Out")

_PACKAGE = __name__.partition(".")[0] + "."
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class Call(NamedTuple):
    """A callable with its arguments, less their values and with slots for the plain functions."""

    layout: Layout
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    def fingerprint(self, functions: Sequence[Held]) -> Hashable | None:
        """Equal for functions that compute the same. None for one that closes over a traced value."""
        results = []

        def call(*arrays: Array) -> list[Array]:
            fn, *args = self.layout.fill(arrays, functions)
            out = split(fn(*args), functions)
            results.append(out.layout)
            return out.arrays

        try:
            with noting(None):
                program = Program.of(jax.make_jaxpr(call)(*self.shapes))
                found = (results[0], _describe(program), _derivative(program, self.shapes))
            hash(found)
        except jax.errors.TracerArrayConversionError:
            return None
        except Exception:  # if the error is the user's, the verb's own trace raises it
            return object()
        return found


class _Notes(NamedTuple):
    functions: Sequence[Held]
    calls: dict[Call, None]


_NOTES: contextvars.ContextVar[_Notes | None] = contextvars.ContextVar("notes", default=None)


@contextlib.contextmanager
def noting(functions: Sequence[Held] | None) -> Generator[dict[Call, None]]:
    """Collect the calls of the user's code in a trace that was given these functions; or none."""
    calls: dict[Call, None] = {}
    token = _NOTES.set(None if functions is None else _Notes(functions, calls))
    try:
        yield calls
    finally:
        _NOTES.reset(token)


def is_noting() -> bool:
    return _NOTES.get() is not None


def invoke(fn: Callable[Arguments, Out], *args: Arguments.args, **_: Arguments.kwargs) -> Out:
    """`fn(*args)`, for a function, a module or a bound method that may be the user's."""
    call: Callable[..., Out] = fn
    notes = _NOTES.get()
    owner = getattr(fn, "__func__", type(fn))
    is_users = isinstance(fn, Held) or not owner.__module__.startswith(_PACKAGE)
    if notes is None or not (is_users or getattr(owner, "_calls_user", False)):
        return call(*args)
    noted = (fn.__func__, fn.__self__, *args) if inspect.ismethod(fn) else (fn, *args)
    parts = split(noted, notes.functions)
    shapes = (jax.typeof(x) for x in parts.arrays)
    specs = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in shapes)
    notes.calls[Call(parts.layout, specs)] = None
    with noting(None):
        return call(*args)


class Function(Held):
    """A plain function as a field of a model."""

    _can_be_padded: ClassVar[bool] = False  # it may have effects, and must see only real steps

    def __call__(self, *args: PyTree) -> Any:
        return invoke(self, *args) if is_noting() else self.fn(*args)


def as_module(name: str, fn: Callable[..., Out]) -> Callable[..., Out]:
    """A module is kept as it is, so that its arrays can be differentiated and fitted."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function or an Equinox module, not {type(fn).__name__}")
    return Function(fn) if jax.tree_util.all_leaves([fn]) else fn


def _describe(program: Program) -> Hashable:
    """The equations, with variables numbered in order and constants given by their values."""
    jaxpr, numbers = program.jaxpr, {}

    def atom(x: Any) -> Hashable:
        own = _contents(x.val) if hasattr(x, "val") else numbers.setdefault(x, len(numbers))
        return own, x.aval

    def parameter(value: object) -> Hashable:
        if held := Program.held_in(value):
            return tuple(map(_describe, held))
        return _contents(value) if isinstance(value, np.ndarray) else (type(value), value)

    def equation(eqn: JaxprEqn) -> Hashable:
        params = eqn.params
        if eqn.primitive.name in _CUSTOM_DERIVATIVES:  # the others hold the rule, as a closure
            params = {"call_jaxpr": params["call_jaxpr"]}
        own = tuple((name, parameter(value)) for name, value in params.items())
        return eqn.primitive, own, *map(atom, (*eqn.invars, *eqn.outvars))

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    body = tuple(map(equation, jaxpr.eqns))
    return tuple(map(_contents, program.consts)), inputs, body, tuple(map(atom, jaxpr.outvars))


def _contents(value: Any) -> bytes:
    """A traced value has none, and raises."""
    array = np.ascontiguousarray(as_words(value) if isinstance(value, Array) else value)
    return hashlib.sha256(array.tobytes()).digest()


def _derivative(program: Program, shapes: Sequence[jax.ShapeDtypeStruct]) -> Hashable:
    """Functions with equal values may still have custom derivatives that differ."""
    names = {eqn.primitive.name for eqn in program.equations()}
    if not names.intersection(_CUSTOM_DERIVATIVES):
        return None

    def derivative(*args: Array) -> list[Array]:
        moving = {i: x for i, x in enumerate(args) if jnp.issubdtype(x.dtype, jnp.inexact)}

        def fn(some: dict[int, Array]) -> list[Array]:
            out = program(*(some.get(i, arg) for i, arg in enumerate(args)))
            return [x for x in out if jnp.issubdtype(x.dtype, jnp.inexact)]

        if "custom_vjp_call" not in names:
            return jax.jvp(fn, (moving,), (moving,))[1]
        out, pull_back = jax.vjp(fn, moving)
        return jax.tree.leaves(pull_back(out))

    return _describe(Program.of(jax.make_jaxpr(derivative)(*shapes)))
