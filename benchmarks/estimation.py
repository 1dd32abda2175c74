"""Gradients and EM."""

import os
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import trimarkov_jax as tm

from . import discrete, kalman_peers, linear
from .harness import INSIDE_JIT, Race, as_called, batched, jit, mesh

_EM_STEPS = 20


def gradient() -> Race:
    from dynamax.linear_gaussian_ssm import lgssm_filter

    model, y = linear.problem(256, 500, True)

    def one(model: Any, y: Any) -> Any:
        return lgssm_filter(kalman_peers.dynamax_params(model), y).marginal_loglik

    def timed(loglik: Any, compiled: Any = jit) -> Any:
        def run(model: Any, y: Any) -> Any:
            value, slope = jax.value_and_grad(lambda m: loglik(m, y).sum())(model)
            # Only the symmetric part of the gradient of a covariance has a meaning.
            covs = [
                x + x.mT for x in (slope.transition_cov, slope.observation_cov, slope.initial_cov)
            ]
            return value, slope.transition, slope.observation, slope.initial_mean, covs

        return partial(compiled(run), model, y)

    ours = timed(partial(tm.loglik, mesh=mesh()), jax.jit if os.environ.get(INSIDE_JIT) else jit)
    theirs = timed(batched(one, (0, 0)))
    return Race(256 * 500, ours, {"dynamax": theirs}, tolerance=1e-5, data=y)


def em(
    model: Any, y: Any, free: Any, field: str, peer: Any, params: Any, properties: Any, read: Any
) -> Race:
    """Both sides run a fixed number of iterations in one compiled loop."""

    @jit
    def dynamax(params: Any, y: Any) -> Any:
        def step(carry: Any, _: None) -> Any:
            statistics, logliks = jax.vmap(partial(peer.e_step, carry[0]))(y)
            fitted, state = peer.m_step(carry[0], properties, statistics, carry[1])
            # Both keep the initial law: the peer's estimate of it fails for several series.
            return (fitted._replace(initial=params.initial), state), logliks.sum()

        start = (params, peer.initialize_m_step_state(params, properties))
        return read(jax.lax.scan(step, start, length=_EM_STEPS)[0][0])

    def ours(y: Any) -> Any:
        return tm.fit(model, y, free=free, method=tm.EM(_EM_STEPS, tolerance=0)).params[field]

    return Race(
        _EM_STEPS * y.shape[0] * y.shape[1],
        as_called(ours, y),
        {"dynamax": partial(dynamax, params, y)},
        tolerance=1e-3,
    )


def linear_em() -> Race:
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    model, y = linear.problem(256, 500, False)
    peer = LinearGaussianSSM(4, 2, has_dynamics_bias=False, has_emissions_bias=False)
    f, q, h, r, mean, cov = jax.tree.leaves(model)
    params, properties = peer.initialize(
        initial_mean=mean,
        initial_covariance=cov,
        dynamics_weights=f,
        dynamics_covariance=q,
        emission_weights=h,
        emission_covariance=r,
    )
    free = ("transition", "transition_cov", "observation", "observation_cov")
    return em(model, y, free, "transition", peer, params, properties, lambda p: p.dynamics.weights)


def hidden_em() -> Race:
    from dynamax.hidden_markov_model import GaussianHMM

    model, y = discrete.problem(256, 500, 4)
    peer = GaussianHMM(4, 1, initial_probs_concentration=1.0, transition_matrix_concentration=1.0)
    params, properties = peer.initialize(
        initial_probs=model.chain.initial,
        transition_matrix=model.chain.transition,
        emission_means=model.emission.mean,
        emission_covariances=model.emission.cov,
    )
    return em(
        model,
        jnp.asarray(y),
        ("chain.transition", "emission"),
        "emission.mean",
        peer,
        params,
        properties,
        lambda p: p.emissions.means,
    )


ROWS = {
    "gradient": ("Value and gradient, 256 × 500, a model each", gradient),
    "em": ("One EM iteration, linear, 256 × 500", linear_em),
    "em-hmm": ("One EM iteration, hidden Markov, 256 × 500", hidden_em),
}
