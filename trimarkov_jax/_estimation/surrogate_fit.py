"""Fit a decoupled switching model to simulated states and observations, all standardised.

Clusters of the states give the first regimes, and a regression within each gives its laws. Gradient
steps then raise the likelihood of y together with the density that the filter gives to the true state.
The likelihood of (x, y) alone would not do: a persistent state explains itself, whatever the regimes.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from .._numerics.algebra import pivots
from .._numerics.gaussian import Gaussian
from .._runtime.batching import Batched, map_batch
from .._runtime.compiled import Compiled

STEPS, RUNS_A_STEP = 600, 64
_RATE = 0.03
_LEAST_VARIANCE = 1e-6


class Laws(NamedTuple):
    """Of one step in each new regime. The regressors are 1 and the last y, and for x the new y too."""

    logits: Float[Array, "I K"]
    y_slopes: Float[Array, "K m 1+m"]
    y_spread: Float[Array, "K m m"]
    memory: Float[Array, "K n n"]
    x_slopes: Float[Array, "K n 1+2m"]
    x_spread: Float[Array, "K n n"]


class Weights(NamedTuple):
    """The first step starts from zeros, and from one regime."""

    first: Laws
    later: Laws


def covariance(spread: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """From the logarithms of the pivots' roots, on the diagonal, and the unit factor under it."""
    identity = jnp.eye(spread.shape[-1], dtype=spread.dtype)
    factor = (identity + jnp.tril(spread, -1)) * jnp.exp((spread * identity).sum(-1))[..., None, :]
    return factor @ factor.mT + _LEAST_VARIANCE * identity


