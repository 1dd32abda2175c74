"""The Laplace approximation by iterated smoothing, and its correction by importance sampling.

See Durbin and Koopman, *Time Series Analysis by State Space Methods*, §10.6 and chapter 11.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import Draw, Estimates, Outcome, Pass, present
from .._contracts.method import (
    Imputer,
    Sampler,
    Scorer,
    Smoother,
    forward,
    likelihood,
    smooth_series,
)
from .._contracts.predictive import Predictive
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series, each_step
from .._linear.classical import LinearGaussian
from .._linear.kalman import Kalman
from .._linear.lean import Lean
from .._linear.method import Belief, LinearMethod, signal
from .._linear.square_root import SquareRoot
from .._numerics.algebra import diagonal
from .._numerics.control import each, rarely
from .._numerics.gaussian import Gaussian
from .._numerics.weights import normalise, pick
from .._particle.resampling import effective_size
from .._particle.summary import moments
from .._pytrees import checks
from .._pytrees.parameters import TimeVarying, at_time, changed
from .families import in_domain, log_densities
from .model import Generalized
from .sites import Sites, with_noise
from .skew import weights_on_grid

_SWEEPS = 4
"""Over the entries of one step, in the filter."""


class _Approximation(NamedTuple):
    """A linear model and series with the same mode. `excess` is the log-ratio of the densities there."""

    model: LinearGaussian
    series: Series
    sites: Sites
    excess: Float[Array, ""]


class Laplace(
    Smoother[Generalized, Belief],
    Sampler[Generalized, Belief],
    Scorer[Generalized, Belief],
    Imputer[Generalized, Belief],
):
    """The Gaussian at the mode of the states, for `Generalized`; the default.

    The smoother, the forecasts and the differentiable likelihood come from that Gaussian. The filter and
    its `step_loglik` match the moments of each step instead, so their sum differs a little from `loglik`.

    Args:
        samples: with a number, draw so many paths from the Gaussian and weigh them, which corrects the
            smoother and makes `exp(loglik)` unbiased. It needs a key; `ess` says how well it went.
        iterations: the most passes of the smoother. A series whose mode they do not reach is not `ok`.
    """

    models: ClassVar[tuple[type, ...]] = (Generalized,)
    _form: ClassVar[LinearMethod] = Kalman()
    _reads_structure: ClassVar[bool] = True
    samples: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def __init__(self, samples: int = 0, *, iterations: int = 200) -> None:
        self.samples = checks.as_count("samples", samples, 0)
        self.iterations = checks.as_count("iterations", iterations)

    @property
    def random(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.samples > 0

    @property
    def _linear(self) -> LinearMethod:
        return self._form

    def _stable_form(self, model: Generalized) -> "Laplace | None":
        is_plain = type(self) is Laplace
        return FactoredLaplace(self.samples, iterations=self.iterations) if is_plain else None

    def init(self, model: Generalized, key: PRNGKeyArray | None) -> Belief:
        return self._form.init(model.linear_model, key)

    def step(self, model: Generalized, belief: Belief, y: Observation) -> tuple[Belief, Estimates]:
        law = model._law(y.input)

        def given(sites: Sites) -> tuple[Belief, Estimates]:
            seen = ~jnp.isnan(sites.value)
            own = changed(y, value=jnp.where(seen, sites.value, 0), observed=seen)
            return self._form.step(with_noise(model, sites.variance), belief, own)

        def matched(sites: Sites, signal: Gaussian) -> tuple[Sites, Array]:
            """Each entry's site, given all the others; and what they add to the likelihood."""
            mean, variance = _without(
                sites, signal, jnp.asarray(law.guess(in_domain(law, y), law.base)), law.unit()
            )
            sites, evidence = Sites.matching(law, y, mean, variance)
            return sites, (evidence - sites.log_densities(mean, variance)).sum()

        def again(carry: tuple[Sites, Array], _: None) -> tuple[tuple[Sites, Array], None]:
            return matched(carry[0], _signal(given(carry[0])[1])), None

        none = Sites(jnp.full_like(y.value, jnp.nan), jnp.ones_like(y.value) * law.unit() ** 2)
        before = _signal(given(none)[1])
        sites, excess = matched(none, before)
        if len(y.value) > 1:
            sites, excess = lax.scan(again, (sites, excess), length=_SWEEPS)[0]
        following, estimates = given(sites)
        estimates.step_loglik = present(estimates.step_loglik) + excess
        estimates.observation_mean, estimates.observation_cov = model._observation_law(
            before, y.input
        )
        return following, estimates

    def _approximate(self, model: Generalized, series: Series) -> _Approximation:
        def linear(
            model: Generalized, signal: Array, safe: bool
        ) -> tuple[LinearGaussian, Series, Sites]:
            sites = each_step(
                lambda m, y, s: Sites.around(m._law(y.input), y, s, safe), model, series, signal
            )
            noisy = with_noise(model, TimeVarying(sites.variance))
            return (noisy, changed(series, y=sites.value, complete=False), sites)

        def smoothed(model: Generalized, signal: Array, safe: bool) -> Array:
            steps, outcome = smooth_series(self._linear, *linear(model, signal, safe)[:2])
            return jnp.where(outcome.ok, present(steps.signal_mean), jnp.nan)

        def start(model: Generalized, y: Observation, _: None) -> tuple[Array, Array, Array]:
            law = model._law(y.input)
            guess = jnp.asarray(law.guess(in_domain(law, y), law.base))
            return (guess, jnp.full_like(y.value, law.longest_step()), y.observed / law.unit())

        fixed = lax.stop_gradient(model)
        signal, longest, weights = each_step(start, fixed, series)
        eps = jnp.finfo(signal.dtype).eps

        def improve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            def once() -> tuple[Array, Array]:
                move = smoothed(fixed, carry[0], True) - carry[0]
                negligible = eps**0.4 + 100 * eps * abs(carry[0]) * weights
                goes_on = (abs(move) * weights > negligible).any()
                return carry[0] + move.clip(-longest, longest), goes_on

            return rarely(carry[1], once, carry), None

        signal, unfinished = lax.stop_gradient(
            lax.scan(improve, (signal, jnp.array(True)), length=self.iterations)[0]
        )
        # Newton's steps from the mode stay there, and give it its first and second derivatives.
        count = 2 if model._kind.is_concave else 6
        signal = lax.scan(lambda s, _: (smoothed(model, s, False), None), signal, length=count)[0]
        own, pseudo, sites = linear(model, signal, False)
        excess = jnp.where(unfinished, jnp.nan, _excess(model, series, sites, signal))
        return _Approximation(own, pseudo, sites, excess)

    def _weighted(
        self, model: Generalized, series: Series, near: _Approximation, mean: Array
    ) -> tuple[Array, Array]:
        """Paths in pairs about the mean, and the log of each one's weight."""
        keys = jax.random.split(present(series.spare_key(1)), -(-self.samples // 2))
        drawn = each(
            lambda key: present(
                self._form._sample(near.model, changed(near.series, key=key)).paths.states
            )
        )(keys)
        paths = jnp.concatenate([drawn, 2 * mean - drawn])

        def signal_of(model: LinearGaussian, y: Observation, state: Array) -> Array:
            measure = model._system(y.input).measure
            return measure.matrix @ state + measure.offset

        logs = jax.vmap(
            lambda x: _excess(
                model, series, near.sites, each_step(signal_of, near.model, series, x)
            )
        )(paths)
        return paths, logs + 0 * near.excess - math.log(len(paths))

    def _likelihood(self, model: Generalized, series: Series) -> Outcome:
        if self.samples:
            return self._smooth(model, series).outcome
        near = self._approximate(model, series)
        return _with_excess(likelihood(self._linear, near.model, near.series), near.excess)

    def _smooth(self, model: Generalized, series: Series) -> Pass[None]:
        return self._smoothed(model, series, self._approximate(model, series))

    def _unobserved(
        self, model: Generalized, series: Series, near: _Approximation, times: Array, wanted: Array
    ) -> tuple[Gaussian, Predictive]:
        """The moments and the law of y at these steps, for the `wanted` entries, which are missing."""

        def smoothed(sites: Sites) -> Array:
            linear = with_noise(model, TimeVarying(sites.variance))
            steps = smooth_series(self._linear, linear, changed(near.series, y=sites.value)).steps
            return present(steps.signal_mean)

        mean, cov = _signal(smooth_series(self._linear, near.model, near.series).steps)
        moments, wanted = (mean, jax.vmap(diagonal)(cov)), wanted & model._kind.is_concave
        weights = weights_on_grid(model, series, near.sites, smoothed, moments, times, wanted)

        def one(time: Array, weights: Array) -> tuple[Gaussian, Predictive]:
            u = None if series.inputs is None else series.inputs[time]
            return at_time(model, time)._on_grid(Gaussian(mean[time], cov[time]), weights, u)

        return jax.vmap(one)(times, weights)

    def _at_steps(
        self, model: Generalized, series: Series, times: Array
    ) -> tuple[Gaussian, Predictive, Array]:
        """The same, for all that is missing at these steps; and whether the mode was reached."""
        near = self._approximate(model, series)
        found = self._unobserved(model, series, near, times, jnp.isnan(series.y)[times])
        return *found, jnp.isfinite(near.excess)

    def _smoothed(self, model: Generalized, series: Series, near: _Approximation) -> Pass[None]:
        steps, outcome = smooth_series(self._linear, near.model, near.series)
        steps = Estimates.of(steps.named() | dict.fromkeys(steps.predictions().named()))
        if not self.samples:
            return Pass(steps.with_detail(None), _with_excess(outcome, near.excess))
        paths, logs = self._weighted(model, series, near, present(steps.mean))
        weights, excess = normalise(logs)
        centred = paths - jnp.tensordot(weights, paths, 1)

        def report(model: LinearGaussian, y: Observation, states: Array) -> Estimates:
            law = Gaussian(*moments(states, weights))
            own = Estimates(law.mean, law.cov, ess=effective_size(weights))
            return own | signal(model, model._system(y.input).measure, law, None)

        steps = each_step(report, near.model, series, paths.swapaxes(0, 1))
        steps.lag_cov = jnp.einsum(
            "p,pti,ptj->tij", weights, jnp.roll(centred, -1, axis=1), centred
        )
        return Pass(steps, _with_excess(outcome, excess))

    def _filter(self, model: Generalized, series: Series) -> Pass[None]:
        if series.horizon:  # past the data, smoothing is forecasting
            near = self._approximate(model, series)
            steps, outcome = self._smoothed(model, series, near)
            times = series.end + jnp.arange(series.horizon)
            whole = jnp.ones((series.horizon, series.y.shape[1]), bool)

            def placed(x: Array) -> Array:
                zeros = jnp.zeros((series.steps, *x.shape[1:]), x.dtype)
                return lax.dynamic_update_slice_in_dim(zeros, x, series.end, 0)

            found = self._unobserved(model, series, near, times, whole)
            (mean, cov), law = jax.tree.map(placed, found)
            ahead = Estimates(observation_mean=mean, observation_cov=cov, extras={"_law": law})
            return Pass(steps | ahead, outcome)
        steps, outcome = forward(self, model, series).result
        return Pass(steps, outcome._replace(loglik=self._likelihood(model, series).loglik))

    def _sample(self, model: Generalized, series: Series) -> Draw:
        near = self._approximate(model, series)
        draw = self._form._sample(near.model, near.series)
        ok = draw.ok & jnp.isfinite(near.excess)
        if not self.samples:
            return Draw(draw.paths, ok)
        means = present(smooth_series(self._linear, near.model, near.series).steps.mean)
        paths, logs = self._weighted(model, series, near, means)
        index = pick(
            normalise(logs)[0], jax.random.uniform(present(series.spare_key(2)), (), logs.dtype)
        )
        return Draw(Trajectories(states=paths[index]), ok)


class LeanLaplace(Laplace):
    """A first attempt, for the likelihood alone."""

    _reads_structure: ClassVar[bool] = True

    @property
    def _linear(self) -> LinearMethod:
        return Lean()


class FactoredLaplace(Laplace):
    _form: ClassVar[LinearMethod] = SquareRoot()


def _signal(estimates: Estimates) -> Gaussian:
    return Gaussian(present(estimates.signal_mean), present(estimates.signal_cov))


def _without(
    sites: Sites, signal: Gaussian, guess: Array, unit: Array | float
) -> tuple[Array, Array]:
    """The mean and the variance of each entry of the signal, with its own site taken out.

    After a diffuse start that law may be flat. One that is merely wide then stands in for it.
    """
    seen, variance = ~jnp.isnan(sites.value), diagonal(signal.cov)
    least = jnp.finfo(variance.dtype).eps ** 0.75 * unit**2
    variance = jnp.maximum(jnp.where(jnp.isfinite(variance), variance, 1), least)
    kept = 1 - seen * variance / sites.variance
    proper = jnp.isfinite(diagonal(signal.cov)) & (kept > jnp.finfo(variance.dtype).eps ** 0.5)
    kept = jnp.where(proper, kept, 1)
    mean = signal.mean + (1 - kept) / kept * (signal.mean - jnp.where(seen, sites.value, 0))
    return jnp.where(proper, mean, guess), jnp.where(proper, variance / kept, 100 * unit**2)


def _excess(model: Generalized, series: Series, sites: Sites, signal: Array) -> Float[Array, ""]:
    true = each_step(lambda m, y, s: log_densities(m._law(y.input), y, s), model, series, signal)
    return (true - sites.log_densities(signal)).sum()


def _with_excess(outcome: Outcome, excess: Array) -> Outcome:
    loglik = present(outcome.loglik) + excess
    return Outcome(outcome.ok & jnp.isfinite(loglik), loglik)
