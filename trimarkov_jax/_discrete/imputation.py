"""The distribution of a hidden chain's observations given the whole series."""

import jax
from jax import Array

from .._contracts.estimates import Estimates, present
from .._contracts.series import Observation, Series, each_step
from .._numerics.gaussian import Gaussian, collapse, regression_on
from .._pytrees.parameters import parts
from .._runtime.user_code import invoke
from .combined import MixtureEmission
from .families import StudentEmission
from .hidden import HiddenMarkov


def imputed(model: HiddenMarkov, series: Series, smoothed: Estimates) -> Gaussian | None:
    """None unless a regime's moments give those of some entries, given the others."""
    is_mixed = any(isinstance(x, MixtureEmission | StudentEmission) for _, x in parts(model))
    if model.emission._has_memory or (is_mixed and series.y.shape[-1] > 1):
        return None
    return each_step(_of_step, model, series, present(smoothed.regime_probs))


def _of_step(model: HiddenMarkov, y: Observation, probs: Array) -> Gaussian:
    if (moments := invoke(model._emitter.moments, y.input)) is None:
        raise ValueError("keep: imputed_mean and imputed_cov need an emission that has moments")

    def given(mean: Array, cov: Array) -> Gaussian:
        slopes, left = regression_on(cov, y.observed)
        return Gaussian(mean + slopes @ (y.value - mean), left)

    return collapse(probs, jax.vmap(given)(*moments))
