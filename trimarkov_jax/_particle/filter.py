"""The bootstrap and guided particle filters, and smoothing by backward sampling."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray, PyTree

from .._contracts.estimates import Draw, Estimates, Pass, present
from .._contracts.method import Sampler, Smoother, Verb, with_smoothed
from .._contracts.model import Model
from .._contracts.series import Observation, Series, sweep
from .._engine import is_on_cpu
from .._numerics.control import branch
from .._numerics.weights import normalise, pick
from .._pytrees import checks
from .._pytrees.checks import like, shaped
from .._runtime.user_code import as_module, invoke
from .dynamics import Dynamics, Moment, Origin, Particle, dynamics_of, with_gaps
from .gradients import Move, can_jump
from .method import Cloud, ParticleMethod
from .resampling import Scheme, effective_size
from .summary import moments, summarise

Out = TypeVar("Out")


class Swarm(NamedTuple):
    """The particles of a step, and that step's model and data, from which the next move starts."""

    cloud: Cloud
    step: Moment

    def essential(self) -> Array:
        """A particle of weight zero may hold NaN."""
        return self.cloud.weights


class Bootstrap(ParticleMethod[Model, Swarm], Smoother, Sampler):
    """The bootstrap particle filter, for any model that can be sampled. `exp(loglik)` is unbiased.

    Args:
        particles: their number.
        threshold: resample when the effective sample size is under this share of the particles:
            0 is sequential importance sampling, 1 resamples at every step.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        statistic: a function of the state; its weighted mean is `extras["statistic"]`.
        paths: the number of paths that `smooth` draws backward, each at a cost of all the particles.
    """

    statistic: Callable[[PyTree], PyTree] | None
    paths: int = eqx.field(static=True)

    def __init__(
        self,
        particles: int = 1000,
        *,
        threshold: float = 0.5,
        resampling: Scheme = "systematic",
        statistic: Callable[[PyTree], PyTree] | None = None,
        paths: int = 100,
    ) -> None:
        self._configure(particles, threshold, resampling)
        self.statistic = None if statistic is None else as_module("statistic", statistic)
        self.paths = checks.as_count("paths", paths)

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        return super()._accepts(model, verb) and dynamics_of(model) is not None

    def _propose(
        self,
        dynamics: Dynamics,
        keys: PRNGKeyArray,
        particles: Particle,
        prior: Array,
        before: Moment,
        now: Moment,
    ) -> tuple[Particle, Array]:
        return Move(dynamics, particles, prior, before, now).drawn(keys)

    def _choose(
        self, key: PRNGKeyArray, cloud: Cloud, before: Moment, now: Moment
    ) -> tuple[Particle, Array, Array]:
        """As `_survivors`, with a view of the step that they go to."""
        return self._survivors(key, cloud)

    def _start(self, model: Model, series: Series) -> Swarm:
        key, y = series.spare_key(), series.first()
        dynamics, now = _dynamics(model), Moment(model, y)
        shapes = jax.eval_shape(lambda key: dynamics.draw(key, None, now)[0], key)
        particles = jax.tree.map(lambda x: jnp.zeros((self.particles, *x.shape), x.dtype), shapes)
        return Swarm(Cloud.even(particles, y.value.dtype), now.stored())

    def init(self, model: Model, key: PRNGKeyArray | None) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Nothing yet: the shapes of the belief may depend on those of the data."""
        return None

    def step(self, model: Model, belief: Swarm, y: Observation) -> tuple[Swarm, Estimates[Cloud]]:
        return self._step(model, belief, y, y.index == 0)

    def _step(
        self, model: Model, belief: Swarm, y: Observation, is_first: Array | bool
    ) -> tuple[Swarm, Estimates[Cloud]]:
        assert y.key is not None
        dynamics, now, (cloud, stored) = _dynamics(model), Moment(model, y), belief
        for_ancestors, for_particles = jax.random.split(y.key)
        before = now.restored(stored)
        survivors, prior, index = self._choose(for_ancestors, cloud, before, now)

        def keys() -> PRNGKeyArray:
            return jax.random.split(for_particles, self.particles)

        particles, evidence = branch(
            is_first,
            lambda: Move(dynamics, None, prior, before, now).drawn(keys()),
            lambda: self._propose(dynamics, keys(), survivors, prior, before, now),
        )
        cloud, loglik = Cloud.weighed(particles, prior, evidence)
        states = jax.vmap(dynamics.paths)(particles).states
        estimates = summarise(dynamics, particles, cloud.weights, self.statistic) | Estimates(
            step_loglik=loglik,
            ess=effective_size(cloud.weights),
            extras={
                "particles": particles if states is None else states,
                "log_weights": cloud.log_weights,
                "ancestors": index,
            },
        )
        if dynamics.simulates():
            drawn = branch(
                is_first,
                lambda: jax.vmap(lambda key: dynamics.simulate(key, None, now)[1])(keys()),
                lambda: jax.vmap(lambda key, x: dynamics.simulate(key, Origin(x, before), now)[1])(
                    keys(), survivors
                ),
            )
            estimates.observation_mean, estimates.observation_cov = moments(
                drawn, normalise(prior)[0], dynamics.angles().observations
            )
        return Swarm(cloud, now.stored()), estimates.with_detail(cloud)

    def _filter(self, model: Model, series: Series) -> Pass:
        """An accelerator waits for the host at each branch, so there the first step precedes the loop.

        The CPU gains by the branch: it keeps the gather of the ancestors out of the loop that moves
        the particles, which with it runs at under half the speed.
        """
        if is_on_cpu() or type(self).step is not Bootstrap.step:
            return super()._filter(model, series)
        first, later = (functools.partial(Bootstrap._step, is_first=x) for x in (True, False))
        return self._forward(model, series, (first, later)).result

    def _backward(
        self, model: Model, series: Series, count: int, use: Callable[[Particle], Out]
    ) -> tuple[Pass, Out]:
        """The filter's result, and `use(particles)` for `count` paths at each step."""
        dynamics = _dynamics(model)

        def step(
            model: Model, carry: tuple[Particle, Moment], y: Observation, now: tuple[Cloud, Array]
        ) -> tuple[tuple[Particle, Moment], Out]:
            later, stored = carry
            (particles, log_weights, _), uniform = now
            here = Moment(model, y)
            after = here.restored(stored)

            def one(successor: Particle, uniform: Array) -> Array:
                into = jax.vmap(lambda x: dynamics.log_density(successor, Origin(x, here), after))
                moves = into(particles)
                return pick(
                    normalise(log_weights + jnp.where(y.index + 1 < series.steps, moves, 0))[0],
                    uniform,
                )

            together = max(1, 2**16 // self.particles)
            index = lax.map(lambda pair: one(*pair), (later, uniform), batch_size=together)
            chosen = jax.tree.map(lambda x: x[index], particles)
            return (chosen, here.stored()), use(chosen)

        filtered, _, (last, stored) = self._forward(model, series)
        key = present(series.spare_key(1))
        uniform = jax.random.uniform(key, (series.steps, count), series.y.dtype)
        start = (jax.tree.map(lambda x: jnp.repeat(x[:1], count, axis=0), last.particles), stored)
        _, used = sweep(step, start, model, series, (filtered.steps.detail, uniform), reverse=True)
        return filtered, used

    def _smooth(self, model: Model, series: Series) -> Pass[None]:
        dynamics, even = _dynamics(model), jnp.full(self.paths, 1 / self.paths, series.y.dtype)
        filtered, smoothed = self._backward(
            model, series, self.paths, lambda x: summarise(dynamics, x, even, self.statistic)
        )
        return with_smoothed(filtered, smoothed)

    def _sample(self, model: Model, series: Series) -> Draw:
        filtered, paths = self._backward(
            model, series, 1, lambda x: _dynamics(model).paths(jax.tree.map(lambda v: v[0], x))
        )
        return Draw(paths, filtered.outcome.ok)


class Guided(Bootstrap):
    """A particle filter whose proposal looks at the new observation.

    `proposal(key, x, y, u)` returns the next state and its log-density under the proposal, where `u`
    is the input of the move. The first step, and steps with no observation, draw from the model. The
    options are those of `Bootstrap`.
    """

    proposal: Callable[..., tuple[PyTree, Array]]

    def __init__(
        self, particles: int, proposal: Callable[..., tuple[PyTree, Array]], **options: Any
    ) -> None:
        super().__init__(particles, **options)
        self.proposal = as_module("proposal", proposal)

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        return super()._accepts(model, verb) and _dynamics(model).guidable

    def _propose(
        self,
        dynamics: Dynamics,
        keys: PRNGKeyArray,
        particles: Particle,
        prior: Array,
        before: Moment,
        now: Moment,
    ) -> tuple[Particle, Array]:
        def proposed(key: PRNGKeyArray, x: PyTree) -> tuple[PyTree, Array]:
            out = invoke(self.proposal, key, x, with_gaps(now.y), before.y.input)
            if not isinstance(out, tuple) or len(out) != 2:
                raise ValueError("proposal must return a pair: the next state and its log-density")
            state = like("proposal", out[0], x)
            return state, shaped("proposal's log-density", out[1], (), now.y.value.dtype)

        def one(key: PRNGKeyArray, x: PyTree) -> tuple[PyTree, Array]:
            state, log_proposal = proposed(key, x)
            return state, dynamics.log_density(state, Origin(x, before), now) - log_proposal

        def guided() -> tuple[Particle, Array]:
            first = jax.tree.map(lambda x: x[0], particles)
            is_discrete = can_jump(lambda key: proposed(key, first)[0], keys[0])
            move = Move(dynamics, particles, prior, before, now)
            return move.with_slopes(*dynamics.each(one, keys, particles), is_discrete, False)

        blind = super()._propose
        return lax.cond(
            now.y.observed.any(),
            guided,
            lambda: blind(dynamics, keys, particles, prior, before, now),
        )


def _dynamics(model: Model) -> Dynamics:
    return present(dynamics_of(model))
