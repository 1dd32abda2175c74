"""The sufficient statistics and the M-step of each emission that has a closed form."""

import abc
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from .._contracts.estimates import present
from .._contracts.series import Observation
from .._contracts.statistics import Masks, Priors
from .._numerics.algebra import inverse_where
from .._numerics.control import each, rarely
from .._numerics.gaussian import Gaussian
from .._numerics.regression import (
    Pseudo,
    Regression,
    complete_noise,
    from_counts,
    pooled,
    with_prior,
)
from .._numerics.weights import one_hot
from .._pytrees.parameters import changed, leaves
from .autoregressive import AutoregressiveEmission
from .emissions import CategoricalEmission, Emission, GaussianEmission, PoissonEmission
from .long_memory import LongMemoryEmission, Past

_DECAY_FACTORS = np.exp([0, -1, -0.4, -0.15, -0.05, -0.01, 0.01, 0.05, 0.15, 0.4, 1])

E = TypeVar("E", bound=Emission)
Sums = TypeVar("Sums")


class EmissionStatistics(abc.ABC, Generic[E, Sums]):
    """Sums have a first axis for the regimes. Only `maximise` sees which parameters are shared."""

    can_average = True

    def __init__(self, masks: Masks) -> None:
        self.masks = masks

    @abc.abstractmethod
    def of_step(
        self, emission: E, memory: PyTree, y: Observation, probs: Float[Array, " K"]
    ) -> tuple[PyTree, Sums]:
        """The next memory, and the terms of one step."""

    @abc.abstractmethod
    def maximise(self, emission: E, sums: Sums, priors: Priors) -> tuple[E, Sums]:
        """The fitted emission, and the statistics for its new residuals."""

    def first_memory(self, emission: E) -> PyTree:
        return None

    def check(self, emission: E, gaps: int) -> None:
        if any(leaf.varying and leaf.kind != "fixed" for leaf in leaves(emission)):
            raise ValueError("EM needs an emission with constant parameters; use LBFGS")


class CategoricalStatistics(EmissionStatistics[CategoricalEmission, Array]):
    def of_step(
        self, emission: CategoricalEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Array]:
        symbol = one_hot(y.value[0].astype(jnp.int32), emission.probs.shape[1], probs.dtype)
        return None, jnp.outer(probs * y.observed.any(), symbol)

    def maximise(
        self, emission: CategoricalEmission, sums: Array, priors: Priors
    ) -> tuple[CategoricalEmission, Array]:
        counts = with_prior(for_parameter(sums, emission.probs), priors.get("probs"))
        probs = from_counts(emission.probs, counts, self.masks["probs"])
        return changed(emission, probs=probs), sums


class PoissonStatistics(EmissionStatistics[PoissonEmission, Regression]):
    """The mean of each regime's counts, entry by entry."""

    def of_step(
        self, emission: PoissonEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Regression]:
        return None, entry_terms(
            jnp.broadcast_to(y.value, emission.rate.shape), jnp.outer(probs, y.observed)
        )

    def maximise(
        self, emission: PoissonEmission, sums: Regression, priors: Priors
    ) -> tuple[PoissonEmission, Regression]:
        seen = for_parameter(sums, emission.rate)
        if (prior := priors.get("rate")) is not None:
            seen = seen.plus(entry_terms(prior.centre, jnp.full_like(seen.weight, prior.weight)))
        rate = jnp.maximum(seen.mean[..., 0], jnp.finfo(seen.mean.dtype).eps ** 2)
        rate = jnp.where(self.masks["rate"] & (seen.weight > 1e-8), rate, emission.rate)
        return changed(emission, rate=rate), sums


