"""The smoothed mean of a large image with gaps, as the minimum of its energy."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from .._contracts.estimates import Estimates, Outcome, Pass
from .._contracts.method import Verb
from .._contracts.model import Extent, Model
from .._contracts.series import Series
from .._numerics.algebra import pivots
from .._pytrees import checks
from .._pytrees.parameters import values_of
from .methods import FieldMethod
from .model import Field
from .sites import each_site, extend, fill, times, whiten


class ConjugateGradient(FieldMethod):
    """The smoothed mean of a field, and posterior draws, in memory linear in the sites.

    It gives no variance and no likelihood, and needs `innovation_cov` and `observation_cov` to be
    invertible. `ok` says whether it converged.

    Args:
        tolerance: the residual at which to stop, relative to the first; by default 4e-10, or 7e-5 in
            float32.
        max_steps: the most iterations.
    """

    tolerance: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, tolerance: float | None = None, max_steps: int = 20_000) -> None:
        self.tolerance = None if tolerance is None else checks.as_fraction("tolerance", tolerance)
        self.max_steps = checks.as_count("max_steps", max_steps)

    @classmethod
    def _accepts(cls, model: Model, verb: Verb) -> bool:
        return verb != "filter" and super()._accepts(model, verb)

    def _prepare(self, model: Field, extent: Extent) -> tuple[Self, Field]:
        for name in ("innovation_cov", "observation_cov"):
            cov: Array = jnp.asarray(values_of(getattr(model, name)))
            if checks.is_concrete(cov) and (np.linalg.slogdet(cov)[0] <= 0).any():
                raise ValueError(f"{name} is singular, but ConjugateGradient needs its inverse")
        return self, model

    def _smooth(self, model: Field, series: Series) -> Pass[None]:
        shape, size, seen = series.y.shape[:2], model.state_dim, ~jnp.isnan(series.y)
        sites = model._sites(shape)
        # A stationary field also has unknown values just outside the image.
        up, left = model._reach if model.boundary == "stationary" else (0, 0)

        def state(x: Array) -> Array:
            return model._stack(x)[up:, left:]

        def inverse(cov: Array, wanted: Array | None = None) -> tuple[Array, Array]:
            found = pivots(cov, wanted)
            return found.solve(jnp.eye(len(cov), dtype=cov.dtype)), found.used

        stiffness, shocked = each_site(inverse)(sites.innovation_cov)
        noise = extend(extend(sites.observation_cov, shape[0]), shape[1], 1)
        trust, used = each_site(inverse)(noise, seen)
        weights = fill(stiffness, shape)
        y = jnp.where(seen, sites.centre(series.y), 0)

        def energy(x: Array, y: Array) -> Array:
            shocks = whiten(sites, state(x))
            errors = y - times(sites.observation, state(x))
            prior_cost = (shocks * times(weights, shocks)).sum()
            return (prior_cost + (errors * times(trust, errors)).sum()) / 2

        # Scaling by the rough curvature at each site speeds the search, and frees it of units.
        curvature = jnp.einsum(
            "...yx,...yz,...zx->...x", sites.observation, trust, sites.observation
        )
        zero = jnp.zeros((shape[0] + up, shape[1] + left, size), y.dtype)
        (gathered,) = jax.linear_transpose(state, zero)(curvature)
        unit = jax.lax.stop_gradient(gathered + 3 * jnp.diagonal(stiffness[-1, -1])[:size]) ** -0.5
        slope = jax.grad(lambda x, y: energy(unit * x, y))
        target = -slope(zero, y)
        tolerance = (
            float(jnp.finfo(y.dtype).eps) ** 0.6 if self.tolerance is None else self.tolerance
        )
        x, _ = cg(
            lambda x: slope(x, jnp.zeros_like(y)), target, tol=tolerance, maxiter=self.max_steps
        )
        converged = jnp.linalg.norm(slope(x, y)) <= 10 * tolerance * jnp.linalg.norm(target)
        regular = (used == seen).all() & shocked[..., :size].all()
        return Pass(
            Estimates(mean=(unit * x)[up:, left:] + sites.mean[..., :size]),
            Outcome(converged & regular),
        )

    def _loops_by_itself(self, complete: bool) -> bool:
        return True
