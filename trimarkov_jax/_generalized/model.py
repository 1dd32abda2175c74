"""The generalized linear state-space model."""

from typing import ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._components.component import Additive
from .._contracts.cross_cov import has_cross_cov
from .._contracts.estimates import present
from .._contracts.model import Extent, Model
from .._contracts.predictive import Predictive
from .._contracts.results import Trajectories
from .._discrete.emissions import check_symbols
from .._discrete.families import check_positive, check_successes
from .._linear.classical import LinearGaussian
from .._linear.described import Described, outline_of
from .._numerics.algebra import diagonal, inverse_where, safe_sqrt
from .._numerics.gaussian import Gaussian
from .._numerics.quadrature import gauss_hermite
from .._numerics.quantiles import GRID
from .._particle.dynamics import simulate
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Parameter, TimeVarying, changed, parameter, values_of
from .._pytrees.transfer import on_device
from .families import FAMILIES, Family

_POINTS = 20


class Generalized(Model):
    """Counts, proportions or heavy tails whose signal is H x + d + D u of a linear model.

    Given the signal s, the entries of y are independent:

        "poisson"             mean exposure exp(s)
        "negative-binomial"   the same mean, and the variance mean + mean² / size
        "gamma"               the same mean, and the variance mean² / shape
        "binomial"            successes among `trials`, with the log-odds s
        "student"             s + √R t, with `dof` degrees of freedom

    Only "student" uses the linear model's observation noise R, which must then be diagonal. A `size`,
    `shape` or `dof` that is left out is free in a fit.

    Args:
        linear_model: a `LinearGaussian`, a sum of components or a `LinearSDE`.
        family: one of the above.
        exposure: of shape (ny,), or `TimeVarying`; by default 1.
        trials: likewise.
        size: of shape (ny,), or one number.
        shape: likewise.
        dof: likewise.
    """

    linear_model: LinearGaussian | Described
    family: str = eqx.field(static=True)
    exposure: Float[Array, "*batch ny"] | None = parameter("ny", kind="fixed", default=None)
    trials: Float[Array, "*batch ny"] | None = parameter("ny", kind="fixed", default=None)
    size: Float[Array, "*batch ny"] | None = parameter("ny", kind="rate", default=None)
    shape: Float[Array, "*batch ny"] | None = parameter("ny", kind="rate", default=None)
    dof: Float[Array, "*batch ny"] | None = parameter("ny", kind="rate", default=None)
    _shared_axis: ClassVar[str | None] = "ny"

    def __init__(
        self,
        linear_model: LinearGaussian | Described,
        family: Literal["poisson", "binomial", "negative-binomial", "gamma", "student"],
        *,
        exposure: Parameter | None = None,
        trials: Parameter | None = None,
        size: Parameter | None = None,
        shape: Parameter | None = None,
        dof: Parameter | None = None,
    ) -> None:
        self.family = checks.as_choice("family", family, *FAMILIES)
        self.linear_model = _as_linear(linear_model, family == "student")
        given = {"exposure": exposure, "trials": trials, "size": size, "shape": shape, "dof": dof}
        for name, value in given.items():
            if value is not None and name not in (self._kind.base_name, self._kind.shape_name):
                raise ValueError(f"{name} does not apply to the family {family!r}")
        self._assign(**given)
        checks.check_shapes(self, ny=self.observation_dim)
        if self.exposure is not None and checks.is_concrete(self.exposure):
            checks.check_values("exposure", np.asarray(values_of(self.exposure)), "positive")
        if self.trials is not None and checks.is_concrete(self.trials):
            check_symbols(values_of(self.trials), None, "trials")

    @property
    def state_dim(self) -> int:
        """The number of entries of x."""
        return self.linear_model.state_dim

    @property
    def observation_dim(self) -> int:
        """The number of entries of y."""
        return present(self.linear_model.observation_dim)

    @property
    def _input_dim(self) -> int | None:
        return self.linear_model._input_dim

    @property
    def _diffuse_states(self) -> tuple[int, ...]:
        return self.linear_model._diffuse_states

    @property
    def _has_link(self) -> bool:
        return self.family != "student"

    @property
    def _kind(self) -> type[Family]:
        return FAMILIES[self.family]

    def _left_out(self) -> list[str]:
        name = self._kind.shape_name
        return [name] if name is not None and getattr(self, name) is None else []

    def _sized(self, extent: Extent) -> Self:
        self.linear_model._sized(extent)
        return self

    def _check_data(self, y: AnyArray) -> None:
        if self.family == "binomial":
            check_successes(y, jnp.ones(1) if self.trials is None else self.trials)
        elif self.family == "gamma":
            check_positive(y)
        elif self.family != "student":
            check_symbols(y, None)

    def _guessed_signal(self, y: Float[np.ndarray, "*batch T ny"]) -> np.ndarray:
        base = self.trials if self.exposure is None else self.exposure
        own = np.ones(1)
        if base is not None and checks.is_concrete(base):
            own = np.asarray(values_of(base))
        varies = isinstance(base, TimeVarying) and own.ndim > 1
        return np.asarray(
            self._kind.guess(y, own[..., : y.shape[-2], :] if varies else own[..., None, :])
        )

    def _law(self, u: Float[Array, " nu"] | None) -> Family:
        """For a model that holds the parameters of one series at one time."""
        noise = diagonal(self.linear_model._system(u).measure.cov)
        base = noise if self.family == "student" else getattr(self, self._kind.base_name)
        shape = getattr(self, self._kind.shape_name or "size")
        base, shape = (
            jnp.broadcast_to(jnp.asarray(1 if x is None else x, noise.dtype), noise.shape)
            for x in (base, shape)
        )
        return self._kind(base, shape)

    def _observation_law(self, signal: Gaussian, u: Array | None) -> Gaussian:
        """The moments of y. Those of a binomial between two entries are right to the first order."""
        law, variance = self._law(u), diagonal(signal.cov)
        if self.family == "student":
            return Gaussian(signal.mean, signal.cov + jnp.diag(law.moments(signal.mean)[1]))
        bounded = jnp.isfinite(variance)
        points, weights = (jnp.asarray(x, variance.dtype) for x in gauss_hermite(_POINTS, 1))
        spread = safe_sqrt(jnp.where(bounded, variance, 0))
        means, variances = law.moments(signal.mean + points * spread)
        mean = weights @ means
        slope = weights @ (points * (means - mean)) * inverse_where(spread > 0, spread)
        own = jnp.where(bounded, weights @ (variances + (means - mean) ** 2), jnp.inf)
        cov = jnp.where(jnp.isfinite(signal.cov), signal.cov, 0)
        between = (
            jnp.outer(slope, slope) * cov
            if self.family == "binomial"
            else jnp.outer(mean, mean) * jnp.expm1(cov)
        )
        return Gaussian(mean, jnp.where(np.eye(len(mean), dtype=bool), own, between))

    def _predictive(self, u: Array | None, probs: Array | None) -> Predictive:
        law = self._law(u)
        base = law.base if self.family in ("binomial", "student") else 0 * law.base
        return Predictive((self.family,) * len(base), base[:, None], law.shape[:, None])

    def _on_grid(
        self, signal: Gaussian, weights: Float[Array, "ny J"], u: Array | None
    ) -> tuple[Gaussian, Predictive]:
        """As `_observation_law`, for signals with these weights on `GRID`; and their whole law."""
        law, variance = self._law(u), diagonal(signal.cov)
        bounded, is_log = jnp.isfinite(variance), self.family not in ("binomial", "student")
        spread = safe_sqrt(jnp.where(bounded, variance, 0))
        centre = signal.mean + (jnp.log(law.base) if is_log else 0)
        whole = changed(
            self._predictive(u, None),
            centre=centre[:, None],
            spread=jnp.where(bounded, spread, jnp.inf)[:, None],
            weights=weights,
        )
        if self.family == "student":
            return self._observation_law(signal, u), whole
        means, variances = law.moments(signal.mean + GRID.astype(spread.dtype)[:, None] * spread)
        mean = (weights.T * means).sum(axis=0)
        explained = ((safe_sqrt(weights.T) * (means - mean)) ** 2).sum(axis=0)
        own = jnp.where(bounded, explained + (weights.T * variances).sum(axis=0), jnp.inf)
        # Entries keep the correlation that a Gaussian signal gives their means.
        cov = jnp.where(jnp.isfinite(signal.cov), signal.cov, 0)
        cov = jnp.expm1(cov * 50 / jnp.maximum(cov.max(), 50)) if is_log else cov
        size = safe_sqrt(explained * inverse_where(diagonal(cov) > 0, diagonal(cov)))
        between = jnp.outer(size, size) * cov
        return Gaussian(mean, jnp.where(np.eye(len(mean), dtype=bool), own, between)), whole

    def _simulate(self, key: PRNGKeyArray, steps: int, inputs: Array | None) -> Trajectories:
        return simulate(self, key, steps, inputs)


