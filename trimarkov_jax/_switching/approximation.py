"""Simpler models with the same low-order moments as a switching one. See Abbassi (2012), §4.6, §5.3."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from .._contracts.model import Model
from .._contracts.series import Series, each_step
from .._discrete.chain import MarkovChain
from .._discrete.emissions import Emission, GaussianEmission
from .._discrete.long_memory import LongMemoryEmission
from .._linear.conversion import aligned_law, aligned_move
from .._linear.pairwise import JointModel, Pairwise, Triplet
from .._linear.system import System
from .._numerics.algebra import diagonal, safe_log
from .._numerics.gaussian import Affine, Gaussian, collapse, predict, regress, residual_cov
from .._numerics.weights import normalise
from .._pytrees import checks
from .._pytrees.parameters import TimeVarying, at_time, changed, first_steps, leaves, steps_covered
from .._runtime.compiled import compiled_map
from .._tables.arrays import read_inputs
from .system import JumpModel

Out = TypeVar("Out")


class Moments(NamedTuple):
    """P(r[t]), and the mean and covariance of z[t] = (hidden, y) given each regime."""

    probs: Float[Array, " K"]
    given: Gaussian


class Matched(NamedTuple):
    """The decoupled moves, the initial laws, and what the checks need."""

    moves: Affine
    priors: Gaussian
    variances: Array
    stable: Array


def decoupled_regimes(
    model: JumpModel, inputs: ArrayLike | None
) -> Sequence[Model] | Sequence[Sequence[Model]]:
    _check_linear(model, "decoupled")
    u = read_inputs(inputs, model._input_dim, None)
    steps = steps_covered(model, u)
    out = compiled_map(_decouple, first_steps(model, steps), Series.blank((), steps, u))
    _check_stable(out.stable, "decoupled")
    first, table = model._table[0][0], []
    for i, line in enumerate(model._table):
        table.append([])
        for j in range(len(line)):
            matrix = out.moves.matrix[..., i, j, :, :]
            cov = out.moves.cov[..., i, j, :, :]
            if checks.is_concrete(cov):
                name = f"regimes{f'[{i}]' * (len(model._table) > 1)}[{j}]"
                checks.check_covariance(
                    f"no valid decoupled model exists: the matching noise covariance of {name}",
                    np.asarray(cov),
                    np.asarray(out.variances[..., i, j, :]),
                )
            wrap = TimeVarying if steps else lambda x: x
            first_cov = out.priors.cov[..., j, :, :]
            parts = (wrap(matrix), wrap(cov), out.priors.mean[..., j, :], first_cov)
            options: dict[str, PyTree] = {
                "state_dim": first._state.stop,
                "transition_offset": wrap(out.moves.offset[..., i, j, :]),
            }
            is_triplet = isinstance(first, Triplet)
            table[-1].append(
                Triplet(*parts, aux_dim=first.aux_dim, **options)
                if is_triplet
                else Pairwise(*parts, **options)
            )
    return table if len(table) > 1 else table[0]


def matching_emission(model: JumpModel, long_memory: bool) -> Emission:
    _check_linear(model, "hidden_markov")
    if model._input_dim or any(leaf.varying for leaf in leaves(model)):
        raise ValueError("hidden_markov needs a model with constant parameters and no inputs")
    if long_memory and model.observation_dim != 1:
        raise ValueError(
            f"long_memory needs scalar observations, not {model.observation_dim} entries"
        )
    mean, cov, correlation, stable = compiled_map(_of_observations, model)
    _check_stable(stable, "hidden_markov")
    if not long_memory:
        return GaussianEmission(mean, cov)
    return LongMemoryEmission(
        mean[..., 0], cov[..., 0, 0], -jnp.log2(jnp.clip(correlation, 1e-3, 0.999))
    )


def _check_linear(model: JumpModel, asker: str) -> None:
    if not model._is_linear:
        raise ValueError(f"{asker} needs linear regimes")
    depends = any(x is not None for x in (model.switch, model.recurrence, model.coefficients))
    if (
        not isinstance(model.chain, MarkovChain)
        or depends
        or model._is_correlated
        or model._diffuse_states
    ):
        raise ValueError(
            f"{asker} matches moments under a MarkovChain alone, with no switch, recurrence, "
            "coefficients, diffuse state, cross_cov or lagged regime"
        )


def _check_stable(stable: Array, asker: str) -> None:
    if checks.is_concrete(stable) and (bad := ~np.asarray(stable)).any():
        raise ValueError(
            f"{asker} matches stationary moments, but the model{checks.first_index(bad)} has none"
        )


def _table(fn: Callable[..., Out]) -> Callable[..., Out]:
    return jax.vmap(jax.vmap(fn))


def _joint_moves(model: JumpModel, systems: System, then: Affine) -> Affine:
    """The moves of z; `then` holds the measures of the next step."""
    is_joint = isinstance(model._table[0][0], JointModel)
    return systems.move if is_joint else _table(aligned_move)(systems, then)


def _first_moments(model: JumpModel, measures: Affine) -> Moments:
    priors = model._priors()
    if not isinstance(model._table[0][0], JointModel):
        own = jax.tree.map(
            lambda x: jnp.stack([x[j % len(x), j] for j in range(x.shape[1])]), measures
        )
        priors = jax.vmap(aligned_law)(priors, own)
    return Moments(model.chain._first(), priors)


def _sources(now: Moments, transition: Array, size: int) -> tuple[Array, Gaussian]:
    """P(r[t] = i | r[t+1] = j), and the law of z[t] given the indices of a table of `size` rows."""
    weights = normalise(safe_log(now.probs[:, None] * transition), axis=0)[0]
    if size == 1:
        merged = jax.vmap(collapse, (1, None))(weights, now.given)
        return weights, jax.tree.map(lambda x: x[None], merged)
    return weights, jax.tree.map(lambda x: jnp.repeat(x[:, None], size, axis=1), now.given)


def _following(now: Moments, transition: Array, moves: Affine) -> Moments:
    weights, sources = _sources(now, transition, len(moves.cov))
    moved = _table(predict)(sources, moves)
    merged = jax.vmap(collapse, 1)(weights if len(moves.cov) > 1 else weights.sum(0)[None], moved)
    return Moments(now.probs @ transition, merged)


def _stationary(model: JumpModel) -> tuple[Moments, Moments, Affine, Array]:
    """The first and the stationary moments, the moves, and whether the latter moments exist."""
    systems, transition = model._systems(None), model.chain._move(None)
    moves = _joint_moves(model, systems, systems.measure)
    first = _first_moments(model, systems.measure)
    # Squaring the lazy chain gives the long-run law from this start, periodic or reducible.
    lazy = 0.5 * (transition + jnp.eye(len(transition), dtype=transition.dtype))
    probs = first.probs @ jax.lax.fori_loop(
        0, 50, lambda _, p: (p @ p) / (p @ p).sum(1, keepdims=True), lazy
    )

    def following(mean: Array, cov: Array, moves: Affine = moves) -> Gaussian:
        return _following(Moments(probs, Gaussian(mean, cov)), transition, moves).given

    zero = jax.tree.map(jnp.zeros_like, first.given)
    mean = _fixed_point(lambda mean: following(mean, zero.cov).mean, zero.mean)
    cov = _fixed_point(lambda cov: following(mean, cov).cov, zero.cov)
    # The moments converge if and only if unit noise has a positive stationary covariance.
    unit = Affine(
        moves.matrix, 0 * moves.offset, jnp.eye(cov.shape[-1], dtype=cov.dtype) + 0 * moves.cov
    )
    probe = jax.lax.stop_gradient(
        _fixed_point(lambda cov: following(zero.mean, cov, unit).cov, zero.cov)
    )
    stable = (jax.vmap(diagonal)(probe) > 0.5).all() & jnp.isfinite(probe).all()
    law = Gaussian(mean, jnp.where(stable, 0.5 * (cov + cov.mT), jnp.nan))
    return (first, Moments(probs, law), moves, stable)


def _fixed_point(affine: Callable[[Array], Array], zero: Array) -> Array:
    flat, shaped = ravel_pytree(zero)
    slope = jax.jacfwd(lambda x: affine(shaped(x)).reshape(-1))(flat)
    return shaped(
        jnp.linalg.solve(jnp.eye(len(flat), dtype=flat.dtype) - slope, affine(zero).reshape(-1))
    )


def _decouple(model: JumpModel, series: Series) -> Matched:
    count = model.observation_dim or 0

    def one(source: Gaussian, move: Affine) -> tuple[Affine, Array]:
        target, y = predict(source, move), slice(-count, None)
        slope = regress(source.cov[y, y], source.cov[y] @ move.matrix[y].T)
        matrix = move.matrix.at[y].set(jnp.pad(slope, ((0, 0), (len(source.mean) - count, 0))))
        noise = residual_cov(target.cov, matrix @ source.cov @ matrix.T)
        return Affine(matrix, target.mean - matrix @ source.mean, noise), diagonal(target.cov)

    def matched(now: Moments, transition: Array, moves: Affine) -> tuple[Affine, Array]:
        return _table(one)(_sources(now, transition, len(moves.cov))[1], moves)

    if not series.steps:
        first, moments, moves, stable = _stationary(model)
        moves, variances = matched(moments, model.chain._move(None), moves)
        return Matched(moves, first.given, variances, stable)

    def step(
        now: Moments, parameters: tuple[Array, System, Affine]
    ) -> tuple[Moments, tuple[Affine, Array]]:
        transition, systems, then = parameters
        moves = _joint_moves(model, systems, then)
        return _following(now, transition, moves), matched(now, transition, moves)

    series = changed(series, complete=True)
    transitions, systems = each_step(
        lambda m, y, _: (m.chain._move(None), m._systems(y.input)), model, series
    )
    then = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), systems.measure)
    first = _first_moments(at_time(model, 0), jax.tree.map(lambda x: x[0], systems.measure))
    moves, variances = jax.lax.scan(step, first, (transitions, systems, then))[1]
    return Matched(moves, first.given, variances, jnp.array(True))


def _of_observations(model: JumpModel) -> tuple[Array, Array, Array, Array]:
    """The moments of y in each regime, and its correlation at lag one while the regime lasts."""
    _, (_, given), moves, stable = _stationary(model)
    y, correlations = slice(-(model.observation_dim or 0), None), []
    for j in range(model.regime_count):
        matrix, cov = moves.matrix[j % len(moves.cov), j], given.cov[j]
        later = matrix[-1] @ cov @ matrix[-1] + moves.cov[j % len(moves.cov), j, -1, -1]
        correlations.append(matrix[-1] @ cov[:, -1] / jnp.sqrt(later * cov[-1, -1]))
    return given.mean[:, y], given.cov[:, y, y], jnp.stack(correlations), stable
