"""How a model declares its parameters, and how their time axes are told from batch axes."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias, TypeVar, cast, overload

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

Tree = TypeVar("Tree")
Kind = Literal[
    "real",
    "cov",
    "positive",
    "stochastic",
    "fixed",
    "variance",
    "rate",
    "fraction",
    "correlation",
    "period",
    "autoregressive",
    "moving-average",
]
"""A "positive" value is in the units of a variance, and a "rate" is not. A "variance" may be zero."""


class Varying(eqx.Module):
    """An array with `grid` axes between its batch axes and the parameter's own."""

    grid: ClassVar[tuple[str, ...]]
    values: Any
    """Anything like an array, which a model's constructor converts and checks."""


class TimeVarying(Varying):
    """A parameter that changes with time.

    The time axis comes just before the parameter's own axes, and after any batch axes. Entry `t` of
    a transition parameter drives the move from `t` to `t + 1`. There must be at least one entry for
    each step, forecast steps included.
    """

    grid: ClassVar[tuple[str, ...]] = ("T",)


class SiteVarying(Varying):
    """A parameter of a field that changes from site to site.

    Its two grid axes come just before the parameter's own axes, and cover at least the image.
    """

    grid: ClassVar[tuple[str, ...]] = ("M", "N")


Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
"""An array, a number, or nested lists of them."""

Parameter: TypeAlias = Numbers | Varying

Unchecked: TypeAlias = Any
"""In a field's type, what else it may be given or hold: numbers that become an array, or None.

A type checker then accepts those, and still checks what is done with the other member of the union.
"""


def parameter(*axes: str, kind: Kind = "real", **options: Any) -> Any:
    """Declare an array field by the names of its own axes. Any further axes are batch axes."""
    return eqx.field(metadata={"axes": axes, "kind": kind}, **options)


class Leaf(NamedTuple):
    """One leaf of a pytree, with what its field declares."""

    name: str
    value: Array
    axes: tuple[str, ...] | None
    kind: Kind
    grid: tuple[str, ...]

    @property
    def varying(self) -> bool:
        return bool(self.grid)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        if self.axes is None or not eqx.is_array(self.value):
            return ()
        return self.value.shape[: self.value.ndim - len(self.axes) - len(self.grid)]

    @property
    def time_axis(self) -> int:
        return len(self.batch_shape)

    @property
    def steps(self) -> int:
        """The length of a time-varying parameter."""
        return self.value.shape[self.time_axis]


def named_parts(node: object) -> dict[str, eqx.Module] | None:
    """Of a module whose one field is a tuple of parts, which its `_named_parts` gives by name."""
    own = getattr(type(node), "_named_parts", None)
    return None if own is None else own(node)


def leaves(tree: PyTree) -> list[Leaf]:
    """The leaves of `tree` in JAX's order, with names such as `regimes[0].transition`."""
    found = []
    for path, value in jax.tree_util.tree_leaves_with_path(tree):
        node, name, declared, grid, keys = tree, "", {}, (), iter(path)
        for key in keys:
            if isinstance(node, Varying):
                grid = node.grid
                break
            if named := named_parts(node):
                label, node = list(named.items())[next(keys).idx]
                name += f".{label}"
                continue
            name += str(key)
            if isinstance(key, jax.tree_util.GetAttrKey):
                if dataclasses.is_dataclass(node):
                    declared = node.__dataclass_fields__[key.name].metadata
                node = getattr(node, key.name)
            elif isinstance(node, list | tuple | dict):
                node = node[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
            else:
                name = jax.tree_util.keystr(path)
                break
        kind = declared.get("kind", "real")
        found.append(Leaf(name.lstrip("."), value, declared.get("axes"), kind, grid))
    return found


def parts(tree: PyTree, prefix: str = "") -> Iterator[tuple[str, eqx.Module]]:
    """A module and those within it, each with what the names of its leaves start with."""
    if isinstance(tree, eqx.Module):
        yield prefix, tree
        for name, value in (named_parts(tree) or vars(tree)).items():
            yield from parts(value, f"{prefix}{name}.")
    elif isinstance(tree, list | tuple):
        for i, value in enumerate(tree):
            yield from parts(value, f"{prefix[:-1]}[{i}].")


def map_leaves(fn: Callable[[Leaf], object], tree: Tree) -> Tree:
    return jax.tree.unflatten(jax.tree.structure(tree), [fn(leaf) for leaf in leaves(tree)])


def member(tree: Tree, batch: tuple[int, ...], index: tuple[int, ...]) -> Tree:
    """The part of a batched tree at one point of a grid of shape `batch`."""

    def take(leaf: Leaf) -> Array:
        if not (own := leaf.batch_shape):
            return leaf.value
        if len(own) > len(batch) or any(
            a not in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)
        ):
            raise ValueError(f"{leaf.name} has batch axes {own}, but the grid has shape {batch}")
        return leaf.value[tuple(i % size for i, size in zip(index[-len(own) :], own, strict=True))]

    return map_leaves(take, tree)


def changed(module: Tree, **fields: object) -> Tree:
    """A copy of a module with some fields replaced, static ones included, and no checks."""
    return unchecked(type(module), **vars(module) | fields)


def unchecked(cls: type[Tree], **fields: object) -> Tree:
    """A module with all these fields, made without its constructor."""
    module = object.__new__(cls)
    vars(module).update(fields)
    return module


@overload
def values_of(value: Varying | Array) -> Array: ...  # pyright: ignore[reportOverlappingOverload]
@overload
def values_of(value: Parameter) -> Numbers: ...
def values_of(value: Parameter) -> Numbers:
    """The array of a parameter, whether it varies or not."""
    return value.values if isinstance(value, Varying) else value


def array_of(model: object, name: str) -> Array:
    """The array of a field that is set."""
    return values_of(cast(Array, getattr(model, name)))


def varying_values(tree: PyTree) -> list[Array]:
    return [node.values for node in jax.tree.leaves(tree, _is_varying) if _is_varying(node)]


def steps_covered(tree: PyTree, inputs: Array | np.ndarray | None = None) -> int:
    """Those of the inputs, or else of the shortest time-varying parameter; 0 if nothing varies."""
    if inputs is not None:
        return inputs.shape[-2]
    return min((leaf.steps for leaf in leaves(tree) if leaf.varying), default=0)


def with_step(tree: Tree, step: Sequence[Array]) -> Tree:
    """`tree` with its time-varying parameters replaced, in order, by the arrays of `step`."""
    remaining = iter(step)
    return jax.tree.map(
        lambda n: next(remaining) if _is_varying(n) else n, tree, is_leaf=_is_varying
    )


def at_time(tree: Tree, time: int | Array) -> Tree:
    """The parameters of an unbatched tree at one step."""
    return with_step(tree, [values[time] for values in varying_values(tree)])


def first_steps(tree: Tree, steps: int) -> Tree:
    """Cut every time-varying parameter to `steps` entries."""

    def cut(leaf: Leaf) -> Array:
        if leaf.grid != TimeVarying.grid:
            return leaf.value
        if leaf.steps < steps:
            raise ValueError(
                f"{leaf.name} varies over {leaf.steps} steps, but {steps} are needed: one entry for "
                "each step, the last one and any forecast steps included"
            )
        return jax.lax.slice_in_dim(leaf.value, 0, steps, axis=leaf.time_axis)

    return map_leaves(cut, tree)


def _is_varying(node: object) -> bool:
    return isinstance(node, TimeVarying)
