"""Lag polynomials, and the second moments of an ARMA process.

Coefficients `a` are those of x[t] = Σ a[k] x[t-1-k] + noise. It is stationary if and only if all its
partial autocorrelations lie between -1 and 1.
"""

from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

Coefficients = TypeVar("Coefficients", np.ndarray, Array)


def partial_autocorrelations(a: Coefficients, limit: float) -> Coefficients:
    """Along the last axis, by Levinson's recursion in reverse. Each is clipped to ±`limit`."""
    found = []
    for _ in range(a.shape[-1]):
        found.append(last := a[..., -1:].clip(-limit, limit))
        a = (a[..., :-1] + last * a[..., :-1][..., ::-1]) / (1 - last**2)
    return a.__array_namespace__().concatenate(found[::-1], axis=-1)


def from_partial_autocorrelations(partials: Coefficients, axis: int = -1) -> Coefficients:
    """`axis` is the first or the last."""
    xp, before = partials.__array_namespace__(), (...,) * (axis != 0)
    a = partials[*before, :1]
    for k in range(1, partials.shape[axis]):
        last = partials[*before, k : k + 1]
        a = xp.concatenate([a - last * a[*before, ::-1], last], axis=axis)
    return cast(Coefficients, a)


def largest_inverse_root(a: Float[np.ndarray, "*batch p"]) -> Float[np.ndarray, "*batch"]:
    first = np.arange(size := a.shape[-1])[:, None] == 0
    return abs(np.linalg.eigvals(np.eye(size, k=-1) + first * a[..., None, :])).max(axis=-1)


def product(a: Float[Array, " m"], b: Float[Array, " n"], spacing: int = 1) -> Float[Array, " _"]:
    """The coefficients of a(B) b(B ** spacing), from the constant term up."""
    size = len(a) + spacing * (len(b) - 1)
    if min(len(a), len(b)) == 1 and size == len(a) * len(b):
        return a * b
    # Read with shorter rows, each row of the outer product moves along by one spacing.
    rows = jnp.pad(b[:, None] * a, ((0, 0), (0, size + spacing - len(a))))
    return rows.reshape(-1)[: len(b) * size].reshape(len(b), size).sum(axis=0)


def first_covariances(ar: Float[Array, " p"], ma: Float[Array, " q+1"]) -> Float[Array, " r"]:
    """Cov(state, x) in Harvey's form, for shocks of unit variance. NaN unless `ar` is stationary.

    `ma` starts with the 1 of the present shock. The state has r = max(p, q + 1) entries.
    """
    size, reach = max(len(ar), len(ma)), len(ma) - 1
    of_ma = product(ma, ma[::-1])
    if not len(ar):
        return of_ma[reach:]
    of_ar = _autocovariances(ar, size + reach)
    both_sides = jnp.concatenate([of_ar[1 : reach + 1][::-1], of_ar])
    autocovariances = product(both_sides, of_ma)[2 * reach :][:size]
    return product(autocovariances, with_one(-ar))[:size]


def state_covariance(ar: Float[Array, " p"], ma: Float[Array, " q+1"]) -> Float[Array, "r r"]:
    """The stationary one. By Lyapunov's equation, each entry is a sum down a diagonal of known terms."""
    first = first_covariances(ar, ma)
    size = len(first)
    ar, ma, later = (jnp.pad(x, (0, size - len(x))) for x in (ar, ma, first[1:]))
    cov = ar[:, None] * (first[0] * ar + later) + later[:, None] * ar + ma[:, None] * ma
    for shift in (2**k for k in range((size - 1).bit_length())):
        cov += jnp.pad(cov[shift:, shift:], (0, shift))
    return cov


def with_one(coefficients: Float[Array, " n"]) -> Float[Array, " n+1"]:
    return jnp.pad(coefficients, (1, 0), constant_values=1)


def _autocovariances(ar: Float[Array, " p"], count: int) -> Float[Array, " count"]:
    def lower(
        pair: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """From the polynomial of one order and its reverse to those of the order below."""
        ahead, back = pair
        kept = 1 - back[0] ** 2
        shorter = (ahead - back[0] * back) / kept, (back - back[0] * ahead) / kept
        return (shorter[0], jnp.pad(shorter[1][1:], (0, 1))), (-ahead[1:], kept)

    def onward(window: Array, weights: Array) -> tuple[Array, Array]:
        following = weights @ window
        return jnp.concatenate([following[None], window[:-1]]), following

    whole = with_one(-ar)
    weights, kept = lax.scan(lower, (whole, whole[::-1]), length=len(ar), reverse=True)[1]
    variance = jnp.exp(-jnp.log(kept).sum())[None]
    weights = jnp.concatenate([weights, jnp.tile(ar, (max(count - len(ar), 0), 1))])
    later = lax.scan(onward, jnp.pad(variance, (0, len(ar) - 1)), weights)[1]
    return jnp.concatenate([variance, later])[:count]


def shifted(x: Array) -> Array:
    """Without its first entry, and with a zero after its last."""
    return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])


class Chandrasekhar(NamedTuple):
    """A Kalman filter for an ARMA process with no gaps (Morf, Sidhu and Kailath, 1974).

    It starts in the stationary law, so each step takes just `change change' / variance` off the state's
    covariance. `gain` is Cov(next state, y). Any axes after the first are those of separate processes.
    """

    mean: Float[Array, "r ..."]
    gain: Float[Array, "r ..."]
    change: Float[Array, "r ..."]
    variance: Float[Array, "..."]

    @staticmethod
    def start(first: Float[Array, "r ..."], ar: Array | None) -> "Chandrasekhar":
        """From Cov(state, y). `ar` has an entry for each state, or is None for a moving average."""
        gain = _moved(first, ar)
        return Chandrasekhar(jnp.zeros_like(gain), gain, gain, first[0])

    def advance(self, ar: Array | None, error: Array) -> "Chandrasekhar":
        """`error` is y less `mean[0]`."""
        change, ratio = _moved(self.change, ar), self.change[0] / self.variance
        mean = _moved(self.mean, ar) + self.gain * (error / self.variance)
        variance = self.variance - ratio * self.change[0]
        return Chandrasekhar(mean, self.gain - ratio * change, change - ratio * self.gain, variance)


def _moved(x: Array, ar: Array | None) -> Array:
    return shifted(x) if ar is None else shifted(x) + ar * x[0]
