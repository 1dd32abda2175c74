"""Linearisation by the first derivative, which autodiff provides."""

import equinox as eqx
from jax import Array
from jaxtyping import Float

from .._contracts.method import Verb
from .._contracts.model import Model
from .._numerics.gaussian import Affine, Gaussian
from .._pytrees import checks
from .._pytrees.parameters import Parameter, TimeVarying, parameter, values_of
from .._pytrees.precision import as_stored
from .conditional import Law, tangent
from .filter import Approximate
from .manifold import ManifoldGaussian


class Extended(Approximate):
    """The extended Kalman filter and smoother: linearise at the current estimate. The default.

    With `iterations` above one, the measurement is linearised again at each new filtered mean.
    """

    iterations: int = eqx.field(static=True)

    def __init__(self, iterations: int = 1) -> None:
        self.iterations = checks.as_count("iterations", iterations)

    def _rounds(self) -> int:
        return self.iterations

    def _linearise(self, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Affine:
        return tangent(law, around.mean)


class Linearized(Approximate):
    """The Kalman filter of the model linearised along a trajectory that is known in advance.

    Args:
        nominal: the hidden vector at each step, of shape `(*batch, T, n)`.
        nonlinear_mean: move and measure the mean through the functions themselves; only the
            covariances then use the nominal trajectory.
    """

    nominal: Float[Array, "*batch T n"] = parameter("n", kind="fixed")
    nonlinear_mean: bool = eqx.field(static=True, default=False)

    def __init__(self, nominal: Parameter, nonlinear_mean: bool = False) -> None:
        values = checks.as_numbers("nominal", values_of(nominal))
        if values.ndim < 2:
            raise ValueError(f"nominal must have shape (*batch, T, n), not {values.shape}")
        self.nominal = TimeVarying(as_stored(values))  # pyright: ignore[reportAttributeAccessIssue]
        self.nonlinear_mean = checks.as_flag("nonlinear_mean", nonlinear_mean)

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        return super()._accepts(model, verb) and not isinstance(model, ManifoldGaussian)

    def _linearise(self, law: Law, around: Gaussian, angles: tuple[int, ...]) -> Affine:
        if self.nominal.shape != around.mean.shape:
            raise ValueError(
                f"nominal must have {len(around.mean)} entries a step, not {len(self.nominal)}"
            )
        near = tangent(law, self.nominal)
        if self.nonlinear_mean:
            return near._replace(offset=law(around.mean)[0] - near.matrix @ around.mean)
        return near
