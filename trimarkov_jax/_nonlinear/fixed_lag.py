"""Fixed-lag smoothing, for linear and nonlinear models."""

from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from .._contracts.estimates import Estimates, Pass, present
from .._contracts.method import M, Method, Smoother, forward, with_smoothed
from .._contracts.model import Extent, Model
from .._contracts.series import Observation, Series
from .._linear.fixed_lag import FactoredLag, LinearLag, pushed, through_kernels
from .._linear.system import LinearModel
from .._numerics.gaussian import Affine, Gaussian
from .._pytrees import checks
from .._pytrees.parameters import at_time
from .charts import OnCharts
from .filter import Approximate, as_rule
from .taylor import Extended


class FixedLag(LinearLag):
    """Each state given the observations up to `lag` steps after it.

    `smooth` gives that law at the state's own step. `filter` and `step` give it when it becomes
    known: at step t, `delayed_mean` and `delayed_cov` describe x[t - lag], and are NaN while t < lag.
    Their other fields are the filter's. A step costs `lag + 1` steps of the smoother.

    For a nonlinear model, `method` is the Gaussian approximation; by default `Extended()`.
    """

    _reads_structure: ClassVar[bool] = True
    models: ClassVar[tuple[type, ...]] = Approximate.models
    method: Approximate | None = None

    def __init__(self, lag: int, method: Approximate | None = None) -> None:
        self.lag, self.method = checks.as_count("lag", lag, 0), as_rule(method)

    def _stable_form(self, model: LinearModel) -> Method | None:
        is_own = type(self) is FixedLag and isinstance(model, LinearModel)
        return FactoredLag(self.lag) if is_own else None

    def _prepare(self, model: M, extent: Extent) -> tuple[Method, M]:
        if isinstance(model, LinearModel):
            return self, model
        inner, model = (self.method or Extended())._prepare(model, extent)
        return NonlinearLag(self.lag, cast(Approximate | OnCharts, inner)), model


class Window(NamedTuple):
    """The filter's belief, and for the last `lag + 1` steps the law of each state given the next."""

    belief: PyTree
    kernels: Affine
    anchors: Array | None


class NonlinearLag(Smoother[Model, Window]):
    models: ClassVar[tuple[type, ...]] = Approximate.models
    lag: int = eqx.field(static=True)
    method: Approximate | OnCharts

    def _stable_form(self, model: Any) -> Method | None:
        stable = self.method._stable_form(model)
        return stable and NonlinearLag(self.lag, cast(Approximate | OnCharts, stable))

    def init(self, model: Model, key: PRNGKeyArray | None) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Nothing yet: a kernel needs the inputs."""
        return None

    def _start(self, model: Any, series: Series) -> Window:
        belief: Any = self.method.init(model, series.spare_key())
        shapes = jax.eval_shape(lambda: self.method._link(model, belief, series.first()))
        return Window(
            belief, *jax.tree.map(lambda x: jnp.zeros((self.lag + 1, *x.shape), x.dtype), shapes)
        )

    def step(self, model: Any, belief: Window, y: Observation) -> tuple[Window, Estimates]:
        following, estimates = self.method.step(model, belief.belief, y)
        window = Window(following, *pushed(belief[1:], self.method._link(model, belief.belief, y)))
        oldest = self.method._shown(model, *jax.tree.map(lambda x: x[0], _smoothed(window)))
        mean, cov = (
            jnp.where(y.index < self.lag, jnp.nan, present(x)) for x in (oldest.mean, oldest.cov)
        )
        delayed = Estimates(delayed_mean=mean, delayed_cov=cov)
        return window, (estimates | delayed).with_detail(oldest)

    def _smooth(self, model: Any, series: Series) -> Pass[None]:
        filtered, _, window = forward(self, model, series)
        method, last = at_time((self.method, model), -1)
        rest = jax.vmap(lambda *law: method._shown(last, *law))(*_smoothed(window))
        aligned = jax.tree.map(
            lambda delayed, rest: jnp.concatenate([delayed, rest[1:]])[self.lag :],
            filtered.steps.detail,
            rest,
        )
        return with_smoothed(filtered, aligned)


def _smoothed(window: Window) -> tuple[Gaussian, Array | None]:
    return through_kernels(window.belief.hidden, window.kernels), window.anchors
