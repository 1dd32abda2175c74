"""The sufficient statistics and the M-step of the further laws, any of whose parameters may be shared."""

import abc
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, i0e
from jaxtyping import Float, PyTree

from .._contracts.series import Observation
from .._contracts.statistics import Priors
from .._numerics.algebra import inverse_where
from .._numerics.ascent import best_positive
from .._numerics.densities import poisson_log_density
from .._numerics.regression import Regression
from .._pytrees.parameters import changed
from .emission_statistics import EmissionStatistics, entry_terms, for_parameter
from .emissions import Emission
from .families import (
    BinomialEmission,
    DiagonalGaussianEmission,
    GammaEmission,
    NegativeBinomialEmission,
    VonMisesEmission,
    ZeroGammaEmission,
)

E = TypeVar("E", bound=Emission)
G = TypeVar("G", bound=GammaEmission | ZeroGammaEmission)


class WithoutPriors(EmissionStatistics[E, PyTree]):
    @abc.abstractmethod
    def _best(self, emission: E, sums: PyTree) -> tuple[E, PyTree]: ...

    def maximise(self, emission: E, sums: PyTree, priors: Priors) -> tuple[E, PyTree]:
        if priors:
            raise ValueError(
                f"prior: {next(iter(priors))} of this {type(emission).__name__} has no conjugate "
                "prior; use LBFGS with log_prior"
            )
        return self._best(emission, sums)

    def _ratio(self, emission: E, name: str, total: Array, weight: Array) -> E:
        """With a field's free entries at total / weight, each summed over the regimes that share it."""
        old = getattr(emission, name)
        total, weight = (for_parameter(x, old) for x in jnp.broadcast_arrays(total, weight))
        free = self.masks.get(name, False) & (weight > 0)
        return changed(
            emission, **{name: jnp.where(free, total * inverse_where(weight > 0, weight), old)}
        )

    def _climbed(self, emission: E, name: str, objective: Callable[[Array], Array]) -> E:
        if name not in self.masks:
            return emission
        old = getattr(emission, name)
        best = best_positive(lambda x: for_parameter(objective(x), old), old, self.masks[name])
        return changed(emission, **{name: best})


def _weights(y: Observation, probs: Array) -> Float[Array, "K ny"]:
    return jnp.outer(probs, y.observed)


def _at_least(emission: E, name: str, least: Array | float) -> E:
    return changed(emission, **{name: jnp.maximum(getattr(emission, name), least)})


class DiagonalStatistics(WithoutPriors[DiagonalGaussianEmission]):
    def of_step(
        self, emission: DiagonalGaussianEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Regression]:
        return None, entry_terms(jnp.broadcast_to(y.value, emission.mean.shape), _weights(y, probs))

    def _best(
        self, emission: DiagonalGaussianEmission, sums: Regression
    ) -> tuple[DiagonalGaussianEmission, Regression]:
        weight, mean, old = sums.weight, sums.mean[..., 0], emission.variance
        emission = self._ratio(emission, "mean", weight * mean / old, weight / old)
        squares = sums.scatter[..., 0, 0] + weight * (mean - emission.mean) ** 2
        emission = self._ratio(emission, "variance", squares, weight)
        return _at_least(emission, "variance", jnp.finfo(old.dtype).eps * old), sums


class GammaStatistics(WithoutPriors[G]):
    def of_step(
        self, emission: G, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Array]:
        value = jnp.where(y.observed, y.value, 1)
        terms = jnp.stack([jnp.ones_like(value), value, jnp.log(value)])
        return None, _weights(y, probs) * terms[:, None]

    def _best(self, emission: G, sums: Array) -> tuple[G, Array]:
        weight, values, logs = sums
        emission = self._ratio(emission, "mean", values * emission.shape, weight * emission.shape)
        deviance = values / emission.mean - logs + weight * (jnp.log(emission.mean) - 1)
        return self._climbed(emission, "shape", lambda k: gamma_fit(k, weight, deviance)), sums


class ZeroGammaStatistics(GammaStatistics[ZeroGammaEmission]):
    """Those of the positive values, and then the weight of the zeros."""

    def of_step(
        self, emission: ZeroGammaEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Array]:
        positive = changed(y, observed=y.observed & (y.value > 0))
        sums = super().of_step(emission, memory, positive, probs)[1]
        return None, jnp.vstack([sums, (_weights(y, probs) * (y.value == 0))[None]])

    def _best(self, emission: ZeroGammaEmission, sums: Array) -> tuple[ZeroGammaEmission, Array]:
        emission = super()._best(emission, sums[:3])[0]
        return self._ratio(emission, "zero_probability", sums[3], sums[3] + sums[0]), sums


class NegativeBinomialStatistics(WithoutPriors[NegativeBinomialEmission]):
    """A count is Poisson, at a rate that is gamma. That hidden rate completes the data for the size."""

    def of_step(
        self, emission: NegativeBinomialEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Array]:
        shape, rate = emission.size + y.value, emission.size + emission.mean
        factor = shape / rate
        terms = (
            jnp.ones_like(factor),
            factor * emission.mean,
            digamma(shape) - jnp.log(rate / emission.mean),
            jnp.broadcast_to(y.value, factor.shape),
        )
        return None, _weights(y, probs) * jnp.stack(terms)

    def _best(
        self, emission: NegativeBinomialEmission, sums: Array
    ) -> tuple[NegativeBinomialEmission, Array]:
        weight, rates, logs, counts = sums
        deviance = rates / emission.mean - logs + weight * (jnp.log(emission.mean) - 1)
        emission = self._climbed(emission, "size", lambda k: gamma_fit(k, weight, deviance))
        share = emission.size / (emission.size + emission.mean)
        emission = self._ratio(emission, "mean", counts * share, weight * share)
        return _at_least(emission, "mean", float(jnp.finfo(sums.dtype).eps) ** 2), sums


class BinomialStatistics(WithoutPriors[BinomialEmission]):
    def of_step(
        self, emission: BinomialEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Array]:
        return None, _weights(y, probs) * jnp.stack([y.value, emission.trials])[:, None]

    def _best(self, emission: BinomialEmission, sums: Array) -> tuple[BinomialEmission, Array]:
        emission = self._ratio(emission, "probability", *sums)
        return changed(emission, probability=jnp.minimum(emission.probability, 1)), sums


class VonMisesStatistics(WithoutPriors[VonMisesEmission]):
    def of_step(
        self, emission: VonMisesEmission, memory: None, y: Observation, probs: Array
    ) -> tuple[None, Array]:
        terms = jnp.stack([jnp.ones_like(y.value), jnp.cos(y.value), jnp.sin(y.value)])
        return None, _weights(y, probs) * terms[:, None]

    def _best(self, emission: VonMisesEmission, sums: Array) -> tuple[VonMisesEmission, Array]:
        weight, cosines, sines = sums
        east, north = (
            for_parameter(x * emission.concentration, emission.mean) for x in (cosines, sines)
        )
        free = self.masks.get("mean", False) & ((east != 0) | (north != 0))
        mean = jnp.where(free, jnp.arctan2(north, east), emission.mean)
        distance = weight - cosines * jnp.cos(mean) - sines * jnp.sin(mean)
        emission = changed(emission, mean=mean)
        return self._climbed(
            emission, "concentration", lambda k: -k * distance - weight * jnp.log(i0e(k))
        ), sums


def gamma_fit(shape: Array, weight: Array, deviance: Array) -> Array:
    """The log-likelihood of a gamma shape, for values x of mean one whose x - log x - 1 sum to `deviance`."""
    return weight * (poisson_log_density(shape, shape) + jnp.log(shape)) - shape * deviance
