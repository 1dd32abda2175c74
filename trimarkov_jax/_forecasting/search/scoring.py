"""Maximum likelihood for very many small problems, each a filter whose variance is concentrated out.

A compiled call takes a few Levenberg-Marquardt steps for a few rows of problems, each row along the
last axis. The derivatives travel forward with the filter, so nothing is stored by step, and the loop
stops at the row's longest series. Between calls, the host gathers the problems that still run.
"""

import abc
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from ..._engine import as_one_kernel, is_on_cpu
from ..._pytrees.checks import AnyArray
from ..._pytrees.module import Module
from ..._runtime.compiled import Compiled
from ..._runtime.pieces import Turns
from . import sample

LEAST_VARIANCE = 1e-18
"""Of data of unit size. A series that a model fits exactly then has a maximum, and the simplest wins."""

_ROWS, _TURNS, _MOST_CALLS = 8, 3, 40
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e8
_LEAST_STEPS = 128
_ROWS_ON_AN_ACCELERATOR = 64
_turns = Turns()


class Filter(Module):
    """Written for a row of problems. `season` has a row for each phase, of which a step sees one."""

    row: ClassVar[int] = 32
    """The problems of a row on a CPU, few enough for their states to stay in the cache."""

    fits_a_kernel: ClassVar[bool] = True
    """False if it sums over an axis, which XLA hands to a library."""

    @abc.abstractmethod
    def begin(
        self, theta: Float[Array, "d L"], given: PyTree
    ) -> tuple[PyTree, PyTree, Array | None]:
        """The constants, the state and the season."""

    @abc.abstractmethod
    def step(
        self,
        constants: PyTree,
        state: PyTree,
        season: Array | None,
        row: Array,
        seen: Array,
        t: Array,
    ) -> tuple[PyTree, Array | None, Array, Array]:
        """The next state and season, and the error with its relative variance, which is inf to skip it."""


class Point(NamedTuple):
    """The best parameters so far. `cost` is minus the log-likelihood, less a constant for each value."""

    theta: Float[AnyArray, "d N"]
    cost: Float[AnyArray, " N"]
    variance: Float[AnyArray, " N"]
    gradient: Float[AnyArray, "d N"]
    curvature: Float[AnyArray, "d d N"]


class Progress(NamedTuple):
    point: Point
    damping: Float[AnyArray, " N"]
    gain: Float[AnyArray, " N"]
    """What a further step promises."""
    steps: Int[AnyArray, " N"]


class Problems(NamedTuple):
    """`series` picks each problem's data. A parameter whose bounds are equal is fixed."""

    series: Int[np.ndarray, " N"]
    start: Float[np.ndarray, "d N"]
    lower: Float[np.ndarray, "d N"]
    upper: Float[np.ndarray, "d N"]
    given: PyTree = None


class Maxima(NamedTuple):
    """`cost` is inf for a problem that did not converge."""

    theta: Float[np.ndarray, "d N"]
    cost: Float[np.ndarray, " N"]
    variance: Float[np.ndarray, " N"]
    steps: Int[np.ndarray, " N"]


