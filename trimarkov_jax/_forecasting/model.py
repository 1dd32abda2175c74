"""What the forecasting models share, and their one method."""

import abc
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from .._contracts.estimates import Estimates, present
from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series, sweep
from .._numerics.gaussian import LOG_2PI
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import parameter

State = TypeVar("State")

SEARCHED, EMPTY, CONSTANT, SHORT, SPARSE, FAILED = range(6)
SIMPLE_NAMES = {
    EMPTY: "none (no values)",
    CONSTANT: "constant",
    SHORT: "last value (short)",
    SPARSE: "slow average (mostly zero)",
    FAILED: "last value (no fit converged)",
}


class Prediction(NamedTuple):
    """The law of one y given its past. An infinite variance leaves that y out of the likelihood."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    log_density: Float[Array, ""]

    @staticmethod
    def gaussian(mean: Array, variance: Array, y: Observation) -> "Prediction":
        counts = y.observed[0] & (variance != jnp.inf)
        spread, error = jnp.where(counts, variance, 1), jnp.where(counts, y.value[0] - mean, 0)
        logs = -0.5 * (LOG_2PI + jnp.log(spread) + error**2 / spread)
        return Prediction(mean, variance, jnp.where(counts, logs, 0))


class Forecaster(Model, Generic[State]):
    """A scalar model whose arrays hold its form too, so that one batch has a form for each series.

    Attributes:
        simple: 0 if the form was searched for, or else the reason why not, as in `SIMPLE_NAMES`.
    """

    _shows_state: ClassVar[bool] = False
    _for_new_series: ClassVar[str] = ". fit.extend(y) fits the new ones"
    simple: Float[Array, "*batch"] = parameter(kind="fixed", default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        self._assign_own()

    @property
    def observation_dim(self) -> int:
        return 1

    @property
    @abc.abstractmethod
    def period(self) -> int:
        """The steps of a season, or 1."""

    @abc.abstractmethod
    def _start(self) -> State: ...

    @abc.abstractmethod
    def _observe(self, state: State, y: Observation) -> tuple[State, Prediction]: ...

    @abc.abstractmethod
    def _forms(self) -> np.ndarray:
        """The name of each series' form."""

    @abc.abstractmethod
    def _parameter_count(self) -> Int[np.ndarray, "*batch"]: ...

    @abc.abstractmethod
    def _estimates(self) -> dict[str, Array]:
        """For `Fit.params`."""

    def _names(self) -> np.ndarray:
        names = np.array(np.broadcast_to(self._forms(), self.batch_shape), object)
        for code, name in SIMPLE_NAMES.items():
            names[np.broadcast_to(np.asarray(self.simple) == code, names.shape)] = name
        return names

    def _draw(self, state: State, blank: Observation) -> Array:
        """A value that has no law yet is the first of the fitted series, or else its mean."""
        mean, variance, _ = self._observe(state, blank)[1]
        noise = jax.random.normal(present(blank.key), (), mean.dtype)
        first = getattr(self, "first_value", None)
        return jnp.where(
            variance == jnp.inf, mean if first is None else first, mean + jnp.sqrt(variance) * noise
        )

    def _simulate(self, key: PRNGKeyArray, steps: Any, inputs: Array | None) -> Trajectories:
        def step(
            model: Forecaster, state: PyTree, now: Observation, _: None
        ) -> tuple[PyTree, Array]:
            zero, no = jnp.zeros(1, model.simple.dtype), jnp.zeros(1, bool)
            y = model._draw(state, Observation(zero, no, now.input, now.index, now.key))[None]
            return model._observe(state, Observation(y, ~no, now.input, now.index))[0], y

        y = sweep(step, self._start(), self, Series.to_draw(steps, inputs, key))[1]
        return Trajectories(observations=y)

    @property
    def _needs_float64(self) -> bool:
        """Its variances may be tiny beside its level."""
        return True


class Anchored(Forecaster[State]):
    """One whose initial state is that of the first observation.

    Attributes:
        first_value: that observation, by which data that start elsewhere are refused.
    """

    first_value: Float[Array, "*batch"] | None = parameter(kind="fixed", default=None, kw_only=True)

    def _check_history(self, y: AnyArray) -> None:
        if self.first_value is None or not checks.is_concrete(self):
            return
        first, due = first_values(np.asarray(y)[..., 0]), np.asarray(self.first_value)
        differs = (abs(first - due) > 1e-6 * abs(due)) & (np.asarray(self.simple) == SEARCHED)
        if differs.any():
            first, due = (np.broadcast_to(x, differs.shape)[differs][0] for x in (first, due))
            where = f"series {differs.argmax()} of y" if differs.ndim else "y"
            raise ValueError(
                f"{where} starts at {first:g}, but its model holds the state of a series that starts at "
                f"{due:g}. Pass the whole history, with any new rows after it, or fit again"
            )


def first_values(y: Float[np.ndarray, "*batch T"]) -> Float[np.ndarray, "*batch"]:
    """NaN for a series that has none."""
    return np.take_along_axis(y, np.isnan(y).argmin(axis=-1)[..., None], -1)[..., 0]


class OneStep(Method[Forecaster, PyTree]):
    """The predictions of a forecasting model, one step at a time."""

    models: ClassVar[tuple[type, ...]] = (Forecaster,)
    _no_fit: ClassVar[str | None] = "its model comes from a preset; use fit.extend(y, refit=True)"

    def init(self, model: Forecaster, key: PRNGKeyArray | None) -> PyTree:
        return model._start()

    def step(self, model: Forecaster, belief: PyTree, y: Observation) -> tuple[PyTree, Estimates]:
        following, (mean, variance, logs) = model._observe(belief, y)
        mean, variance, logs = (
            jnp.where(model.simple == EMPTY, jnp.nan, x) for x in (mean, variance, logs)
        )
        return following, Estimates(
            observation_mean=mean[None], observation_cov=variance[None, None], step_loglik=logs
        )
