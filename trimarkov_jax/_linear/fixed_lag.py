"""Fixed-lag smoothing of a linear model."""

from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from .._contracts.estimates import Estimates, Pass, present
from .._contracts.method import Smoother, forward, with_smoothed
from .._contracts.series import Observation, Series, each_step
from .._numerics.factored import Factored
from .._numerics.gaussian import Affine, Gaussian, invert, predict, update
from .._numerics.sparse import dense
from . import diffuse
from .diffuse import Solved
from .kalman import CovarianceForm
from .method import Belief, LinearMethod, equations, signal
from .recursions import LagOne, decorrelated, no_evidence, smoother_step
from .square_root import SquareRoot
from .system import LinearModel

Tree = TypeVar("Tree")


class Window(NamedTuple):
    """The filter's belief, and the last `lag + 1` steps, oldest first; zeros until then."""

    belief: Belief[Gaussian]
    links: LagOne | None
    moves: Affine

    def is_accurate(self) -> Array | None:
        return self.belief.is_accurate()


class LinearLag(Smoother[LinearModel, Window]):
    models: ClassVar[tuple[type, ...]] = (LinearModel,)
    _form: ClassVar[LinearMethod] = CovarianceForm()
    lag: int = eqx.field(static=True)

    def init(self, model: LinearModel, key: PRNGKeyArray | None) -> Window:
        belief = self._form.init(model, key)
        zero = jnp.zeros(model.observation_dim or 0, belief.hidden.cov.dtype)
        y = Observation(zero, zero == 0, None, jnp.int32(0))
        shapes = jax.eval_shape(lambda: _link(model, belief, y))
        return Window(
            belief, *jax.tree.map(lambda x: jnp.zeros((self.lag + 1, *x.shape), x.dtype), shapes)
        )

    def step(self, model: LinearModel, belief: Window, y: Observation) -> tuple[Window, Estimates]:
        following, estimates = self._form.step(model, belief.belief, y)
        window = Window(following, *pushed(belief[1:], _link(model, belief.belief, y)))
        oldest = jax.tree.map(lambda x: x[0], _smoothed(window))
        unknown = diffuse.solved(following.unknown)
        delayed = model._moments(diffuse.marginal(oldest, unknown))
        mean, cov = (
            jnp.where(y.index < self.lag, jnp.nan, present(x)) for x in (delayed.mean, delayed.cov)
        )
        late = Estimates(delayed_mean=mean, delayed_cov=cov)
        return window, (estimates | late).with_detail((oldest, unknown))

    def _smooth(self, model: LinearModel, series: Series) -> Pass[None]:
        def aligned(delayed: Array, last: Array) -> Array:
            return jnp.concatenate([delayed, last])[self.lag :]

        def report(
            model: LinearModel, y: Observation, law: tuple[Gaussian, Solved | None]
        ) -> Estimates:
            measure = equations(model, y)[0].measure
            return model._moments(diffuse.marginal(*law)) | signal(model, measure, *law)

        filtered, _, window = forward(self, model, series)
        rest = jax.tree.map(lambda x: x[1:], _smoothed(window))
        unknown = jax.tree.map(
            lambda x: lax.broadcast(x, (self.lag,)), diffuse.solved(window.belief.unknown)
        )
        laws = jax.tree.map(aligned, filtered.steps.detail, (rest, unknown))
        return with_smoothed(filtered, each_step(report, model, series, laws))


class FactoredLag(LinearLag):
    """Its window holds the law of each state given the next, in place of the moves and their links."""

    _form: ClassVar[LinearMethod] = SquareRoot()


def _link(
    model: LinearModel, belief: Belief[Gaussian], y: Observation
) -> tuple[LagOne | None, Affine]:
    system, value = equations(model, y)
    move = decorrelated(system, value, y.observed)
    if isinstance(belief.hidden, Factored):
        return None, invert(update(belief.hidden, system.measure, value, y.observed)[0], move)
    lag = LagOne.of(system, belief.hidden, value, y.observed)
    return lag, move._replace(matrix=dense(move.matrix))


def pushed(window: Tree, newest: Tree) -> Tree:
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), window, newest)


def through_kernels(last: Gaussian, kernels: Affine) -> Gaussian:
    """The earlier states, from the law of each given the next."""

    def back(later: Gaussian, kernel: Affine) -> tuple[Gaussian, Gaussian]:
        now = predict(later, kernel)
        return now, Gaussian(now.mean, now.cov)

    return lax.scan(back, last, kernels, reverse=True)[1]


def _smoothed(window: Window) -> Gaussian:
    """The states of the window, given the observations so far and any diffuse states."""

    def back(
        message: tuple[Gaussian, Gaussian], now: tuple[LagOne, Affine]
    ) -> tuple[tuple[Gaussian, Gaussian], Gaussian]:
        evidence, smoothed, _ = smoother_step(now[0], *message, lambda: now[1])
        return (evidence, smoothed), smoothed

    last = window.belief.hidden
    if window.links is None:
        return through_kernels(last, window.moves)
    return lax.scan(back, (no_evidence(last), last), (window.links, window.moves), reverse=True)[1]
