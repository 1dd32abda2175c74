"""Smoothed disturbances, and the auxiliary residuals that show outliers and breaks.

With r and N of the smoother, the noises (v, w) have the smoothed mean W (u, r), where W is their
covariance and u = S⁻¹ e - K' r (Durbin and Koopman, §4.5). This form, unlike a difference of smoothed
states, keeps its digits when a variance is tiny.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from .._contracts.estimates import Estimates
from .._contracts.method import Method, forward
from .._contracts.model import Model
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import diagonal, nonnegative, tolerance
from .._numerics.gaussian import Affine, Gaussian, innovate, predict
from . import diffuse
from .classical import LinearGaussian
from .diffuse import Solved
from .kalman import CovarianceForm
from .method import Belief, LinearMethod, equations
from .recursions import LagOne, no_evidence
from .square_root import SquareRoot
from .system import LinearModel, System

DISTURBANCES = tuple(
    f"{equation}_{field}"
    for equation in ("transition", "observation")
    for field in ("disturbance", "disturbance_cov", "residual")
)


def disturbances(method: Method, model: Model, series: Series) -> Estimates[None]:
    if not isinstance(model, LinearGaussian) or not isinstance(method, LinearMethod):
        raise ValueError(
            "keep: disturbances and their residuals need a LinearGaussian, and a method such as Kalman"
        )
    own = cast(LinearMethod, method if isinstance(method, SquareRoot) else CovarianceForm())
    _, beliefs, last = forward(own, model, series)
    unknown, final = diffuse.solved(last.unknown), own._gaussian(last.hidden)

    def step(
        model: LinearModel, evidence: Gaussian, y: Observation, belief: Belief
    ) -> tuple[Gaussian, Estimates]:
        (system, value), prior = equations(model, y), own._gaussian(belief.hidden)
        scores, noise = _scores(system, prior, value, y.observed, evidence), system.noise_cov()
        # A noise of variance zero has a residual too: the limit as that variance vanishes.
        weights = noise + jnp.diag(diagonal(noise) == 0)
        parts = {"observation": slice(0, len(value)), "transition": slice(len(value), None)}
        mean, spread = _given_data(noise, scores, unknown)
        residual, estimates = _standardised(weights, scores, unknown), {}
        for name, part in parts.items():
            estimates[f"{name}_disturbance"] = mean[part]
            estimates[f"{name}_disturbance_cov"] = nonnegative((noise - spread)[part, part])
            estimates[f"{name}_residual"] = residual[part]
        carry = LagOne.of(system, prior, value, y.observed).carry
        return predict(evidence, carry), Estimates.of(estimates)

    return sweep(step, no_evidence(final), model, series, beliefs, reverse=True)[1]


def _scores(
    system: System, prior: Gaussian, y: Array, observed: Array, evidence: Gaussian
) -> Gaussian:
    """(u, r), and their covariance over the data that the model could give."""
    innovation, cross = innovate(prior, system.measure, y, observed)
    ahead = cross @ system.move.matrix.T + (0 if system.cross is None else system.cross.T)
    solve, size = innovation.pivots.solve, len(prior.cov)
    error = solve(y - innovation.expected.mean)
    law = Affine(
        jnp.vstack([-solve(ahead), jnp.eye(size, dtype=y.dtype)]),
        jnp.concatenate([error, jnp.zeros_like(evidence.mean)]),
        jnp.pad(solve(jnp.eye(len(y), dtype=y.dtype)), (0, size)),
    )
    return predict(evidence, law)


def _given_data(weights: Array, scores: Gaussian, unknown: Solved | None) -> Gaussian:
    """`weights @ scores` at the estimate of the diffuse states, which takes some of its variance."""
    mean, cov = weights @ scores.mean, weights @ scores.cov @ weights.T
    if unknown is None:
        return Gaussian(mean, cov)
    loadings = mean[:, 1:] @ unknown.inverse[:, :-1]
    taken = (loadings * unknown.unknown.variance) @ loadings.T
    return Gaussian(mean[:, 0] + mean[:, 1:] @ unknown.inverse[:, -1], cov - taken)


def _standardised(weights: Array, scores: Gaussian, unknown: Solved | None) -> Array:
    """NaN where the data say nothing of a noise."""
    mean, cov = _given_data(weights, scores, unknown)
    variance, terms = diagonal(cov), (weights**2 * diagonal(scores.cov)).sum(axis=1)
    seen = variance > tolerance(cov) ** 0.75 * terms
    return jnp.where(seen, mean / jnp.sqrt(jnp.where(seen, variance, 1)), jnp.nan)
