"""The law of an unobserved signal, beyond the Gaussian at the mode.

Small counts bound a signal far more from above than from below, and its Gaussian then puts the mean
of y far too high. As the signal moves, the observed ones follow by their regressions on it. Its density
gains what each true likelihood has over its Gaussian site there (Cseke and Heskes, 2011).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._contracts.series import Observation, Series, each_step
from .._numerics.algebra import inverse_where
from .._numerics.control import rarely
from .._numerics.quantiles import GRID
from .families import in_domain
from .model import Generalized
from .sites import Sites

_NEARLY_GAUSSIAN = 1e-3
"""Where no observed signal has more variance, the correction is under about this share."""


def weights_on_grid(
    model: Generalized,
    series: Series,
    sites: Sites,
    smoothed: Callable[[Sites], Float[Array, "T ny"]],
    moments: tuple[Float[Array, "T ny"], Float[Array, "T ny"]],
    times: Int[Array, " H"],
    wanted: Bool[Array, "H ny"],
) -> Float[Array, "H ny J"]:
    """`moments` are the signals' means and variances under the sites. It takes a pass for each wanted."""
    (mean, variance), seen = moments, ~jnp.isnan(sites.value)
    grid, width = jnp.asarray(GRID, mean.dtype), mean.shape[1]
    is_skewed = (seen & (variance > _NEARLY_GAUSSIAN)).any()

    def parameters(model: Generalized, y: Observation, _: None) -> tuple[Array, Array, Array]:
        law = model._law(y.input)
        return law.base, law.shape, in_domain(law, y)

    *fields, y = each_step(parameters, model, series)
    law, precision = model._kind(*fields), seen / sites.variance
    slope, at_mode = jnp.where(seen, sites.value - mean, 0) * precision, law.potential(y, mean)

    def correction(target: Bool[Array, "T ny"], own: Array) -> Float[Array, " J"]:
        # A site of the signal's own variance, two deviations off, moves it by one.
        probe = Sites(mean + 2 * jnp.sqrt(own), jnp.broadcast_to(own, mean.shape))
        loadings = smoothed(jax.tree.map(lambda a, b: jnp.where(target, a, b), probe, sites)) - mean
        # The data see only the signal's regression on the past. What follows is Gaussian.
        share = (loadings**2 * inverse_where(seen & (variance > 0), variance)).max().clip(1e-12, 1)
        is_split = share < 0.9  # or the grid is too coarse for that rest
        loadings /= jnp.where(is_split, jnp.sqrt(share), 1)
        left = jnp.maximum(jnp.where(seen, variance, 0) - loadings**2, 0)

        def gain(score: Array) -> Array:
            shift = score * loadings
            true = law.potential(y, mean + shift) - at_mode
            # Each signal's spread about its regression narrows where its likelihood is steeper.
            narrowing = 1 + left * (law.slope_and_weight(y, mean + shift)[1] - precision)
            site = (
                shift * (slope - precision * shift / 2) + jnp.log(jnp.maximum(narrowing, 0.1)) / 2
            )
            return jnp.where(seen, true - site, 0).sum()

        gains = lax.map(gain, grid)
        distances = (grid - jnp.sqrt(share) * grid[:, None]) ** 2 / jnp.maximum(1 - share, 0.1)
        spread = jax.nn.logsumexp(gains + jax.nn.log_softmax(-distances / 2), axis=1)
        return jnp.where(is_split, spread, gains)

    def one(place: tuple[Array, Array, Array]) -> Array:
        time, entry, is_wanted = place
        target = (jnp.arange(len(mean))[:, None] == time) & (jnp.arange(width) == entry)
        own = jnp.where(target, variance, 0).sum()
        is_due = is_wanted & is_skewed & jnp.isfinite(own) & (own > 0)
        logs = rarely(is_due, lambda: correction(target, jnp.where(is_due, own, 1)), 0 * grid)
        return jax.nn.softmax(logs - grid**2 / 2)

    entries = jnp.tile(jnp.arange(width), len(times))
    found = lax.map(one, (jnp.repeat(times, width), entries, wanted.ravel()))
    return found.reshape(len(times), width, len(GRID))
