"""The linear stochastic differential equation.

A step is a Taylor series over a short time, doubled until it has the right length. It is differentiable
in the parameters and in the times. Against 60-digit arithmetic, for steps from 10⁻¹² to 10⁴⁰ and rates
3 × 10⁵ apart, the tests hold F to 10⁻¹¹ and Q to 10⁻¹⁰ of its own standard deviations.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._linear.described import Matrices, Start
from .._linear.sample import Sample
from .._linear.start import Beginning, check_stationary
from .._numerics.algebra import diagonal, safe_sqrt
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.patched import Patched
from .._pytrees import checks
from .._pytrees.parameters import Parameter, parameter, values_of
from .exponential import exact_step, fastest_rate
from .model import Continuous
from .processes import IntegratedWiener, Matern, OrnsteinUhlenbeck


class LinearSDE(Continuous):
    """A linear Gaussian process in continuous time, measured at any times.

        dx = (A x + b + B u) dt + dW,    Cov(dW) = diffusion_cov dt
        y[t] = H x(times[t]) + d + D u[t] + v[t],    v[t] ~ N(0, R)

    The verbs take `model.at(times)`, or the model with a panel, which has its own times. An input
    holds its value until the next time. Parameters may have batch axes, or be `TimeVarying`.

    Args:
        drift: A.
        diffusion_cov: the covariance of the shocks over one unit of time.
        observation: H.
        observation_cov: R.
        initial_mean: the mean of x at the first time.
        initial_cov: its covariance.
        drift_offset: b.
        observation_offset: d.
        drift_input: B.
        observation_input: D.
        diffuse: as for `LinearGaussian`.
        stationary: as for `LinearGaussian`.
        time_step: the time from one observation to the next, in place of `at`; for a stream.
    """

    drift: Float[Array, "*batch nx nx"] = parameter("nx", "nx")
    diffusion_cov: Float[Array, "*batch nx nx"] = parameter("nx", "nx", kind="cov")
    observation: Float[Array, "*batch ny nx"] = parameter("ny", "nx")
    observation_cov: Float[Array, "*batch ny ny"] = parameter("ny", "ny", kind="cov")
    initial_mean: Float[Array, "*batch nx"] = parameter("nx")
    initial_cov: Float[Array, "*batch nx nx"] = parameter("nx", "nx", kind="cov")
    drift_offset: Float[Array, "*batch nx"] | None = parameter("nx", default=None)
    observation_offset: Float[Array, "*batch ny"] | None = parameter("ny", default=None)
    drift_input: Float[Array, "*batch nx nu"] | None = parameter("nx", "nu", default=None)
    observation_input: Float[Array, "*batch ny nu"] | None = parameter("ny", "nu", default=None)
    diffuse: tuple[bool, ...] = eqx.field(static=True, default=())
    stationary: tuple[bool, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        drift: Parameter,
        diffusion_cov: Parameter,
        observation: Parameter,
        observation_cov: Parameter,
        initial_mean: Parameter | None = None,
        initial_cov: Parameter | None = None,
        *,
        drift_offset: Parameter | None = None,
        observation_offset: Parameter | None = None,
        drift_input: Parameter | None = None,
        observation_input: Parameter | None = None,
        diffuse: bool | Sequence[bool] | ArrayLike = False,
        stationary: bool | Sequence[bool] | ArrayLike | None = None,
        time_step: Parameter | None = None,
    ) -> None:
        matrix = checks.as_numbers("drift", values_of(drift))
        size = matrix.shape[-1] if matrix.ndim > 1 else 1
        start = Beginning.of(size, initial_mean, initial_cov, diffuse, stationary)
        self.diffuse, self.stationary = start.diffuse, start.stationary
        self._assign(
            drift=drift,
            diffusion_cov=diffusion_cov,
            observation=observation,
            observation_cov=observation_cov,
            initial_mean=start.mean,
            initial_cov=start.cov,
            drift_offset=drift_offset,
            observation_offset=observation_offset,
            drift_input=drift_input,
            observation_input=observation_input,
            time_step=time_step,
        )
        if self.stationary and checks.is_concrete(self.drift):
            self._check_shapes()
            check_stationary(self.drift, np.array(self.stationary), continuous=True)

    @staticmethod
    def constant_velocity(
        variance: Parameter | None = None,
        noise_variance: Parameter | None = None,
        *,
        dimensions: int | None = None,
    ) -> Continuous:
        """Noisy positions under white acceleration. The state is (positions, velocities), and starts diffuse.

        A velocity gains `variance` in a unit of time. Each variance is one number for all the
        `dimensions`, or one for each. A value that is left out is free in a fit.
        """
        return IntegratedWiener.of(1, dimensions, variance, noise_variance)

    @staticmethod
    def constant_acceleration(
        variance: Parameter | None = None,
        noise_variance: Parameter | None = None,
        *,
        dimensions: int | None = None,
    ) -> Continuous:
        """As `constant_velocity`, under white jerk. The state is (positions, velocities, accelerations)."""
        return IntegratedWiener.of(2, dimensions, variance, noise_variance)

    @staticmethod
    def ornstein_uhlenbeck(
        rate: Parameter | None = None,
        variance: Parameter | None = None,
        noise_variance: Parameter | None = None,
        mean: Parameter | None = 0,
    ) -> Continuous:
        """A stationary value of this `mean` and `variance`, whose correlation over a time t is exp(-rate t).

        A value that is None is free in a fit.
        """
        return OrnsteinUhlenbeck.of(rate, variance, noise_variance, mean)

    @staticmethod
    def matern(
        smoothness: float = 1.5,
        length_scale: Parameter | None = None,
        variance: Parameter | None = None,
        noise_variance: Parameter | None = None,
        mean: Parameter | None = 0,
    ) -> Continuous:
        """The Gaussian process with a Matérn kernel, for a `smoothness` of 0.5, 1.5, 2.5, ... up to 5.5.

        State k is its derivative k, times (length_scale / √(2 smoothness)) ** k. A value that is None
        is free in a fit.
        """
        return Matern.of(smoothness, length_scale, variance, noise_variance, mean)

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return values_of(self.observation).shape[-2]

    @property
    def _input_dim(self) -> int:
        given = [x for x in (self.drift_input, self.observation_input) if x is not None]
        return values_of(given[0]).shape[-1] if given else 0

    @property
    def _starts_at_any_time(self) -> bool:
        return all(np.logical_or(self.diffuse, self.stationary or False))

    def _starts(self, sample: Sample) -> dict[str, Start]:
        """Only the units of what is a rate: a fit must not depend on the unit of time."""
        typical = np.asarray(sample.time_step)[..., None]
        if not checks.is_concrete(self.diffusion_cov):
            return {}
        variance = np.diagonal(np.asarray(values_of(self.diffusion_cov), float), 0, -2, -1)
        variance = variance.reshape(-1, variance.shape[-1]).mean(axis=0) * typical
        # A state with no shocks of its own has those that reach it through the drift.
        links = (
            np.asarray(values_of(self.drift), float) ** 2
            if checks.is_concrete(self.drift)
            else np.zeros((variance.shape[-1],) * 2)
        )
        links = links.reshape(-1, *links.shape[-2:]).mean(axis=0)
        for _ in links:
            variance = np.where(variance > 0, variance, variance @ links.T * typical**2)
        spread = np.sqrt(np.where(variance > 0, variance, 1))
        rate = spread / typical
        units = {"drift": 0.1 * rate[..., None] / spread[..., None, :], "drift_offset": rate}
        return {name: Start(0 * unit, unit) for name, unit in units.items()}

    def _over(self, time: Float[Array, ""], u: Float[Array, " nu"] | None) -> Matrices:
        def shift(offset: Array | None, gain: Array | None) -> Array | None:
            if gain is None or u is None:
                return offset
            return gain @ u if offset is None else offset + gain @ u

        step = exact_step(self.drift, self.diffusion_cov, time)
        push = shift(self.drift_offset, self.drift_input)
        offset, prior = shift(self.observation_offset, self.observation_input), self._first_law()
        return Matrices(
            Patched.of(step.transition),
            Patched.of(step.cov),
            Patched.of(self.observation),
            Patched.of(self.observation_cov),
            Patched.of(prior.mean),
            Patched.of(prior.cov),
            self.diffuse,
            None if push is None else Patched.of(step.integral @ push),
            None if offset is None else Patched.of(offset),
        )

    def _first_law(self) -> Gaussian:
        prior = Gaussian(self.initial_mean, self.initial_cov)
        if self.stationary is None:
            return prior
        offset = jnp.zeros_like(prior.mean) if self.drift_offset is None else self.drift_offset
        return _with_stationary_law(
            prior, Affine(self.drift, offset, self.diffusion_cov), np.array(self.stationary)
        )


def _with_stationary_law(prior: Gaussian, law: Affine, flags: np.ndarray) -> Gaussian:
    """By doubling a step until it has forgotten its start. NaN unless the flagged states are stable alone."""
    own = np.outer(flags, flags)
    drift = jnp.where(own, law.matrix, 0)
    # The slowest state may be as much slower than the fastest as the floating type can tell.
    step = exact_step(
        drift, law.cov * own, 100 / (jnp.finfo(drift.dtype).eps * fastest_rate(drift))
    )
    spread = safe_sqrt(diagonal(step.cov))
    forgets = (abs(step.transition * own) @ spread <= 1e-3 * spread).all()
    alone = (jnp.where(np.outer(flags, ~flags), law.matrix, 0) == 0).all()
    mean = jnp.where(forgets & alone, step.integral @ (law.offset * flags), jnp.nan)
    return Gaussian(prior.mean * ~flags + mean, prior.cov * np.outer(~flags, ~flags) + step.cov)
