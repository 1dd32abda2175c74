"""Expectation-maximisation, its stochastic forms, and iterative conditional estimation."""

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from .._contracts.estimates import Outcome, present
from .._contracts.method import Method, Sampler
from .._contracts.model import Model
from .._contracts.series import Series
from .._contracts.statistics import Statistics, statistics_of
from .._numerics.control import choose
from .._numerics.regression import Pseudo, blended, pooled, weighted
from .._pytrees import checks
from .._pytrees.parameters import Numbers, leaves
from . import space
from .fitter import Fitter, Problem, Progress, Status
from .floor import floored
from .priors import as_pseudo
from .space import Params


def statistics_for(problem: Problem) -> Statistics:
    """The statistics of the problem's model, if its free fields have a closed-form estimate."""
    fields = problem.space
    if not isinstance(fields, space.Fields) or problem.log_prior is not None:
        raise ValueError(
            "closed-form methods take a model and its free fields, with no log_prior; use EM(prior=) or LBFGS"
        )
    kinds = {choice.name: choice.kind for choice in fields.choices}
    for leaf in leaves(fields.template):
        if leaf.name in kinds and (leaf.varying or kinds[leaf.name] == "stable"):
            raise ValueError(
                f"{leaf.name} is time-varying or kept stable, which has no closed form; use LBFGS"
            )
    return statistics_of(fields.template, fields.masks())


def expected(problem: Problem, params: Params) -> tuple[PyTree, Array]:
    """The E-step: the statistics of all series, and their log-likelihood."""
    sums, (ok, loglik, _) = problem.job(params).run(statistics_for(problem).expected)
    return pooled(sums, ok.ndim), jnp.where(ok.all(), present(loglik).sum(), jnp.nan)


def drawn(problem: Problem, params: Params, key: PRNGKeyArray, draws: int) -> PyTree:
    """The statistics of each of several draws from the posterior."""

    def task(method: Method, model: Model, series: Series) -> tuple[PyTree, Outcome]:
        draw = method._sample(model, series) if isinstance(method, Sampler) else None
        if draw is None or draw.hidden is None:
            raise ValueError(f"inference: {type(method).__name__} draws no paths for EM; use LBFGS")
        statistics = statistics_for(problem)
        return statistics.total(model, series, statistics.certain(model, draw)), Outcome(draw.ok)

    sums, outcome = problem.job(params, key).run(task, (draws,))
    return pooled(sums, outcome.ok.ndim, 1)


def maximised(problem: Problem, params: Params, sums: PyTree) -> tuple[Params, PyTree]:
    """The M-step: new parameters, and the statistics restated for them."""
    assert isinstance(problem.space, space.Fields)
    model = problem.space.model(params)._sized(problem.extent)
    model, sums = statistics_for(problem).maximise(model, sums, problem.pseudo)
    return problem.space.params(floored(model, problem.floor, problem.space.masks())), sums


class Iterate(NamedTuple):
    """`sums` are the running statistics of a method that averages them."""

    params: Params
    key: PRNGKeyArray
    sums: PyTree = None


class ClosedForm(Fitter[Iterate]):
    @abc.abstractmethod
    def _improve(self, problem: Problem, params: Params, key: PRNGKeyArray) -> tuple[Params, Array]:
        """The next parameters, and the log-likelihood of these."""

    def _check(self, problem: Problem) -> None:
        model = problem.space.model(problem.space.start())
        statistics_for(problem).check(model, problem.gaps)

    def _start(self, problem: Problem, theta: Array, key: PRNGKeyArray) -> Iterate:
        start = problem.space.start()
        return Iterate(choose(theta.any(), problem.space.decode(theta), start), key)


class EM(ClosedForm):
    """Expectation-maximisation, in closed form.

    It never lowers the likelihood of a linear model or of a hidden chain. For a switching model it
    uses Kim's smoother, so it is approximate, and returns the best point that it met.

    Args:
        max_steps: the most iterations.
        tolerance: stop when an iteration changes the log-likelihood by less than this.
        prior: conjugate priors, as `{name: (centre, weight)}`: the field is estimated as if `weight`
            more observations had shown `centre`. Names are those of `free`. Probabilities, Poisson
            rates, covariances and the means of a Gaussian emission can have one.
    """

    max_steps: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    prior: dict[str, Pseudo] | None

    def __init__(
        self,
        max_steps: int = 5000,
        tolerance: float = 1e-8,
        *,
        prior: Mapping[str, tuple[Numbers, float]] | None = None,
    ) -> None:
        self.prior = None if prior is None else as_pseudo(prior)
        self.max_steps = checks.as_count("max_steps", max_steps)
        self.tolerance = checks.as_fraction("tolerance", tolerance)

    def _improve(self, problem: Problem, params: Params, key: PRNGKeyArray) -> tuple[Params, Array]:
        sums, loglik = expected(problem, params)
        return maximised(problem, params, sums)[0], loglik

    def _move(
        self, problem: Problem, progress: Progress, state: Iterate
    ) -> tuple[Progress, Iterate]:
        params, key, _ = state
        following, loglik = self._improve(problem, params, key)
        loglik += problem.prior(params)
        change = abs(loglik - progress.history[jnp.maximum(progress.steps, 0)])
        progress = _noted(progress, params, loglik, loglik >= progress.objective)
        enough = jnp.maximum(self.tolerance, 8 * jnp.finfo(loglik.dtype).eps * abs(loglik))
        settled = (change <= enough) & (self.tolerance > 0)
        return progress.stop(settled, Status.CONVERGED), Iterate(following, key)


