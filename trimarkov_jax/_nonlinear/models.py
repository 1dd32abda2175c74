"""Models with nonlinear means and Gaussian noise. See Le Gland, "Filtrage linéaire et non-linéaire"."""

import abc
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from .._contracts.cross_cov import check_cross_cov
from .._contracts.estimates import present
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import pivots, symmetric
from .._numerics.angles import wrap
from .._numerics.gaussian import Gaussian, residual_cov
from .._particle.dynamics import simulate
from .._pytrees import checks
from .._pytrees.checks import as_angles, shaped
from .._pytrees.parameters import Parameter, changed, parameter
from .._runtime.user_code import as_module, invoke
from .conditional import Conditional
from .diagonal import Diagonal, coloured, full, size_of

Mean = Callable[..., ArrayLike]


class NonlinearModel(Conditional):
    transition: Mean
    transition_cov: Float[Array, "*batch nw nw"] | Diagonal = parameter("nw", "nw", kind="cov")
    initial_mean: Float[Array, "*batch n"] = parameter("n")
    initial_cov: Float[Array, "*batch n n"] | Diagonal = parameter("n", "n", kind="cov")
    transition_offset: Float[Array, "*batch n"] | None = parameter("n", default=None)
    noise_gain: Mean | None = None

    @abc.abstractmethod
    def _measure(self, hidden: Array, u: Array | None) -> Float[Array, " m"]: ...

    @abc.abstractmethod
    def _measure_noise(self) -> Float[Array, "m m"] | Diagonal: ...

    def _seen(self, hidden: Array, u: Array | None) -> Gaussian:
        return Gaussian(self._measure(hidden, u), full(self._measure_noise()))

    @property
    def _is_additive(self) -> bool:
        return self.noise_gain is None

    @property
    def _input_dim(self) -> None:
        return None

    def _set_functions(self, transition: Mean, noise_gain: Mean | None) -> None:
        self.transition = as_module("transition", transition)
        self.noise_gain = None if noise_gain is None else as_module("noise_gain", noise_gain)

    def _assign_noises(self, **given: Parameter | Diagonal | None) -> None:
        diagonal = {name: x for name, x in given.items() if isinstance(x, Diagonal)}
        if diagonal and given.get("cross_cov") is not None:
            raise ValueError(
                f"cross_cov needs matrices beside it, but {next(iter(diagonal))} is a Diagonal"
            )
        for name, value in diagonal.items():
            setattr(self, name, value)
        self._assign(**{name: x for name, x in given.items() if not isinstance(x, Diagonal)})

    def _check_shapes(self) -> None:
        super()._check_shapes()
        size = self.initial_mean.shape[-1]
        noise = size_of(self.transition_cov)
        if size_of(self.initial_cov) != size:
            raise ValueError(
                f"initial_cov must have the {size} entries of initial_mean, not {size_of(self.initial_cov)}"
            )
        if self.noise_gain is None and noise != size:
            raise ValueError(
                f"transition_cov must be {size}×{size} like initial_cov, not {noise}×{noise}"
            )

    def _prior(self) -> Gaussian:
        return Gaussian(self.initial_mean, symmetric(full(self.initial_cov)))

    def _move(self, hidden: Array, u: Array | None) -> Float[Array, " n"]:
        mean = shaped("transition", invoke(self.transition, hidden, u), hidden.shape, hidden.dtype)
        return mean if self.transition_offset is None else mean + self.transition_offset

    def _through_gain(self, noise: Gaussian, hidden: Array, u: Array | None) -> Gaussian:
        if self.noise_gain is None:
            return noise
        returned = invoke(self.noise_gain, hidden, u)
        gain = shaped("noise_gain", returned, (len(hidden), len(noise.cov)), hidden.dtype)
        return Gaussian(gain @ noise.mean, gain @ noise.cov @ gain.T)

    def _move_cov(self, hidden: Array, u: Array | None) -> Float[Array, "n n"]:
        cov = full(self.transition_cov)
        return self._through_gain(Gaussian(0 * cov[0], cov), hidden, u).cov

    def _moved(self, hidden: Array, y: Observation) -> Gaussian:
        return Gaussian(self._move(hidden, y.input), self._move_cov(hidden, y.input))

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        if not any(isinstance(x, Diagonal) for x in vars(self).values()) or not self._is_additive:
            return simulate(self, key, steps, inputs)

        def step(
            model: Self, hidden: Array, y: Observation, _: None
        ) -> tuple[Array, tuple[Array, Array]]:
            for_y, for_move = jax.random.split(present(y.key))
            hidden, value = wrap(hidden, self._angles[0]), model._measure(hidden, y.input)
            value += coloured(
                model._measure_noise(), jax.random.normal(for_y, value.shape, value.dtype)
            )
            shock = coloured(
                model.transition_cov, jax.random.normal(for_move, hidden.shape, hidden.dtype)
            )
            return model._move(hidden, y.input) + shock, (hidden, wrap(value, self._angles[1]))

        series, mean = Series.to_draw(steps, inputs, key), self.initial_mean
        first = mean + coloured(
            self.initial_cov, jax.random.normal(present(series.spare_key()), mean.shape, mean.dtype)
        )
        hidden, y = sweep(step, first, self, series)[1]
        return changed(self._paths(hidden), observations=y)


