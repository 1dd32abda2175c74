"""What the data have said of a vector δ that has a flat prior.

It is kept as a triangular system, which each measurement joins by Givens rotations in their form
without square roots (Gentleman, 1973). That is as stable as a QR factorisation, and each decision
compares an entry of δ only with itself, so none depends on units.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .._numerics.algebra import inverse_where, tolerance

_MAX_UNROLLED = 3
_MAX_ROUNDING = 3e-3

Carry = TypeVar("Carry")
Parts = tuple[Array, ...]


class Row(NamedTuple):
    """A measurement of δ: `entries @ (δ, 1)` is a noise of this variance.

    `terms` are the sizes of what each entry is a difference of.
    """

    entries: Float[Array, " k+1"]
    terms: Float[Array, " k+1"]
    variance: Float[Array, ""]


class Remainder(NamedTuple):
    """What is left of a row. If it met a direction that was still flat, `slope` is its weight on it."""

    rest: Row
    resolves: Bool[Array, ""]
    slope: Float[Array, ""]


class Unknown(NamedTuple):
    """Each `resolved` row of `upper @ (δ, 1)` is an independent noise of that `variance`.

    `upper` has a unit diagonal. `information` is what each entry would have if the others were known.
    `exposure` is the same with each row weighed by the variance of its prediction, not of its noise.

    Where δ is not determined, its law is the limit of that under a prior κ I. `flat` projects on those
    directions, and `log_volume` turns a density in the order of the triangle into one under that prior.
    Neither bears on what is determined.
    """

    upper: Float[Array, "k k+1"]
    variance: Float[Array, " k"]
    resolved: Bool[Array, " k"]
    information: Float[Array, " k"]
    flat: Float[Array, "k k"]
    log_volume: Float[Array, ""]
    exposure: Float[Array, " k"]

    @staticmethod
    def flat_prior(size: int, like: Array) -> "Unknown":
        zero = jnp.zeros(size, like.dtype)
        upper = jnp.eye(size, size + 1, dtype=like.dtype)
        return Unknown(upper, zero, zero > 0, zero, upper[:, :-1], zero[0], zero)

    def given(self, row: Row) -> tuple["Unknown", Remainder]:
        noise = lax.stop_gradient(row.variance)
        information = self.information + row.terms[:-1] ** 2 * inverse_where(noise > 0, noise)
        start = _Sweep(Remainder(row, jnp.array(False), jnp.ones_like(noise)), row.terms, row.terms)
        end, (upper, variance, resolved) = _down(
            _rotate, start, self.upper, self.variance, self.resolved, information
        )
        flat, log_volume = self._narrowed(row.entries[:-1], end.outcome, resolved.all())
        total = lax.stop_gradient(end.outcome.rest.variance)
        exposure = self.exposure + row.terms[:-1] ** 2 * inverse_where(
            ~end.outcome.resolves & (total > 0), total
        )
        learnt = Unknown(upper, variance, resolved, information, flat, log_volume, exposure)
        return learnt, end.outcome

    def _narrowed(self, slopes: Array, outcome: Remainder, is_last: Array) -> tuple[Array, Array]:
        if len(slopes) == 1:
            return self.flat, self.log_volume
        along, flat = (slopes / outcome.slope) @ self.flat, self.flat
        length = along @ along
        narrows = outcome.resolves & (length > 0)
        for _ in range(2):  # the second removes the rounding of the first
            flat -= jnp.outer(flat @ along, along * inverse_where(narrows, length))
        return flat, jnp.where(is_last, 0, self.log_volume + jnp.log(jnp.where(narrows, length, 1)))

    def inverse(self) -> Float[Array, "k k+1"]:
        """δ is this times (the noises, 1)."""
        size = len(self.upper)
        inverse = jnp.eye(size + 1, dtype=self.upper.dtype)
        above = self.upper - inverse[:-1]

        def substitute(inverse: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            unit, row = now
            return inverse - jnp.outer(unit, row @ inverse), None

        rows = (inverse[:-1], above)
        if size > _MAX_UNROLLED:
            return lax.scan(substitute, inverse, rows, reverse=True)[0][:-1]
        for i in reversed(range(size)):
            inverse = substitute(inverse, (rows[0][i], rows[1][i]))[0]
        return inverse[:-1]

    def variances(self) -> Float[Array, " k"]:
        """Of the entries of δ, less the flat directions."""
        return self.inverse()[:, :-1] ** 2 @ self.variance

    def is_accurate(self) -> Bool[Array, ""]:
        """Whether the rounding of the rows moves no prediction by a noticeable share of its deviation."""
        rounding = (
            lax.stop_gradient(self.exposure * self.variances())
            * jnp.finfo(self.variance.dtype).eps ** 2
        )
        return (rounding < _MAX_ROUNDING**2).all()

    def unresolved(self, loadings: Array, terms: Array, inverse: Array) -> Array:
        """Which `loadings` of some variables on the flat directions are more than rounding.

        Rounding in the data moves a loading in proportion to the variable's own deviation.
        """
        loadings, terms, inverse, variance = lax.stop_gradient(
            (loadings, terms, inverse, self.variance)
        )
        spread = (loadings**2 @ variance)[:, None] * (self.information @ inverse[:, :-1] ** 2)
        return ~self.resolved & (loadings**2 > tolerance(terms) ** 1.6 * (terms**2 + spread))


def _down(
    step: Callable[[Carry, Parts], tuple[Carry, Parts]], carry: Carry, *rows: Array
) -> tuple[Carry, Parts]:
    """Scan `step` over the rows of the triangle, each with its index."""
    size, each = len(rows[0]), []
    if size > _MAX_UNROLLED:
        return lax.scan(step, carry, (jnp.arange(size, dtype=jnp.uint32), *rows))
    for i in range(size):
        carry, own = step(carry, (cast(Array, i), *(x[i] for x in rows)))
        each.append(own)
    return carry, tuple(map(jnp.stack, zip(*each, strict=True)))


class _Sweep(NamedTuple):
    """A row on its way down the triangle: its first terms, and the rounding that they may have spread."""

    outcome: Remainder
    first: Float[Array, " k+1"]
    spread: Float[Array, " k+1"]


def _rotate(sweep: _Sweep, now: Parts) -> tuple[_Sweep, Parts]:
    """Take entry i out of the row, and start or refine row i of the triangle with what is left."""
    ((entries, terms, noise), done, slope), first, spread = sweep
    i, own, variance, resolved, information = now
    later, least = jnp.arange(len(entries)) > i, tolerance(entries)
    # An entry may be dropped if that changes its column by no more than rounding.
    size = terms[i] ** 2 + information * lax.stop_gradient(noise)
    floor = jnp.clip((least**1.1 * spread[i]) ** 2, least**1.86 * size, least**1.38 * size)
    real = entries[i] ** 2 > floor
    pivot = jnp.where(~done & (real | (resolved & (noise > 0))), entries[i], 0)
    resolves = ~resolved & (pivot != 0)

    total = noise + pivot**2 * variance
    rest = jnp.where(later, entries - pivot * own, 0)
    inverse = inverse_where(resolves | (total > 0), jnp.where(resolves, pivot, total))
    share = jnp.where(resolves, inverse, variance) * inverse
    # What is left of a cancellation must not pass for a slope once it is stored.
    blank = resolves & (abs(rest) <= least * terms) & (jnp.arange(len(rest)) < len(rest) - 1)
    stored = rest - lax.stop_gradient(jnp.where(blank, rest, 0))
    new = own + share * pivot * stored
    variance = jnp.where(total > 0, share * noise, variance)

    reach = lax.stop_gradient(abs(own))
    row = Row(rest, terms + lax.stop_gradient(abs(pivot)) * reach, total)
    outcome = Remainder(row, done | resolves, jnp.where(resolves, pivot, slope))
    return _Sweep(outcome, first, spread + first[i] * reach), (new, variance, resolved | resolves)
