"""EM for many independent sensors: each is a small regression of its own, without its gaps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._contracts.series import Observation
from .._contracts.statistics import Masks
from .._numerics.algebra import diagonal
from .._numerics.gaussian import Affine, Gaussian
from .._numerics.regression import Pseudo, Regression
from . import equations
from .classical import LinearGaussian


def of_sensors(measure: Affine, now: Gaussian, y: Observation, weight: Array) -> Regression:
    """With a first axis for the sensors."""
    known = equations.regressors(y)

    def one(row: Array, error: Array, observed: Array) -> Regression:
        cross = -row @ now.cov
        cov = jnp.block([[-cross @ row, cross], [cross[:, None], now.cov]])
        return Regression.of(Gaussian(jnp.append(error, now.mean), cov), known, weight * observed)

    errors = y.value - measure.matrix @ now.mean - measure.offset
    return jax.vmap(one)(measure.matrix, errors, y.observed)


def maximise(
    model: LinearGaussian, sums: Regression, masks: Masks, prior: Pseudo | None
) -> tuple[dict[str, Array], Regression]:
    """The new fields of the observation equation, and the sums for its new residuals."""
    free = equations.free_coefficients(model, masks, "observation", sums.mean.shape[-1] - 1)
    varies = np.diagonal(masks.get("observation_cov", np.zeros(model.observation_cov.shape, bool)))
    kinds, kind_of = np.unique(np.column_stack([free, varies]), axis=0, return_inverse=True)
    noises = diagonal(model.observation_cov)[:, None, None]
    centres = noises if prior is None else diagonal(prior.centre)[:, None, None]

    def solve(kind: np.ndarray, rows: np.ndarray) -> tuple[Array, Array, Regression]:
        def one(sums: Regression, noise: Array, centre: Array) -> tuple[Array, Array, Regression]:
            own = None if prior is None else Pseudo(centre, prior.weight)
            return sums.solve(noise, kind[None, :-1], kind[None, -1:], own)

        return jax.vmap(one)(*jax.tree.map(lambda x: x[rows], (sums, noises, centres)))

    groups = [np.flatnonzero(kind_of == i) for i in range(len(kinds))]
    order = np.argsort(np.concatenate(groups))
    change, noises, shifted = jax.tree.map(
        lambda *x: jnp.concatenate(x)[order], *map(solve, kinds, groups)
    )
    fields = equations.moved(model, masks, "observation", change[:, 0])
    return fields | {"observation_cov": jnp.diag(noises[:, 0, 0])}, shifted
