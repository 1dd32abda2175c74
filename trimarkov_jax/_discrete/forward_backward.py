"""Exact inference in a discrete model: forward, backward and Viterbi recursions.

A step works on probabilities, which is fast, unless one of them comes near underflow. It then
works on logarithms, so that a state that an outlier made unlikely can still come back.
"""

from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._contracts.estimates import Decoded, Draw, Estimates, Pass, present
from .._contracts.method import Decoder, Sampler, Smoother, forward, with_smoothed
from .._contracts.series import Observation, Series, sweep
from .._numerics.algebra import safe_log
from .._numerics.control import rarely
from .._numerics.gaussian import collapse
from .._numerics.trellis import extend_best, trace_back
from .._numerics.weights import log_normalise, normalise, pick, row
from .._pytrees.parameters import at_time
from . import structured
from .filtered import Bridge, Evidence, Filtered
from .hidden import DiscreteModel
from .kernels import Kernel

Pairs = TypeVar("Pairs", bound=Array | Kernel)


class Law(NamedTuple):
    """Probabilities `scaled * exp(log_scale)`. The scale is zero unless one would underflow."""

    scaled: Float[Array, " S"]
    log_scale: Float[Array, " S"]

    @staticmethod
    def from_logs(logs: Array) -> "Law":
        return Law(jnp.ones_like(logs), logs)

    def logs(self) -> Float[Array, " S"]:
        return safe_log(self.scaled) + self.log_scale


def filter_step(
    predicted: Law, log_density: Array, transition: Array
) -> tuple[Filtered, Law, Array]:
    """The filtered law, the next prediction and the log-likelihood of one step."""
    tiny = 1e-100 if transition.dtype == jnp.float64 else 1e-15
    logs = log_density + predicted.log_scale
    top = lax.stop_gradient(jnp.maximum(logs.max(), jnp.finfo(logs.dtype).min))
    weights = predicted.scaled * jnp.exp(logs - top)
    total = weights.sum()
    divisor = jnp.where(total > tiny, total, 1)
    probs = weights * (1 / divisor)
    following = probs @ transition
    safe = (total > tiny) & (following > tiny).all()

    def by_logs() -> tuple[Array, Law, Array]:
        # An impossible observation leaves the prediction as it is.
        logs, loglik = log_normalise(predicted.logs() + log_density, predicted.logs())
        return logs - 1, Law.from_logs(Filtered(logs - 1).kernel(transition)[1]), loglik

    usual = (probs, Law(following, jnp.zeros_like(following)), top + jnp.log(divisor))
    values, law, loglik = rarely(~safe, by_logs, usual)
    return Filtered(values), law, loglik


class Belief(NamedTuple):
    """The predicted law of the state, and what the emission remembers."""

    law: Law | Filtered
    memory: PyTree


class PairProbs(NamedTuple, Generic[Pairs]):
    """The smoothed law of the state, and that of the pair with the next one.

    Under a kernel, `pairs` is the expected use of each of its entries.
    """

    probs: Float[Array, " S"]
    pairs: Pairs

    @staticmethod
    def of(model: DiscreteModel, y: Observation, bridge: Bridge) -> "PairProbs[Array | Kernel]":
        if (kernel := model._kernel(y)) is not None:
            return PairProbs(*structured.smoothed(kernel, *bridge))
        return PairProbs(*bridge.filtered.smoothed(model._move(y), bridge.later))