def starting_weights(
    x: Float[np.ndarray, "runs T n"], y: Float[np.ndarray, "runs T m"], count: int
) -> Weights:
    from scipy.cluster.vq import kmeans2, vq  # slow to import

    points = x.reshape(-1, x.shape[-1])
    with warnings.catch_warnings(action="ignore"):  # of a cluster that stays empty
        few = points[:: max(len(points) // 20_000, 1)]
        centres, _ = kmeans2(few, count, 30, minit="++", seed=0)  # pyright: ignore[reportCallIssue]
    labels = vq(points, centres[np.argsort(centres[:, 0])])[0].reshape(x.shape[:2])
    moves = np.ones((count, count))
    np.add.at(moves, (labels[:, :-1], labels[:, 1:]), 1)
    odds = 1 + np.bincount(labels[:, 0], minlength=count)[None]
    return Weights(
        _regressions(odds, labels[:, 0], 0 * x[:, 0], 0 * y[:, 0], x[:, 0], y[:, 0]),
        _regressions(moves, labels[:, 1:], x[:, :-1], y[:, :-1], x[:, 1:], y[:, 1:]),
    )


def _regressions(counts: np.ndarray, labels: np.ndarray, *steps: np.ndarray) -> Laws:
    """`steps` are x and y before a move, then after it."""
    last_x, last_y, x, y = (own.reshape(labels.size, -1) for own in steps)
    ones, found = np.ones((len(x), 1)), []
    for regime in range(counts.shape[1]):
        # Every step counts a little, so that a small cluster has a law too.
        weights = (labels.ravel() == regime) + 0.1 / labels.size
        y_slopes, y_spread = _regression(np.hstack([ones, last_y]), y, weights)
        slopes, x_spread = _regression(np.hstack([last_x, ones, last_y, y]), x, weights)
        found.append((y_slopes, y_spread, *np.hsplit(slopes, [x.shape[1]]), x_spread))
    return Laws._make([np.log(counts), *map(np.stack, zip(*found, strict=True))])


def _regression(
    given: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    weighed = given.T * weights
    slopes = np.linalg.solve(weighed @ given + 1e-3 * np.eye(len(weighed)), weighed @ target).T
    errors = target - given @ slopes.T
    cov = (errors.T * weights) @ errors / weights.sum()
    factor = np.linalg.cholesky(cov + _LEAST_VARIANCE * np.eye(len(cov)))
    pivot = factor.diagonal()
    return slopes, np.tril(factor / pivot, -1) + np.diag(np.log(pivot))


class _Belief(NamedTuple):
    probs: Float[Array, " K"]
    states: Gaussian
    y: Float[Array, " m"]


def _log_density(error: Array, cov: Array) -> Float[Array, ""]:
    """Less its constant."""
    if len(error) == 1:
        return -0.5 * (jnp.log(cov[0, 0]) + error[0] ** 2 / cov[0, 0])
    found = pivots(cov)
    squares = (found.decorrelate @ error) ** 2 * found.precision
    return -0.5 * (jnp.log(found.variance) + squares).sum()


def _merged(weights: Float[Array, "K J"], parts: Gaussian) -> Gaussian:
    """By raw moments, which is quicker than by centred ones, and as good for standardised states."""
    mean = weights.T @ parts.mean
    squares = parts.cov + parts.mean[:, :, None] * parts.mean[:, None]
    return Gaussian(mean, jnp.tensordot(weights.T, squares, 1) - mean[:, :, None] * mean[:, None])


def _step(laws: Laws, belief: _Belief, x: Array, y: Array) -> tuple[_Belief, Float[Array, ""]]:
    """The exact filter, and its two log-densities."""
    joint = belief.probs[:, None] * jax.nn.softmax(laws.logits) + 1e-20
    predicted, given = joint.sum(axis=0), jnp.concatenate([jnp.ones(1, y.dtype), belief.y])
    mixed = _merged(joint / predicted, belief.states)
    logs = jax.vmap(_log_density)(y - laws.y_slopes @ given, covariance(laws.y_spread))
    weights = predicted * jnp.exp(logs - (top := lax.stop_gradient(logs.max())))
    states = Gaussian(
        (laws.memory @ mixed.mean[..., None])[..., 0] + laws.x_slopes @ jnp.concatenate([given, y]),
        laws.memory @ mixed.cov @ laws.memory.mT + covariance(laws.x_spread),
    )
    probs = weights / weights.sum()
    mean, cov = _merged(probs[:, None], states)
    of_state = _log_density(x - mean[0], cov[0])
    return _Belief(probs, states, y), top + jnp.log(weights.sum()) + of_state


def _loss(weights: Weights, run: tuple[Array, Array]) -> Float[Array, ""]:
    x, y = run
    nothing = Gaussian(0 * x[:1], 0 * x[:1, None] * x[:1, :, None])
    belief, first = _step(
        weights.first, _Belief(jnp.ones(1, x.dtype), nothing, 0 * y[0]), x[0], y[0]
    )
    step = jax.checkpoint(lambda belief, now: _step(weights.later, belief, *now), prevent_cse=False)
    return -(first + lax.scan(step, belief, (x[1:], y[1:]))[1].sum()) / len(x)


@Compiled
def trained(
    weights: Weights, x: Float[Array, "runs T n"], y: Float[Array, "runs T m"], key: PRNGKeyArray
) -> Weights:
    """By Adam, on a few of the runs at each step. A step whose gradient is not finite is skipped."""
    rate = optax.warmup_cosine_decay_schedule(0, _RATE, STEPS // 20, STEPS)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate, b2=0.99))

    def step(state: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
        chosen = jax.random.randint(key, (RUNS_A_STEP,), 0, len(x))
        runs = Batched((x[chosen], y[chosen]), 1)
        slopes = jax.grad(lambda own: map_batch(_loss, own, runs).mean())(state[0])
        updates, memory = optimiser.update(slopes, state[1])
        moved, usable = (optax.apply_updates(state[0], updates), memory), _is_finite(slopes)
        return jax.tree.map(lambda new, old: jnp.where(usable, new, old), moved, state), None

    return lax.scan(step, (weights, optimiser.init(weights)), jax.random.split(key, STEPS))[0][0]


def _is_finite(weights: Weights) -> Array:
    return jnp.isfinite(sum((x**2).sum() for x in jax.tree.leaves(weights)))
