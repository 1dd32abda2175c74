"""A validation gate around any Gaussian filter."""

from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Bool, PRNGKeyArray, PyTree

from .._contracts.estimates import Decoded, Estimates, Pass, present
from .._contracts.method import Decoder, Method, Smoother, Verb, serves, smooth_series, take_step
from .._contracts.model import Extent, Model
from .._contracts.series import Observation, Series
from .._linear.kalman import Kalman
from .._linear.square_root import SquareRoot
from .._nonlinear.filter import Approximate
from .._nonlinear.fixed_lag import FixedLag
from .._nonlinear.taylor import Extended
from .._numerics.algebra import diagonal, pivots
from .._numerics.angles import wrap
from .._numerics.gaussian import Gaussian
from .._numerics.weights import row
from .._pytrees import checks
from .._pytrees.parameters import changed
from .._switching.collapsing import GPB2, IMM
from .._switching.system import JumpModel


class Gated(Smoother, Decoder):
    """A filter that treats an observation outside its gate as missing.

    The gate is the ellipsoid about the prediction that holds an observation with this `probability`.
    With regimes, an observation need only lie in the gate of one. `extras["rejected"]` marks the
    others, and `loglik` leaves them out, so a fit cannot use it; `StudentUpdate` serves there.

    Args:
        probability: such as 0.99.
        method: `Kalman`, a Gaussian approximation, `FixedLag`, `IMM` or `GPB2`; by default the model's own.
    """

    models: ClassVar[tuple[type, ...]] = (*Approximate.models, JumpModel)
    _no_fit: ClassVar[str | None] = (
        "Gated leaves the rejected observations out of loglik, which is highest if it rejects all; "
        "fit with tm.StudentUpdate()"
    )
    probability: float = eqx.field(static=True)
    method: Method | None

    def __init__(self, probability: float, method: Method | None = None) -> None:
        self.probability = checks.as_probability("probability", probability)
        if not isinstance(method, Kalman | SquareRoot | Approximate | FixedLag | IMM | GPB2 | None):
            raise TypeError(
                "method must be Kalman(), a Gaussian approximation such as Unscented(), FixedLag, "
                f"IMM() or GPB2(), not {method!r}"
            )
        self.method = method

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        return serves(GPB2 if isinstance(model, JumpModel) else Extended, model, verb)

    @property
    def _inner(self) -> Method:
        return present(self.method)

    def _prepare(self, model: Model, extent: Extent) -> tuple[Method, Model]:
        inner: Any = self.method or (GPB2() if isinstance(model, JumpModel) else Extended())
        if not serves(type(inner), model, "filter"):
            raise ValueError(
                f"method {type(inner).__name__}, inside Gated, cannot filter a {type(model).__name__}"
            )
        inner, model = inner._prepare(model, extent)
        return changed(self, method=inner), model

    def _stable_form(self, model: Model) -> Method | None:
        stable = self.method and self.method._stable_form(model)
        return stable and changed(self, method=stable)

    def init(self, model: Model, key: PRNGKeyArray | None) -> PyTree:
        return self._inner.init(model, key)

    def _start(self, model: Model, series: Series) -> PyTree:
        return self._inner._start(model, series)

    def step(self, model: Model, belief: PyTree, y: Observation) -> tuple[PyTree, Estimates]:
        ahead = take_step(self._inner, model, belief, y)[1]  # only its predictions are computed
        if (mixture := ahead.extras.get("_expected")) is None:
            law = Gaussian(present(ahead.observation_mean), present(ahead.observation_cov))
            rejected = self._is_outside(law, model, y)
        else:
            outside = jax.vmap(lambda law: self._is_outside(law, model, y))(mixture.parts)
            rejected = (outside | (mixture.log_weights == -jnp.inf)).all()
            # While a diffuse start leaves y unbounded, the parts do not show it.
            rejected &= jnp.isfinite(diagonal(present(ahead.observation_cov))).all()
        kept = changed(y, value=jnp.where(rejected, 0, y.value), observed=y.observed & ~rejected)
        following, estimates = take_step(self._inner, model, belief, kept)
        innovation = estimates.named().get(
            "innovation", y.value - present(estimates.observation_mean)
        )
        innovation = jnp.where(kept.observed, innovation, jnp.nan)
        return following, estimates | Estimates(
            innovation=innovation, extras={"rejected": rejected}
        )

    def _is_outside(self, law: Gaussian, model: Model, y: Observation) -> Bool[Array, ""]:
        tested = y.observed & jnp.isfinite(diagonal(law.cov))
        found = pivots(jnp.where(tested & tested[:, None], law.cov, 0), tested)
        error = jnp.where(tested, wrap(y.value - law.mean, model._observation_angles), 0)
        distance = (found.decorrelate @ error) ** 2 @ found.precision
        limits = scipy.special.chdtri(np.arange(len(error) + 1).clip(1), 1 - self.probability)
        return distance > row(jnp.asarray(limits, error.dtype), found.used.sum())

    def _accepted(self, model: Model, series: Series) -> tuple[Series, Array]:
        rejected = self._filter(model, series).steps.extras["rejected"]
        y = jnp.where(rejected[:, None], jnp.nan, series.y)
        return changed(series, y=y, complete=False), rejected

    def _smooth(self, model: Model, series: Series) -> Pass:
        series, rejected = self._accepted(model, series)
        steps, outcome = smooth_series(self._inner, model, series)
        innovation = steps.named().get("innovation", series.y - present(steps.observation_mean))
        return Pass(
            steps | Estimates(innovation=innovation, extras={"rejected": rejected}), outcome
        )

    def _decode(self, model: Model, series: Series) -> Decoded:
        return cast(Decoder, self._inner)._decode(model, self._accepted(model, series)[0])
