"""The square-root filter and smoother.

Every variable of a step is a row of weights on independent standard normals: ξ, with
`s[t] = mean + root ξ`, and the two noises. Conditioning on y removes from each row its projection
on the rows of y. The smoother works on ξ, whose backward map has norm at most one.
"""

import jax.numpy as jnp
from jax import Array

from .._numerics.accuracy import spoils_roots
from .._numerics.algebra import Pivots, diagonal, orthogonalise, root, safe_sqrt, tolerance
from .._numerics.factored import Factored, triangular, without
from .._numerics.gaussian import Gaussian, Innovation
from .method import FilterStep, LinearMethod, SmootherStep
from .system import LinearModel, System


class SquareRoot(LinearMethod[Factored, Factored]):
    """The Kalman filter and smoother on square roots of the covariances.

    Covariances stay positive, and variances may be twice as many orders of magnitude apart as with
    `Kalman`, which turns to it where it must. It costs several times more.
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
        spread = jnp.hstack([carried, without(white.root, ahead)])
        mean = white.mean + back @ evidence.mean
        smoothed = Factored(hidden.mean + hidden.root @ mean, hidden.root @ spread)
        lag_cov = (step.following.root @ evidence.root) @ (hidden.root @ carried).T
        return SmootherStep(Factored(mean, triangular(spread)), smoothed.gaussian(), lag_cov)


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
    white = Factored(shift[:size], without(jnp.eye(size, rows.shape[1], dtype=rows.dtype), seen))
    state = jnp.pad(prior.root, ((0, 0), (0, len(noise))))
    filtered = Factored(prior.mean + prior.root @ white.mean, without(state, seen))

    rest = without(rows[count:], seen)
    rest = jnp.where(((rest**2).sum(axis=1) > floor[count:])[:, None], rest, 0 * rest)
    mean = move.matrix @ prior.mean + move.offset + rows[count:] @ shift
    mean = jnp.where(spoils_roots(innovation, noise[:count, :count], move), jnp.nan, mean)
    return FilterStep(innovation, filtered.gaussian(), Factored(mean, rest @ ahead.T)), white, ahead
