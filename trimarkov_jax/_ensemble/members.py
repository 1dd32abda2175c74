"""How each family of models draws, moves and measures the members of an ensemble."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._contracts.series import Observation
from .._linear.recursions import decorrelated
from .._linear.system import LinearModel
from .._nonlinear.diagonal import Cov, Diagonal, coloured
from .._nonlinear.models import NonlinearModel
from .._particle.gradients import pathwise
from .._particle.state_space import StateSpace
from .._pytrees.parameters import unchecked
from .._runtime.user_code import invoke

Sampled: TypeAlias = LinearModel | NonlinearModel | StateSpace


def first(model: Sampled, key: PRNGKeyArray, count: int) -> Float[Array, "N n"]:
    if isinstance(model, StateSpace):
        keys = jax.random.split(key, count)
        drawn = jax.vmap(lambda own: _drawn("sample_initial", model.sample_initial, own))(keys)
        if (
            not isinstance(drawn, Array)
            or drawn.ndim > 2
            or not jnp.issubdtype(drawn.dtype, jnp.floating)
        ):
            raise ValueError("sample_initial must give one vector of real numbers for Ensemble")
        return drawn.reshape(count, -1)
    mean, cov = (
        (model.initial_mean, model.initial_cov)
        if isinstance(model, NonlinearModel)
        else model._prior()
    )
    return mean + jax.vmap(coloured, (None, 0))(
        cov, jax.random.normal(key, (count, len(mean)), mean.dtype)
    )


def moved(
    model: Sampled, key: PRNGKeyArray, members: Float[Array, "N n"], y: Observation
) -> Float[Array, "N n"]:
    if isinstance(model, StateSpace):
        keys = jax.random.split(key, len(members))
        return _by_user(model, "sample_transition", keys, members, y).astype(members.dtype)

    def one(x: Array, white: Array) -> Array:
        if isinstance(model, LinearModel):
            move = decorrelated(model._system(y.input), y.value, y.observed)
            return move.matrix @ x + move.offset + coloured(move.cov, white)
        if model.noise_gain is None and isinstance(model.transition_cov, Diagonal):
            return model._move(x, y.input) + coloured(model.transition_cov, white)
        mean, cov = model._moved(x, y)
        return mean + coloured(cov, white)

    return jax.vmap(one)(members, jax.random.normal(key, members.shape, members.dtype))


def measured(
    model: Sampled, key: PRNGKeyArray, members: Float[Array, "N n"], y: Observation
) -> tuple[Float[Array, "N m"], Cov]:
    """What each member predicts of y, and the covariance of the noise that this leaves out."""
    if isinstance(model, LinearModel):
        measure = model._system(y.input).measure
        return members @ measure.matrix.T + measure.offset, measure.cov
    if isinstance(model, NonlinearModel):
        return jax.vmap(lambda x: model._measure(x, y.input))(members), model._measure_noise()
    sample, keys = "sample_observation", jax.random.split(key, len(members) + 1)
    drawn = _by_user(model, sample, keys[1:], members, y).astype(members.dtype)
    if 10 * drawn.shape[1] <= len(members):
        return drawn, unchecked(Diagonal, variance=jnp.zeros_like(drawn[0]))
    # So few draws cannot show the noise's own correlations. With one key for all, only the signal varies.
    same = jnp.broadcast_to(keys[0], len(members))
    signal = _by_user(model, sample, same, members, y).astype(members.dtype)
    noise = drawn - signal
    return signal + noise.mean(axis=0), unchecked(Diagonal, variance=noise.var(axis=0, ddof=1))


def _by_user(
    model: StateSpace, name: str, keys: PRNGKeyArray, members: Array, y: Observation
) -> Array:
    shape = jax.eval_shape(lambda key: invoke(model.sample_initial, key), keys[0]).shape

    def one(key: PRNGKeyArray, x: Array) -> Array:
        return jnp.ravel(_drawn(name, fn, key, x.reshape(shape), y.input))

    fn = model._given(name, "by Ensemble")
    return jax.vmap(one)(keys, members)


def _drawn(name: str, fn: Callable[..., Array], key: PRNGKeyArray, *args: Array | None) -> Array:
    remedy = "with Bootstrap and the model's densities"
    return pathwise(name, remedy, lambda key: invoke(fn, key, *args), key)
