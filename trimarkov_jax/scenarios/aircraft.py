"""A manoeuvring aircraft seen by a radar, and what else a radar reports."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from .._discrete.chain import MarkovChain
from .._nonlinear.models import NonlinearGaussian
from .._pytrees import checks
from .._pytrees.parameters import Numbers
from .._switching.model import Switching
from .series import coast, polar

Observe = Callable[[PRNGKeyArray, Array], Array]

_MOST_RETURNS = 1000


def _turn(x: Array, u: Array | None) -> Array:
    """One second at the constant rate x[4]."""
    east, north, half = x[2], x[3], x[4] / 2
    sine, cosine, is_small = jnp.sin(half), jnp.cos(half), abs(half) < 0.01
    series = 1 - half**2 / 6 * (1 - half**2 / 20)
    chord = jnp.where(is_small, series, sine / jnp.where(is_small, 1, half))
    east, north = cosine * east - sine * north, sine * east + cosine * north
    after = cosine * east - sine * north, sine * east + cosine * north
    return jnp.stack([x[0] + chord * east, x[1] + chord * north, *after, x[4]])


def _with_entry(cov: np.ndarray, variance: float) -> np.ndarray:
    return np.pad(cov, (0, 1)) + np.diag([0] * len(cov) + [variance])


def radar(
    start: Numbers = (20_000.0, 10_000.0, -100.0, 100.0),
    noise: Numbers = (30.0, 0.002),
    acceleration: float = 0.5,
    turn_rate: float = 0.06,
) -> Switching:
    """An aircraft that flies straight, in regime 0, or turns, in regime 1, seen in range and bearing.

    The state is (position, velocity) in metres and seconds, with a scan each second. A turn adds its
    rate, which is drawn as it begins. `noise`, `acceleration` and `turn_rate` are standard deviations.
    Straight flight lasts 33 seconds on average, and a turn 14.
    """
    shocks = acceleration**2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    measure = np.diag(_as_sizes("noise", noise) ** 2)
    first = np.diag([100.0**2, 100**2, 10**2, 10**2])
    straight = NonlinearGaussian(
        coast, shocks, polar, measure, start, first, observation_angles=(1,)
    )
    turning = NonlinearGaussian(
        _turn,
        _with_entry(shocks, (turn_rate / 30) ** 2),
        polar,
        measure,
        np.append(checks.as_numbers("start", start), 0),
        _with_entry(first, turn_rate**2),
        observation_angles=(1,),
    )
    return Switching(MarkovChain([[0.97, 0.03], [0.07, 0.93]]), [straight, turning])


class _Outliers(eqx.Module):
    share: float = eqx.field(static=True)
    spread: np.ndarray

    def __call__(self, key: PRNGKeyArray, y: Float[Array, "T ny"]) -> Float[Array, "T ny"]:
        for_steps, for_errors = jax.random.split(key)
        hit = jax.random.bernoulli(for_steps, self.share, (len(y), 1))
        spread = _for_entries("spread", self.spread, y)
        return y + hit * spread * jax.random.normal(for_errors, y.shape, y.dtype)


def outliers(share: float, spread: Numbers) -> Observe:
    """For `observe` in a study: this `share` of the steps get a further error, of deviation `spread`."""
    return _Outliers(checks.as_fraction("share", share), _as_sizes("spread", spread))


class _Clutter(eqx.Module):
    detection: float = eqx.field(static=True)
    density: float = eqx.field(static=True)
    reach: tuple[float, ...] = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, y: Float[Array, "T ny"]) -> Float[Array, "T returns ny"]:
        reach = _for_entries("reach", np.array(self.reach), y)
        mean = self.density * np.prod(2 * np.broadcast_to(self.reach, y.shape[1:]))
        if (most := int(scipy.special.pdtrik(1 - 1e-6, mean)) + 1) > _MOST_RETURNS:
            raise ValueError(f"density and reach give {mean:,.0f} false returns a scan, too many")
        for_steps, for_places = jax.random.split(key)
        seen, count, order = jax.random.uniform(for_steps, (3, len(y), 1), y.dtype)
        slots = jnp.arange(most + 1)
        cumulative = jnp.asarray(scipy.special.pdtr(np.arange(most), mean), y.dtype)
        count = (count > cumulative).sum(1)[:, None]
        is_target = slots == jnp.floor(order * (count + 1))
        offsets = jax.random.uniform(for_places, (len(y), most + 1, y.shape[1]), y.dtype, -1, 1)
        returns = y[:, None] + jnp.where(is_target[..., None], 0, reach * offsets)
        is_there = jnp.where(is_target, seen < self.detection, slots <= count)
        return jnp.where(is_there[..., None], returns, jnp.nan)


def clutter(detection: float, density: float, reach: Numbers) -> Observe:
    """For `observe` in a study: scans for `PDA`, in which the target has this chance of `detection`.

    False returns have this `density`, out to `reach` on each side of the target's. That should be
    wider than any gate.
    """
    return _Clutter(
        checks.as_probability("detection", detection),
        checks.as_positive("density", density),
        tuple(_as_sizes("reach", reach).tolist()),
    )


def _as_sizes(name: str, value: Numbers) -> np.ndarray:
    sizes = np.ravel(checks.as_numbers(name, value)).astype(float)
    checks.check_values(name, sizes, "positive")
    return sizes


def _for_entries(name: str, sizes: np.ndarray, y: Array) -> Array:
    if len(sizes) not in (1, y.shape[-1]):
        raise ValueError(f"{name} must have one entry or the {y.shape[-1]} of y, not {len(sizes)}")
    return jnp.asarray(sizes, y.dtype)
