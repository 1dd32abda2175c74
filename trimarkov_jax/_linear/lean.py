"""The likelihood, forecasts and smoothed means by the lean pass: a first attempt, which `Kalman` backs up."""

from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._contracts.estimates import Outcome, Pass, present
from .._contracts.method import Predictor, Scorer
from .._contracts.series import Observation, Series, each_step, sweep
from .._numerics.algebra import diagonal, symmetric
from .._numerics.control import in_turn
from .._numerics.gaussian import Gaussian
from .._numerics.sparse import Matrix, as_matrix
from .._pytrees.parameters import TimeVarying, array_of, at_time, changed, values_of
from . import score
from .ahead import after_the_end, are_finite, before_the_horizon, predictions
from .flat_gains import FlatGain, flat_gains
from .kalman import Kalman
from .means import Noises, driven
from .recursions import no_evidence
from .structure import Structure, Structured
from .system import LinearModel
from .univariate import Terms, Update, evidence_before, forward, keeps_digits, rows_of


class Lean(Kalman, Scorer, Predictor):
    """For a `Structured` model with no `cross_cov`. A series that fails a check is not `ok`.

    All but the likelihood with a proper start need independent sensors.
    """

    _reads_structure: ClassVar[bool] = True

    def _likelihood(self, model: LinearModel, series: Series) -> Outcome:
        problem = _Problem.of(cast(Structured, model), series)
        loglik = score.loglik(*problem.arguments()) + problem.start_loglik
        return Outcome(jnp.isfinite(loglik), loglik)

    def _forecast(self, model: LinearModel, series: Series) -> Pass[None]:
        model = cast(Structured, model)
        problem = _Problem.of(*before_the_horizon(model, series))
        filtered = forward(*problem.arguments(), stops_at_end=True)
        model, series = after_the_end(model, series)
        steps = predictions(model, series, filtered.last._replace(cov=symmetric(filtered.last.cov)))
        # No later update has looked at what the last ones left.
        step_ok = each_step(
            lambda now, _, cov: keeps_digits(diagonal(cov), now.observation, filtered.peak),
            model,
            series,
            present(steps.observation_cov),
        )
        loglik = filtered.loglik + problem.start_loglik
        ok = jnp.isfinite(loglik) & step_ok.all() & are_finite(steps)
        return Pass(steps, Outcome(ok, loglik))

    def _residuals(self, model: LinearModel, series: Series) -> tuple[Array, Outcome]:
        problem = _Problem.of(cast(Structured, model), series)
        filtered = forward(*problem.arguments())
        error, precision = (x[:, 0] for x in cast(Update, filtered.updates)[:2])
        residuals = jnp.where(precision > 0, error * jnp.sqrt(precision), jnp.nan)
        return residuals, Outcome(jnp.isfinite(filtered.loglik + problem.start_loglik))

    def _smooth(self, model: LinearModel, series: Series) -> Pass:
        """The fast state smoother: the smoothed shocks, run forward from the smoothed first state."""
        model = cast(Structured, model)
        problem = _Problem.of(model, series)
        terms, structure, filtered = problem.terms, model.structure, forward(*problem.arguments())

        def sensor(evidence: Gaussian, now: tuple[Matrix, Update]) -> tuple[Gaussian, Array]:
            """Also gives the part of the error that is due to the diffuse states."""
            flat = now[1].error + (0 if now[1].excess is None else now[1].excess @ evidence.mean)
            return evidence_before(evidence, *now)[0], flat

        def back(
            terms: Terms, r: Array, y: Observation, updates: Update
        ) -> tuple[Array, tuple[Array, Array]]:
            moved = as_matrix(terms.transition, structure.transition).T @ r
            evidence = no_evidence(problem.prior)._replace(mean=moved)
            evidence, flat = in_turn(
                sensor, evidence, (rows_of(terms, structure), updates), reverse=True
            )
            shock = terms.shocks * r if structure.independent_shocks else terms.shocks @ r
            return evidence.mean, (shock, flat)

        assert isinstance(filtered.updates, Update)
        mean, cov = problem.prior
        r, (shocks, flat) = sweep(
            back, jnp.zeros_like(mean), terms, series, filtered.updates, reverse=True
        )
        first = mean + cov @ r
        if problem.flat is not None:
            origin = (problem.flat.origin * flat[..., None]).sum(axis=(0, 1))
            first += np.eye(len(mean), dtype=mean.dtype)[:, list(model._diffuse_states)] @ origin
        last, steps = driven(model, series, first, Noises(shocks))
        # Where F does not damp it, rounding grows along the way. The filter knows the right end.
        eps, end = jnp.finfo(mean.dtype).eps, filtered.last.mean
        arrives = abs(last - end) <= 10 * jnp.sqrt(eps * filtered.peak) + 100 * eps * abs(end)
        loglik = filtered.loglik + problem.start_loglik
        return Pass(steps, Outcome(jnp.isfinite(loglik) & arrives.all(), loglik))


class _Problem(NamedTuple):
    """A model and a series as the lean pass takes them."""

    terms: Terms
    prior: Gaussian
    flat: FlatGain | None
    start_loglik: Array | float
    series: Series
    structure: Structure

    @staticmethod
    def of(model: Structured, series: Series) -> "_Problem":
        def covariance(name: str, is_diagonal: bool) -> Array:
            given = getattr(model, name)
            part = jnp.vectorize(diagonal, signature="(n,n)->(n)") if is_diagonal else symmetric
            return jax.tree.map(part, given)

        def offset(block: str) -> Array | None:
            constant, gain = (getattr(model, f"{block}_{x}") for x in ("offset", "input"))
            if gain is None:
                return constant
            inputs = present(series.inputs)[:, None]
            steps = (array_of(model, f"{block}_input") * inputs).sum(axis=-1)
            steps += 0 if constant is None else array_of(model, f"{block}_offset")
            return cast(Array, TimeVarying(steps))

        structure, flat, start_loglik = model.structure, None, 0.0
        if model._diffuse_states:
            matrices = (model.transition, model.observation)
            flat, start_loglik = flat_gains(
                matrices, structure.transition, model._diffuse_states, series
            )
        terms = Terms(
            model.transition,
            covariance("transition_cov", structure.independent_shocks),
            offset("transition"),
            model.observation,
            covariance("observation_cov", structure.independent_sensors),
            None if flat is None else cast(Array, TimeVarying(flat.gain)),
        )
        if (shift := offset("observation")) is not None:
            series = changed(series, y=series.y - values_of(shift))
        return _Problem(terms, at_time(model, 0)._prior(), flat, start_loglik, series, structure)

    def arguments(self) -> tuple[Terms, Gaussian, Array | None, Series, Structure]:
        resolves = None if self.flat is None else self.flat.resolves
        return self.terms, self.prior, resolves, self.series, self.structure