class GaussianStatistics(EmissionStatistics[GaussianEmission, Regression]):
    """A regression on a constant, which the sums leave out: it would be most of their work."""

    def of_step(
        self, emission: GaussianEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Regression]:
        return None, regression_terms(
            y.value - emission.mean, emission.moments(None)[1], jnp.ones(0, probs.dtype), y, probs
        )

    def maximise(
        self, emission: GaussianEmission, sums: Regression, priors: Priors
    ) -> tuple[GaussianEmission, Regression]:
        free = np.broadcast_to(self.masks.get("mean", False), emission.mean.shape)[..., None]
        if (prior := priors.get("mean")) is not None:
            error, weight = prior.centre - emission.mean, jnp.full_like(sums.weight, prior.weight)
            sums = sums.plus(Regression(weight, error, 0 * sums.scatter, 0 * sums.of_covs))
        whole = sums._replace(
            mean=jnp.pad(sums.mean, ((0, 0), (0, 1)), constant_values=1),
            scatter=jnp.pad(sums.scatter, ((0, 0), (0, 1), (0, 1))),
        )
        change, cov, whole = solve_each(
            whole, emission.cov, free, self.masks.get("cov"), priors.get("cov")
        )
        sums = whole._replace(mean=whole.mean[:, :-1], scatter=whole.scatter[:, :-1, :-1])
        return changed(emission, mean=emission.mean + change[..., 0], cov=cov), sums


class AutoregressiveStatistics(EmissionStatistics[AutoregressiveEmission, Regression]):
    """A regression on the lags and a constant. A step with a missing lag is left out."""

    def first_memory(self, emission: AutoregressiveEmission) -> Array:
        return no_lags(emission)

    def of_step(
        self, emission: AutoregressiveEmission, memory: Array, y: Observation, probs: Array
    ) -> tuple[Array, Regression]:
        laws = emission._laws()
        errors = y.value - laws.matrix @ memory - laws.offset
        sums = regression_terms(
            errors, laws.cov, jnp.append(memory, jnp.ones(1, probs.dtype)), y, probs
        )
        return with_newest(memory, y), sums

    def maximise(
        self, emission: AutoregressiveEmission, sums: Regression, priors: Priors
    ) -> tuple[AutoregressiveEmission, Regression]:
        count, order, size, _ = emission.coefficients.shape
        free = np.zeros((count, size, order * size + 1), bool)
        free[..., -1] = self.masks.get("offset", False)
        if "coefficients" in self.masks:
            free[..., :-1] = self.masks["coefficients"].swapaxes(1, 2).reshape(count, size, -1)
        change, cov, sums = solve_each(
            sums, emission.cov, free, self.masks.get("cov"), priors.get("cov")
        )
        slopes = change[..., :-1].reshape(count, size, order, size).swapaxes(1, 2)
        offset = None if emission.offset is None else emission.offset + change[..., -1]
        coefficients = emission.coefficients + slopes
        return changed(emission, coefficients=coefficients, cov=cov, offset=offset), sums


class LongMemoryStatistics(EmissionStatistics[LongMemoryEmission, Array]):
    """Sums for several decays around the current one, which is why they cannot be averaged."""

    can_average = False

    def check(self, emission: LongMemoryEmission, gaps: int) -> None:
        super().check(emission, gaps)
        if gaps:
            raise ValueError(
                "a long-memory emission has no closed-form estimate with gaps; use LBFGS"
            )

    def first_memory(self, emission: LongMemoryEmission) -> Past:
        return _candidates(emission)._start()

    def of_step(
        self, emission: LongMemoryEmission, memory: Past, y: Observation, probs: Array
    ) -> tuple[Past, Array]:
        # For a given decay, the prediction error is `error - slope * (change of the mean)`.
        _, expected, following = _candidates(emission)._observe(memory, y)
        mean, cov = present(expected)
        error, variance = y.value[0] - mean[:, 0], cov[:, 0, 0]
        slope = 1 - memory.predictor.weights.sum(axis=1)
        squares = jnp.stack([error**2, error * slope, slope**2]) / variance
        terms = jnp.vstack([squares, jnp.log(variance), jnp.ones_like(slope)])
        return following, terms.reshape(5, -1, len(probs)) * (probs * y.observed.any())

    def maximise(
        self, emission: LongMemoryEmission, sums: Array, priors: Priors
    ) -> tuple[LongMemoryEmission, Array]:
        return _fit_long_memory(emission, sums, self.masks), sums


def no_lags(emission: AutoregressiveEmission) -> Float[Array, " p*ny"]:
    return jnp.full_like(emission._laws().matrix[0, 0], jnp.nan)


def with_newest(lags: Float[Array, " p*ny"], y: Observation) -> Float[Array, " p*ny"]:
    """NaN stands for a missing value."""
    return jnp.concatenate([jnp.where(y.observed, y.value, jnp.nan), lags])[: len(lags)]


