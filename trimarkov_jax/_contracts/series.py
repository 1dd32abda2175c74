"""One series as a method sees it, and loops over its steps."""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.module import Module
from .._pytrees.parameters import changed, parameter, varying_values, with_step

Parameters = TypeVar("Parameters")
Carry = TypeVar("Carry")
Extra = TypeVar("Extra")
Out = TypeVar("Out")


class Observation(Module):
    """What a method sees of the data at one step.

    `value` is zero where `observed` is false. `input` and `key` are None unless the caller gave
    them. `padding` is true past the end of the series: in a forecast, or in a batch of longer ones.
    """

    value: Float[Array, " ny"]
    observed: Bool[Array, " ny"]
    input: Float[Array, " nu"] | None
    index: Int[Array, ""]
    key: PRNGKeyArray | None = None
    padding: Bool[Array, ""] | bool = False


class Series(Module):
    """The data of a verb. With `complete`, no entry is missing before the last `horizon` steps."""

    y: Float[Array, "*batch T ny"] = parameter("T", "ny")
    inputs: Float[Array, "*batch T nu"] | None = parameter("T", "nu", default=None)
    length: Int[Array, "*batch"] | None = parameter(default=None)
    key: PRNGKeyArray | None = parameter(default=None)
    complete: bool = eqx.field(static=True, default=False)
    horizon: int = eqx.field(static=True, default=0)
    valid: Bool[Array, "*batch"] | None = parameter(default=None)
    """Whether the parameters that go with the series are a model, where that is in doubt."""
    padded: bool = eqx.field(static=True, default=False)
    """Whether steps were added past `length` to fit a compiled size. They are no gaps to `complete`."""

    @staticmethod
    def blank(batch: tuple[int, ...], steps: int, inputs: AnyArray | None = None) -> "Series":
        """A series with a batch shape and a length, but no observation."""
        return Series(cast(Array, np.zeros((*batch, steps, 0), bool)), cast(Array, inputs))

    @staticmethod
    def to_draw(steps: int, inputs: Array | None, key: PRNGKeyArray | None = None) -> "Series":
        """The steps of one simulated series, for `sweep`."""
        return changed(Series.blank((), steps, inputs), key=key, complete=True)

    @classmethod
    def of_size(cls, steps: object, batch: tuple[int, ...]) -> "Series":
        """`blank`, from the argument `steps` of a simulation."""
        return Series.blank(batch, checks.as_steps("steps", steps))

    @property
    def size(self) -> int | tuple[int, ...]:
        """The argument `steps` that simulates such a series."""
        return self.steps

    @property
    def steps(self) -> int:
        return self.y.shape[-2]

    @property
    def end(self) -> Array | int:
        """The number of steps before the padding."""
        return self.steps - self.horizon if self.length is None else self.length

    def observation(self, index: Array, y: Array, u: Array | None) -> Observation:
        # A mask that does not come from the data lets a batch share its covariances.
        if not self.complete:
            observed = y == y  # not NaN
        elif self.horizon or self.padded:
            observed = jnp.full(
                y.shape, index < (self.end if self.padded else self.steps - self.horizon)
            )
        else:
            observed = jnp.ones(y.shape, bool)
        key = None if self.key is None else jax.random.fold_in(self.key, index + 1)
        padding = index >= self.end if self.horizon or self.length is not None else False
        return Observation(jnp.where(observed, y, 0), observed, u, index, key, padding)

    def first(self) -> Observation:
        return self.observation(
            jnp.int32(0), self.y[0], None if self.inputs is None else self.inputs[0]
        )

    def spare_key(self, number: int = 0) -> PRNGKeyArray | None:
        """A key that no step uses: 0 starts the filter, others serve later passes."""
        if self.key is None:
            return None
        return jax.random.fold_in(jax.random.fold_in(self.key, 0), number)


def sweep(
    step: Callable[[Parameters, Carry, Observation, Extra], tuple[Carry, Out]],
    carry: Carry,
    model: Parameters,
    series: Series,
    extra: Extra = None,
    reverse: bool = False,
    skip: int = 0,
) -> tuple[Carry, Out]:
    """Scan `step(model at t, carry, y[t], extra[t]) -> (carry, output)` over the steps from `skip` on."""

    def body(state: tuple[Array, Carry], now: PyTree) -> tuple[tuple[Array, Carry], Out]:
        (index, carry), (parameters, y, u, extra) = state, now
        y = series.observation(index, y, u)
        carry, output = step(with_step(model, parameters), carry, y, extra)
        return (index + (-1 if reverse else 1), carry), output

    # Reverse mode then stores the carry alone, and computes each step again.
    body = jax.checkpoint(body, prevent_cse=False)
    first = jnp.int32(series.steps - 1 if reverse else skip)
    sequences = (varying_values(model), series.y, series.inputs, extra)
    sequences = jax.tree.map(lambda x: x[skip:], sequences) if skip else sequences
    (_, carry), outputs = _scan(body, (first, carry), sequences, series.steps - skip, reverse)
    return carry, outputs


def runs_in_chunks(carry: PyTree, steps: int) -> bool:
    """Whether a carry is so large that reverse mode stores it at only about √T of the steps."""
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(carry))
    return size >= 1000 and size * steps >= 2**25


def _scan(
    body: Callable[[Carry, Extra], tuple[Carry, Out]],
    carry: Carry,
    sequences: Extra,
    steps: int,
    reverse: bool,
) -> tuple[Carry, Out]:
    if not runs_in_chunks(carry, steps):
        return lax.scan(body, carry, sequences, reverse=reverse)
    chunk = max(d for d in range(1, math.isqrt(steps) + 1) if steps % d == 0)
    chunks = jax.tree.map(lambda x: x.reshape(steps // chunk, chunk, *x.shape[1:]), sequences)
    inner = jax.checkpoint(lambda c, xs: lax.scan(body, c, xs, reverse=reverse), prevent_cse=False)
    carry, outputs = lax.scan(inner, carry, chunks, reverse=reverse)
    return carry, jax.tree.map(lambda x: x.reshape(steps, *x.shape[2:]), outputs)


def each_step(
    fn: Callable[[Parameters, Observation, Extra], Out],
    model: Parameters,
    series: Series,
    extra: Extra = None,
) -> Out:
    """Map `fn(model at t, y[t], extra[t])` over all steps at once."""

    def one(parameters: list[Array], index: Array, y: Array, u: Array | None, extra: Extra) -> Out:
        return fn(with_step(model, parameters), series.observation(index, y, u), extra)

    index = jnp.arange(series.steps, dtype=jnp.int32)
    return jax.vmap(one)(varying_values(model), index, series.y, series.inputs, extra)
