"""The gains of the few observations that resolve a diffuse start (Koopman, 1997).

The prediction error is a proper part plus `columns @ δ`, with a flat prior on δ. An observation that
sees a column spends it: its gain is that column over its slope, whatever the variances and the data.
This is Gaussian elimination, and once every column is spent the steps cost nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import inverse_where, tolerance, without_rounding
from .._numerics.control import in_turn, rarely
from .._numerics.sparse import Matrix, Pattern, as_matrix


class FlatGain(NamedTuple):
    """Of one observed value; zero unless it `resolves`. `origin` is its gain on δ itself."""

    gain: Float[Array, "... n"]
    origin: Float[Array, "... k"]
    resolves: Bool[Array, "..."]


class _Columns(NamedTuple):
    """`volume` is the logarithm of the product of the slopes so far, or NaN once one was unclear."""

    now: Float[Array, "n k"]
    origin: Float[Array, "k k"]
    left: Float[Array, ""]
    volume: Float[Array, ""]


def flat_gains(
    matrices: tuple[Array, Array], pattern: Pattern | None, states: tuple[int, ...], series: Series
) -> tuple[FlatGain, Float[Array, ""]]:
    """For each step and sensor, from (F, H); and the start's term of the log-likelihood.

    That term is NaN unless the data clearly resolve every diffuse state.
    """

    def step(
        matrices: tuple[Array, Array], columns: _Columns, y: Observation, _: None
    ) -> tuple[_Columns, FlatGain]:
        def spend() -> tuple[_Columns, FlatGain]:
            rest, gains = in_turn(_eliminate, columns, (matrices[1], y.observed))
            return rest._replace(now=_cleaned(as_matrix(matrices[0], pattern), rest.now)), gains

        zeros = (jnp.zeros((len(y.value), len(x)), x.dtype) for x in columns[:2])
        none = FlatGain(*zeros, resolves=jnp.zeros(len(y.value), bool))
        return rarely(columns.left > 0, spend, (columns, none))

    dtype, size = series.y.dtype, jnp.shape(getattr(matrices[0], "values", matrices[0]))[-1]
    units = (np.eye(size)[:, list(states)], np.eye(len(states)), len(states), 0)
    end, gains = sweep(step, _Columns(*(jnp.asarray(x, dtype) for x in units)), matrices, series)
    return gains, jnp.where(end.left == 0, -end.volume, jnp.nan)


def _eliminate(columns: _Columns, sensor: tuple[Array, Array]) -> tuple[_Columns, FlatGain]:
    (now, origin, left, volume), (row, observed) = columns, sensor
    slopes, terms = observed * (row @ now), lax.stop_gradient(abs(row) @ abs(now))
    clear = abs(slopes) > tolerance(row) ** 0.5 * terms
    resolves = clear.any()
    unclear = ~resolves & (abs(slopes) > tolerance(row) * terms).any()
    size = jnp.where(clear, abs(slopes), 0)
    chosen = (jnp.arange(len(size)) == jnp.argmax(size)) & resolves
    slope = (chosen * slopes).sum()
    share = chosen * inverse_where(resolves, slope)
    gain = FlatGain(now @ share, origin @ share, resolves)
    slopes = _without_rounding(slopes, terms)
    now = jnp.where(chosen, 0, _without_rounding(now - gain.gain[:, None] * slopes, abs(now)))
    volume += jnp.log(jnp.where(resolves, abs(slope), jnp.where(unclear, jnp.nan, 1)))
    return _Columns(now, origin - gain.origin[:, None] * slopes, left - resolves, volume), gain


def _cleaned(transition: Matrix, columns: Array) -> Array:
    return _without_rounding(transition @ columns, abs(transition) @ abs(columns))


def _without_rounding(x: Array, terms: Array) -> Array:
    """What is left of a cancellation must not pass for a slope at a later step."""
    return without_rounding(x, terms, tolerance(x))
