"""Transitions with structure, which move a law at the cost of their entries.

A kernel is a tuple of probability tables with one operation, `push`. Run on probabilities, on their
logarithms or with a maximum for the sum, that gives the filter and Viterbi's recursion. Its derivatives
give the smoother and the expected counts of EM.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._numerics.algebra import diagonal, safe_log
from .._numerics.weights import normalise
from .._pytrees.module import Module
from .._pytrees.parameters import changed


class Ring(NamedTuple):
    times: Callable[[Array, Array], Array]
    plus: Callable[[Array, Array], Array]
    total: Callable[[Array, int], Array]
    zero: float


def _log_plus(a: Array, b: Array) -> Array:
    high, low = jnp.maximum(a, b), jnp.minimum(a, b)
    return high + jnp.log(1 + jnp.exp(low - jnp.where(high == -jnp.inf, 0, high)))


PROBABILITIES = Ring(jnp.multiply, jnp.add, jnp.sum, 0)
LOGARITHMS = Ring(jnp.add, _log_plus, lambda x, axis: normalise(x, axis)[1], -math.inf)
BEST = Ring(jnp.add, jnp.maximum, jnp.max, -math.inf)


class Kernel(Module):
    @abc.abstractmethod
    def push(self, law: Float[Array, " S"], ring: Ring) -> Float[Array, " S"]:
        """`law @ transition`. In the other rings, the law and the tables are logarithms."""

    @abc.abstractmethod
    def changes(self) -> Float[Array, "K K"]:
        """Of a kernel that holds counts: those between regimes. The diagonal may lack some."""

    def reachable(self) -> Bool[Array, " S"] | bool:
        """False for a state that no move ever leads to."""
        return True

    def censored(self, steps: Array) -> Self:
        """With labels that the next so many steps cannot tell apart merged, for the best path."""
        return self

    def censored_law(self, law: Float[Array, " S"], steps: Array) -> Float[Array, " S"]:
        return law

    def in_logs(self) -> Self:
        return jax.tree.map(safe_log, self)

    def pull(self, values: Float[Array, " S"]) -> Float[Array, " S"]:
        """`transition @ values`."""
        return jax.linear_transpose(lambda law: self.push(law, PROBABILITIES), values)(values)[0]

    def dense(self, size: int) -> Float[Array, "S S"]:
        identity = jnp.eye(size, dtype=jax.tree.leaves(self)[0].dtype)
        return jax.vmap(lambda law: self.push(law, PROBABILITIES))(identity)


class Dense(Kernel):
    """A transition with no structure."""

    matrix: Float[Array, "K K"]

    def push(self, law: Array, ring: Ring) -> Array:
        if ring is PROBABILITIES:
            return law @ self.matrix
        return ring.total(ring.times(law[:, None], self.matrix), 0)

    def changes(self) -> Array:
        return self.matrix


class Countdown(Kernel):
    """A state is a regime and the number of steps that it has left after this one."""

    transition: Float[Array, "K K"]
    durations: Float[Array, "K D"]

    def push(self, law: Array, ring: Ring) -> Array:
        table = law.reshape(self.durations.shape)
        entering = ring.total(ring.times(table[:, :1], self.transition), 0)
        staying = jnp.pad(table[:, 1:], ((0, 0), (0, 1)), constant_values=ring.zero)
        return ring.plus(staying, ring.times(entering[:, None], self.durations)).reshape(-1)

    def pull(self, values: Array) -> Array:
        staying = values.reshape(self.durations.shape)[:, :-1]
        leaving = self.transition @ self.on_entering(values)
        return jnp.concatenate([leaving[:, None], staying], axis=1).reshape(-1)

    def on_entering(self, values: Float[Array, " S"]) -> Float[Array, " K"]:
        """Their mean at the first step of a stay in each regime."""
        return (self.durations * values.reshape(self.durations.shape)).sum(axis=1)

    def changes(self) -> Array:
        return self.transition

    def reachable(self) -> Array:
        entered = (self.transition > 0).any(axis=0)[:, None]
        return (entered & (survival(self.durations) > 0)).reshape(-1) | ~entered.all()

    def censored(self, steps: Array) -> Self:
        return changed(
            self, durations=self.censored_law(self.durations, steps).reshape(self.durations.shape)
        )

    def censored_law(self, law: Array, steps: Array) -> Array:
        table = law.reshape(self.durations.shape)
        lengths = jnp.arange(1, self.durations.shape[1] + 1)
        return jnp.where(lengths < steps, table, (lengths == steps) * survival(table)).reshape(-1)


def survival(durations: Float[Array, "K D"]) -> Float[Array, "K D"]:
    """The probability of each duration or a longer one."""
    return lax.cumsum(durations, 1, reverse=True)


class Modulated(Kernel):
    """A state is a regime and a label, which picks the transition of the regime."""

    transitions: Float[Array, "L K K"]
    modulator: Float[Array, "L L"]

    def push(self, law: Array, ring: Ring) -> Array:
        table = law.reshape(-1, len(self.modulator)).T
        moved = ring.total(ring.times(table[:, :, None], self.transitions), 1)
        return ring.total(ring.times(moved[:, :, None], self.modulator[:, None]), 0).reshape(-1)

    def changes(self) -> Array:
        return self.transitions.sum(axis=0)


class Shift(Kernel):
    """A state is the last few regimes, oldest first. `table` has a row for each of the newest few."""

    table: Float[Array, "H K"]

    def push(self, law: Array, ring: Ring) -> Array:
        rows, count = self.table.shape
        if rows == len(law):
            return ring.total(ring.times(law[:, None], self.table).reshape(count, -1), 0)
        recent = ring.total(law.reshape(count, -1), 0)
        return ring.times(recent.reshape(-1, rows, 1), self.table).reshape(-1)

    def changes(self) -> Array:
        count = self.table.shape[1]
        return self.table.reshape(-1, count, count).sum(axis=0)


class Bands(Kernel):
    """`entries[b, i]` leads from state i to state (i + offsets[b]) mod K."""

    entries: Float[Array, "B K"]
    offsets: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(matrix: Float[Array, "K K"], offsets: tuple[int, ...]) -> "Bands":
        return Bands(jnp.stack([diagonal(jnp.roll(matrix, -k, axis=1)) for k in offsets]), offsets)

    def push(self, law: Array, ring: Ring) -> Array:
        terms = (jnp.roll(ring.times(law, self.entries[b]), k) for b, k in enumerate(self.offsets))
        return functools.reduce(ring.plus, terms)

    def changes(self) -> Array:
        identity = np.eye(self.entries.shape[1], dtype=bool)
        terms = (
            jnp.where(np.roll(identity, k, 1), self.entries[b][:, None], 0)
            for b, k in enumerate(self.offsets)
        )
        return functools.reduce(jnp.add, terms)
