"""The classical linear Gaussian state-space model."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._contracts.cross_cov import check_cross_cov
from .._contracts.noise import Noise, first_values, largest_mean, variances
from .._numerics.algebra import symmetric
from .._numerics.gaussian import Affine, Gaussian
from .._pytrees import checks
from .._pytrees.memo import note_checked
from .._pytrees.parameters import Parameter, at_time, parameter, values_of
from .._pytrees.precision import in_own_type
from .conversion import to_pairwise
from .markovianity import Markovianity, markovianity
from .pairwise import Pairwise, Timing
from .start import Beginning, check_stationary, with_stationary_law
from .system import LinearModel, System


class LinearGaussian(LinearModel):
    """A hidden linear Gaussian process, seen through linear measurements.

        x[0] ~ N(initial_mean, initial_cov)
        y[t] = H x[t] + d + D u[t] + v[t],      v[t] ~ N(0, R)
        x[t+1] = F x[t] + b + B u[t] + w[t],    w[t] ~ N(0, Q)

    Any parameter may have leading batch axes, and any but the initial law may be `TimeVarying`.
    A number stands for a 1×1 matrix or a vector of length 1. Covariances may be singular.

    Args:
        transition: F.
        transition_cov: Q.
        observation: H.
        observation_cov: R.
        initial_mean: the mean of x[0], the state that y[0] measures.
        initial_cov: the covariance of x[0].
        transition_offset: b.
        observation_offset: d.
        transition_input: B. The verbs then take `inputs`.
        observation_input: D.
        cross_cov: Cov(w[t], v[t]).
        diffuse: True, or one flag for each state. A flagged state has no prior, and its rows of
            `initial_cov` are ignored. With True the initial moments may be left out.
        stationary: True for all the states that are not diffuse, or one flag for each state. These
            start in the stationary law of the first step's F, Q and b, apart from the other states,
            which must not drive them. Their initial moments are ignored too.
    """

    _holds_no_code: ClassVar[bool] = True
    transition: Float[Array, "*batch nx nx"] = parameter("nx", "nx")
    transition_cov: Float[Array, "*batch nx nx"] = parameter("nx", "nx", kind="cov")
    observation: Float[Array, "*batch ny nx"] = parameter("ny", "nx")
    observation_cov: Float[Array, "*batch ny ny"] = parameter("ny", "ny", kind="cov")
    initial_mean: Float[Array, "*batch nx"] = parameter("nx")
    initial_cov: Float[Array, "*batch nx nx"] = parameter("nx", "nx", kind="cov")
    transition_offset: Float[Array, "*batch nx"] | None = parameter("nx", default=None)
    observation_offset: Float[Array, "*batch ny"] | None = parameter("ny", default=None)
    transition_input: Float[Array, "*batch nx nu"] | None = parameter("nx", "nu", default=None)
    observation_input: Float[Array, "*batch ny nu"] | None = parameter("ny", "nu", default=None)
    cross_cov: Float[Array, "*batch nx ny"] | None = parameter("nx", "ny", default=None)
    diffuse: tuple[bool, ...] = eqx.field(static=True, default=())
    stationary: tuple[bool, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        transition: Parameter,
        transition_cov: Parameter,
        observation: Parameter,
        observation_cov: Parameter,
        initial_mean: Parameter | None = None,
        initial_cov: Parameter | None = None,
        *,
        transition_offset: Parameter | None = None,
        observation_offset: Parameter | None = None,
        transition_input: Parameter | None = None,
        observation_input: Parameter | None = None,
        cross_cov: Parameter | None = None,
        diffuse: bool | Sequence[bool] | ArrayLike = False,
        stationary: bool | Sequence[bool] | ArrayLike | None = None,
    ) -> None:
        matrix = checks.as_numbers("transition", values_of(transition))
        size = matrix.shape[-1] if matrix.ndim > 1 else 1
        start = Beginning.of(size, initial_mean, initial_cov, diffuse, stationary)
        self.diffuse, self.stationary = start.diffuse, start.stationary
        self._assign(
            transition=transition,
            transition_cov=transition_cov,
            observation=observation,
            observation_cov=observation_cov,
            initial_mean=start.mean,
            initial_cov=start.cov,
            transition_offset=transition_offset,
            observation_offset=observation_offset,
            transition_input=transition_input,
            observation_input=observation_input,
            cross_cov=cross_cov,
        )
        check_cross_cov(self)
        if self.stationary and checks.is_concrete(self.transition):
            self._check_shapes()
            check_stationary(self.transition, np.array(self.stationary))
        if type(self) is LinearGaussian and self._is_one_concrete_model():
            note_checked(self)

    def _is_one_concrete_model(self) -> bool:
        fields = self.__dataclass_fields__
        ranks = (
            (x, fields[name].metadata.get("axes"))
            for name, x in vars(self).items()
            if x is not None
        )
        plain = all(axes is None or getattr(x, "ndim", None) == len(axes) for x, axes in ranks)
        return plain and checks.is_concrete(list(vars(self).values()))

    @property
    def state_dim(self) -> int:
        """The number of entries of x."""
        return self.initial_mean.shape[-1]

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return values_of(self.observation).shape[-2]

    @in_own_type
    def to_pairwise(self, timing: Timing = "aligned", inputs: ArrayLike | None = None) -> Pairwise:
        """The pairwise model of the same law. Any `inputs` become a time-varying offset."""
        return to_pairwise(self, timing, inputs)

    @in_own_type
    def markovianity(self) -> Markovianity:
        """Whether x, y and the pair (x, y) are each Markov by themselves."""
        return markovianity(self)

    @property
    def _input_dim(self) -> int:
        given = [x for x in (self.transition_input, self.observation_input) if x is not None]
        return values_of(given[0]).shape[-1] if given else 0

    @property
    def _diffuse_states(self) -> tuple[int, ...]:
        return tuple(i for i, flag in enumerate(self.diffuse) if flag)

    def _prior(self) -> Gaussian:
        proper = ~np.array(self.diffuse)
        prior = Gaussian(self.initial_mean, symmetric(self.initial_cov) * np.outer(proper, proper))
        if self.stationary is None:
            return prior
        return with_stationary_law(
            prior, at_time(self, 0)._system(None).move, np.array(self.stationary)
        )

    def _system(self, u: Float[Array, " nu"] | None) -> System:
        def law(matrix: Array, offset: Array | None, gain: Array | None, cov: Array) -> Affine:
            offset = jnp.zeros(len(matrix), matrix.dtype) if offset is None else offset
            return Affine(matrix, offset if gain is None or u is None else offset + gain @ u, cov)

        return System(
            law(
                self.transition, self.transition_offset, self.transition_input, self.transition_cov
            ),
            law(
                self.observation,
                self.observation_offset,
                self.observation_input,
                self.observation_cov,
            ),
            self.cross_cov,
        )

    def _noise(self) -> Noise:
        own = first_values(self)
        f, q, h = own["transition"], own["transition_cov"], own["observation"]
        moved = ((h @ (q + f @ q @ f.swapaxes(-1, -2))) * h).sum(axis=-1)
        return Noise.of(variances(own["observation_cov"]), moved, largest_mean(own))
