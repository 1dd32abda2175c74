"""The sufficient statistics of a linear model: a regression for each equation with a free field."""

import functools
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._contracts.estimates import Draw, Outcome, present
from .._contracts.method import Method, forward
from .._contracts.results import Trajectories
from .._contracts.series import Observation, Series
from .._contracts.statistics import Masks, Priors, Statistics, statistics_of
from .._numerics.control import is_guarded
from .._numerics.gaussian import Gaussian, Sensors
from .._numerics.regression import Regression, added
from .._pytrees.parameters import at_time, changed
from . import by_sensor, correlated, equations, stationary_em
from .classical import LinearGaussian
from .described import Described
from .kalman import Kalman, Settled
from .method import LinearMethod, PairMoments
from .pairwise import JointModel
from .system import LinearModel

Sums = dict[str, Regression]


class LinearStatistics(Statistics[LinearModel, PairMoments, Sums]):
    def check(self, model: LinearModel, gaps: int) -> None:
        if not isinstance(model, Described):
            equations.check(model, self.masks)
        elif self.masks:
            raise ValueError(
                f"{next(iter(self.masks))} has no closed-form estimate; use LBFGS, or fit the matrices "
                "of model.to_linear()"
            )

    def expected(self, method: Method, model: LinearModel, series: Series) -> tuple[Sums, Outcome]:
        if type(method) not in (Kalman, Settled):
            return super().expected(method, model, series)
        assert is_guarded()  # or else the last message would have to be judged

        def both_passes(
            own: LinearMethod, model: LinearModel, series: Series
        ) -> tuple[Sums, Outcome]:
            filtered, beliefs, last = forward(own, model, series)
            end = own.end(at_time(model, -1), last)
            return self.total_backward(own.backward, end, model, series, beliefs), filtered.outcome

        return cast(Kalman, method)._by_its_steps(both_passes, model, series)

    def of_step(
        self,
        model: LinearModel,
        memory: None,
        y: Observation,
        posterior: PairMoments,
        end: Array | int,
    ) -> tuple[None, Sums]:
        moves = y.index + (getattr(model, "timing", "") != "lagged") < end
        return None, self.terms(
            model, y, posterior.now, _weight(True, y), [(posterior, _weight(moves, y))]
        )

    def terms(
        self,
        model: LinearModel,
        y: Observation,
        now: Gaussian,
        weight: Array,
        moves: Sequence[tuple[PairMoments, Array]],
    ) -> Sums:
        """Those of a step in which the model measures with some weight, and makes weighted moves."""
        if not self.masks:
            return {}
        system, sums = model._system(y.input), {}
        if equations.wanted(model, self.masks, "transition"):
            terms = [equations.of_move(system.move, moments, y, share) for moments, share in moves]
            sums["transition"] = functools.reduce(added, terms)
            if isinstance(model, LinearGaussian) and model.stationary:
                sums["stationary"] = stationary_em.of_first(model, now, weight * (y.index == 0))
        if equations.wanted(model, self.masks, "observation"):
            if isinstance(system.measure, Sensors):
                sums["sensors"] = by_sensor.of_sensors(system.measure, now, y, weight)
            else:
                sums["observation"] = equations.of_measure(system.measure, now, y, weight)
        if equations.wanted(model, self.masks, "initial"):
            sums["initial"] = equations.of_start(model, now, weight * (y.index == 0))
        return sums

    def maximise(self, model: LinearModel, sums: Sums, priors: Priors) -> tuple[LinearModel, Sums]:
        if not sums:
            return model, sums
        rest, shifted, classical = dict(sums), {}, cast(LinearGaussian, model)
        fields = {}
        if "sensors" in rest:
            prior = priors.get("observation_cov")
            fields, shifted["sensors"] = by_sensor.maximise(
                classical, rest.pop("sensors"), self.masks, prior
            )
        if "stationary" in rest:
            parts = (rest.pop("transition"), rest.pop("stationary"))
            prior = priors.get("transition_cov")
            own, shifted["transition"] = stationary_em.maximise(
                classical, *parts, self.masks, prior
            )
            fields |= own
        model, rest = equations.maximise(model, rest, self.masks, priors)
        return changed(model, **fields), sums | shifted | rest

    def certain(self, model: LinearModel, draw: Draw) -> PairMoments:
        return certain_moments(present(draw.hidden))

    def path_shapes(self, model: LinearModel) -> dict[str, tuple[int, ...]]:
        parts = {"states": model._state, "aux": model._aux}
        return {name: (part.stop - part.start,) for name, part in parts.items() if part}

    def hidden_path(self, model: LinearModel, series: Series, paths: Trajectories) -> Array:
        parts = [x for x in (paths.states, paths.aux) if x is not None]
        if isinstance(model, JointModel):
            lagged = model.timing == "lagged"
            parts.append(jnp.pad(series.y[:-1], ((1, 0), (0, 0))) if lagged else series.y)
        return jnp.pad(jnp.hstack(parts), ((0, 1), (0, 0)), constant_values=jnp.nan)


class CorrelatedStatistics(LinearStatistics):
    """With `cross_cov`, the two equations are one regression."""

    def check(self, model: LinearModel, gaps: int) -> None:
        correlated.check(cast(LinearGaussian, model), self.masks)

    def of_step(
        self,
        model: LinearModel,
        memory: None,
        y: Observation,
        posterior: PairMoments,
        end: Array | int,
    ) -> tuple[None, Sums]:
        moves = jnp.asarray(y.index + 1 < end)
        sums = {"both": correlated.of_step(model._system(y.input), posterior, y, moves)}
        if equations.wanted(model, self.masks, "initial"):
            sums["initial"] = equations.of_start(model, posterior.now, _weight(y.index == 0, y))
        return None, sums

    def maximise(self, model: LinearModel, sums: Sums, priors: Priors) -> tuple[LinearModel, Sums]:
        if names := [name for name in priors if not name.startswith("initial")]:
            raise ValueError(f"prior: with cross_cov, {names[0]} has no conjugate prior")
        model, both = correlated.maximise(cast(LinearGaussian, model), sums["both"], self.masks)
        others = {name: x for name, x in sums.items() if name != "both"}
        model, start = super().maximise(model, others, priors)
        return model, {"both": both} | start


def certain_moments(hidden: Float[Array, "T+1 n"]) -> PairMoments:
    """A path of hidden vectors as the moments of each step and the next."""
    zero = jnp.zeros((len(hidden) - 1, hidden.shape[1], hidden.shape[1]), hidden.dtype)
    return PairMoments(Gaussian(hidden[:-1], zero), Gaussian(hidden[1:], zero), zero)


def _weight(condition: Array | bool, y: Observation) -> Array:
    return jnp.asarray(condition, y.value.dtype)


@statistics_of.register
def _(model: LinearModel, masks: Masks) -> LinearStatistics:
    correlates = getattr(model, "cross_cov", None) is not None
    return (CorrelatedStatistics if correlates else LinearStatistics)(masks)
