"""A lean Kalman pass that takes one observed value at a time, and its backward recursion.

This is the univariate treatment of Durbin and Koopman, *Time Series Analysis by State Space Methods*,
§6.4. It has no guard against rounding. It only watches for it, and gives NaN where it finds it.
Sensors that may be correlated are left to `multivariate.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from .._contracts.estimates import present
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import diagonal, inverse_where, symmetric
from .._numerics.control import choose, in_turn
from .._numerics.gaussian import LOG_2PI, Gaussian
from .._numerics.sparse import Matrix, Sparse, as_matrix, dense
from .._numerics.summation import Total
from .._pytrees.parameters import TimeVarying
from .multivariate import JointUpdate, condition
from .structure import Structure


class Terms(NamedTuple):
    """The model as a pass reads it. Each is `TimeVarying`, or else the same at all steps.

    `shocks` is Q and `noises` is R, or the diagonal of each if the structure says so.
    """

    transition: Float[Array, "n n"]
    shocks: Float[Array, "n ..."]
    drift: Float[Array, " n"] | None
    observation: Float[Array, "m n"]
    noises: Float[Array, "m ..."]
    flat_gain: Float[Array, "m n"] | None


class Update(NamedTuple):
    """What the backward pass needs of one observed value.

    `precision` is zero if it is missing, or resolves a diffuse state. In that last case, `excess` is
    by how much `gain` times its variance exceeds its covariance with the state.
    """

    error: Float[Array, ""]
    precision: Float[Array, ""]
    gain: Float[Array, " n"]
    excess: Float[Array, " n"] | None
    before: Gaussian


class Filtered(NamedTuple):
    """`peak` is the largest variance that each state has had."""

    loglik: Float[Array, ""]
    updates: Update | JointUpdate
    states: Gaussian
    last: Gaussian
    peak: Float[Array, " n"]


def rows_of(terms: Terms, structure: Structure) -> Array | list[Matrix]:
    """Each row of H as a matrix. `in_turn` unrolls a list."""
    rows = terms.observation[:, None]
    if structure.observation is None:
        return rows
    return [Sparse(rows[i], (kinds,)) for i, kinds in enumerate(structure.observation)]


def forward(
    terms: Terms,
    prior: Gaussian,
    resolves: Bool[Array, "T m"] | None,
    series: Series,
    structure: Structure,
    stops_at_end: bool = False,
) -> Filtered:
    """`series` holds y less its offsets. With `stops_at_end`, the padding does not move the state."""

    def step(
        terms: Terms, carry: tuple[Gaussian, Array, Total], y: Observation, resolves: Array | None
    ) -> tuple[tuple[Gaussian, Array, Total], tuple[Update | JointUpdate, Gaussian]]:
        state, peak, total = carry
        peak = jnp.maximum(peak, diagonal(state.cov))
        if structure.independent_sensors:
            fell = (diagonal(state.cov) < _least(peak) * peak).any() if watches_states else False
            state, updates, density = _one_by_one(terms, structure, state, peak, y, resolves)
            density = jnp.where(fell, jnp.nan, density)
        else:
            assert resolves is None
            state, updates, density = condition(state, terms.observation, terms.noises, y)
        transition = as_matrix(terms.transition, structure.transition)
        shocks = jnp.diag(terms.shocks) if structure.independent_shocks else terms.shocks
        mean = transition @ state.mean
        cov = transition @ state.cov @ transition.T + shocks
        cov = cov if structure.independent_sensors else symmetric(cov)
        following = Gaussian(mean if terms.drift is None else mean + terms.drift, cov)
        if stops_at_end and series.length is not None:
            following = choose(y.padding, state, following)
        return (following, peak, total.add(density)), (updates, state)

    # With a constant H, the sensors themselves show any variance that has lost its digits.
    watches_states = isinstance(terms.observation, TimeVarying)
    zero = jnp.zeros((), series.y.dtype)
    start = (prior, jnp.zeros_like(prior.mean), Total(zero, zero))
    (last, peak, total), (updates, states) = sweep(step, start, terms, series, resolves)
    # The NaN of a spoilt joint update reaches the likelihood at the next step, and the last has none.
    has_failed = False if structure.independent_sensors else jnp.isnan(last.cov).any()
    return Filtered(jnp.where(has_failed, jnp.nan, total.value), updates, states, last, peak)


def _one_by_one(
    terms: Terms,
    structure: Structure,
    state: Gaussian,
    peak: Float[Array, " n"],
    y: Observation,
    resolves: Bool[Array, " m"] | None,
) -> tuple[Gaussian, Update, Float[Array, ""]]:
    """The state given a step's values, their updates and their log-density."""

    def observe(
        carry: tuple[Gaussian, Array], sensor: PyTree
    ) -> tuple[tuple[Gaussian, Array], Update]:
        state, update, variance = _condition(carry[0], *sensor)
        row, _, _, observed, _, is_diffuse = sensor
        weighs = update.precision != 0
        cost = jnp.log(jnp.where(weighs, variance, 1)) + update.error**2 * update.precision
        lost = ~keeps_digits(variance, row, peak)[0]
        lost &= observed if is_diffuse is None else observed & ~is_diffuse
        return (state, carry[1] + jnp.where(lost, jnp.nan, observed * LOG_2PI + cost)), update

    rows = rows_of(terms, structure)
    sensors = (rows, terms.noises, y.value, y.observed, terms.flat_gain, resolves)
    (state, cost), updates = in_turn(observe, (state, jnp.zeros_like(peak[0])), sensors)
    return state, updates, -0.5 * cost


