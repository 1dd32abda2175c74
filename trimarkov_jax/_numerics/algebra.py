"""Factorisations of small covariance matrices that may be singular.

They work one row at a time, which lets them skip a row that is missing or that repeats earlier
ones. Every threshold is relative, so a change of units changes no decision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

_MAX_UNROLLED_ROWS = 4
_MAX_LOOPED_ROWS = 24
_PANEL_ROWS = 8


def tolerance(x: Array) -> float:
    """The relative size under which a difference is rounding: 9e-14, or 2e-6 in float32."""
    return float(jnp.finfo(x.dtype).eps) ** (5 / 6)


def symmetric(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return 0.5 * (matrix + matrix.mT)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal as a strided slice, which fuses where `jnp.diagonal` gathers."""
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def nonnegative(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """For a product such as A P A', in which only rounding can take a variance below zero."""
    return jnp.where(np.eye(len(cov), dtype=bool) & (cov < 0), 0, cov)


def inverse_where(usable: Array, x: Array) -> Array:
    """`1 / x` where usable and zero elsewhere, with a finite gradient."""
    return usable / jnp.where(usable, x, 1)


def without_rounding(x: Array, terms: Array, share: float | None = None) -> Array:
    """Zero where a difference is under this share of its `terms`, by default a few roundings."""
    share = 4 * float(jnp.finfo(x.dtype).eps) if share is None else share
    return x - lax.stop_gradient(jnp.where(abs(x) <= share * terms, x, 0))


def safe_sqrt(x: Array) -> Array:
    """A square root that is zero, with a finite gradient, at zero and below."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def safe_log(x: Array) -> Array:
    """A logarithm that is -inf, with a finite gradient, at zero."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


class Pivots(NamedTuple):
    """Correlated variables, each reduced to what the earlier ones do not explain.

    `decorrelate` is unit lower triangular, and maps the variables to independent ones of the given
    `variance`. `precision` is its inverse, or zero for a variable that is skipped. A variance under
    `floor` cannot be told from zero.
    """

    decorrelate: Float[Array, "m m"]
    variance: Float[Array, " m"]
    precision: Float[Array, " m"]
    floor: Float[Array, " m"]

    @property
    def used(self) -> Bool[Array, " m"]:
        return self.precision != 0

    def solve(self, rhs: Float[Array, "m k"]) -> Float[Array, "m k"]:
        """A generalised inverse of the covariance, times `rhs`."""
        return (self.decorrelate.T * self.precision) @ (self.decorrelate @ rhs)


def pivots(
    cov: Float[Array, "m m"],
    wanted: Bool[Array, " m"] | None = None,
    scale: Float[Array, " m"] | None = None,
    unroll: bool = True,
    share: float | None = None,
) -> Pivots:
    """Gaussian elimination. `scale` is the size of the terms that make up each variance.

    A variance under this `share` of them counts as zero; by default, one that may be all rounding.
    """
    size = len(cov)
    terms = abs(diagonal(cov)) if scale is None else scale
    scale = lax.stop_gradient(terms) * (share or tolerance(cov))
    wanted = jnp.ones(size, bool) if wanted is None else wanted
    if size > _MAX_LOOPED_ROWS:
        return _by_panels(cov, wanted, scale)
    identity = jnp.eye(size, dtype=cov.dtype)
    return _by_rows(cov, identity, wanted, scale, unroll and size <= _MAX_UNROLLED_ROWS)


def _by_rows(cov: Array, transform: Array, wanted: Array, scale: Array, unroll: bool) -> Pivots:
    """`cov` is the covariance of `transform` times the variables. To `unroll`, that is the identity."""
    size = len(cov)

    def eliminate(
        state: tuple[Array, Array], i: Array | int
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        rest, transform = state
        column, row = rest[i], transform[i]
        is_first = isinstance(i, int) and i == 0
        floor = scale[0] if is_first else (lax.stop_gradient(row) ** 2 * scale).sum()
        precision = inverse_where(wanted[i] & (column[i] > floor), column[i])
        found = (column[i], precision, floor)
        if isinstance(i, int) and i == size - 1:
            return state, found
        below = np.arange(size) > i if isinstance(i, int) else jnp.arange(size) > i
        share = jnp.where(below, column * precision, 0)[:, None]
        return (rest - share * column, transform - share * row), found

    state = (cov, transform)
    if unroll:
        rows = []
        for i in range(size):
            state, found = eliminate(state, i)
            rows.append(found)
        return Pivots(state[1], *jax.tree.map(lambda *each: jnp.stack(each), *rows))
    state, found = lax.scan(eliminate, state, jnp.arange(size, dtype=jnp.uint32))
    return Pivots(state[1], *found)


def _by_panels(cov: Array, wanted: Array, scale: Array) -> Pivots:
    """A few rows at a time, so that most of the work is matrix products.

    LAPACK would be as fast, but it cannot skip a row, and two batched calls at once can deadlock
    JAX's thread pool on a machine with few cores.
    """
    size, extra = len(cov), -len(cov) % _PANEL_ROWS
    cov, wanted, scale = (jnp.pad(x, (0, extra)) for x in (cov, wanted, scale))
    identity = jnp.eye(len(cov), dtype=cov.dtype)

    def extend(done: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[tuple[Array, ...], Pivots]:
        (transform, precision), (start, units, rows, wanted) = done, now
        rest = units - ((rows @ transform.T) * precision) @ transform
        found = _by_rows(rest @ cov @ rest.T, rest, wanted, scale, False)
        pairs = zip(done, (found.decorrelate, found.precision), strict=True)
        grown = tuple(lax.dynamic_update_slice_in_dim(old, new, start, 0) for old, new in pairs)
        return grown, found

    panels = (x.reshape(-1, _PANEL_ROWS, *x.shape[1:]) for x in (identity, cov, wanted))
    starts = jnp.arange(0, len(cov), _PANEL_ROWS)
    found = lax.scan(extend, (0 * identity, 0 * scale), (starts, *panels))[1]
    transform, *rest = (x.reshape(-1, *x.shape[2:])[:size] for x in found)
    return Pivots(transform[:, :size], *rest)


def root(cov: Float[Array, "n n"], scale: Float[Array, "n n"] | None = None) -> Float[Array, "n n"]:
    """A lower-triangular `S` with `S S' = cov`. It is NaN if `cov` has a negative direction.

    If `cov` is a difference, `scale` is the covariance from which it was taken.
    """
    size = lax.stop_gradient(abs(diagonal(cov if scale is None else scale)))
    floor = size * tolerance(cov)
    slack = tolerance(cov) ** 0.5 * jnp.maximum(size, tolerance(cov) ** 0.5 * size.max())

    def peel(rest: Array, i: Array) -> tuple[Array, Array]:
        variance = rest[i][i]
        usable = (variance > floor[i]) & (jnp.arange(len(cov)) >= i)
        column = jnp.where(usable, rest[i], 0) * lax.rsqrt(
            jnp.where(variance > floor[i], variance, 1)
        )
        column = jnp.where(variance >= -slack[i], column, jnp.nan)
        return rest - jnp.outer(column, column), column

    return lax.scan(peel, symmetric(cov), jnp.arange(len(cov), dtype=jnp.uint32))[1].T


def orthogonalise(
    rows: Float[Array, "m k"], wanted: Bool[Array, " m"], floor: Float[Array, " m"]
) -> tuple[Float[Array, "m k"], Pivots]:
    """An orthonormal basis of the rows, and the pivots of `rows rows'`, which is never formed.

    This is Gram-Schmidt with each projection done twice, or three times in float32. A row adds a
    zero to the basis if it is not wanted, or if the square of what remains of it is under its floor.
    """
    count = len(rows)

    def extend(
        state: tuple[Array, Array], now: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (basis, whiten), (row, unit, wanted, floor) = state, now
        removed, before, rest = jnp.zeros_like(unit), row, row
        for _ in range(2 if row.dtype == jnp.float64 else 3):
            along = basis @ rest
            removed, before, rest = removed + along, rest, rest - along @ basis
        variance = rest @ rest
        # If the last projection still removes much, what remains is rounding.
        usable = wanted & (variance > floor) & (4 * variance > before @ before)
        precision = inverse_where(usable, variance)
        transform = unit - removed @ whiten
        place = unit[:, None] * safe_sqrt(precision)
        return (basis + place * rest, whiten + place * transform), (transform, variance, precision)

    identity = jnp.eye(count, dtype=rows.dtype)
    start = (jnp.zeros_like(rows), jnp.zeros_like(identity))
    (basis, _), found = lax.scan(extend, start, (rows, identity, wanted, floor))
    transform, variance, precision = found
    return basis, Pivots(transform, variance, precision, floor)


def stationary_law(
    matrix: Float[Array, "n n"], offset: Float[Array, " n"], noise: Float[Array, "n n"]
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The solutions of `m = A m + offset` and `S = A S A' + noise`, by doubling. NaN unless A is stable."""

    def double(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        power, mean, cov = state
        return (power @ power, mean + power @ mean, cov + power @ cov @ power.T), None

    (power, mean, cov), _ = lax.scan(double, (matrix, offset, noise), length=40)
    unstable = jnp.where((power == 0).all(), 0, jnp.nan).astype(cov.dtype)
    return mean + unstable, symmetric(cov) + unstable


def stationary_cov(matrix: Float[Array, "n n"], noise: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return stationary_law(matrix, jnp.zeros_like(noise[0]), noise)[1]
