"""All chains of all series as one batch: short compiled calls, and the warm-up's windows between them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._estimation.constraints import coordinate_count
from .._estimation.fitter import Problem, each_fit
from .._estimation.space import Params
from .._numerics.control import choose
from .._pytrees.checks import AnyArray
from .._runtime.batching import GROUP, batch_shape, series_keys
from .._runtime.compiled import OptimiserJit
from .samplers import Move, ParameterSampler, Walker
from .target import Target

MOVES_A_CALL = 25
_FIRST_SPREAD = 0.2


class Chains(NamedTuple):
    """Of one fit. A position is `factor` times the whitened one of a walker. Steps are logarithms."""

    walkers: Walker
    factor: Float[Array, "n n"]
    steps: Float[Array, " chains"]
    mean_steps: Float[Array, " chains"]
    key: PRNGKeyArray


class Trace(NamedTuple):
    """Each has the axes (*batch, chains, moves) first."""

    positions: np.ndarray
    params: Params
    log_density: np.ndarray
    moves: Move

    @staticmethod
    def joined(parts: Sequence["Trace"], rank: int) -> "Trace":
        return jax.tree.map(lambda *each: np.concatenate(each, axis=rank + 1), *parts)


class Run(NamedTuple):
    sampler: ParameterSampler
    problem: Problem
    target: Target
    per_series: bool

    def sample(self, key: PRNGKeyArray, chains: int, warmup: int, draws: int, bar: tqdm) -> Trace:
        state = _begin(self.sampler, self.problem, self.target, key, chains, self.per_series)
        rank, size = state.steps.ndim - 1, state.factor.shape[-1]
        windows = _windows(-(-warmup // MOVES_A_CALL))
        for number, calls in enumerate(windows):
            # The first whitening is a guess, so the step may have to go far.
            limits = self.sampler._steps(size)[1:] if number > 1 else (0, math.inf)
            state, trace = self._advance(state, calls, limits, bar)
            if 0 < number < len(windows) - 1:
                state = _whitened(
                    state, Trace.joined(trace, rank).positions, self.sampler._steps(size)[0]
                )
        state = state._replace(steps=state.mean_steps)
        trace = Trace.joined(self._advance(state, -(-draws // MOVES_A_CALL), None, bar)[1], rank)
        return jax.tree.map(lambda x: x[(slice(None),) * (rank + 1) + (slice(draws),)], trace)

    def _advance(
        self, state: Chains, calls: int, limits: tuple[float, float] | None, bar: tqdm
    ) -> tuple[Chains, list[Trace]]:
        """The step adapts within `limits`; with None it stays."""
        parts = []
        with np.errstate(divide="ignore"):
            bounds = np.log(np.array(limits or (0, math.inf), state.steps.dtype))
        for call in range(calls):
            counts = np.arange(MOVES_A_CALL, dtype=state.steps.dtype) + call * MOVES_A_CALL + 1
            adapts = limits is not None
            rates = np.stack([3 * (counts + 10) ** -0.6, counts**-0.75], axis=1) * adapts
            state, trace = _advance(
                self.sampler, self.problem, self.target, state, rates, bounds, self.per_series
            )
            parts.append(jax.tree.map(np.asarray, trace))
            bar.update(MOVES_A_CALL)
        return state, parts


def _windows(calls: int) -> list[int]:
    """In calls. The step alone adapts in the first and the last. Those between double, as Stan's do."""
    ends, windows = max(calls // 8, 1), []
    left = calls - 2 * ends
    while left > 0:
        size = 2 ** len(windows)
        windows.append(size if left >= 3 * size else left)
        left -= windows[-1]
    return [ends, *windows, ends]


def _whitened(
    state: Chains, positions: Float[np.ndarray, "*batch chains moves n"], step: float
) -> Chains:
    """With the covariance within the chains of a window, all of them together."""
    old, walkers = np.asarray(state.factor, float), jax.tree.map(np.asarray, state.walkers)
    centred = positions - positions.mean(axis=-2, keepdims=True, dtype=float)
    flat = np.linalg.solve(old, centred.reshape(*old.shape[:-2], -1, old.shape[-1]).mT)
    size, count = flat.shape[-2:]
    cov, weight = flat @ flat.mT / count, size / (size + count)
    cov = (1 - weight) * cov + np.eye(size) * (weight * cov + 1e-4)
    change = np.linalg.cholesky(cov)
    position = np.linalg.solve(change, walkers.position.mT).mT
    gradient = None if walkers.gradient is None else walkers.gradient @ change
    steps = np.full(state.steps.shape, math.log(step))
    parts = (Walker(position, walkers.log_density, gradient), old @ change, steps, steps)
    return Chains(*jax.tree.map(lambda x: x.astype(state.steps.dtype), parts), key=state.key)


@OptimiserJit
def _begin(
    sampler: ParameterSampler,
    problem: Problem,
    target: Target,
    key: PRNGKeyArray,
    chains: int,
    per_series: bool,
) -> Chains:
    def one(problem: Problem, target: Target, key: PRNGKeyArray) -> Chains:
        size, dtype = coordinate_count(problem.space.constraints()), problem.series.y.dtype
        for_positions, key = jax.random.split(key)
        positions = jax.random.uniform(for_positions, (chains, size), dtype, -1, 1)
        # The first move finds the density, so that this program need not compile it.
        shapes = jax.eval_shape(lambda: sampler._begin(lambda x, _: x.sum(), positions[0], key))
        unknown = jax.tree.map(lambda x: jnp.full((chains, *x.shape), jnp.nan, dtype), shapes)
        steps = jnp.full(chains, math.log(sampler._steps(size)[0] / 2), dtype)
        factor = _FIRST_SPREAD * jnp.eye(size, dtype=dtype)
        return Chains(unknown._replace(position=positions), factor, steps, steps, key)

    keys = series_keys(key, batch_shape(problem=problem) if per_series else ())
    return each_fit(one, per_series, problem, target, keys)


@OptimiserJit
def _advance(
    sampler: ParameterSampler,
    problem: Problem,
    target: Target,
    state: Chains,
    rates: AnyArray,
    bounds: AnyArray,
    per_series: bool,
) -> tuple[Chains, Trace]:
    def one(problem: Problem, target: Target, state: Chains) -> tuple[Chains, Trace]:
        def density(white: Array, key: PRNGKeyArray) -> Array:
            return target.log_density(problem, state.factor @ white, key)

        def move(
            carry: tuple[Walker, Array, Array], now: tuple[Array, Array]
        ) -> tuple[tuple[Walker, Array, Array], PyTree]:
            (walker, step, mean), (key, (rate, share)) = carry, now
            walker, info = sampler._move(density, walker, jnp.exp(step), key)
            excess = jnp.nan_to_num(info.acceptance) - sampler.target_acceptance
            step = (step + rate * excess).clip(*bounds).astype(step.dtype)
            draw = (state.factor @ walker.position, walker.log_density, info)
            return (walker, step, mean + share * (step - mean)), draw

        def chain(walker: Walker, step: Array, mean: Array, key: PRNGKeyArray) -> PyTree:
            keys = jax.random.split(key, MOVES_A_CALL + 1)
            # A chain that cannot start goes to the centre. A noisy density, once found, must be kept.
            position = jnp.where(walker.log_density == -jnp.inf, 0, walker.position)
            walker = choose(
                jnp.isfinite(walker.log_density), walker, sampler._begin(density, position, keys[0])
            )
            return lax.scan(move, (walker, step, mean), (keys[1:], jnp.asarray(rates)))

        keys = jax.random.split(state.key, len(state.steps) + 1)
        (walkers, steps, means), (positions, logs, info) = jax.vmap(chain)(
            state.walkers, state.steps, state.mean_steps, keys[1:]
        )
        of_chain = jax.vmap(lambda z: eqx.filter(target.values(problem, z)[0], eqx.is_array))
        params = jax.vmap(of_chain)(positions)
        trace = Trace(positions, params, logs, info)
        return Chains(walkers, state.factor, steps, means, keys[0]), trace

    return each_fit(
        one, per_series, problem, target, state, group=max(GROUP // state.steps.shape[-1], 1)
    )
