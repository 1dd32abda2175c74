"""The distribution of each observation given the whole series, which is news where it is missing."""

import jax
import jax.numpy as jnp

from .._contracts.estimates import Estimates
from .._contracts.method import Imputer, Method
from .._contracts.model import Model
from .._contracts.series import Series
from .._numerics.algebra import nonnegative
from .._pytrees.parameters import changed
from .dispatch import imputed_moments

IMPUTED = ("imputed_mean", "imputed_cov")


def imputed(method: Method, model: Model, series: Series, smoothed: Estimates) -> Estimates[None]:
    if (rejected := smoothed.extras.get("rejected")) is not None:
        series = changed(series, y=jnp.where(rejected[:, None], jnp.nan, series.y), complete=False)
    extras = {}
    if isinstance(method, Imputer):
        law, extras["_imputed_law"], _ = method._at_steps(model, series, jnp.arange(series.steps))
    elif (law := imputed_moments(model, series, smoothed)) is None:
        raise ValueError(
            "keep: imputed_mean and imputed_cov need a linear model, a Generalized one under Laplace, or "
            "a hidden chain whose emission has no memory and is scalar, Gaussian or of independent entries"
        )
    missing = jnp.isnan(series.y)
    mean = jnp.where(missing, law.mean, series.y)
    cov = jnp.where(missing[:, None] & missing[..., None], jax.vmap(nonnegative)(law.cov), 0)
    return Estimates(imputed_mean=mean, imputed_cov=cov, extras=extras)
