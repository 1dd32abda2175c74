"""The verb `surrogate`. The idea is that of Gorynin, Derrode, Monfrini and Pieczynski (2017)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import present
from .._contracts.model import Model
from .._contracts.series import Series
from .._discrete.chain import MarkovChain
from .._linear.pairwise import Pairwise
from .._pytrees import checks
from .._pytrees.parameters import member, varying_values
from .._pytrees.precision import in_float64
from .._switching.exact import ExactSwitching
from .._switching.model import Switching
from .._switching.surrogate import Surrogate
from .._verbs.dispatch import check_model
from .._verbs.inference import filter, smooth
from .._verbs.simulation import simulate
from .surrogate_fit import RUNS_A_STEP, Laws, covariance, starting_weights, trained

_MAX_REGIMES = 64


def surrogate(
    model: Model, key: PRNGKeyArray, regimes: int = 6, *, steps: int = 250, runs: int = 4096
) -> Surrogate:
    """A decoupled switching model, fitted to simulations of `model`, that needs no particles.

    `ExactSwitching` filters and smooths the result, which holds its own errors on further simulations.

    Args:
        model: any model with a continuous state that `simulate` takes with no inputs. A state that
            is a pytree becomes one vector. With batch axes, each member gets a fit of its own.
        key: a random key.
        regimes: their number. More follow the model more closely, at a cost that grows as the square.
        steps: the length of each simulation. The fit knows only the states that so many steps reach.
        runs: the number of simulations to fit. A quarter as many more are held out.
    """
    key, count = checks.as_key(key, "surrogate"), checks.as_count("regimes", regimes)
    steps, runs = checks.as_count("steps", steps, 2), checks.as_count("runs", runs, RUNS_A_STEP)
    if count > _MAX_REGIMES:
        raise ValueError(f"regimes must be at most {_MAX_REGIMES}, not {count}")
    if not checks.is_concrete((check_model(model), key)):
        raise ValueError(
            "model and key must be concrete: call surrogate outside jit, vmap and grad"
        )
    if varying_values(model) or model._input_dim or model._series is not Series:
        raise ValueError("model must be of a series, with constant parameters and no inputs")
    if model._geometry.angles or model._geometry.minus is not None or model._observation_angles:
        raise ValueError(
            "model has angles or a manifold, which the flat regimes of a surrogate cannot follow"
        )
    batch, each = model.batch_shape, []
    for index in np.ndindex(batch):
        x, y = _simulated(member(model, batch, index), key, steps, runs + runs // 4)
        each.append(in_float64(lambda x=x, y=y: _fitted(x, y, runs, count, key)))
    if not batch:
        return each[0]
    stacked = jax.tree.map(lambda *x: np.stack(x).reshape(batch + x[0].shape), *each)
    return Surrogate(**stacked._arguments())


def _simulated(model: Model, key: PRNGKeyArray, steps: int, runs: int) -> tuple[np.ndarray, ...]:
    out = simulate(model, key, steps, runs)
    if out.states is None:
        raise ValueError(f"model: a {type(model).__name__} has no continuous state to estimate")
    x, y = (
        np.concatenate(
            [np.asarray(x, float).reshape(runs, steps, -1) for x in jax.tree.leaves(own)], -1
        )
        for own in (out.states, out.observations)
    )
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ValueError(f"model gives values that are not finite within {steps} steps")
    return x, y


class _Units(NamedTuple):
    """Of z = (x, y)."""

    centre: Float[np.ndarray, " nz"]
    spread: Float[np.ndarray, " nz"]


def _fitted(x: np.ndarray, y: np.ndarray, runs: int, count: int, key: PRNGKeyArray) -> Surrogate:
    z, size = np.concatenate([x[:runs], y[:runs]], axis=-1), x.shape[-1]
    spread = z.std(axis=(0, 1))
    units = _Units(z.mean(axis=(0, 1)), np.where(spread > 0, spread, 1))
    states, seen = np.split((z - units.centre) / units.spread, [size], axis=-1)
    start = starting_weights(states, seen, count)
    first, later = trained(
        start, jnp.asarray(states), jnp.asarray(seen), jax.random.fold_in(key, 2**32 - 1)
    )
    matrix, offset, cov = _move(first, units)
    mean = matrix @ units.centre + offset  # it moves from zeros, which stand for the centre
    matrix, offset, noise = _move(later, units)
    regimes = [
        Pairwise(matrix[j], noise[j], mean[j], cov[j], size, transition_offset=offset[j])
        for j in range(count)
    ]
    transition, initial = (np.asarray(jax.nn.softmax(own.logits)) for own in (later, first))
    chain = MarkovChain(transition, initial[0])
    model, errors = Switching(chain, regimes), []
    for verb in (filter, smooth):
        out = verb(model, y[runs:], method=ExactSwitching(), keep=("mean",))
        errors.append(np.mean((np.asarray(present(out.mean)) - x[runs:]) ** 2, axis=(0, 1)))
    if not np.isfinite(errors).all():
        raise ValueError(
            "model: the surrogate's filter fails on its simulations; try fewer regimes"
        )
    return Surrogate(chain, regimes, errors[0], errors[1], x[runs:].var(axis=(0, 1)))


def _move(laws: Laws, units: _Units) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix, offset and noise of each regime, in the units of the data."""
    y_cov, x_cov = (np.asarray(covariance(x)) for x in (laws.y_spread, laws.x_spread))
    _, y_slopes, _, memory, x_slopes, _ = map(np.asarray, laws)
    own, gain = np.split(x_slopes, [y_slopes.shape[-1]], axis=-1)
    offset, from_y = np.split(
        np.concatenate([own + gain @ y_slopes, y_slopes], axis=1), [1], axis=-1
    )
    from_x = np.pad(memory, ((0, 0), (0, y_cov.shape[-1]), (0, 0)))
    cross = gain @ y_cov
    noise = np.block([[x_cov + cross @ gain.mT, cross], [cross.mT, y_cov]])
    centre, spread = units
    matrix = np.concatenate([from_x, from_y], axis=-1) * spread[:, None] / spread
    shift = centre + spread * offset[..., 0] - matrix @ centre
    return (matrix, shift, noise * np.outer(spread, spread))
