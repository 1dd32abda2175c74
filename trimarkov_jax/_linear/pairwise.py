"""Pairwise and triplet models: the hidden and observed processes are Markov together.

See Desbouvries and Pieczynski, "Modèles de Markov Triplet et filtrage de Kalman" (2003), for the
lagged timing, and Abbassi's thesis (2012), §5.1, for the aligned one.
"""

from typing import Literal, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._contracts.model import Parameterised
from .._contracts.noise import Noise, first_values, largest_mean, variances
from .._numerics.algebra import symmetric
from .._numerics.gaussian import Affine, Gaussian, regress, residual_cov
from .._pytrees import checks
from .._pytrees.parameters import Parameter, Varying, parameter, values_of
from .._pytrees.precision import in_own_type
from .._runtime.compiled import compiled_map
from .markovianity import Markovianity, markovianity
from .system import LinearModel, System

Timing: TypeAlias = Literal["aligned", "lagged"]


class JointModel(LinearModel):
    """A linear Gaussian chain z whose last entries are observed.

    The hidden vector is the whole of z, so a missing y stays in the carried Gaussian.
    """

    transition: Float[Array, "*batch nz nz"] = parameter("nz", "nz")
    transition_cov: Float[Array, "*batch nz nz"] = parameter("nz", "nz", kind="cov")
    initial_mean: Float[Array, "*batch n0"] = parameter("n0")
    initial_cov: Float[Array, "*batch n0 n0"] = parameter("n0", "n0", kind="cov")
    transition_offset: Float[Array, "*batch nz"] | None = parameter("nz", default=None)
    state_dim: int = eqx.field(static=True, default=1)
    timing: Timing = eqx.field(static=True, default="aligned")

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return values_of(self.transition).shape[-1] - self._hidden_dim

    @in_own_type
    def markovianity(self) -> Markovianity:
        """Whether x, y and the pair (x, y) are each Markov by themselves."""
        return markovianity(self, lagged=self.timing == "lagged")

    @property
    def _contains_y(self) -> bool:
        return self.timing == "aligned"

    def _define(self, state_dim: int, timing: Timing, **parameters: Parameter | None) -> None:
        self.state_dim = checks.as_count("state_dim", state_dim)
        self.timing = checks.as_choice("timing", timing, "aligned", "lagged")
        self._assign(**parameters)

    def _check_shapes(self) -> None:
        super()._check_shapes()
        size, hidden = values_of(self.transition).shape[-1], self._hidden_dim
        if hidden >= size:
            dims = "state_dim + aux_dim" if self._aux else "state_dim"
            raise ValueError(
                f"{dims} = {hidden} leaves no observed entry: transition has {size} rows"
            )
        expected = size if self.timing == "aligned" else hidden
        if (given := self.initial_mean.shape[-1]) != expected:
            what = "z[0], y[0] included" if self.timing == "aligned" else "the hidden entries alone"
            raise ValueError(
                f"initial_mean and initial_cov must have size {expected}, not {given}: "
                f"with timing={self.timing!r} they describe {what}"
            )

    def _prior(self) -> Gaussian:
        known = self.observation_dim if self.timing == "lagged" else 0
        cov = symmetric(self.initial_cov)
        return Gaussian(jnp.pad(self.initial_mean, (0, known)), jnp.pad(cov, (0, known)))

    def _system(self, u: Float[Array, " nu"] | None) -> System:
        matrix, cov = self.transition, symmetric(self.transition_cov)
        offset = (
            jnp.zeros_like(matrix[0]) if self.transition_offset is None else self.transition_offset
        )
        move, y = Affine(matrix, offset, cov), slice(self._hidden_dim, None)
        if self.timing == "lagged":
            return System(move, Affine(matrix[y], offset[y], cov[y, y]), cov[:, y])
        select = jnp.eye(len(matrix), dtype=matrix.dtype)[y]
        return System(move, Affine(select, jnp.zeros_like(offset[y]), jnp.zeros_like(cov[y, y])))

    def _noise(self) -> Noise:
        own = first_values(self)
        of_y = variances(own["transition_cov"])[..., self._hidden_dim :]
        return Noise.of(of_y, state=largest_mean(own))


