"""The closed forms of the M-step: linear regression, and counts."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from .algebra import diagonal, inverse_where, pivots, safe_log, symmetric, tolerance
from .gaussian import Gaussian
from .running import Running

Sums = TypeVar("Sums")


class Pseudo(NamedTuple):
    """A conjugate prior: as if `weight` more observations had shown `centre`."""

    centre: Array
    weight: Array


class Regression(NamedTuple):
    """The moments of (residual, regressors), where the residual is that of the current model.

    `scatter` is taken about the `mean`, so that data far from zero keep their digits. `of_covs` sums
    the covariances of the terms; it is apart because a batch often shares it.
    """

    weight: Float[Array, ""]
    mean: Float[Array, " d"]
    scatter: Float[Array, "d d"]
    of_covs: Float[Array, "d d"]

    @staticmethod
    def of(joint: Gaussian, known: Array, weight: Array) -> "Regression":
        """One term; `known` are further regressors with no uncertainty. NaN drops the term."""
        mean = jnp.concatenate([joint.mean, known])
        kept, covs = ~jnp.isnan(mean).any(), weight * jnp.pad(joint.cov, (0, len(known)))
        return Regression(weight * kept, jnp.where(kept, mean, 0), jnp.zeros_like(covs), covs)

    def plus(self, other: "Regression") -> "Regression":
        """As `Running.plus`, with one group of variables."""
        a, b = (
            Running(x.weight, (x.mean,), {(0, 0): x.scatter}, {(0, 0): x.of_covs})
            for x in (self, other)
        )
        weight, (mean,), scatter, of_covs = a.plus(b)
        return Regression(weight, cast(Array, mean), scatter[0, 0], of_covs[0, 0])

    def pooled(self, axes: tuple[int, ...]) -> "Regression":
        weight = self.weight.sum(axes, keepdims=True)
        share = (self.weight / jnp.where(weight > 0, weight, 1))[..., None]
        mean = (share * self.mean).sum(axes, keepdims=True)
        mean += (share * (self.mean - mean)).sum(axes, keepdims=True)  # a constant stays exact
        gap = self.mean - mean
        between = (self.weight[..., None] * gap)[..., None] * gap[..., None, :]
        scatter = (self.scatter + between).sum(axes)
        return Regression(weight.squeeze(axes), mean.squeeze(axes), scatter, self.of_covs.sum(axes))

    def mapped(self, matrix: Float[Array, "m d"]) -> "Regression":
        """The moments of `matrix` times the variables."""
        scatter = symmetric(matrix @ (self.scatter + self.of_covs) @ matrix.T)
        return Regression(self.weight, matrix @ self.mean, scatter, jnp.zeros_like(scatter))

    def shifted(self, change: Float[Array, "m d-m"]) -> "Regression":
        """The moments for the residual after this change of the coefficients."""
        size = len(change)
        return self.mapped(
            jnp.eye(len(self.mean), dtype=change.dtype).at[:size, size:].set(-change)
        )

    def solve(
        self,
        noise: Array,
        free: np.ndarray,
        free_noise: np.ndarray | None,
        prior: Pseudo | None = None,
    ) -> tuple[Array, Array, "Regression"]:
        """The change of the free coefficients, the new noise, and the sums for the new residual.

        `prior` is that of the noise.
        """
        size = len(noise)
        change = jnp.where(self.weight > 1e-8, self._change(noise, free), 0)
        sums = self.shifted(change)
        if free_noise is not None:
            error, weight = sums.mean[:size], self.weight
            squares = sums.scatter[:size, :size] + weight * jnp.outer(error, error)
            if prior is not None:
                squares, weight = squares + prior.weight * prior.centre, weight + prior.weight
            estimate = squares * inverse_where(weight > 1e-8, weight)
            # What rounding leaves of a variance that collapses must not turn negative.
            estimate += jnp.diag(tolerance(noise) * diagonal(noise) * (diagonal(estimate) <= 0))
            noise = jnp.where(free_noise & (weight > 1e-8), estimate, noise)
        return change, noise, sums

    def _change(self, noise: Array, free: np.ndarray) -> Array:
        size, scatter = len(noise), self.scatter + self.of_covs
        error, own = self.mean[:size], scatter[size:, size:]

        def normal_equations(basis: Array, mean: Array) -> tuple[Array, Array]:
            gram = basis @ own @ basis.T + self.weight * jnp.outer(mean, mean)
            return gram, scatter[:size, size:] @ basis.T + self.weight * jnp.outer(error, mean)

        if not free.any():
            return jnp.zeros_like(scatter[:size, size:])
        if (free == free[0]).all():
            basis, mean = _centred(self.mean[size:], own, free[0])
            gram, cross = normal_equations(basis, mean)
            return pivots(gram, unroll=False).solve(cross.T).T @ basis
        # Generalised least squares over the free entries.
        parts = [_centred(self.mean[size:], own, row) for row in free if row.any()]
        basis, mean = (jnp.concatenate(x) for x in zip(*parts, strict=True))
        (gram, cross), rows = normal_equations(basis, mean), np.nonzero(free)[0]
        precision = pivots(noise, unroll=False).solve(jnp.eye(size, dtype=noise.dtype))
        normal = pivots(precision[np.ix_(rows, rows)] * gram, unroll=False)
        entries = normal.solve((precision[rows] * cross.T).sum(axis=1, keepdims=True))
        return jnp.eye(size, dtype=noise.dtype)[rows].T @ (entries * basis)


def _centred(mean: Array, scatter: Array, free: np.ndarray) -> tuple[Array, Array]:
    """Combinations that span the free regressors, and their means, of which at most one is not zero.

    That one is the regressor nearest to a constant. Each other has its mean taken out with it.
    """
    basis = jnp.eye(len(mean), dtype=mean.dtype)[free]
    mean, spread = mean[free], diagonal(scatter)[free]
    chosen = jnp.arange(len(mean)) == jnp.argmin(jnp.where(mean != 0, spread / mean**2, jnp.inf))
    level = (mean * chosen).sum()
    ratio = jnp.where(chosen, 0, mean * inverse_where(level != 0, level))
    return basis - jnp.outer(ratio, (chosen[:, None] * basis).sum(axis=0)), mean * chosen


def _is_regression(node: PyTree) -> bool:
    return isinstance(node, Regression | Running)


def joined(sums: Sums) -> Sums:
    """Once the last term is added: with a `Regression` for each `Running`."""
    return jax.tree.map(
        lambda x: Regression(*x.joined()) if isinstance(x, Running) else x,
        sums,
        is_leaf=_is_regression,
    )


def added(a: Sums, b: Sums) -> Sums:
    """The statistics of two sets of steps together. They are pytrees of arrays and regressions."""
    return jax.tree.map(
        lambda x, y: x.plus(y) if _is_regression(x) else x + y, a, b, is_leaf=_is_regression
    )


def pooled(sums: Sums, axes: int, skip: int = 0) -> Sums:
    """Added along the first `axes` axes, but for the first `skip` of them."""
    over = tuple(range(skip, axes))
    if not over:
        return sums
    return jax.tree.map(
        lambda x: x.pooled(over) if _is_regression(x) else x.sum(over), sums, is_leaf=_is_regression
    )


def weighted(sums: Sums, factor: Array | float) -> Sums:
    def scale(x: PyTree) -> PyTree:
        scaled = jax.tree.map(lambda part: (factor * part).astype(part.dtype), x)
        return scaled._replace(mean=x.mean) if _is_regression(x) else scaled

    return jax.tree.map(scale, sums, is_leaf=_is_regression)


def blended(old: Sums, new: Sums, share: Array) -> Sums:
    """A running average in which `new` has this share."""
    return added(weighted(old, 1 - share), weighted(new, share))


def with_prior(counts: Array, prior: Pseudo | None) -> Array:
    return counts if prior is None else counts + prior.weight * prior.centre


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
        lengths = jnp.array([1, 0.5, 0.1, 0], matrix.dtype)[:, None, None]
        options = matrix + lengths * (target - matrix)
        scores = jax.vmap(lambda m: score(m, counts) + score(stationary(m), first))(options)
        return options[jnp.argmax(jnp.nan_to_num(scores, nan=-jnp.inf))]

    return lax.fori_loop(0, 3, improve, old)
