"""What a fit may change: some fields of a model, or the parameters of a function that builds one."""

import abc
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.series import Series
from .._contracts.statistics import Masks
from .._linear.described import described_parts
from .._numerics.algebra import safe_sqrt
from .._pytrees import checks
from .._pytrees.parameters import (
    Leaf,
    TimeVarying,
    changed,
    leaves,
    map_leaves,
    parameter,
    parts,
    unchecked,
)
from .._pytrees.precision import cast_floats
from .._pytrees.transfer import on_device
from .._runtime.batching import batch_shape
from .._runtime.user_code import as_module, invoke
from .._verbs.described import with_steps
from . import constraints as c
from .closures import Builder
from .ranges import BY_KIND
from .scales import Scales, intercepts, mean_effect
from .starts.left_out import Units

Params: TypeAlias = PyTree
"""The values that a fit moves: by field name, or shaped like the user's `params`."""

Free: TypeAlias = Sequence[str] | Mapping[str, ArrayLike | str] | None


_CONSTRAINTS = {
    "cov": c.Covariance,
    "positive": c.Positive,
    "variance": c.Positive,
    "stable": c.Stable,
} | BY_KIND


class Space(eqx.Module):
    @abc.abstractmethod
    def constraints(self) -> PyTree:
        """A pytree of constraints, whose decoded values are the fit's `params`."""

    @abc.abstractmethod
    def model(self, params: Params) -> Model: ...

    @abc.abstractmethod
    def at(self, params: Params) -> "Space":
        """The same space, started from these values."""

    def decode(self, theta: Array, log_scale: Array | float = 0.0) -> Params:
        """The values at these coordinates."""
        return c.decode(self.constraints(), theta, log_scale)

    def start(self) -> Params:
        return jax.tree.map(
            lambda x: x.value if c.is_constraint(x) else x,
            self.constraints(),
            is_leaf=c.is_constraint,
        )


class Built(Space):
    build: Callable[[Params], Model]
    params: Params
    time_step: TimeVarying | None = parameter(default=None)
    """From a panel, for a model in continuous time."""

    @staticmethod
    def of(build: Callable[[Params], Model], params: Params, dtype: np.dtype) -> "Built":
        def wrap(node: PyTree) -> PyTree:
            if isinstance(node, bool) or not (
                eqx.is_inexact_array(node) or isinstance(node, int | float)
            ):
                return node
            value = on_device(checks.as_numbers("params", node), dtype)
            largest = abs(value).max(initial=0)
            return c.Real(value, tuple(range(value.size)), jnp.where(largest > 0, largest, 1))

        return Built(
            as_module("model", build),
            jax.tree.map(wrap, cast_floats(params, dtype), is_leaf=c.is_constraint),
        )

    def constraints(self) -> PyTree:
        return self.params

    def model(self, params: Params) -> Model:
        model = invoke(Builder(self.build), params)
        return model if self.time_step is None else with_steps(model, self.time_step)

    def at(self, params: Params) -> "Built":
        moved = jax.tree.map(
            lambda x, v: x._restart(v) if c.is_constraint(x) else x,
            self.params,
            params,
            is_leaf=c.is_constraint,
        )
        return changed(self, params=moved)


class Choice(NamedTuple):
    """A free leaf: how it is constrained, and the flat indices of its entries that move."""

    name: str
    kind: str
    entries: tuple[int, ...]