def maximise(
    own: Filter, data: Float[np.ndarray, "series T k"], problems: Problems, tolerance: float
) -> Maxima:
    """The first of the k columns is y, with NaN in its gaps and after its end."""
    series, start, lower, upper, given = problems
    (size, count), width = start.shape, own.row * (1 if is_on_cpu() else _ROWS_ON_AN_ACCELERATOR)
    ends = sample.ends(data[..., 0])[series]
    steps = max(_LEAST_STEPS, 1 << int(data.shape[1] - 1).bit_length())
    data = np.pad(data, ((0, 0), (0, steps - data.shape[1]), (0, 0)), constant_values=np.nan)
    unknown = np.full(count, np.inf)
    point = Point(
        start.clip(lower, upper), unknown, unknown, 0 * start, np.zeros((size, size, count))
    )
    progress = Progress(point, np.full(count, _FIRST_DAMPING), unknown, np.zeros(count, np.int32))
    progress, left = jax.tree.map(np.array, progress), np.argsort(ends, kind="stable")
    whole, structure = jax.tree.flatten(progress)
    for _ in range(_MOST_CALLS):
        for first in range(0, len(left), _ROWS * width):
            places = np.minimum(first + np.arange(_ROWS * width), len(left) - 1)
            rows = left[places].reshape(_ROWS, width)
            some = jax.tree.map(
                lambda x, rows=rows: x.take(rows, -1), (progress, lower, upper, given)
            )
            used = np.asarray(min(-(-(len(left) - first) // width), _ROWS), np.int32)
            y, end = data[series[rows]], ends[rows].max(axis=1).astype(np.int32)
            out = _turns.timed(_improve_rows, own, *some, y, end, used, np.asarray(tolerance))[0]
            for target, values in zip(whole, structure.flatten_up_to(out), strict=True):
                target[..., rows[:used]] = np.asarray(values)[..., :used, :]
        if not len(left := left[_goes_on(progress, tolerance)[left]]):
            break
    theta, cost, variance, *_ = map(np.asarray, progress.point)
    cost[left] = np.inf
    return Maxima(theta, cost, variance, np.asarray(progress.steps))


def _goes_on(progress: Progress, tolerance: AnyArray | float) -> Bool[AnyArray, " N"]:
    """One whose start has no likelihood stops at once."""
    is_usable = (progress.point.cost < np.inf) | (progress.steps == 0)
    return is_usable & (progress.gain > tolerance) & (progress.damping < _MOST_DAMPING)


@Compiled
def _improve_rows(
    own: Filter,
    progress: Progress,
    lower: Array,
    upper: Array,
    given: PyTree,
    y: Float[Array, "rows L T k"],
    ends: Int[Array, " rows"],
    used: Array,
    tolerance: Array,
) -> Progress:
    """The first so many rows, which run along the last axis but one."""

    def one(i: Array, progress: Progress) -> Progress:
        old, low, high, fixed = jax.tree.map(
            lambda x: x[..., i, :], (progress, lower, upper, given)
        )
        new = _improve(own, old, low, high, fixed, y[i].transpose(1, 2, 0), ends[i], tolerance)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, a.ndim - 2), progress, new
        )

    return lax.fori_loop(jnp.int32(0), used, one, progress)


def _improve(
    own: Filter,
    progress: Progress,
    lower: Array,
    upper: Array,
    given: PyTree,
    y: Array,
    end: Array,
    tolerance: Array,
) -> Progress:
    evaluate = functools.partial(_evaluate, own)
    evaluate = as_one_kernel(evaluate) if own.fits_a_kernel else evaluate

    def turn(_: Array, old: Progress) -> Progress:
        now, damping = old.point, old.damping
        move = _move(now, damping, lower, upper)
        promise = -(now.gradient * move).sum(axis=0) * (1 + damping) / 2
        new = evaluate(jnp.clip(now.theta + move, lower, upper), given, y, end)
        move, is_first = new.theta - now.theta, old.steps == 0
        pull = (now.curvature * move).sum(axis=1)
        share = (now.cost - new.cost) / abs(((now.gradient + pull / 2) * move).sum(axis=0))
        is_better = (new.cost < now.cost) & jnp.isfinite(new.curvature.sum(axis=(0, 1)) + new.cost)
        new = new._replace(curvature=_with_secant(new, move, new.gradient - now.gradient))
        factor = jnp.where(is_better, jnp.where(share > 0.25, 0.25, 2), 8)
        following = Progress(
            jax.tree.map(lambda a, b: jnp.where(is_better, a, b), new, now),
            jnp.where(is_first, damping, jnp.maximum(damping * factor, 1e-7)),
            jnp.where(is_first, jnp.inf, promise),
            old.steps + 1,
        )
        return jax.tree.map(lambda a, b: jnp.where(_goes_on(old, tolerance), a, b), following, old)

    return lax.fori_loop(0, _TURNS, turn, progress)


def _with_secant(point: Point, move: AnyArray, change: AnyArray) -> Array:
    """Gauss-Newton's matrix errs where residuals are large, so it takes the last step's true curvature."""
    pull = (point.curvature * move).sum(axis=1)
    assumed, found = ((x * move).sum(axis=0) for x in (pull, change))
    updated = point.curvature - pull[:, None] * pull / assumed + change[:, None] * change / found
    return jnp.where((found > 0.05 * assumed) & (assumed > 0), updated, point.curvature)


def _move(point: Point, damping: AnyArray, lower: Array, upper: Array) -> Array:
    """By Gauss-Jordan elimination. A parameter that presses on its bound stays there."""
    theta, _, _, gradient, curvature = map(jnp.asarray, point)
    is_free = jnp.where(gradient > 0, theta > lower, theta < upper)
    places = jnp.arange(len(theta))[:, None]
    identity = (places == places.T)[..., None]
    scale = (curvature * identity).sum(axis=0)
    ridge = jnp.where(is_free & (scale > 0), damping * (scale + 1) + 1e-12 * scale, 1)
    matrix = jnp.where(is_free[:, None] & is_free, curvature, 0) + identity * ridge
    table = jnp.concatenate([matrix, jnp.where(is_free, -gradient, 0)[:, None]], axis=1)

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k]
        return jnp.where((places == k)[:, None], row, table - table[:, k, None] * row)

    return lax.fori_loop(0, len(theta), eliminate, table)[:, -1]


