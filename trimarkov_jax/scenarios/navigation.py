"""Finding one's position on a map. See Le Gland, "Filtrage linéaire et non-linéaire", §2.1 and §2.4."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jax.scipy.stats import norm
from jaxtyping import Float, PRNGKeyArray

from .._contracts.estimates import present
from .._engine import package_settings
from .._nonlinear.diagonal import full
from .._nonlinear.models import NonlinearGaussian
from .._particle.state_space import StateSpace
from .._pytrees import checks
from .._pytrees.parameters import Numbers
from .._verbs.simulation import simulate
from .series import as_state_space

FIXED = {"kind": "fixed"}


class Run(NamedTuple):
    """One simulated run of an application: the truth, and what the filter is given."""

    states: Float[Array, "T nx"]
    observations: Float[Array, "T ny"]
    inputs: Float[Array, "T nu"] | None = None


def as_map(name: str, values: Numbers, rank: int = 2) -> Array:
    array = checks.as_numbers(name, values)
    if array.ndim != rank or min(array.shape[:2]) < 2:
        raise ValueError(f"{name} must be a grid with {rank} axes, not of shape {array.shape}")
    if checks.is_concrete(array):
        checks.check_values(name, np.asarray(array), "real")
    return jnp.asarray(array, float)


class _Drift(eqx.Module):
    interval: Array = eqx.field(metadata=FIXED)

    def __call__(self, x: Array, u: Array | None) -> Array:
        return jnp.concatenate([x[:2] + self.interval * x[2:], x[2:]])


class _Terrain(eqx.Module):
    elevation: Array = eqx.field(metadata=FIXED)
    spacing: Array = eqx.field(metadata=FIXED)

    def __call__(self, x: Array, u: Array | None) -> Array:
        if u is None:
            raise ValueError("inputs are required: the inertial position at each step")
        column, line = (u - x[:2]) / self.spacing
        return map_coordinates(self.elevation, [line, column], order=1, mode="nearest")


def terrain_navigation(
    elevation: Numbers,
    spacing: float,
    *,
    interval: float = 1.0,
    inertial_noise: float = 0.5,
    height_noise: float = 10.0,
    position_error: float = 300.0,
    velocity_error: float = 3.0,
) -> NonlinearGaussian:
    """The errors of an inertial unit, in position and velocity, from the height of the ground below.

    `elevation[i, j]` is the height at (x, y) = (j, i) × `spacing`. The input of a step is the inertial
    position, and the corrected position is that input less the first two states. Noises and errors
    are standard deviations.
    """
    ground = _Terrain(as_map("elevation", elevation), jnp.asarray(spacing, float))
    shocks = jnp.diag(jnp.array([0, 0, 1, 1]) * (interval * inertial_noise) ** 2)
    first = jnp.diag(jnp.repeat(jnp.array([position_error, velocity_error], float), 2) ** 2)
    return NonlinearGaussian(
        _Drift(jnp.asarray(interval, float)), shocks, ground, height_noise**2, [0] * 4, first
    )


@package_settings()
def simulate_flight(model: NonlinearGaussian, key: PRNGKeyArray, route: Numbers) -> Run:
    """A flight along `route`, the true positions of shape (T, 2), under `terrain_navigation`."""
    route = jnp.asarray(route, float)
    for_errors, for_noise = jax.random.split(key)
    errors = present(simulate(model, for_errors, len(route), inputs=route).states)
    inertial = route + errors[:, :2]
    deviation = jnp.sqrt(full(model.observation_cov)[0, 0])
    noise = deviation * jax.random.normal(for_noise, (len(route),))
    heights = jnp.asarray(jax.vmap(model.observation)(errors, inertial))
    return Run(errors, (heights + noise)[:, None], inertial)


class _Building(eqx.Module):
    """The state is (x, y, heading, 1 until the path has crossed a wall and 0 after)."""

    walls: Array = eqx.field(metadata=FIXED)
    spacing: Array = eqx.field(metadata=FIXED)
    beacons: Array = eqx.field(metadata=FIXED)
    start: Array
    start_error: Array
    reach: Array
    motion_noise: Array
    range_noise: Array

    def _clear(self, start: Array, end: Array) -> Array:
        points = (start + jnp.linspace(0, 1, 17)[:, None] * (end - start)) / self.spacing
        column, line = jnp.floor(points).astype(jnp.int32).T
        inside = (
            (points >= 0).all()
            & (line < self.walls.shape[0]).all()
            & (column < self.walls.shape[1]).all()
        )
        return inside & ~self.walls[line, column].any()

    def _distances(self, x: Array) -> Array:
        return jnp.linalg.norm(self.beacons - x[:2], axis=1)

    def sample_initial(self, key: PRNGKeyArray) -> Array:
        pose = self.start + self.start_error * jax.random.normal(key, (3,))
        return jnp.append(pose, self._clear(pose[:2], pose[:2]))

    def sample_transition(self, key: PRNGKeyArray, x: Array, u: Array | None) -> Array:
        if u is None:
            raise ValueError("inputs are required: the measured turn and distance of each step")
        turn, distance = u + self.motion_noise * jax.random.normal(key, (2,))
        heading = x[2] + turn
        end = x[:2] + distance * jnp.stack([jnp.cos(heading), jnp.sin(heading)])
        return jnp.concatenate([end, jnp.stack([heading, x[3] * self._clear(x[:2], end)])])

    def sample_observation(self, key: PRNGKeyArray, x: Array, u: Array | None) -> Array:
        distances = self._distances(x)
        measured = abs(distances + self.range_noise * jax.random.normal(key, distances.shape))
        return jnp.where(distances <= self.reach, measured, -1)

    def log_likelihood(self, x: Array, y: Array, u: Array | None) -> Array:
        distances = self._distances(x)
        heard = jnp.logaddexp(
            *(norm.logpdf(sign * y, distances, self.range_noise) for sign in (1, -1))
        )
        terms = jnp.where(
            (y >= 0) == (distances <= self.reach), jnp.where(y >= 0, heard, 0), -jnp.inf
        )
        return jnp.where(x[3] > 0, jnp.where(jnp.isnan(y), 0, terms).sum(), -jnp.inf)


def indoor_navigation(
    walls: Numbers,
    spacing: float,
    beacons: Numbers,
    start: Numbers,
    *,
    start_error: Numbers = (1.0, 1.0, 0.1),
    reach: float = 4.0,
    turn_noise: float = 0.05,
    walk_noise: float = 0.1,
    range_noise: float = 0.5,
) -> StateSpace:
    """A walker with a step counter, in a building with ranging beacons.

    `walls[i, j]` is true where the cell at (x, y) = (j, i) × `spacing` is blocked; a step should span
    at most 16 cells. `start` is (x, y, heading). The input of a step is the measured (turn, distance)
    to the next. y holds each beacon's range, -1 if it does not detect the walker, who is then beyond
    `reach`, or NaN if it is off. The state is (x, y, heading, whether no wall was crossed).
    """
    numbers = (spacing, beacons, start, start_error, reach, (turn_noise, walk_noise), range_noise)
    return as_state_space(
        _Building(as_map("walls", walls) != 0, *(jnp.asarray(x, float) for x in numbers))
    )


@package_settings()
def simulate_walk(model: StateSpace, key: PRNGKeyArray, route: Numbers) -> Run:
    """A walk along `route`, the true positions of shape (T, 2), under `indoor_navigation`."""
    building = getattr(model.log_likelihood, "__self__", None)
    if not isinstance(building, _Building):
        raise ValueError("model must come from indoor_navigation")
    route = jnp.asarray(route, float)
    for_motion, for_ranges = jax.random.split(key)
    moves = jnp.diff(route, axis=0, append=2 * route[-1:] - route[-2:-1])
    headings = jnp.unwrap(jnp.append(building.start[2], jnp.arctan2(moves[:, 1], moves[:, 0])))
    motion = jnp.column_stack([jnp.diff(headings), jnp.linalg.norm(moves, axis=1)])
    states = jnp.column_stack([route, headings[:-1], jnp.ones(len(route))])
    ranges = jax.vmap(building.sample_observation, (0, 0, None))(
        jax.random.split(for_ranges, len(route)), states, None
    )
    return Run(
        states, ranges, motion + building.motion_noise * jax.random.normal(for_motion, motion.shape)
    )