class NonlinearGaussian(NonlinearModel):
    """A state-space model with nonlinear means and Gaussian noise.

        x[0] ~ N(initial_mean, initial_cov)
        y[t] = h(x[t], u[t]) + d + D(x[t], u[t]) v[t],     v[t] ~ N(0, R)
        x[t+1] = f(x[t], u[t]) + b + G(x[t], u[t]) w[t],   w[t] ~ N(0, Q)

    Any covariance may be a `Diagonal`.

    Args:
        transition: f, a function or an Equinox module. `u` is that step's input, or None.
        transition_cov: Q.
        observation: h.
        observation_cov: R.
        initial_mean: the mean of x[0].
        initial_cov: its covariance.
        transition_offset: b.
        observation_offset: d.
        noise_gain: G, for noise that depends on the state; by default the identity.
        state_angles: the indices of the entries of x that are angles, in radians.
        observation_angles: those of y.
        cross_cov: Cov(w[t], v[t]).
        observation_gain: D, of shape (ny, ny), for a sensor whose noise depends on the state.
    """

    observation: Mean = eqx.field(default=None)
    observation_cov: Float[Array, "*batch ny ny"] | Diagonal = parameter(
        "ny", "ny", kind="cov", default=()
    )
    observation_offset: Float[Array, "*batch ny"] | None = parameter("ny", default=None)
    state_angles: tuple[int, ...] = eqx.field(static=True, default=())
    observation_angles: tuple[int, ...] = eqx.field(static=True, default=())
    cross_cov: Float[Array, "*batch nw ny"] | None = parameter("nw", "ny", default=None)
    observation_gain: Mean | None = None

    def __init__(
        self,
        transition: Mean,
        transition_cov: Parameter | Diagonal,
        observation: Mean,
        observation_cov: Parameter | Diagonal,
        initial_mean: Parameter,
        initial_cov: Parameter | Diagonal,
        *,
        transition_offset: Parameter | None = None,
        observation_offset: Parameter | None = None,
        noise_gain: Mean | None = None,
        state_angles: Sequence[int] = (),
        observation_angles: Sequence[int] = (),
        cross_cov: Parameter | None = None,
        observation_gain: Mean | None = None,
    ) -> None:
        if observation_gain is not None and cross_cov is not None:
            raise ValueError("observation_gain and cross_cov cannot be given together")
        self.observation_gain = (
            None if observation_gain is None else as_module("observation_gain", observation_gain)
        )
        self._set_functions(transition, noise_gain)
        self.observation = as_module("observation", observation)
        offsets = {"transition_offset": transition_offset, "observation_offset": observation_offset}
        noises = {"transition_cov": transition_cov, "observation_cov": observation_cov}
        self._assign_noises(
            **noises,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            **offsets,
            cross_cov=cross_cov,
        )
        check_cross_cov(self)
        self.state_angles = as_angles("state_angles", state_angles, self.state_dim)
        self.observation_angles = as_angles(
            "observation_angles", observation_angles, self.observation_dim
        )

    @property
    def state_dim(self) -> int:
        """The number of entries of x."""
        return self.initial_mean.shape[-1]

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return size_of(self.observation_cov)

    @property
    def _angles(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.state_angles, self.observation_angles

    def _measure(self, hidden: Array, u: Array | None) -> Float[Array, " m"]:
        returned = invoke(self.observation, hidden, u)
        mean = shaped("observation", returned, (self.observation_dim,), hidden.dtype)
        return mean if self.observation_offset is None else mean + self.observation_offset

    def _measure_noise(self) -> Float[Array, "m m"] | Diagonal:
        return self.observation_cov

    def _seen(self, hidden: Array, u: Array | None) -> Gaussian:
        mean, cov = super()._seen(hidden, u)
        if self.observation_gain is None:
            return Gaussian(mean, cov)
        gain = invoke(self.observation_gain, hidden, u)
        gain = shaped("observation_gain", gain, cov.shape, hidden.dtype)
        return Gaussian(mean, gain @ cov @ gain.T)

    @property
    def _is_additive(self) -> bool:
        return super()._is_additive and self.observation_gain is None

    def _moved(self, hidden: Array, y: Observation) -> Gaussian:
        """The error of y reveals part of the noise of the move."""
        if self.cross_cov is None:
            return super()._moved(hidden, y)
        known = pivots(full(self.observation_cov), y.observed).solve(self.cross_cov.T).T
        error = wrap(y.value - self._measure(hidden, y.input), self.observation_angles)
        noise = Gaussian(
            known @ jnp.where(y.observed, error, 0),
            residual_cov(full(self.transition_cov), known @ self.cross_cov.T),
        )
        shift, cov = self._through_gain(noise, hidden, y.input)
        return Gaussian(self._move(hidden, y.input) + shift, cov)


class NonlinearPairwise(NonlinearModel):
    """A nonlinear pairwise or triplet model: z[t+1] = f(z[t], u[t]) + b + G(z[t], u[t]) w[t].

    z is (x, y), or (x, r, y) with `aux_dim` auxiliary entries, and the initial law is that of z[0].
    `angles` lists the entries of z that are angles. The other arguments are as in `NonlinearGaussian`.
    """

    state_dim: int = eqx.field(static=True, default=1)
    aux_dim: int = eqx.field(static=True, default=0)
    angles: tuple[int, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        transition: Mean,
        transition_cov: Parameter | Diagonal,
        initial_mean: Parameter,
        initial_cov: Parameter | Diagonal,
        state_dim: int,
        aux_dim: int = 0,
        *,
        transition_offset: Parameter | None = None,
        noise_gain: Mean | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        self._set_functions(transition, noise_gain)
        self._assign_noises(
            transition_cov=transition_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            transition_offset=transition_offset,
        )
        self.state_dim = checks.as_count("state_dim", state_dim)
        self.aux_dim = checks.as_count("aux_dim", aux_dim, 0)
        self.angles = as_angles("angles", angles, self.initial_mean.shape[-1])
        if self.observation_dim < 1:
            raise ValueError("state_dim + aux_dim leaves no observed entry in initial_mean")

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return self.initial_mean.shape[-1] - self._hidden_dim

    @property
    def _contains_y(self) -> bool:
        return True

    @property
    def _angles(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        observed = tuple(i - self._hidden_dim for i in self.angles if i >= self._hidden_dim)
        return self.angles, observed

    def _measure(self, hidden: Array, u: Array | None) -> Float[Array, " m"]:
        return hidden[self._hidden_dim :]

    def _measure_noise(self) -> Float[Array, "m m"]:
        return jnp.zeros((self.observation_dim,) * 2, self.initial_mean.dtype)
