"""A nonlinear stochastic differential equation, measured at any times."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from .._contracts.series import Observation
from .._nonlinear.conditional import Conditional, Linearise, sample, tangent
from .._numerics.algebra import diagonal, inverse_where, safe_sqrt, symmetric
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.ode import flow
from .._pytrees import checks
from .._pytrees.checks import shaped
from .._pytrees.parameters import Parameter, parameter, values_of
from .._runtime.user_code import as_module, invoke
from .timed import Timed

Function = Callable[..., ArrayLike]


class NonlinearSDE(Timed, Conditional):
    """A diffusion in continuous time, in Itô's sense, measured at any times.

        dx = f(x, u) dt + G(x, u) dW,    Cov(dW) = diffusion_cov dt
        y[t] = h(x(times[t]), u[t]) + v[t],    v[t] ~ N(0, R)

    It takes its times as a `LinearSDE` does. Between them, a Gaussian method solves the differential
    equations of the mean and the covariance, with steps that adapt.

    Args:
        drift: f, a function or an Equinox module. `u` is the last input, or None.
        diffusion_cov: the covariance of the shocks over one unit of time.
        observation: h.
        observation_cov: R.
        initial_mean: the mean of x at the first time.
        initial_cov: its covariance.
        noise_gain: G; by default the identity.
        state_angles: the indices of the entries of x that are angles, in radians.
        observation_angles: those of y.
        substeps: `simulate` and the particle filters cut each interval into so many pieces, and draw
            each as the Gaussian that those equations give.
        time_step: the time from one observation to the next, in place of `at`; for a stream.
    """

    drift: Function
    observation: Function
    diffusion_cov: Float[Array, "*batch nw nw"] = parameter("nw", "nw", kind="cov")
    observation_cov: Float[Array, "*batch ny ny"] = parameter("ny", "ny", kind="cov")
    initial_mean: Float[Array, "*batch nx"] = parameter("nx")
    initial_cov: Float[Array, "*batch nx nx"] = parameter("nx", "nx", kind="cov")
    noise_gain: Function | None = None
    state_angles: tuple[int, ...] = eqx.field(static=True, default=())
    observation_angles: tuple[int, ...] = eqx.field(static=True, default=())
    substeps: int = eqx.field(static=True, default=16)

    def __init__(
        self,
        drift: Function,
        diffusion_cov: Parameter,
        observation: Function,
        observation_cov: Parameter,
        initial_mean: Parameter,
        initial_cov: Parameter,
        *,
        noise_gain: Function | None = None,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
        substeps: int = 16,
        time_step: Parameter | None = None,
    ) -> None:
        self.drift = as_module("drift", drift)
        self.observation = as_module("observation", observation)
        self.noise_gain = None if noise_gain is None else as_module("noise_gain", noise_gain)
        self.substeps = checks.as_count("substeps", substeps)
        self._assign(
            diffusion_cov=diffusion_cov,
            observation_cov=observation_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            time_step=time_step,
        )
        self.state_angles = checks.as_angles("state_angles", state_angles, self.state_dim)
        self.observation_angles = checks.as_angles(
            "observation_angles", observation_angles, self.observation_dim
        )
        size, shocks = self.state_dim, values_of(self.diffusion_cov).shape[-1]
        if noise_gain is None and shocks != size:
            raise ValueError(
                f"diffusion_cov must be {size}×{size} like initial_cov, not {shocks}×{shocks}"
            )

    @property
    def state_dim(self) -> int:
        """The number of entries of x."""
        return self.initial_mean.shape[-1]

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return values_of(self.observation_cov).shape[-1]

    @property
    def _input_dim(self) -> None:
        return None

    @property
    def _angles(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.state_angles, self.observation_angles

    @property
    def _starts_at_any_time(self) -> bool:
        return False

    @property
    def _moves_as_gaussian(self) -> bool:
        return False

    def _prior(self) -> Gaussian:
        return Gaussian(self.initial_mean, symmetric(self.initial_cov))

    def _seen(self, hidden: Array, u: Array | None) -> Gaussian:
        mean = invoke(self.observation, hidden, u)
        mean = shaped("observation", mean, (self.observation_dim,), hidden.dtype)
        return Gaussian(mean, self.observation_cov)

    def _diffusion(self, hidden: Array, u: Array | None) -> Float[Array, "n n"]:
        if self.noise_gain is None:
            return self.diffusion_cov
        shape = (len(hidden), len(self.diffusion_cov))
        gain = shaped("noise_gain", invoke(self.noise_gain, hidden, u), shape, hidden.dtype)
        return gain @ self.diffusion_cov @ gain.T

    def _move_cov(self, hidden: Array, u: Array | None) -> Float[Array, "n n"]:
        return self._interval() * self._diffusion(hidden, u)

    def _moved(self, hidden: Array, y: Observation) -> Gaussian:
        return self._from_a_point(hidden, y.input, self._interval())

    def _move_near(self, linearise: Linearise, around: Gaussian, y: Observation) -> Affine:
        mean, matrix, noise = self._solved(linearise, around, y.input, self._interval())
        return Affine(matrix, mean - matrix @ around.mean, noise)

    def _draw_move(self, key: PRNGKeyArray, hidden: Array, y: Observation) -> Array:
        def piece(x: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            law = self._from_a_point(x, y.input, self._interval() / self.substeps)
            return sample(key, law._replace(cov=_without_negative_part(law.cov))), None

        return lax.scan(piece, hidden, jax.random.split(key, self.substeps))[0]

    def _from_a_point(self, x: Array, u: Array | None, time: Array) -> Gaussian:
        point = Gaussian(x, jnp.zeros((len(x),) * 2, x.dtype))
        mean, _, noise = self._solved(lambda law, near, _: tangent(law, near.mean), point, u, time)
        return Gaussian(mean, noise)

    def _solved(
        self, linearise: Linearise, start: Gaussian, u: Array | None, time: Array
    ) -> tuple[Array, Array, Array]:
        """After so much time: the mean m, its slope F in the first state, and the noise Q gathered.

        With A the drift's slope near N(m, F P F' + Q): m' = E f, F' = A F and Q' = A Q + Q A' + E G D G'.
        """
        first, zero = start.cov, jnp.zeros_like(start.cov)

        def drift(x: Array) -> tuple[Array, Array]:
            return shaped("drift", invoke(self.drift, x, u), x.shape, x.dtype), zero

        def rates(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            mean, matrix, noise = state
            now, shocks = Gaussian(mean, matrix @ first @ matrix.T + noise), self.diffusion_cov
            slope, offset, _ = linearise(drift, now, ())
            if self.noise_gain is not None:
                shocks = linearise(lambda x: (0 * x, self._diffusion(x, u)), now, ()).cov
            spread = slope @ noise
            widening = time * (spread + spread.T + shocks)
            return (time * (slope @ mean + offset), time * slope @ matrix, widening)

        def scales(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Standard deviations; for an entry that is certain, its own size."""
            mean, matrix, noise = state
            now = safe_sqrt(diagonal(matrix @ first @ matrix.T + noise))
            now, then = jnp.where(now > 0, now, abs(mean)), safe_sqrt(diagonal(first))
            slopes = jnp.where(then > 0, now[:, None] * inverse_where(then > 0, then), jnp.inf)
            return now, slopes, now[:, None] * now

        identity = jnp.eye(len(first), dtype=first.dtype)
        mean, matrix, noise = flow(rates, (start.mean, identity, zero), scales)
        return mean, matrix, symmetric(noise)


def _without_negative_part(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solver's error may take a covariance that is nearly singular just past that."""
    return cov + 10 * jnp.finfo(cov.dtype).eps ** 0.4 * jnp.diag(diagonal(cov))