class Fields(Space):
    template: Model
    choices: tuple[Choice, ...] = eqx.field(static=True)
    y: Scales | None = None
    inputs: Scales | None = None
    units: dict[str, Units] = eqx.field(default_factory=dict)

    @staticmethod
    def of(
        model: Model, free: Free, per_series: bool = False, left_out: Sequence[str] = ()
    ) -> "Fields":
        """Values that the model had `left_out` are free; unless `free` names others, they alone are."""
        candidates = [
            x for x in leaves(model) if eqx.is_inexact_array(x.value) and x.kind != "fixed"
        ]
        # Matrices cannot be left out, so a model that has them is free as usual.
        if free is None and not (left_out and described_parts(model)):
            wanted = {
                x.name: True
                for x in candidates
                if not x.varying and not matches(r"initial\w*", x.name)
            }
        else:
            asked = (
                free
                if isinstance(free, Mapping)
                else dict.fromkeys((free,) if isinstance(free, str) else free or (), True)
            )
            wanted = dict.fromkeys(left_out, True)
            for name, how in asked.items():
                found = [x.name for x in candidates if matches(re.escape(str(name)), x.name)]
                if not found:
                    names = ", ".join(x.name for x in candidates)
                    raise ValueError(f"free names {name!r}, but the model's parameters are {names}")
                wanted |= dict.fromkeys(found, how)
        return Fields(
            model,
            tuple(_choose(x, wanted[x.name], per_series) for x in candidates if x.name in wanted),
        )

    def meeting(self, series: Series, per_series: bool) -> "Fields":
        """With those scales of the data that the coordinates depend on."""
        y = Scales.of(series.y, per_series) if self._intercepts() else None
        inputs = None if series.inputs is None else Scales.of(series.inputs, per_series)
        return changed(self, y=y, inputs=inputs)

    def decode(self, theta: Array, log_scale: Array | float = 0.0) -> dict[str, Array]:
        """A slope turns about the level of the data, not about zero: its offset moves with it."""
        params, owners = super().decode(theta, log_scale), dict(parts(self.template))
        start, masks = self.start(), self.masks()
        for prefix, offset, slope in self._intercepts() if self.y is not None else ():
            if not batch_shape(owner=owners[prefix]):
                change = params[prefix + slope] - start[prefix + slope]
                effect = mean_effect(
                    owners[prefix], slope, change, present(self.y), self._inputs_of(prefix + slope)
                )
                if len(effect) <= len(
                    params[prefix + offset]
                ):  # a shared offset cannot follow each regime
                    params[prefix + offset] -= jnp.where(masks[prefix + offset], effect, 0)
        for name, own in self.units.items():
            if name in params and own.mixing is not None and masks[name].all():
                params[name] = start[name] + (params[name] - start[name]) @ own.mixing.mT
            if name in params and own.intercept in params:
                shift = ((params[name] - start[name]) * present(own.centre)).sum(axis=-1)
                params[own.intercept] -= shift if shift.shape == params[own.intercept].shape else 0
        return params

    def _inputs_of(self, name: str) -> Scales | None:
        """The scales of the inputs that the owner of a parameter takes."""
        if self.inputs is None:
            return None
        columns = getattr(
            dict(parts(self.template)).get(name[: name.rfind(".") + 1]), "columns", None
        )
        if columns is None:
            return self.inputs
        return jax.tree.map(lambda x: x[..., list(columns)], self.inputs)

    def _intercepts(self) -> list[tuple[str, str, str]]:
        constant = {leaf.name for leaf in leaves(self.template) if not leaf.varying}
        return intercepts(self.template, constant & {choice.name for choice in self.choices})

    def masks(self) -> Masks:
        shapes = {leaf.name: np.shape(leaf.value) for leaf in leaves(self.template)}
        return {name: _mask(shapes[name], entries) for name, _, entries in self.choices}

    def masks_of_one(self) -> Masks:
        """Without the batch axes, where each series has a fit of its own."""
        shapes = {x.name: np.shape(x.value)[x.time_axis :] for x in leaves(self.template)}
        return {name: _mask(shapes[name], entries) for name, _, entries in self.choices}

    def constraints(self) -> dict[str, c.Constraint]:
        found = {leaf.name: leaf for leaf in leaves(self.template)}
        masks = self.masks()
        return {
            name: _constrain(
                found[name], kind, masks[name], found, self._inputs_of(name), self.units.get(name)
            )
            for name, kind, _ in self.choices
        }

    def model(self, params: dict[str, Array]) -> Model:
        return map_leaves(lambda leaf: params.get(leaf.name, leaf.value), self.template)

    def params(self, model: Model) -> dict[str, Array]:
        names = {choice.name for choice in self.choices}
        return {leaf.name: leaf.value for leaf in leaves(model) if leaf.name in names}

    def start(self) -> dict[str, Array]:
        return self.params(self.template)

    def at(self, params: dict[str, Array]) -> "Fields":
        return changed(self, template=self.model(params))


def matches(pattern: str, name: str) -> bool:
    """Whether the pattern is a run of whole parts of a dotted name."""
    return re.search(rf"(^|\.){pattern}($|[.\[])", name) is not None


def _mask(shape: tuple[int, ...], entries: tuple[int, ...]) -> np.ndarray:
    return np.isin(np.arange(np.prod(shape, dtype=int)), entries).reshape(shape)