class Pairwise(JointModel):
    """A model in which the pair z = (x, y) is Markov, although x alone need not be.

        z[t+1] = F z[t] + b + w[t],    w[t] ~ N(0, Q)

    Args:
        transition: F.
        transition_cov: Q.
        initial_mean: the mean of z[0] if aligned, of x[0] if lagged.
        initial_cov: its covariance.
        state_dim: the number of entries of x; the rest of z is y.
        transition_offset: b.
        timing: "aligned" for z[t] = (x[t], y[t]); "lagged" for z[t+1] = (x[t+1], y[t]), with
            y[-1] = 0.
    """

    def __init__(
        self,
        transition: Parameter,
        transition_cov: Parameter,
        initial_mean: Parameter,
        initial_cov: Parameter,
        state_dim: int,
        *,
        transition_offset: Parameter | None = None,
        timing: Timing = "aligned",
    ) -> None:
        self._define(
            state_dim,
            timing,
            transition=transition,
            transition_cov=transition_cov,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            transition_offset=transition_offset,
        )

    @classmethod
    def stationary(
        cls, cov: Parameter, lag_cov: Parameter, state_dim: int, *, mean: Parameter | None = None
    ) -> Self:
        """The aligned, stationary model with `cov` = Cov(z[t]) and `lag_cov` = Cov(z[t+1], z[t])."""
        return cls(**_Moments(cov, lag_cov, mean).dynamics(), state_dim=state_dim)


class Triplet(JointModel):
    """A pairwise model with an auxiliary hidden process: z = (x, r, y) is Markov.

    The arguments are those of `Pairwise`, and `aux_dim`, the number of entries of r. With
    `timing="lagged"` the initial law is that of (x[0], r[0]). Results give x in `mean` and `cov`,
    and r in `aux_mean` and `aux_cov`.
    """

    aux_dim: int = eqx.field(static=True, default=1)

    def __init__(
        self,
        transition: Parameter,
        transition_cov: Parameter,
        initial_mean: Parameter,
        initial_cov: Parameter,
        state_dim: int,
        aux_dim: int,
        *,
        transition_offset: Parameter | None = None,
        timing: Timing = "aligned",
    ) -> None:
        self.aux_dim = checks.as_count("aux_dim", aux_dim)
        law = {"initial_mean": initial_mean, "initial_cov": initial_cov}
        move = {"transition": transition, "transition_cov": transition_cov}
        self._define(state_dim, timing, **move, **law, transition_offset=transition_offset)

    @classmethod
    def stationary(
        cls,
        cov: Parameter,
        lag_cov: Parameter,
        state_dim: int,
        aux_dim: int,
        *,
        mean: Parameter | None = None,
    ) -> Self:
        """The aligned, stationary model with `cov` = Cov(z[t]) and `lag_cov` = Cov(z[t+1], z[t])."""
        return cls(**_Moments(cov, lag_cov, mean).dynamics(), state_dim=state_dim, aux_dim=aux_dim)


class _Moments(Parameterised):
    """The first two moments of a stationary chain."""

    cov: Float[Array, "*batch nz nz"] = parameter("nz", "nz", kind="cov")
    lag_cov: Float[Array, "*batch nz nz"] = parameter("nz", "nz")
    mean: Float[Array, "*batch nz"] | None = parameter("nz", default=None)

    def __init__(self, cov: Parameter, lag_cov: Parameter, mean: Parameter | None) -> None:
        if any(isinstance(value, Varying) for value in (cov, lag_cov, mean)):
            raise ValueError("cov, lag_cov and mean of a stationary model cannot be TimeVarying")
        self._assign(cov=cov, lag_cov=lag_cov, mean=mean)

    @in_own_type
    def dynamics(self) -> dict[str, PyTree]:
        if checks.is_concrete(self):
            cov, lag = np.broadcast_arrays(self.cov, self.lag_cov)
            checks.check_covariance(
                "lag_cov is too large for cov: the covariance of (z[t], z[t+1])",
                np.block([[cov, lag.swapaxes(-1, -2)], [lag, cov]]),
            )
        matrix, noise, offset = compiled_map(_Moments._regression, self)
        return {
            "transition": matrix,
            "transition_cov": noise,
            "initial_mean": jnp.zeros_like(self.cov, shape=len(self.cov.T))
            if self.mean is None
            else self.mean,
            "initial_cov": self.cov,
            "transition_offset": offset,
        }

    def _regression(self) -> tuple[Array, Array, Array | None]:
        matrix = regress(self.cov, self.lag_cov.T)
        noise = residual_cov(self.cov, matrix @ self.lag_cov.T)
        return matrix, noise, None if self.mean is None else self.mean - matrix @ self.mean
