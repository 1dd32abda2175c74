"""The closed forms of the M-step: linear regression, and counts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .algebra import inverse_where, pivots, safe_log, symmetric, tolerance
from .gaussian import Gaussian


class Regression(NamedTuple):
    """Sums of the moments of (residual, regressors), where the residual is that of the current model.

    Residuals keep their digits where the data are large beside the noise. The parts due to the
    means and to the covariances are apart because a batch often shares the second.
    """

    of_means: Float[Array, "d d"]
    of_covs: Float[Array, "d d"]
    weight: Float[Array, ""]

    @staticmethod
    def of(joint: Gaussian, known: Array, weight: Array) -> "Regression":
        """One term; `known` are further regressors with no uncertainty. NaN drops the term."""
        mean = jnp.concatenate([joint.mean, known])
        kept = ~jnp.isnan(mean).any()
        mean = jnp.where(kept, mean, 0)
        return Regression(
            jnp.outer(weight * mean, mean),
            weight * jnp.pad(joint.cov, (0, len(known))),
            weight * kept,
        )

    def solve(
        self, noise: Array, free: np.ndarray, free_noise: np.ndarray | None
    ) -> tuple[Array, Array, "Regression"]:
        """The change of the free coefficients, the new noise, and the sums for the new residual."""
        sums, size = self.of_means + self.of_covs, len(noise)
        gram, cross = sums[size:, size:], sums[:size, size:]
        if (free == free[0]).all():
            change = pivots(gram, jnp.asarray(free[0]), unroll=False).solve(cross.T).T
        else:  # generalised least squares over the free entries
            precision = pivots(noise, unroll=False).solve(jnp.eye(size, dtype=noise.dtype))
            rows, columns = np.nonzero(free)
            normal = precision[np.ix_(rows, rows)] * gram[np.ix_(columns, columns)]
            entries = pivots(normal, unroll=False).solve(
                (precision @ cross)[rows, columns][:, None]
            )
            change = jnp.zeros_like(cross).at[rows, columns].set(entries[:, 0])
        change = jnp.where(self.weight > 1e-8, change, 0)
        shift = jnp.eye(len(sums), dtype=sums.dtype).at[:size, size:].set(-change)
        sums = symmetric(shift @ sums @ shift.T)
        if free_noise is not None:
            estimate = sums[:size, :size] * inverse_where(self.weight > 1e-8, self.weight)
            # What rounding leaves of a variance that collapses must not turn negative.
            estimate += jnp.diag(
                tolerance(noise) * jnp.diagonal(noise) * (jnp.diagonal(estimate) <= 0)
            )
            noise = jnp.where(free_noise & (self.weight > 1e-8), estimate, noise)
        return change, noise, Regression(sums, jnp.zeros_like(sums), self.weight)


def complete_noise(error: Array, noise: Array, observed: Array) -> tuple[Array, Gaussian]:
    """A Gaussian noise given its observed entries: the map from them, and its law."""
    spread = pivots(noise, observed).solve(noise).T
    return spread, Gaussian(spread @ error, noise - spread @ noise)


def from_counts(old: Array, counts: Array, free: np.ndarray) -> Array:
    """Rows in proportion to the counts. Fixed entries, and rows with no count, stay as they are."""
    counts = jnp.where(free & (old > 0), counts, 0)
    total = counts.sum(axis=-1, keepdims=True)
    room = jnp.where(free, old, 0).sum(axis=-1, keepdims=True)
    return jnp.where(free & (total > 1e-8), counts * room * inverse_where(total > 1e-8, total), old)


def with_stationary_start(
    old: Array, counts: Array, first: Array, free: np.ndarray, stationary: Callable[[Array], Array]
) -> Array:
    """A better transition for a chain that starts in its stationary law, which has no closed form.

    The gradient of the term of the first step acts as extra counts; the best of a few step lengths
    toward the result never lowers the objective.
    """

    def score(probs: Array, weights: Array) -> Array:
        return jnp.where(weights > 0, weights * safe_log(jnp.where(weights > 0, probs, 1)), 0).sum()

    def improve(_: Array, matrix: Array) -> Array:
        slope = jax.grad(lambda m: score(stationary(m), first))(matrix)
        slope = slope - jnp.where(free & (matrix > 0), slope, jnp.inf).min(axis=1, keepdims=True)
        target = from_counts(
            matrix, counts + jnp.where(free & (matrix > 0), matrix * slope, 0), free
        )
        options = matrix + jnp.array([1, 0.5, 0.1, 0], matrix.dtype)[:, None, None] * (
            target - matrix
        )
        scores = jax.vmap(lambda m: score(m, counts) + score(stationary(m), first))(options)
        return options[jnp.argmax(jnp.nan_to_num(scores, nan=-jnp.inf))]

    return lax.fori_loop(0, 3, improve, old)
