"""The Kalman filter and smoother."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

from jax import Array

from .._contracts.estimates import Pass
from .._contracts.method import Method, Smoother, backward_pass, forward
from .._contracts.series import Series
from .._engine import unless_differentiated
from .._numerics.gaussian import Gaussian
from .method import FilterStep, LinearMethod, PairMoments, SmootherStep
from .recursions import LagOne, decorrelated, filter_step, no_evidence, smoother_step
from .settling import Settling
from .square_root import SquareRoot
from .system import LinearModel, System

Out = TypeVar("Out")


class CovarianceForm(LinearMethod[Gaussian, Gaussian]):
    """The steps of `Kalman`, on a mean and a covariance, for the methods that build on them."""

    def _filter_step(
        self, system: System, hidden: Gaussian, y: Array, observed: Array
    ) -> FilterStep[Gaussian]:
        return filter_step(system, hidden, y, observed)

    def _encode(self, model: LinearModel, gaussian: Gaussian) -> Gaussian:
        return gaussian

    def _gaussian(self, hidden: Gaussian) -> Gaussian:
        return hidden

    def _last_evidence(self, hidden: Gaussian) -> Gaussian:
        return no_evidence(hidden)

    def _smoother_step(
        self,
        system: System,
        hidden: Gaussian,
        y: Array,
        observed: Array,
        evidence: Gaussian,
        later: Gaussian,
    ) -> SmootherStep[Gaussian]:
        lag = LagOne.of(system, hidden, y, observed)
        return smoother_step(lag, evidence, later, lambda: decorrelated(system, y, observed))


class Kalman(CovarianceForm, Smoother):
    """The exact filter and smoother of a linear model; the default.

    It takes singular covariances, gaps and a diffuse start. Where variances are many orders of
    magnitude apart, `SquareRoot` takes its place.
    """

    _reads_structure: ClassVar[bool] = True

    def _stable_form(self, model: LinearModel) -> Method | None:
        # A user's subclass has its own steps.
        return SquareRoot() if type(self) in (Kalman, Settled) else None

    def _filter(self, model: LinearModel, series: Series) -> Pass[None]:
        return self._by_its_steps(lambda *job: forward(*job).result, model, series)

    def _smooth(self, model: LinearModel, series: Series) -> Pass[PairMoments]:
        return self._by_its_steps(_both_passes, model, series)

    def _by_its_steps(self, run: Callable[..., Out], model: LinearModel, series: Series) -> Out:
        """`run(method, model, series)`, with the method whose steps are to be taken."""
        return run(self, model, series)


class Settled(Kalman):
    """It reuses its gains once the covariance has settled. The model must be constant in time."""

    _reads_structure: ClassVar[bool] = True

    def _by_its_steps(self, run: Callable[..., Out], model: LinearModel, series: Series) -> Out:
        # A covariance can be settled while its derivative is not.
        return unless_differentiated(
            lambda job: run(Settling(), *job), lambda job: run(self, *job), (model, series)
        )


def _both_passes(method: Method, model: LinearModel, series: Series) -> Pass[PairMoments]:
    return backward_pass(method, model, series, forward(method, model, series))[0]