def _choose(leaf: Leaf, how: ArrayLike | str, per_series: bool) -> Choice:
    shape, kind = leaf.value.shape, leaf.kind
    square = len(leaf.axes or ()) > 1 and shape[-1] == shape[-2]
    if isinstance(how, str):
        if how not in ("diagonal", "stable") or not square or (how == "stable" and kind != "real"):
            raise ValueError(
                f"free[{leaf.name!r}] must be True or a mask, or for a square matrix 'diagonal' or 'stable'"
            )
        if how == "stable":
            c.check_stable(leaf.name, leaf.value)
        kind, how = ("stable", True) if how == "stable" else (kind, np.eye(shape[-1], dtype=bool))
    mask = np.asarray(how)
    if mask.dtype != bool or mask.shape != shape[len(shape) - mask.ndim :]:
        raise ValueError(
            f"free[{leaf.name!r}] must be a boolean mask of shape {shape}, not {mask.dtype} {mask.shape}"
        )
    mask = np.broadcast_to(mask, shape)
    if kind == "cov":
        mask = c.covariance_mask(leaf.name, leaf.value, mask)
    if kind == "stochastic":
        mask = c.stochastic_mask(leaf.value, mask)
    if kind == "variance" and checks.is_concrete(leaf.value):
        mask = mask & (np.asarray(leaf.value) > 0)
    if kind in ("autoregressive", "moving-average") and not mask.all():
        kind = "real"  # some lags alone have no partial autocorrelations of their own
    if per_series:
        mask = np.asarray(mask.any(axis=tuple(range(len(leaf.batch_shape)))))
    return Choice(leaf.name, kind, c.indices(mask))


def _constrain(
    leaf: Leaf,
    kind: str,
    mask: np.ndarray,
    found: dict[str, Leaf],
    inputs: Scales | None,
    own: Units | None,
) -> c.Constraint:
    def build(cls: type[c.Constraint], **fields: object) -> c.Constraint:
        return unchecked(cls, value=leaf.value, **fields)

    if kind == "stochastic":
        free, reference = c.stochastic_indices(mask)
        return build(c.Stochastic, free=free, reference=reference)
    if kind == "real" and own is not None:
        shape = leaf.value.shape[leaf.value.ndim - len(leaf.axes or ()) :]
        return c.Real(
            leaf.value,
            c.indices(mask),
            own.values.reshape(shape),
            spreads=leaf.axes != ("nx", "nx"),
        )
    if kind == "real" and leaf.kind != "real":
        return c.Real(leaf.value, c.indices(mask), 0.3)
    if kind == "real":
        unit, spreads = _unit(leaf, found)
        of_inputs = inputs is not None and (leaf.axes or ())[-1:] == ("nu",)
        return c.Real(
            leaf.value, c.indices(mask), unit / present(inputs).size if of_inputs else unit, spreads
        )
    cls = _CONSTRAINTS[kind]
    return build(cls, free=c.indices(np.tril(mask) if kind == "cov" else mask))


def _unit(leaf: Leaf, found: dict[str, Leaf]) -> tuple[Array | float, bool]:
    """The natural size of each entry, from the noises of the variables that it links."""
    owner = leaf.name.rpartition(".")[0]
    siblings = [
        x
        for x in found.values()
        if x.name.rpartition(".")[0] in (owner, f"{owner}.base") and x.axes
    ]

    def spread(axis: str) -> Array | None:
        for x in siblings:
            if x.kind == "cov" and x.axes and x.axes[-1] == axis:
                variances_here = jnp.diagonal(x.value, axis1=-2, axis2=-1)
                variance = variances_here.reshape(-1, x.value.shape[-1]).mean(axis=0)
                widest = jnp.where(variance.max() > 0, variance.max(), 1)
                return safe_sqrt(jnp.where(variance > 0, variance, widest))
        variances = [x.value for x in siblings if x.name.endswith("variance")]
        if axis == "nu":
            return None
        if variances and axis == "ny":
            return jnp.sqrt(variances[0].reshape(-1, variances[0].shape[-1]).mean(axis=0))
        return jnp.sqrt(variances[0].mean())[None] if variances else None

    axes = [axis for axis in leaf.axes or () if axis not in ("K", "p")] or list(leaf.axes or ())
    spreads = [spread(axis) for axis in axes[-2:]]
    if not spreads or spreads[0] is None:
        return 1.0, False
    if len(spreads) == 1:
        return spreads[0], True
    if spreads[1] is None:
        return spreads[0][:, None], True
    columns = spreads[1] if "cov" in leaf.name else 1 / spreads[1]
    return (0.3 * spreads[0][:, None] * columns), False