class Drawing(ClosedForm):
    """Runs all its steps. It has converged if the log-likelihood shows no trend at the end."""

    random: ClassVar[bool] = True

    def _move(
        self, problem: Problem, progress: Progress, state: Iterate
    ) -> tuple[Progress, Iterate]:
        key, now = jax.random.split(state.key)
        following, loglik = self._update(problem, progress.steps + 1, state._replace(key=now))
        progress = _noted(progress, state.params, loglik, True)
        span = max(self.max_steps // 5, 1)
        before = progress.history[-2 * span : -span]
        after = progress.history[-span:]
        no_trend = abs(after.mean() - before.mean()) <= 0.5 + before.std() + after.std()
        settled = (progress.steps >= self.max_steps) & no_trend
        return progress.stop(settled, Status.CONVERGED), following._replace(key=key)

    def _update(self, problem: Problem, step: Array, state: Iterate) -> tuple[Iterate, Array]:
        params, loglik = self._improve(problem, state.params, state.key)
        return state._replace(params=params), loglik


class StochasticEM(Drawing):
    """EM on draws from the posterior.

    For `warmup` steps it uses each step's draws alone. It then averages the statistics with weights
    1/k, so that the noise dies out (SAEM). With `warmup=max_steps` it is SEM for one draw and MCEM
    for many.

    Args:
        draws: paths drawn for each series at each step.
        max_steps: the number of steps.
        warmup: by default half of them.
    """

    draws: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)

    def __init__(self, draws: int = 1, max_steps: int = 400, warmup: int | None = None) -> None:
        self.draws = checks.as_count("draws", draws)
        self.max_steps = checks.as_count("max_steps", max_steps)
        self.warmup = max_steps // 2 if warmup is None else checks.as_count("warmup", warmup, 0)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        model = problem.space.model(problem.space.start())
        if self.warmup < self.max_steps and not statistics_for(problem).can_average(model):
            raise ValueError(
                "long memory has no statistics to average: use ICE, or warmup=max_steps"
            )

    def _start(self, problem: Problem, theta: Array, key: PRNGKeyArray) -> Iterate:
        state = super()._start(problem, theta, key)
        shapes = jax.eval_shape(lambda: pooled(drawn(problem, state.params, key, 1), 1))
        return state._replace(sums=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))

    def _averaged(self, problem: Problem, params: Params, key: PRNGKeyArray) -> PyTree:
        return weighted(pooled(drawn(problem, params, key, self.draws), 1), 1 / self.draws)

    def _improve(self, problem: Problem, params: Params, key: PRNGKeyArray) -> tuple[Params, Array]:
        sums = self._averaged(problem, params, key)
        return maximised(problem, params, sums)[0], problem.loglik(params, key)

    def _update(self, problem: Problem, step: Array, state: Iterate) -> tuple[Iterate, Array]:
        params, key, sums = state
        weight = 1 / jnp.maximum(step - self.warmup + 1, 1)
        sums = blended(sums, self._averaged(problem, params, key), weight)
        following, sums = maximised(problem, params, sums)
        return Iterate(following, key, sums), problem.loglik(params, key)


class ICE(Drawing):
    """Pieczynski's iterative conditional estimation: the posterior mean of a complete-data estimate.

    That mean is exact for the probabilities of a chain, and an average over draws for the rest.

    Args:
        draws: paths drawn for each series at each step.
        max_steps: the number of steps.
    """

    draws: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, draws: int = 10, max_steps: int = 100) -> None:
        self.draws = checks.as_count("draws", draws)
        self.max_steps = checks.as_count("max_steps", max_steps)

    def _improve(self, problem: Problem, params: Params, key: PRNGKeyArray) -> tuple[Params, Array]:
        exact, loglik = EM()._improve(problem, params, key)
        if all(name.startswith("chain.") for name in params):
            return exact, loglik
        draws = drawn(problem, params, key, self.draws)
        each = jax.vmap(lambda sums: maximised(problem, params, sums)[0])(draws)
        means = {n: exact[n] if n.startswith("chain.") else each[n].mean(axis=0) for n in params}
        return means, loglik


def _noted(progress: Progress, params: Params, loglik: Array, keep: Array | bool) -> Progress:
    valid, first = jnp.isfinite(loglik), progress.steps < 0
    progress = choose(valid, progress.record(params, loglik, keep), progress)
    return progress.stop(~valid, jnp.where(first, Status.BAD_START, Status.STALLED))
