"""The exact step of dx = (A x + b) dt + dW: a Taylor series over a short time, and then doubling.

Van Loan's block exponential holds exp(-A t), which overflows over a long step, and the difference of
stationary covariances loses all its digits over a short one. This form does neither. It carries
F - I, so that slow states keep their digits while fast ones force the time to be short.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._numerics.algebra import diagonal, safe_log, symmetric
from .._numerics.control import choose, rarely

_DOUBLINGS_AT_ONCE = 8


class Step(NamedTuple):
    """F - I; the integral of exp(A s), which multiplies b; and Q."""

    change: Float[Array, "n n"]
    integral: Float[Array, "n n"]
    cov: Float[Array, "n n"]

    @property
    def transition(self) -> Float[Array, "n n"]:
        return self.change + jnp.eye(len(self.change), dtype=self.change.dtype)


def fastest_rate(drift: Float[Array, "n n"]) -> Float[Array, ""]:
    """A bound on the norm of the drift in the best units: n times its largest mean around a cycle."""
    logs = safe_log(abs(lax.stop_gradient(drift)))

    def longer(paths: Array, length: Array) -> tuple[Array, Array]:
        return (paths[:, :, None] + logs).max(axis=1), diagonal(paths).max() / length

    lengths = jnp.arange(1, len(drift) + 1, dtype=drift.dtype)
    return len(drift) * jnp.exp(lax.scan(longer, logs, lengths)[1].max())


def exact_step(drift: Float[Array, "n n"], diffusion_cov: Float[Array, "n n"], time: Array) -> Step:
    limits = jnp.finfo(drift.dtype)
    size = jnp.log(4 * fastest_rate(drift)) + jnp.log(lax.stop_gradient(time))
    count = jnp.ceil(size / math.log(2)).clip(0, limits.maxexp - 3)
    step = _by_series(drift, symmetric(diffusion_cov), time * 0.5**count)

    def doubled(step: Step, number: Array) -> tuple[Step, None]:
        (change, integral, cov), matrix = step, step.transition
        widened = cov + matrix @ cov @ matrix.T
        twice = Step(2 * change + change @ change, 2 * integral + change @ integral, widened)
        return choose(number < count, twice, step), None

    def several(step: Step, numbers: Array) -> tuple[Step, None]:
        return rarely(numbers[0] < count, lambda: lax.scan(doubled, step, numbers)[0], step), None

    numbers = jnp.arange(limits.maxexp, dtype=drift.dtype).reshape(-1, _DOUBLINGS_AT_ONCE)
    early = several(step, numbers[0])[0]
    step = rarely(
        count > _DOUBLINGS_AT_ONCE, lambda: lax.scan(several, early, numbers[1:])[0], early
    )
    return step._replace(cov=symmetric(step.cov))


def _by_series(drift: Array, diffusion_cov: Array, time: Array) -> Step:
    """By Horner's rule. A chain of integrators starts 2 (n - 1) terms late."""
    scaled, identity = drift * time, jnp.eye(len(drift), dtype=drift.dtype)

    def add(sums: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        half = scaled @ sums[1] / order
        return (identity + scaled @ sums[0] / order, diffusion_cov + half + half.T), None

    terms = 2 * len(drift) + (12 if drift.dtype == np.float64 else 6)
    orders = jnp.asarray(np.arange(terms, 1, -1), drift.dtype)
    integral, cov = lax.scan(add, (identity, diffusion_cov), orders)[0]
    return Step(scaled @ integral, time * integral, time * cov)
