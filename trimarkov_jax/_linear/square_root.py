"""The square-root filter and smoother.

Every variable of a step is a row of weights on independent standard normals: ξ, with
`s[t] = mean + root ξ`, and the two noises. Conditioning on y removes from each row its projection
on the rows of y. The smoother works on ξ, whose backward map has norm at most one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._numerics.algebra import Pivots, diagonal, orthogonalise, root, safe_sqrt, tolerance
from .._numerics.gaussian import Gaussian, Innovation, dwarfs_noise
from .method import FilterStep, LinearMethod, SmootherStep
from .system import LinearModel, System


class Factored(NamedTuple):
    """A Gaussian whose covariance is `root root'`."""

    mean: Float[Array, "n ..."]
    root: Float[Array, "n k"]

    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.root @ self.root.T)


class SquareRoot(LinearMethod[Factored, Factored]):
    """The Kalman filter and smoother on square roots of the covariances.

    Covariances stay positive, and variances may be twice as many orders of magnitude apart as with
    `Kalman`. Use it in float32 and on ill-conditioned models; it costs several times more.
    """

    def _encode(self, model: LinearModel, gaussian: Gaussian) -> Factored:
        return Factored(gaussian.mean, root(gaussian.cov))

    def _gaussian(self, hidden: Factored) -> Gaussian:
        return hidden.gaussian()

    def _last_evidence(self, hidden: Factored) -> Factored:
        return Factored(
            jnp.zeros_like(hidden.mean), jnp.eye(len(hidden.root), dtype=hidden.root.dtype)
        )

    def _filter_step(
        self, system: System, hidden: Factored, y: Array, observed: Array
    ) -> FilterStep:
        return _rotate(system, hidden, y, observed)[0]

    def _smoother_step(
        self,
        system: System,
        hidden: Factored,
        y: Array,
        observed: Array,
        evidence: Factored,
        later: Gaussian,
    ) -> SmootherStep:
        step, white, ahead = _rotate(system, hidden, y, observed)
        back = white.root @ ahead.T
        carried = back @ evidence.root
        spread = jnp.hstack([carried, _without(white.root, ahead)])
        mean = white.mean + back @ evidence.mean
        size = len(spread)
        basis, _ = orthogonalise(spread, jnp.ones(size, bool), jnp.zeros(size, spread.dtype))
        smoothed = Factored(hidden.mean + hidden.root @ mean, hidden.root @ spread)
        lag_cov = (step.following.root @ evidence.root) @ (hidden.root @ carried).T
        return SmootherStep(Factored(mean, spread @ basis.T), smoothed.gaussian(), lag_cov)


def _rotate(
    system: System, prior: Factored, y: Array, observed: Array
) -> tuple[FilterStep, Factored, Array]:
    """The step; ξ[t] given y[t]; and the rows of ξ[t+1]."""
    move, measure = system.move, system.measure
    count, size = measure.matrix.shape
    noise = root(system.noise_cov())
    both = jnp.vstack([measure.matrix, move.matrix])
    rows = jnp.hstack([both @ prior.root, noise])

    # A row can vanish only if some observation has no noise of its own.
    noiseless = diagonal(noise)[:count] == 0
    scale = (both**2 * (prior.root**2).sum(axis=1)).sum(axis=1) + (noise**2).sum(axis=1)
    floor = tolerance(rows) ** 2 * scale * jnp.append(noiseless, jnp.full(size, noiseless.any()))
    basis, found = orthogonalise(rows, jnp.append(observed, jnp.ones(size, bool)), floor)
    seen, ahead = basis[:count], basis[count:]
    own = Pivots(found.decorrelate[:count, :count], *(x[:count] for x in found[1:]))

    expected = Factored(measure.matrix @ prior.mean + measure.offset, rows[:count]).gaussian()
    innovation = Innovation.of(prior.mean, measure, y, observed, expected, own)
    shift = (seen.T * safe_sqrt(own.precision)) @ innovation.residual
    white = Factored(shift[:size], _without(jnp.eye(size, rows.shape[1], dtype=rows.dtype), seen))
    state = jnp.pad(prior.root, ((0, 0), (0, len(noise))))
    filtered = Factored(prior.mean + prior.root @ white.mean, _without(state, seen))

    rest = _without(rows[count:], seen)
    rest = jnp.where(((rest**2).sum(axis=1) > floor[count:])[:, None], rest, 0 * rest)
    mean = move.matrix @ prior.mean + move.offset + rows[count:] @ shift
    mean = jnp.where(dwarfs_noise(innovation, move, 2), jnp.nan, mean)
    return FilterStep(innovation, filtered.gaussian(), Factored(mean, rest @ ahead.T)), white, ahead


def _without(rows: Array, basis: Array) -> Array:
    """What remains of the rows outside the span of the basis. Twice removes the rounding too."""
    for _ in range(2):
        rows = rows - (rows @ basis.T) @ basis
    return rows
