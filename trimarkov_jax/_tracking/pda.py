"""Probabilistic data association."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import scipy
from jax import Array
from jaxtyping import Bool

from .._contracts.estimates import present
from .._contracts.method import Method
from .._contracts.series import Observation
from .._nonlinear.conditional import Conditional
from .._numerics.angles import wrap
from .._numerics.gaussian import Gaussian, Innovation
from .._numerics.weights import normalise
from .._pytrees import checks
from .robust import Robust, Verdict, log_normal


class PDA(Robust):
    """Probabilistic data association: one target, among the several returns of each scan.

    `y` has shape (*batch, T, returns, ny), padded with NaN; or it is a list with an array of shape
    (returns, ny) for each scan. `extras["association"]` has the probability that each return is the
    target's. `loglik` is the log-ratio to scans of clutter alone.

    Args:
        detection: the probability that a scan has a return from the target.
        clutter: the mean number of false returns in a unit volume of y.
        gate: the probability that the target's return lies in the gate; those outside are ignored.
        method: a Gaussian approximation, by default `Extended()`; or for regimes, `IMM` or `GPB2`.
    """

    _takes_scans: ClassVar[bool] = True
    detection: float = eqx.field(static=True)
    clutter: float = eqx.field(static=True)
    gate: float = eqx.field(static=True)

    def __init__(
        self, detection: float, clutter: float, gate: float = 0.99, method: Method | None = None
    ) -> None:
        self.detection = checks.as_probability("detection", detection)
        self.clutter = checks.as_positive("clutter", clutter)
        self.gate = checks.as_probability("gate", gate)
        self._configure(method)

    def _entries(self, model: Conditional, y: Observation) -> Bool[Array, " m"]:
        return jnp.ones(present(model.observation_dim), bool)

    def _judge(
        self, model: Conditional, ahead: Innovation, around: Gaussian, y: Observation
    ) -> Verdict:
        (mean, cov), size = ahead.expected, len(ahead.observed)
        given = y.observed.reshape(-1, size)
        errors = wrap(y.value.reshape(-1, size) - mean, model._angles[1])
        logs, distance = log_normal(ahead.pivots, errors)
        inside = given.all(axis=1) & (distance <= float(scipy.special.chdtri(size, 1 - self.gate)))
        unseen = 1 - self.detection * self.gate
        missed = jnp.where(y.padding, 0, math.log(unseen) if unseen else -jnp.inf)
        logs = jnp.where(inside, logs + math.log(self.detection / self.clutter), -jnp.inf)
        weights, evidence = normalise(jnp.append(logs, missed.astype(logs.dtype)))
        odds, errors = weights[:-1] * inside, jnp.where(inside[:, None], errors, 0)
        shift, none = odds @ errors, weights[-1]
        spread = errors - shift
        shift_cov = none * (cov + jnp.outer(shift, shift)) + (spread.T * odds) @ spread
        is_broken = (given.any(axis=1) > given.all(axis=1)).any() | ahead.skipped.any()
        evidence = jnp.where(is_broken, jnp.nan, evidence)
        return Verdict(shift, shift_cov, evidence, cov, {"association": odds})