def keeps_digits(variance: Array, rows: Matrix, peak: Float[Array, " n"]) -> Bool[Array, " m"]:
    """Whether the variance of each sensor is well above the rounding of the states that it reads."""
    return variance > _least(peak) * (abs(rows) @ jnp.sqrt(peak)) ** 2


def _least(like: Array) -> float:
    """The share of its peak under which a variance has lost its digits."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def _condition(
    state: Gaussian,
    row: Matrix,
    noise: Array,
    y: Array,
    observed: Array,
    flat_gain: Array | None,
    resolves: Array | None,
) -> tuple[Gaussian, Update, Array]:
    """With M = P h' and S = h M + r, any gain K gives the covariance P - K M' + (K S - M) K'."""
    cross = (row @ state.cov)[0]
    variance = (row @ cross)[0] + noise
    error = y - (row @ state.mean)[0]
    precision = inverse_where(observed if resolves is None else observed & ~resolves, variance)
    gain, excess = cross * precision, None
    if flat_gain is not None:
        gain = gain + flat_gain
        excess = present(resolves) * (flat_gain * variance - cross)
    cov = symmetric(state.cov) - gain[:, None] * cross
    cov = cov if excess is None else cov + excess[:, None] * gain
    update = Update(error, precision, gain, excess, state)
    return Gaussian(state.mean + gain * error, cov), update, variance


class SmoothingError(NamedTuple):
    """Of one observed value: u, the smoothed noise over its variance; the variance of u; and N K."""

    error: Float[Array, ""]
    variance: Float[Array, ""]
    weighed_gain: Float[Array, " n"]


def evidence_before(
    evidence: Gaussian, row: Matrix, update: Update
) -> tuple[Gaussian, SmoothingError]:
    """The evidence (r, N) before an observed value, from that after it."""
    (gradient, curvature), gain = evidence, update.gain
    weighed = gain @ curvature
    error = update.error * update.precision - gain @ gradient
    variance = update.precision + gain @ weighed
    h = dense(row)[0]
    half = weighed - 0.5 * variance * h
    curvature = symmetric(curvature) - h[:, None] * half - half[:, None] * h
    return Gaussian(gradient + h * error, curvature), SmoothingError(error, variance, weighed)