def _evaluate(own: Filter, theta: Array, given: PyTree, y: Array, end: Array) -> Point:
    size, zero = len(theta), jnp.zeros_like(theta[0])
    (constants, state, seasons), linear = jax.linearize(lambda x: own.begin(x, given), theta)
    directions = jnp.eye(size)[..., None] + zero
    d_constants, d_state, d_seasons = jax.vmap(linear, out_axes=(0, 0, 1))(directions)
    if seasons is not None:
        seasons = jnp.concatenate([seasons[:, None], d_seasons], axis=1)

    def step(t: Array, carry: PyTree) -> PyTree:
        state, d_state, seasons, season, sums = carry
        seen, row = ~jnp.isnan(y[t, 0]), jnp.where(jnp.isnan(y[t]), 0, y[t])
        value, slopes = (None, None) if season is None else (season[0], season[1:])
        out, linear = jax.linearize(
            lambda a, b, c: own.step(a, b, c, row, seen, t), constants, state, value
        )
        (state, value, error, spread) = out
        (d_state, slopes, d_error, d_spread) = jax.vmap(linear)(d_constants, d_state, slopes)
        if value is not None:
            new = jnp.concatenate([value[None], slopes])
            seasons = lax.dynamic_update_index_in_dim(seasons, new, t % len(seasons), 0)
            season = seasons[(t + 1) % len(seasons)]
        counts = seen & (spread != jnp.inf)
        root = jnp.where(counts, lax.rsqrt(spread), 0)
        z, d_log = error * root, jnp.where(counts, d_spread * root**2, 0)
        d_z = lax.optimization_barrier(d_error * root - z * d_log / 2)
        log_spread = jnp.log(jnp.where(counts, spread, 1))
        terms = (counts, z**2, log_spread, z * d_z, d_log, d_z[:, None] * d_z)
        return state, d_state, seasons, season, jax.tree.map(jnp.add, sums, terms)

    sums = (zero, zero, zero, 0 * theta, 0 * theta, jnp.zeros((size, *theta.shape)))
    carry = (state, d_state, seasons, None if seasons is None else seasons[0], sums)
    totals = lax.fori_loop(jnp.int32(0), end, step, carry)[-1]
    count, squares, logs, d_squares, d_logs, products = totals
    variance = squares / count + LEAST_VARIANCE
    cost = (count * jnp.log(variance) + logs) / 2
    return Point(theta, cost, variance, d_squares / variance + d_logs / 2, products / variance)


def aicc(cost: np.ndarray, parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Less a constant for each value. It is inf with too few of them."""
    spare = values - parameters - 1
    return np.where(spare > 0, 2 * cost + 2 * parameters * values / np.maximum(spare, 1), np.inf)
