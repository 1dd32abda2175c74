"""Weighted moments of particles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from .._contracts.estimates import Estimates
from .._numerics.angles import wrap
from .._numerics.weights import one_hot
from .._runtime.user_code import invoke
from .dynamics import Dynamics, Particle


def average(tree: PyTree, weights: Float[Array, " N"]) -> PyTree:
    return jax.tree.map(lambda x: jnp.tensordot(weights, x.astype(weights.dtype), 1), tree)


def moments(
    values: PyTree, weights: Float[Array, " N"], angles: tuple[int, ...] = ()
) -> tuple[PyTree, Array]:
    """The mean, shaped like one particle, and the covariance of all its entries."""
    if angles:
        values = wrap(
            values, angles, jnp.arctan2(weights @ jnp.sin(values), weights @ jnp.cos(values))
        )
    mean = average(values, weights)
    spread = jnp.hstack(
        jax.tree.leaves(jax.tree.map(lambda x, m: (x - m).reshape(len(weights), -1), values, mean))
    )
    return wrap(mean, angles), (spread.T * weights) @ spread


def summarise(
    dynamics: Dynamics,
    particles: Particle,
    weights: Float[Array, " N"],
    statistic: Callable[[PyTree], PyTree] | None,
) -> Estimates[None]:
    paths, angles = jax.vmap(dynamics.paths)(particles), dynamics.angles()
    (regimes, labels), out = dynamics.counts(), Estimates()
    if paths.states is not None:
        own_moments = dynamics.state_moments(paths.states, weights)
        out.mean, out.cov = own_moments or moments(paths.states, weights, angles.states)
    if paths.regimes is not None:
        out.regime_probs = weights @ one_hot(paths.regimes, regimes, weights.dtype)
    if paths.aux is not None and labels:
        out.aux_probs = weights @ one_hot(paths.aux, labels, weights.dtype)
    elif paths.aux is not None:
        out.aux_mean, out.aux_cov = moments(paths.aux, weights, angles.aux)
    if statistic is not None:
        hidden = paths.regimes if paths.states is None else paths.states
        out.extras["statistic"] = average(jax.vmap(lambda x: invoke(statistic, x))(hidden), weights)
    return out
