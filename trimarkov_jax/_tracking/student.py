"""An update for observation noise with Student's law.

That noise is Gaussian given a weight w ~ Gamma(ν/2, ν/2), with covariance R / w. So the posterior is
a mixture of Kalman updates, whose moments and evidence a sum over log w gives.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy
from jax import Array, lax
from jaxtyping import Bool

from .._contracts.method import Method
from .._contracts.series import Observation
from .._nonlinear.conditional import Conditional
from .._numerics.algebra import pivots
from .._numerics.angles import wrap
from .._numerics.gaussian import Gaussian, Innovation
from .._numerics.weights import normalise
from .._pytrees import checks
from .robust import Robust, Verdict, log_normal

_NODES = 64
_TAIL = 1e-8


class StudentUpdate(Robust):
    """A filter that resists outliers, by taking the observation noise to have Student's law.

    `observation_cov` is then its scale matrix. Each update has the exact mean, covariance and
    likelihood for a Gaussian prediction, so a fit can use it. `extras["weight"]` is the expected
    weight of each observation: about 1, and near 0 for an outlier.

    Args:
        degrees: of freedom, at least 1. With many, it is the usual update.
        method: a Gaussian approximation, by default `Extended()`; or for regimes, `IMM` or `GPB2`.
    """

    degrees: float = eqx.field(static=True)

    def __init__(self, degrees: float = 4, method: Method | None = None) -> None:
        self.degrees = checks.as_positive("degrees", degrees)
        if not 1 <= self.degrees <= 1000:
            raise ValueError(f"degrees must be from 1 to 1,000, not {degrees!r}")
        self._configure(method)

    def _entries(self, model: Conditional, y: Observation) -> Bool[Array, " m"]:
        return y.observed

    def _judge(
        self, model: Conditional, ahead: Innovation, around: Gaussian, y: Observation
    ) -> Verdict:
        (mean, cov), noise = ahead.expected, model._seen(around.mean, y.input).cov
        error = jnp.where(y.observed, wrap(y.value - mean, model._angles[1]), 0)
        nodes, prior = self._grid(log_normal(pivots(noise, y.observed), error)[1], len(error))

        def given(node: Array) -> tuple[Array, Array, Array]:
            extra = jnp.expm1(-node) * noise
            found = pivots(cov + extra, y.observed)
            share = found.solve(cov)
            return log_normal(found, error)[0], error @ share, extra @ share

        logs, shifts, shift_covs = jax.vmap(given)(nodes)
        weights, evidence = normalise(prior + logs)
        shift = weights @ shifts
        between = ((shifts - shift).T * weights) @ (shifts - shift)
        shift_cov = jnp.tensordot(weights, shift_covs, 1) + between
        inflation = 2 / (self.degrees - 2) if self.degrees > 2 else math.inf
        return Verdict(
            shift,
            shift_cov,
            jnp.where(y.observed.any(), evidence, 0),
            cov + jnp.where(noise == 0, 0, inflation * lax.stop_gradient(noise)),
            {"weight": weights @ jnp.exp(nodes)},
        )

    def _grid(self, distance: Array, size: int) -> tuple[Array, Array]:
        """Values of log w, with the logarithms of their prior weights.

        They reach down to the w that would explain the error by noise alone, at this squared distance.
        """
        shape, distance = self.degrees / 2, lax.stop_gradient(distance)
        low = math.log(scipy.special.gammaincinv(shape, _TAIL)) - jnp.log(shape + distance / 2)
        high = math.log(scipy.special.gammainccinv(shape + size / 2, _TAIL) / shape)
        width = (high - low) / (_NODES - 1)
        nodes = low + width * jnp.arange(_NODES, dtype=distance.dtype)
        constant = shape * math.log(shape) - shape - math.lgamma(shape)
        return nodes, shape * (nodes - jnp.expm1(nodes)) + constant + jnp.log(width)
