"""The fast path, for a scalar field with constant parameters and no gaps.

In the eigenvectors of the covariance of a line, the noise stays white and the field splits into
independent scalar autoregressions along the other axis: a batch of small Kalman filters.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._contracts.estimates import Outcome, present
from .._contracts.series import Series
from .._linear.classical import LinearGaussian
from .._linear.kalman import Kalman
from .._numerics.gaussian import Gaussian
from .._runtime.batching import map_batch
from .sites import SiteMoments, Sites, shifted, swap


def run(sites: Sites, y: Float[Array, "M N 1"], smooth: bool) -> tuple[SiteMoments, Outcome]:
    """Filter or smooth a centred image along its first axis."""
    vectors, model, series = _modes(sites, y, y.shape[1])
    modes, outcome = map_batch(functools.partial(_estimate, smooth=smooth), model, series)
    laws = (
        Gaussian(jnp.tensordot(vectors, law.mean, 1), jnp.tensordot(vectors**2, law.cov, 1))
        for law in modes
    )
    return jax.tree.map(swap, SiteMoments(*laws)), _joint(outcome)


def likelihood(sites: Sites, y: Float[Array, "M N 1"]) -> Outcome:
    _, model, series = _modes(sites, y, y.shape[1])
    return _joint(map_batch(lambda *mode: _estimate(*mode)[1], model, series))


def causal(sites: Sites, y: Float[Array, "M N 1"]) -> SiteMoments:
    """For each n, the filter of the image cut after site n of each line, read at n."""

    def up_to(n: Array) -> SiteMoments:
        vectors, model, series = _modes(sites, y, n + 1)
        state, expected = map_batch(lambda *mode: _estimate(*mode)[0], model, series)
        weights, variance = vectors[n], expected.cov[..., 0]
        # One entry of a Gaussian vector, given the others, is read off a row of the precision.
        spread = 1 / jnp.tensordot(weights**2, 1 / variance, 1)
        surprise = spread * jnp.tensordot(weights, (series.y - expected.mean) / variance, 1)
        return SiteMoments(
            Gaussian(
                jnp.tensordot(weights, state.mean, 1), jnp.tensordot(weights**2, state.cov, 1)
            ),
            Gaussian(y[:, n] - surprise, spread[..., None]),
        )

    return jax.tree.map(swap, lax.map(up_to, jnp.arange(y.shape[1])))


def _modes(sites: Sites, y: Array, count: Array | int) -> tuple[Array, LinearGaussian, Series]:
    """The eigenvectors for the first `count` sites of a line, and each mode's model and data."""
    stationary = len(sites.innovation_cov) > 1
    vectors, spread = _eigen(sites.vertical[0, 0, 0, 0], stationary, y.shape[1], count)
    first, later = (sites.innovation_cov[row, -1] * spread[:, None, None] for row in (0, -1))
    h, r = sites.observation[0, 0], sites.observation_cov[0, 0]
    model = LinearGaussian(sites.horizontal[0, 0], later, h, r, jnp.zeros_like(h[0]), first)
    return vectors, model, Series(jnp.tensordot(vectors, y, (0, 1)), complete=True)


def _estimate(
    model: LinearGaussian, series: Series, smooth: bool = False
) -> tuple[SiteMoments, Outcome]:
    steps, outcome = (Kalman()._smooth if smooth else Kalman()._filter)(model, series)
    state = Gaussian(present(steps.mean), present(steps.cov))
    expected = Gaussian(present(steps.observation_mean), present(steps.observation_cov))
    return SiteMoments(state, expected), outcome


def _joint(modes: Outcome) -> Outcome:
    return Outcome(modes.ok.all(), present(modes.loglik).sum())


def _eigen(a: Array, stationary: bool, size: int, count: Array | int) -> tuple[Array, Array]:
    """Of the covariance of `count` steps of an autoregression with unit noise, padded to `size`.

    Its inverse is `(1 + a²) I - a T`, where T has ones beside the diagonal and `a` in a corner for
    each free end. The eigenvalues of T are distinct even at a = 0, so the gradient is finite.
    """
    index = jnp.arange(size)
    ends = (index == count - 1).astype(a.dtype) + stationary * (index == 0)
    links = jnp.diag((index[1:] < count).astype(a.dtype), 1)
    apart = 3 + 2 * lax.stop_gradient(abs(a)) + index.astype(a.dtype) / size
    vectors = jnp.linalg.eigh(
        jnp.diag(jnp.where(index < count, a * ends, apart)) + links + links.T
    )[1]
    # A sum of squares keeps the digits that the difference above would lose for `a` near one.
    shares = jnp.where(index == 0, 1 - stationary * a**2, index < count)
    precision = shares @ (vectors - a * shifted(vectors, 0)) ** 2
    return vectors, 1 / jnp.where(index < count, precision, 1)