def _as_linear(model: object, uses_noise: bool) -> LinearGaussian | Described:
    if not isinstance(model, LinearGaussian | Described):
        raise TypeError(
            f"linear_model must be a LinearGaussian, components or a LinearSDE, not a {type(model).__name__}"
        )
    if has_cross_cov(model):
        raise ValueError(
            "linear_model has a cross_cov, but y has no Gaussian noise for it to describe"
        )
    if isinstance(model, Additive):
        has_noise = any(span.is_noise for span in outline_of(model).spans)
        if has_noise != uses_noise:
            advice = (
                "add a Noise, whose variance is the squared scale"
                if uses_noise
                else "leave its Noise out; ARIMA((0, 0, 0)) is white noise in the signal"
            )
            raise ValueError(f"linear_model does not suit this family: {advice}")
        return model
    name = "observation_cov" if "observation_cov" in vars(model) else "noise_variance"
    noise = getattr(model, name)
    if not uses_noise:
        zero = np.zeros(
            (present(model.observation_dim),)
            * len(model.__dataclass_fields__[name].metadata["axes"])
        )
        dtype = checks.type_of(model)
        return changed(model, **{name: on_device(zero, dtype)})
    if name == "observation_cov" and checks.is_concrete(noise):
        values = np.asarray(values_of(noise))
        if not checks.is_diagonal(values) or (np.diagonal(values, 0, -2, -1) <= 0).any():
            raise ValueError(
                "observation_cov of linear_model must be diagonal and positive: it holds the squared scales"
            )
    return model
