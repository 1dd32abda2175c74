"""Where the data lie and how much they vary, so that a fit does not depend on their units."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.estimates import present
from .._contracts.model import Model
from .._discrete.autoregressive import AutoregressiveEmission
from .._discrete.combined import RegressionEmission
from .._discrete.families import DiagonalGaussianEmission
from .._discrete.regression_statistics import Linear
from .._engine import package_settings
from .._linear.system import LinearModel
from .._numerics.algebra import diagonal, pivots
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import at_time, parameter, parts
from .._pytrees.transfer import on_device


class Scales(eqx.Module):
    """Of each entry of the observations, or of the inputs, in one fit."""

    level: Float[Array, "*batch n"] = parameter("n")
    spread: Float[Array, "*batch n"] = parameter("n")
    largest: Float[Array, "*batch n"] = parameter("n")

    @staticmethod
    @package_settings()
    def of(values: Float[Array, "*batch T n"], per_series: bool) -> "Scales":
        x = np.asarray(values, float) if checks.is_concrete(values) else values
        axes = (x.ndim - 2,) if per_series else tuple(range(x.ndim - 1))
        return Scales(*(on_device(s, values.dtype) for s in level_and_spread(x, axes)))

    @property
    def size(self) -> Float[Array, "*batch n"]:
        """The spread; or, for a constant, its size."""
        own = jnp.where(self.largest > 0, self.largest, 1)
        return jnp.where(self.spread > 1e-6 * self.largest, self.spread, own)


def level_and_spread(x: AnyArray, axes: tuple[int, ...]) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The mean, the standard deviation and the largest size of the values that are not NaN."""
    xp = np if isinstance(x, np.ndarray) else jnp
    seen = ~xp.isnan(x)
    count = xp.maximum(seen.sum(axes), 1).astype(x.dtype)
    # Measured from one of its own values, a constant has a spread of exactly zero.
    top = xp.nan_to_num(xp.where(seen, x, -np.inf).max(axes), neginf=0)
    below = xp.where(seen, x - xp.expand_dims(top, axes), 0)
    mean = below.sum(axes) / count
    spread = xp.sqrt((seen * (below - xp.expand_dims(mean, axes)) ** 2).sum(axes) / count)
    return top + mean, spread, xp.maximum(abs(top), abs(top + below.min(axes)))


def intercepts(model: Model, free: set[str]) -> list[tuple[str, str, str]]:
    """The free offsets with the free slopes of their equations, and the prefix of their owner."""
    found = []
    for prefix, part in parts(model):
        if isinstance(part, AutoregressiveEmission):
            pairs = [("offset", "coefficients")]
        elif isinstance(part, RegressionEmission) and isinstance(
            part.base, Linear | DiagonalGaussianEmission
        ):
            pairs = [("base.offset", "coefficients"), ("base.mean", "coefficients")]
        elif isinstance(part, LinearModel):
            blocks = ("transition", "observation")
            pairs = [(f"{x}_offset", x + of) for x in blocks for of in ("", "_input")]
        else:
            continue
        found += [(prefix, *pair) for pair in pairs if {prefix + x for x in pair} <= free]
    return found


def mean_effect(owner: object, slope: str, change: Array, y: Scales, u: Scales | None) -> Array:
    """What a change of these slopes adds to their equation, at the level of the data."""
    if isinstance(owner, AutoregressiveEmission):
        return change.sum(axis=1) @ y.level
    if isinstance(owner, RegressionEmission):
        return change @ present(u).level
    assert isinstance(owner, LinearModel)
    level = None if u is None else u.level
    return change @ (
        present(level) if slope.endswith("input") else _state_level(owner, y.level, level)
    )


def _state_level(model: LinearModel, y: Array, u: Array | None) -> Array:
    """A state that explains the level of y, and then as far as it can stays where it is."""
    model = at_time(model, 0)
    (move, measure, _), start = model._system(u), model._prior().mean
    noise = jnp.concatenate([diagonal(move.cov), diagonal(measure.cov)])
    noise = jnp.where(noise > 0, noise, jnp.where(noise.max() > 0, noise.max(), 1))
    weights = jnp.where(jnp.arange(len(noise)) < len(start), 1, 1e3) / noise
    matrix = jnp.vstack([jnp.eye(len(start), dtype=start.dtype) - move.matrix, measure.matrix])
    wanted = jnp.concatenate([move.offset, y - measure.offset]) - matrix @ start
    normal = pivots((matrix.T * weights) @ matrix, unroll=False)
    return start + normal.solve(matrix.T @ (weights * wanted)[:, None])[:, 0]
