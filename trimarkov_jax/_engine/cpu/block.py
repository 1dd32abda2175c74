"""A block of series: where they lie in each array, and one operation on all of them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from . import lane_rules, layers, long_sums, threefry
from .elementary import FUNCTIONS
from .kernel import fence, needs_fence
from .values import Lanes, Steps, Value, Window, laned_flags, wrap


@dataclasses.dataclass(frozen=True)
class Block:
    """`width` series. `packed` puts them last and makes each loop one kernel; else they are first."""

    width: int
    packed: bool
    looping: bool = False
    """Whether this is inside a loop."""
    layered: bool = False
    """Whether a packed block hands its `layers` to the library, and so cannot be one kernel."""

    @property
    def axis(self) -> int:
        return -1 if self.packed else 0

    def array(self, value: Value, laned: bool) -> Array:
        """The array of a value, repeated along the lanes if `laned` and it is shared."""
        if isinstance(value, Window):
            rows = lax.dynamic_slice_in_dim(
                value.source, value.start, self.width, allow_negative_indices=False
            )
            return jnp.moveaxis(rows, 0, self.axis)
        if isinstance(value, Steps):
            return jnp.moveaxis(value.array, 1, self.axis)
        if isinstance(value, Lanes):
            return value.array
        if not laned:
            return value
        return jnp.moveaxis(lax.broadcast(value, (self.width,)), 0, self.axis)

    def arrays(self, values: Sequence[Value], laned: Sequence[bool]) -> list[Array]:
        return [self.array(value, flag) for value, flag in zip(values, laned, strict=True)]

    def store(self, value: Value, target: Window) -> Array:
        """The target's array, with the block's rows replaced."""
        if isinstance(value, Window) and value.filled is target:
            return value.source
        if isinstance(value, Steps):
            rows = jnp.swapaxes(value.array, 0, 1)
        else:
            rows = jnp.moveaxis(self.array(value, True), self.axis, 0)
        return lax.dynamic_update_slice_in_dim(
            target.source, rows, target.start, 0, allow_negative_indices=False
        )

    def at(self, sequence: Value, time: Array) -> Value:
        """One step of a value whose first axis, for one series, is time."""
        if isinstance(sequence, Window):

            def read(source: Array, start: Array, time: Array) -> Array:
                return jnp.moveaxis(Window(source, start).step(time, self.width), 0, self.axis)

            return Lanes(
                (fence(read) if self.packed else read)(sequence.source, sequence.start, time)
            )
        if isinstance(sequence, Steps):
            return Lanes(jnp.moveaxis(self._entry(sequence.array, time, 0), 0, self.axis))
        laned = isinstance(sequence, Lanes)
        step = self._entry(self.array(sequence, laned), time, int(laned and not self.packed))
        return Lanes(step) if laned else step

    def fences(self, array: Array | jax.ShapeDtypeStruct) -> bool:
        """Whether a loop reads and writes the steps of this array behind fences."""
        return self.packed and needs_fence(array)

    def _entry(self, array: Array, time: Array, axis: int) -> Array:
        def read(array: Array, time: Array) -> Array:
            return lax.dynamic_index_in_dim(array, time, axis, False, allow_negative_indices=False)

        return (fence(read) if self.fences(array) else read)(array, time)

    def select(self, chosen: Array, new: Array, old: Array) -> Array:
        """`new` for the chosen series, and `old` for the others."""
        return jnp.where(chosen, new, old) if self.packed else jax.vmap(jnp.where)(chosen, new, old)

    def apply(self, eqn: JaxprEqn, values: Sequence[Value]) -> list[Value]:
        """An equation that is neither a loop nor a branch."""
        if lane_rules.is_idle(eqn):
            return list(values)
        laned = laned_flags(values)
        args = self.arrays(values, laned)
        out = self._by_own_rule(eqn, args, laned)
        if out is None:
            bind = threefry.rule(eqn, self.width if any(laned) else 1) or functools.partial(
                eqn.primitive.bind, **eqn.primitive.get_bind_params(eqn.params)
            )
            axes = tuple(self.axis if flag else None for flag in laned)
            with jax.threefry_partitionable(threefry.is_partitionable(eqn)):
                out = (jax.vmap(bind, axes, self.axis) if any(laned) else bind)(*args)
        outputs = list(out) if isinstance(out, list | tuple) else [out]
        return wrap(outputs, [any(laned)] * len(outputs))

    def _by_own_rule(
        self, eqn: JaxprEqn, args: Sequence[Array], laned: Sequence[bool]
    ) -> Array | list[Array] | None:
        """None where JAX's own batching rule is as good."""
        if (function := _elementary(eqn, args, laned)) is not None:
            return fence(function)(*args)
        if not self.packed:
            return long_sums.rule(eqn, args, laned)
        if any(laned) and (drawn := threefry.in_kernel(eqn, args[0])) is not None:
            return drawn
        if self.layered and layers.is_layer(eqn, laned):
            return layers.product(eqn, args, laned)
        if lane_rules.terms(eqn) and lane_rules.fits_kernel(eqn):
            return lane_rules.written_out(eqn, args, laned)
        return lane_rules.apply(eqn, args, laned, self.width) if any(laned) else None


def _elementary(
    eqn: JaxprEqn, args: Sequence[Array], laned: Sequence[bool]
) -> Callable[..., Array] | None:
    """Our own version of a function, where it is the faster."""
    if eqn.primitive.name not in FUNCTIONS or len(set(laned)) > 1:
        return None
    fit = all(x.dtype == jnp.float64 and x.size >= 8 and x.shape == args[0].shape for x in args)
    return FUNCTIONS[eqn.primitive.name] if fit else None
