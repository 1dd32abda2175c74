"""Which methods serve which models, and which family answers for each."""

import functools

import jax
import jax.numpy as jnp

from .._components import plan as components_plan
from .._components.component import Additive
from .._contracts.estimates import Estimates
from .._contracts.method import Imputer, Method, Verb, serves
from .._contracts.model import Model
from .._contracts.plan import Attempt, Facts
from .._contracts.series import Series
from .._discrete import imputation as discrete_imputation
from .._discrete import plan as discrete_plan
from .._discrete.forward_backward import ForwardBackward
from .._discrete.hidden import HiddenMarkov
from .._ensemble.filter import Ensemble
from .._field.iterative import ConjugateGradient
from .._field.methods import Causal, HorizontalFilter, VerticalFilter
from .._forecasting.model import OneStep
from .._generalized import plan as generalized_plan
from .._generalized.laplace import Laplace
from .._generalized.model import Generalized
from .._linear import imputation as linear_imputation
from .._linear import plan as linear_plan
from .._linear.disturbances import DISTURBANCES, disturbances
from .._linear.kalman import Kalman
from .._linear.parallel import ParallelKalman
from .._linear.square_root import SquareRoot
from .._linear.steady_state import SteadyState
from .._linear.system import LinearModel
from .._nonlinear.fixed_lag import FixedLag
from .._nonlinear.kernel_particle import KernelParticle
from .._nonlinear.sigma_points import Cubature, GaussHermite, Unscented
from .._nonlinear.taylor import Extended, Linearized
from .._numerics.algebra import nonnegative
from .._particle.auxiliary import AuxiliaryParticle
from .._particle.filter import Bootstrap, Guided
from .._pytrees.parameters import changed
from .._switching.collapsing import GPB2, IMM, MarginalMixing
from .._switching.exact import ExactSwitching
from .._switching.rao_blackwell import RaoBlackwell
from .._switching.single_path import KnownRegimes, RegimesFirst
from .._switching.surrogate import Surrogate
from .._switching.trees import Beam, GreedyPath, RegimeThreshold
from .._tracking.gated import Gated
from .._tracking.pda import PDA
from .._tracking.student import StudentUpdate

METHODS: tuple[type[Method], ...] = (
    *(Kalman, SquareRoot, ParallelKalman, SteadyState),
    ForwardBackward,
    *(GPB2, ExactSwitching, KnownRegimes, IMM, RaoBlackwell),
    *(GreedyPath, RegimeThreshold, Beam, RegimesFirst, MarginalMixing),
    *(Extended, Unscented, Linearized, Cubature, GaussHermite, FixedLag),
    *(Causal, HorizontalFilter, VerticalFilter, ConjugateGradient),
    *(Laplace, OneStep),
    *(Bootstrap, Guided, AuxiliaryParticle, KernelParticle, Ensemble),
    *(Gated, StudentUpdate, PDA),
)
"""The first method that serves a model is its default."""


_PLANNERS = (
    (Additive, components_plan.routes),
    (LinearModel, linear_plan.routes),
    (HiddenMarkov, discrete_plan.routes),
    (Generalized, generalized_plan.routes),
)
"""The families with more than one route. Any other model runs the method of the call as it is."""
IMPUTED = ("imputed_mean", "imputed_cov")


def routes(facts: Facts) -> list[Attempt]:
    planner = next((fn for cls, fn in _PLANNERS if isinstance(facts.model, cls)), None)
    return [Attempt.as_given(facts.method)] if planner is None else planner(facts)


def disturbances_in(
    keep: tuple[str, ...], method: Method, model: Model, series: Series
) -> Estimates[None]:
    """They take a pass of their own, so only if `keep` names one."""
    return disturbances(method, model, series) if set(keep) & {*DISTURBANCES} else Estimates()


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a model such as tm.LinearGaussian, not {type(model).__name__}"
        )
    return model


def choose_method(model: object, method: object, verb: Verb = "filter") -> Method:
    """The method to run, or an error that lists those that can."""
    model = check_model(model)
    name = type(model).__name__
    suitable = (cls for cls in METHODS if serves(cls, model, verb))
    if method is None and isinstance(model, Surrogate):
        return _default(ExactSwitching)
    if method is None:
        if (first := next(suitable, None)) is None:
            raise ValueError(f"model: no method can {verb} a {name}")
        return _default(first)
    if isinstance(method, Method) and serves(type(method), model, verb):
        return method
    choices = ", ".join(cls.__name__ for cls in suitable)
    advice = f"use one of {choices}" if choices else "no method does"
    if isinstance(method, Method):
        raise ValueError(f"method {type(method).__name__} cannot {verb} a {name}; {advice}")
    hint = f"{method.__name__}(), with parentheses" if isinstance(method, type) else "tm.Kalman()"
    raise TypeError(f"method must be a method object such as {hint}, not {method!r}; {advice}")


@functools.cache
def _default(cls: type[Method]) -> Method:
    return cls()


def imputed(method: Method, model: Model, series: Series, smoothed: Estimates) -> Estimates[None]:
    """The distribution of each missing observation given the whole series."""
    if (rejected := smoothed.extras.get("rejected")) is not None:
        series = changed(series, y=jnp.where(rejected[:, None], jnp.nan, series.y), complete=False)
    extras, law = {}, None
    if isinstance(method, Imputer):
        law, extras["_imputed_law"], _ = method._at_steps(model, series, jnp.arange(series.steps))
    elif isinstance(model, LinearModel):
        law = linear_imputation.imputed(model, series, smoothed)
    elif isinstance(model, HiddenMarkov):
        law = discrete_imputation.imputed(model, series, smoothed)
    if law is None:
        raise ValueError(
            "keep: imputed_mean and imputed_cov need a linear model, a Generalized one under Laplace, or "
            "a hidden chain whose emission has no memory and is scalar, Gaussian or of independent entries"
        )
    missing = jnp.isnan(series.y)
    mean = jnp.where(missing, law.mean, series.y)
    cov = jnp.where(missing[:, None] & missing[..., None], jax.vmap(nonnegative)(law.cov), 0)
    return Estimates(imputed_mean=mean, imputed_cov=cov, extras=extras)