def for_parameter(sums: Sums, parameter: Array) -> Sums:
    """Pooled over the regimes, if they share the parameter."""
    return sums if len(parameter) > 1 else jax.tree.map(lambda x: x[None], pooled(sums, 1))


def entry_terms(values: Array, weights: Array) -> Regression:
    """A term of one variable for each entry."""
    zero = jnp.zeros((*values.shape, 1, 1), values.dtype)
    return Regression(weights, values[..., None], zero, zero)


def regression_terms(
    errors: Array, covs: Array, known: Array, y: Observation, probs: Array
) -> Regression:
    """Of each regime's regression on the `known` values. A missing entry is completed."""
    noises = Gaussian(errors, jnp.zeros_like(covs))
    if errors.shape[1] > 1:
        partial = y.observed.any() & ~y.observed.all() & ~jnp.isnan(known).any()
        completed = each(lambda error, cov: complete_noise(error, cov, y.observed)[1])
        noises = rarely(partial, lambda: completed(errors, covs), noises)
    terms = each(Regression.of, (0, None, 0))(noises, known, probs * y.observed.any())
    return terms._replace(scatter=terms.of_covs, of_covs=jnp.zeros_like(terms.of_covs[:, :1, :1]))


def solve_each(
    sums: Regression,
    covs: Array,
    free: np.ndarray,
    free_noise: np.ndarray | None,
    prior: Pseudo | None,
) -> tuple[Array, Array, Regression]:
    """`Regression.solve` for each regime."""
    noise = np.zeros(covs.shape, bool) if free_noise is None else free_noise
    each_prior = prior and prior._replace(weight=jnp.full_like(sums.weight, prior.weight))

    def solve(
        k: int, own: tuple[Regression, Array, Pseudo | None]
    ) -> tuple[Array, Array, Regression]:
        return own[0].solve(own[1], free[k], noise[k], own[2])

    regimes = (sums, covs, each_prior)
    if (free == free[0]).all() and (noise == noise[0]).all():
        change, cov, shifted = jax.vmap(lambda own: solve(0, own))(regimes)
    else:
        parts = [solve(k, jax.tree.map(lambda x, k=k: x[k], regimes)) for k in range(len(covs))]
        change, cov, shifted = jax.tree.map(lambda *x: jnp.stack(x), *parts)
    return change, cov, shifted._replace(of_covs=sums.of_covs)


def _candidates(emission: LongMemoryEmission) -> LongMemoryEmission:
    """The regimes again and again, with unit variance and decays around the current ones."""
    factors = jnp.asarray(_DECAY_FACTORS, emission.decay.dtype)[:, None]
    decay = (factors * emission.decay).reshape(-1)
    mean = jnp.tile(emission.mean, len(_DECAY_FACTORS))
    return changed(emission, mean=mean, variance=jnp.ones_like(decay), decay=decay, gaps=0)


def _fit_long_memory(emission: LongMemoryEmission, sums: Array, masks: Masks) -> LongMemoryEmission:
    """Given the decay, the mean and the variance have closed forms; take the best nearby decay."""
    errors, products, slopes, log_variances, count = sums
    free = {
        name: masks.get(name, False) & (count[0] > 1e-8) for name in ("mean", "variance", "decay")
    }
    shift = free["mean"] * products * inverse_where(slopes > 0, slopes)
    squares = errors - 2 * shift * products + shift**2 * slopes
    least = jnp.finfo(squares.dtype).eps * emission.variance
    estimate = jnp.maximum(squares * inverse_where(count > 0, count), least)
    variance = jnp.where(free["variance"], estimate, emission.variance)
    cost = jnp.nan_to_num(
        count * jnp.log(variance) + log_variances + squares / variance, nan=jnp.inf
    )
    best = jnp.where(free["decay"], jnp.argmin(cost, axis=0), 0)
    regimes = jnp.arange(count.shape[1])
    decay = _candidates(emission).decay.reshape(count.shape)[best, regimes]
    mean = emission.mean + shift[best, regimes]
    return changed(emission, mean=mean, variance=variance[best, regimes], decay=decay)