class ForwardBackward(
    Smoother[DiscreteModel, Belief], Sampler[DiscreteModel, Belief], Decoder[DiscreteModel, Belief]
):
    """The exact filter, smoother, sampler and decoder of a hidden, pairwise or triplet chain."""

    models: ClassVar[tuple[type, ...]] = (DiscreteModel,)

    def init(self, model: DiscreteModel, key: PRNGKeyArray | None) -> Belief:
        first = model._first()
        if model._has_kernel:
            return Belief(Filtered(first), model._emitter._start())
        return Belief(Law(first, jnp.zeros_like(first)), model._emitter._start())

    def step(
        self, model: DiscreteModel, belief: Belief, y: Observation
    ) -> tuple[Belief, Estimates[Evidence]]:
        (law, memory), emission = belief, model._emitter
        if isinstance(law, Filtered):
            law, memory, estimates = structured.step(model, law, memory, y)
            return Belief(law, memory), estimates
        log_density, expected, memory = model._observe(memory, y)
        transition = model._move(y)
        filtered, following, loglik = filter_step(law, log_density, transition)
        probs = rarely(~filtered.safe, lambda: jnp.exp(filtered.logs()), filtered.values)
        predicted = law.scaled * jnp.exp(law.log_scale)
        logs = log_normalise(law.logs() + log_density, law.logs())[0]
        estimates = model._marginals(probs) | Estimates(
            log_regime_probs=model._axes.log_marginal(logs),
            predicted_probs=model._marginals(predicted).regime_probs,
            observation_probs=model._symbol_probs(predicted),
            step_loglik=loglik,
        )
        if expected is not None:
            estimates.observation_mean, estimates.observation_cov = collapse(predicted, expected)
        memory = emission._mix(memory, lambda: filtered.kernel(transition)[0])
        return Belief(following, memory), estimates.with_detail(Evidence(filtered, log_density))

    def _smooth(self, model: DiscreteModel, series: Series) -> Pass[Bridge]:
        def step(
            model: DiscreteModel, later: Array, y: Observation, filtered: Filtered
        ) -> tuple[Array, Estimates[Bridge]]:
            smoothed, pairs = PairProbs.of(model, y, bridge := Bridge(filtered, later))
            estimates = model._marginals(smoothed)
            if isinstance(pairs, Array):
                estimates.pair_probs = model._axes.by_regime(pairs)
            else:
                probs = present(estimates.regime_probs)
                estimates.pair_probs = structured.pair_probs(pairs.changes(), probs)
            return smoothed, estimates.with_detail(bridge)

        result, _, (last, _) = forward(self, model, series)
        filtered = result.steps.detail.filtered
        _, smoothed = sweep(step, jnp.exp(last.logs()), model, series, filtered, reverse=True)
        if model._emitter._hides_gaps:
            smoothed |= self._through_gaps(model, series)
        return with_smoothed(result, smoothed)

    def _through_gaps(self, model: DiscreteModel, series: Series) -> Estimates[None]:
        """For a chain on pairs of regimes, which is not Markov across a gap.

        A state's smoothed probability is the slope of the likelihood in a weight on that state.
        """

        def step(
            model: DiscreteModel, belief: Belief, y: Observation, tilt: Array
        ) -> tuple[Belief, Array]:
            assert isinstance(law := belief.law, Law)
            tilted = Belief(Law(law.scaled, law.log_scale + tilt), belief.memory)
            belief, estimates = ForwardBackward.step(self, model, tilted, y)
            return belief, present(estimates.step_loglik)

        def loglik(tilts: Array) -> Array:
            first = ForwardBackward.init(self, at_time(model, 0), None)
            return sweep(step, first, model, series, tilts)[1].sum()

        _, regimes, labels, _ = axes = model._axes
        probs = jax.grad(loglik)(jnp.zeros((series.steps, axes.size), series.y.dtype)).clip(0)
        pairs = jnp.roll(probs, -1, axis=0).reshape(-1, regimes, labels, regimes, labels)
        return jax.vmap(model._marginals)(probs) | Estimates(pair_probs=pairs.sum(axis=(2, 4)))

    def _sample(self, model: DiscreteModel, series: Series) -> Draw:
        def step(
            model: DiscreteModel, later: Array, y: Observation, now: tuple[Filtered, Array]
        ) -> tuple[Array, Array]:
            if (kernel := model._kernel(y)) is not None:
                state = pick(normalise(structured.parents(kernel, now[0].logs(), later))[0], now[1])
                return state, state
            (filtered, uniform), transition = now, model._move(y)
            probs = filtered.values * row(transition.T, later)
            probs = rarely(
                ~filtered.safe, lambda: row(filtered.kernel(transition)[0].T, later), probs
            )
            state = pick(probs, uniform)
            return state, state

        result, _, (last, _) = forward(self, model, series)
        uniform = jax.random.uniform(present(series.key), (series.steps + 1,), series.y.dtype)
        beyond = pick(jnp.exp(last.logs()), uniform[-1])
        each = (result.steps.detail.filtered, uniform[:-1])
        _, states = sweep(step, beyond, model, series, each, reverse=True)
        return Draw(model._paths(states), result.outcome.ok, states)

    def _decode(self, model: DiscreteModel, series: Series) -> Decoded:
        def step(
            model: DiscreteModel, carry: tuple[Array, Array], y: Observation, log_density: Array
        ) -> tuple[tuple[Array, Array], Array]:
            scores, parents = carry
            last = y.index + 1 >= series.end
            return extend_best(scores + log_density, safe_log(model._move(y)), last), parents

        steps, outcome = self._filter(model, series)
        if model._has_kernel:
            states = structured.best_path(model, series, steps.detail.log_density)
            return Decoded(model._axes.regime(states), outcome.ok)
        first = safe_log(at_time(model, 0)._first())
        start = (first, jnp.zeros(len(first), jnp.int32))
        (scores, _), parents = sweep(step, start, model, series, steps.detail.log_density)
        labels = model._paths(trace_back(parents, jnp.argmax(scores)))
        return Decoded(present(labels.regimes), outcome.ok)
