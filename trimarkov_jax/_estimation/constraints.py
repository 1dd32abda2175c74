"""Parameters with a range, as smooth functions of unconstrained coordinates.

Coordinates are zero at the starting value and have no units. A quantity that may vanish is the
square of a sinh: near zero that is a parabola, so an optimum on the boundary is an ordinary one,
and far from it an exponential, so orders of magnitude are crossed quickly.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._numerics.algebra import inverse_where, root, safe_sqrt
from .._pytrees import checks
from .._pytrees.parameters import Kind, Numbers, changed
from .._pytrees.precision import as_stored

_ONE = math.asinh(1)


class Constraint(eqx.Module):
    """A starting `value`. `free` lists the flat indices of the entries that have a coordinate."""

    value: Array
    free: tuple[int, ...] = eqx.field(static=True)
    scales: ClassVar[bool] = False
    """Whether the value follows the common `scale` of the variances."""

    @abc.abstractmethod
    def _decode(self, theta: Float[Array, " size"], scale: Array) -> Array: ...

    def _decode_open(self, theta: Float[Array, " size"]) -> Array:
        """With the ends of the range infinitely far, as a random walk needs."""
        return self._decode(theta, jnp.ones((), theta.dtype))

    def _at_edge(self, value: Array) -> Array | bool:
        """Which entries of a fitted value lie at an end of their range."""
        return False

    def _restart(self, value: Array) -> "Constraint":
        return changed(self, value=value)

    def _hold(self, value: Numbers, kind: Kind, rank: int = 0) -> None:
        name = f"{type(self).__name__} value"
        array = checks.as_numbers(name, value)
        if array.ndim < rank or (rank == 2 and array.shape[-1] != array.shape[-2]):
            raise ValueError(
                f"{name} must be {'a square matrix' if rank == 2 else 'an array'}, not {array.shape}"
            )
        if checks.is_concrete(array):
            checks.check_values(name, np.asarray(array), kind)
        self.value = as_stored(array)
        self.free = tuple(range(array.size))

    def _placed(self, theta: Array) -> Array:
        """The coordinates in the shape of the value, with zero for the fixed entries."""
        flat = jnp.zeros(self.value.size, self.value.dtype)
        placed = flat.at[np.array(self.free, int)].set(theta.astype(flat.dtype))
        return placed.reshape(self.value.shape)

    def _is_free(self) -> np.ndarray:
        return np.isin(np.arange(self.value.size), self.free).reshape(self.value.shape)


def indices(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())


def _growth(theta: Array) -> Array:
    return jnp.sinh(theta + _ONE) ** 2 + jnp.finfo(theta.dtype).eps ** 2


def _exponential(theta: Array) -> Array:
    """The coordinate whose `_growth` is exp(theta)."""
    return jnp.arcsinh(jnp.exp(theta / 2)) - _ONE


class Real(Constraint):
    """Any real value. One coordinate is worth `unit`, times the common spread if `spreads`."""

    unit: Array | float = 1.0
    spreads: bool = eqx.field(static=True, default=False)

    def _decode(self, theta: Array, scale: Array) -> Array:
        return self.value + self._placed(theta) * self.unit * (
            jnp.sqrt(scale) if self.spreads else 1
        )


class Positive(Constraint):
    """A parameter of `fit` whose entries stay positive."""

    scales: ClassVar[bool] = True

    def __init__(self, value: Numbers) -> None:
        self._hold(value, "positive")

    def _decode(self, theta: Array, scale: Array) -> Array:
        return jnp.where(
            self._is_free(), self.value * scale * _growth(self._placed(theta)), self.value
        )

    def _decode_open(self, theta: Array) -> Array:
        return self.value * jnp.exp(self._placed(theta))


class Bounded(Constraint):
    """A parameter of `fit` whose entries stay between `low` and `high`."""

    low: Array
    high: Array

    def __init__(self, value: Numbers, low: Numbers, high: Numbers) -> None:
        self._hold(value, "real")
        self.low, self.high = (
            as_stored(checks.as_numbers(name, x), self.value.dtype)
            for name, x in (("low", low), ("high", high))
        )
        inside = (
            (self.low < self.value) & (self.value < self.high) & jnp.isfinite(self.high - self.low)
        )
        if checks.is_concrete(inside) and not inside.all():
            raise ValueError("Bounded value must lie strictly between finite low and high")

    def _decode(self, theta: Array, scale: Array) -> Array:
        angle = jnp.arcsin(jnp.sqrt((self.value - self.low) / (self.high - self.low)))
        share = jnp.sin(angle + 0.25 * self._placed(theta)) ** 2
        return jnp.clip(self.low + (self.high - self.low) * share, self.low, self.high)

    def _decode_open(self, theta: Array) -> Array:
        log_odds = jnp.log((self.value - self.low) / (self.high - self.value)) + self._placed(theta)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(log_odds)


class Covariance(Constraint):
    """A parameter of `fit` that stays a covariance matrix, full or `diagonal`.

    A variable that starts with no variance keeps none.
    """

    scales: ClassVar[bool] = True

    def __init__(self, value: Numbers, diagonal: bool = False) -> None:
        self._hold(value, "cov", 2)
        mask = np.eye(self.value.shape[-1], dtype=bool) | (not diagonal)
        self.free = indices(np.tril(covariance_mask("Covariance value", self.value, mask)))

    @property
    def _is_diagonal(self) -> bool:
        """Whether only its variances move."""
        return not np.tril(self._is_free(), -1).any()

    def _decode(self, theta: Array, scale: Array) -> Array:
        size, lower = self.value.shape[-1], self._is_free()
        if self._is_diagonal:
            return self._decode_variances(theta, scale)
        spread = safe_sqrt(jnp.diagonal(self.value, axis1=-2, axis2=-1))[..., None]
        inverse = inverse_where(spread > 0, spread)
        start = jnp.vectorize(root, signature="(n,n)->(n,n)")(self.value * inverse * inverse.mT)
        step, identity = self._placed(theta), np.eye(size, dtype=bool)
        factor = spread * jnp.where(lower, jnp.sinh(jnp.arcsinh(start) + step), 0)
        floor = identity * (spread * jnp.finfo(spread.dtype).eps) ** 2
        return jnp.where(
            lower | lower.swapaxes(-1, -2), scale * (factor @ factor.mT + floor), self.value
        )

    def _decode_open(self, theta: Array) -> Array:
        return super()._decode_open(_exponential(theta) if self._is_diagonal else theta / 3)

    def _decode_variances(self, theta: Array, scale: Array) -> Array:
        """The same values where only the diagonal moves, with no factorisation."""
        start = jnp.diagonal(self.value, axis1=-2, axis2=-1)
        moving = np.diagonal(self._is_free(), axis1=-2, axis2=-1)
        steps = changed(self, value=start, free=indices(moving))._placed(theta)
        return jnp.where(self._is_free(), (scale * start * _growth(steps))[..., None], self.value)


class Stochastic(Constraint):
    """A parameter of `fit` whose rows stay probabilities. Its zeros stay zero."""

    reference: tuple[int, ...] = eqx.field(static=True)
    """In each row, the one moving entry that has no coordinate."""

    def __init__(self, value: Numbers, mask: Numbers = True) -> None:
        self._hold(value, "stochastic", 1)
        self.free, self.reference = stochastic_indices(
            stochastic_mask(self.value, np.asarray(mask))
        )

    def _decode(self, theta: Array, scale: Array) -> Array:
        moving = self._is_free() | changed(self, free=self.reference)._is_free()
        start = jnp.where(moving, self.value, 0)
        weights = start * _growth(self._placed(theta))
        total = weights.sum(axis=-1, keepdims=True)
        share = start.sum(axis=-1, keepdims=True) * inverse_where(total > 0, total)
        return jnp.where(moving, weights * share, self.value)

    def _decode_open(self, theta: Array) -> Array:
        return super()._decode_open(_exponential(theta))

    def _at_edge(self, value: Array) -> Array:
        return (self.value > 0) & (value < 1e-6)


class Stable(Constraint):
    """A parameter of `fit` that stays a square matrix with all eigenvalues inside the unit circle.

    It is `A L⁻¹` with `L L' = I + A A'`, which reaches every such matrix once.
    """

    def __init__(self, value: Numbers) -> None:
        array = checks.as_numbers("Stable value", value)
        self._hold(array.reshape(1, 1) if array.ndim == 0 else array, "real", 2)
        check_stable("Stable value", self.value)

    def _decode(self, theta: Array, scale: Array) -> Array:
        def one(matrix: Array, step: Array) -> Array:
            identity = jnp.eye(len(matrix), dtype=matrix.dtype)
            cov = jnp.linalg.solve(
                jnp.kron(identity, identity) - jnp.kron(matrix, matrix), identity.ravel()
            )
            free = matrix @ jnp.linalg.cholesky(cov.reshape(matrix.shape)) + step
            return jnp.linalg.solve(jnp.linalg.cholesky(identity + free @ free.T).T, free.T).T

        return jnp.vectorize(one, signature="(n,n),(n,n)->(n,n)")(self.value, self._placed(theta))


def check_stable(name: str, value: Array) -> None:
    if checks.is_concrete(value) and abs(np.linalg.eigvals(np.asarray(value))).max() >= 1:
        raise ValueError(f"{name} must start stable, with all eigenvalues inside the unit circle")


def covariance_mask(name: str, value: Array, mask: np.ndarray) -> np.ndarray:
    """The entries that move: whole blocks, uncorrelated with the rest, of variables that vary."""
    mask = np.broadcast_to(mask, np.shape(value))
    if (mask != (mask.astype(int) @ mask.swapaxes(-1, -2) > 0)).any():
        raise ValueError(f"the free entries of {name} must form square blocks on its diagonal")
    if not checks.is_concrete(value):
        return mask
    start = np.asarray(value)
    touched = np.asarray(mask.any(axis=-1, keepdims=True))
    if (start[(touched | touched.swapaxes(-1, -2)) & ~mask] != 0).any():
        raise ValueError(
            f"{name} must start with zeros between its free blocks and the other entries"
        )
    varies = np.diagonal(start, axis1=-2, axis2=-1)[..., None] > 0
    return mask & varies & varies.swapaxes(-1, -2)


def stochastic_mask(value: Array, mask: np.ndarray) -> np.ndarray:
    return np.broadcast_to(mask, np.shape(value)) & (
        np.asarray(value) > 0 if checks.is_concrete(value) else True
    )


def stochastic_indices(mask: np.ndarray) -> tuple[tuple[int, ...], tuple[int, ...]]:
    first = mask & (np.cumsum(mask, axis=-1) == 1)
    return indices(mask & ~first), indices(first)


def is_constraint(node: object) -> TypeGuard[Constraint]:
    return isinstance(node, Constraint)


def listed(tree: PyTree) -> list[Constraint]:
    return [node for node in jax.tree.leaves(tree, is_constraint) if is_constraint(node)]


def coordinate_count(tree: PyTree) -> int:
    return sum(len(constraint.free) for constraint in listed(tree))


def decode(tree: PyTree, theta: Float[Array, " size"], log_scale: Array | float = 0.0) -> PyTree:
    """The values of a pytree of constraints. `log_scale` multiplies all its variances at once."""
    scale = jnp.exp(jnp.asarray(log_scale, theta.dtype))
    return _each_decoded(lambda c, own: c._decode(own, scale), tree, theta)


def _each_decoded(
    fn: Callable[[Constraint, Array], Array], tree: PyTree, theta: Float[Array, " size"]
) -> PyTree:
    parts = iter(jnp.split(theta, np.cumsum([len(c.free) for c in listed(tree)])))
    return jax.tree.map(
        lambda c: fn(c, next(parts)).astype(c.value.dtype) if is_constraint(c) else c,
        tree,
        is_leaf=is_constraint,
    )


def decode_open(tree: PyTree, theta: Float[Array, " size"]) -> PyTree:
    return _each_decoded(lambda c, own: c._decode_open(own), tree, theta)
