"""The prior of each parameter: the user's, or a weak one that takes its scale from the data."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._estimation import constraints as c
from .._estimation import ranges
from .._pytrees.module import Module
from .._runtime.user_code import invoke

_DOF, _WIDTH_OF_SPREADS, _WIDTH_OF_REALS, _WIDTH_OF_LOGS = 3, 2.5, 10, 2.5


class Prior(Module):
    @abc.abstractmethod
    def log_density(self, own: c.Constraint, value: Array) -> Float[Array, ""]:
        """Of the free entries, up to a constant."""

    @abc.abstractmethod
    def text(self, own: c.Constraint) -> str:
        """Its arrays may have batch axes here."""


class Flat(Prior):
    def log_density(self, own: c.Constraint, value: Array) -> Array:
        return jnp.zeros((), value.dtype)

    def text(self, own: c.Constraint) -> str:
        return "uniform over its range"


class Normal(Prior):
    """Of the value, or with `least`, of the logarithm of what it exceeds that by."""

    centre: Array
    sd: Array
    least: int | None = eqx.field(static=True, default=None)

    def log_density(self, own: c.Constraint, value: Array) -> Array:
        free = own._is_free()
        if self.least is None:
            return -0.5 * (free * ((value - self.centre) / self.sd) ** 2).sum()
        logs = jnp.log(jnp.where(free, (value - self.least) / (self.centre - self.least), 1))
        return -(0.5 * (logs / self.sd) ** 2 + logs).sum()

    def text(self, own: c.Constraint) -> str:
        centre, sd = (_shown(x, own._is_free()) for x in (self.centre, self.sd))
        if self.least is None:
            return f"normal({centre}, {sd})"
        return f"log-normal(median {centre}, {sd})"


class HalfStudent(Prior):
    """Of each standard deviation. The correlations of a matrix are uniform."""

    scale: Array

    def log_density(self, own: c.Constraint, value: Array) -> Array:
        free, sizes = _blocks(own)
        variance = jnp.where(free, _variances(own, value) / jnp.where(free, self.scale, 1) ** 2, 1)
        costs = 0.5 * (_DOF + 1) * jnp.log1p(variance / _DOF) + 0.5 * sizes * jnp.log(variance)
        return -(free * costs).sum()

    def text(self, own: c.Constraint) -> str:
        free, sizes = _blocks(own)
        return (
            f"square root ~ half-t({_DOF}, {_shown(self.scale, free)})"
            + ", uniform correlations" * bool((sizes > 1).any())
        )


class Given(Prior):
    """The `log_prob` of the user's object: of each entry, or of whole vectors or matrices."""

    log_prob: Callable[[Array], Array]
    name: str = eqx.field(static=True)

    def log_density(self, own: c.Constraint, value: Array) -> Array:
        if jax.eval_shape(lambda x: invoke(self.log_prob, x), value).shape != value.shape:
            return jnp.sum(invoke(self.log_prob, value))
        free = own._is_free()
        # An entry that is fixed may lie outside the support.
        inside = jnp.where(free, value, value.reshape(-1)[own.free[0]])
        return jnp.where(free, invoke(self.log_prob, inside), 0).sum()

    def text(self, own: c.Constraint) -> str:
        return self.name


def default(own: c.Constraint, centre: Array, growth: Array) -> Prior:
    """`own` is at the start of the fit, whose variances grew by at most `growth` on the way to `centre`."""
    if own.scales:
        return HalfStudent(_WIDTH_OF_SPREADS * jnp.sqrt(growth * _variances(own, own.value)))
    if isinstance(own, c.Real):
        unit = own.unit * (jnp.sqrt(growth) if own.spreads else 1)
        return Normal(centre, _WIDTH_OF_REALS * jnp.maximum(unit, abs(centre - own.value)))
    if isinstance(own, c.Stable):
        return Normal(jnp.zeros_like(centre), jnp.full_like(centre, _WIDTH_OF_REALS))
    if isinstance(own, ranges.Rate | ranges.Period):
        return Normal(
            centre, jnp.full_like(centre, _WIDTH_OF_LOGS), 2 * isinstance(own, ranges.Period)
        )
    return Flat()


def growth_of(constraints: Sequence[c.Constraint], fitted: Sequence[Array]) -> Float[Array, ""]:
    """The most that a fit multiplied any variance by."""
    ratios = [
        jnp.where(_blocks(own)[0], _variances(own, value) / _variances(own, own.value), 0).max()
        for own, value in zip(constraints, fitted, strict=True)
        if own.scales and own.free
    ]
    return jnp.stack(ratios).max() if ratios else jnp.ones((), fitted[0].dtype)


def least_growth(constraints: Sequence[c.Constraint], y: Array, has_link: bool) -> Float[Array, ""]:
    """That which gives the largest free variance half the variance of the steps of y; with a link, 1."""
    largest = [
        jnp.where(_blocks(own)[0], _variances(own, own.value), 0).max()
        for own in constraints
        if own.scales and own.free
    ]
    if not largest:
        return jnp.zeros((), y.dtype)
    steps = jnp.diff(y, axis=-2).reshape(-1, y.shape[-1])
    return (1 if has_link else jnp.nanmax(jnp.nanvar(steps, axis=0)) / 2) / jnp.stack(largest).max()


def _variances(own: c.Constraint, value: Array) -> Array:
    return jnp.diagonal(value, axis1=-2, axis2=-1) if isinstance(own, c.Covariance) else value


def _blocks(own: c.Constraint) -> tuple[np.ndarray, np.ndarray]:
    """Which variances are free, and the size of the block of each."""
    free = own._is_free()
    if not isinstance(own, c.Covariance):
        return free, free.astype(int)
    return np.diagonal(free, 0, -2, -1), (free | free.swapaxes(-1, -2)).sum(axis=-1)


def _shown(values: Array, free: np.ndarray) -> str:
    """The free entries, or their range; for several series, the medians."""
    own = np.median(np.asarray(values)[..., free].reshape(-1, free.sum()), axis=0)
    return f"{own.min():.3g}" if np.ptp(own) == 0 else f"{own.min():.3g} to {own.max():.3g}"
