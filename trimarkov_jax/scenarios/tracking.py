"""Following a target through images. See Le Gland, "Filtrage linéaire et non-linéaire", §2.2 and §2.3.

A step's observation is one image, flattened: `frames.reshape(T, -1)`. Positions are (column, row).
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from .._engine import package_settings
from .._particle.state_space import StateSpace
from .._pytrees import checks
from .._pytrees.parameters import Numbers
from .navigation import FIXED, Run, as_map
from .series import as_state_space


def _unflattened(y: Array, shape: tuple[int, ...]) -> Array:
    if y.size != np.prod(shape):
        raise ValueError(
            f"y must hold one flattened image of shape {shape} a step, not {y.size} values"
        )
    return y.reshape(shape)


class _Region(eqx.Module):
    palette: Array = eqx.field(metadata=FIXED)
    first: Array = eqx.field(metadata=FIXED)
    box: Array = eqx.field(metadata=FIXED)
    motion_noise: Array
    sharpness: Array

    def _histogram(self, x: Array, frame: Array) -> Array:
        """Of a 12×12 grid of pixels in the box. Pixels outside the frame count for no colour.

        Weights fall to zero at the edge of the box, where the background shows.
        """
        offsets = jnp.linspace(-11 / 24, 11 / 24, 12)
        points = x[:2, None] + x[2] * self.box[2:, None] * offsets
        column, line = jnp.round(points).astype(jnp.int32)
        in_rows = ((line >= 0) & (line < frame.shape[0]))[:, None]
        inside = in_rows & (column >= 0) & (column < frame.shape[1])
        colours = jnp.argmin(((frame[..., None, :] - self.palette) ** 2).sum(axis=-1), axis=-1)
        weights = jnp.maximum(0.25 - offsets[:, None] ** 2 - offsets**2, 0)
        found = colours[line[:, None], column][..., None] == jnp.arange(len(self.palette))
        return ((inside * weights / weights.sum())[..., None] * found).sum(axis=(0, 1))

    def sample_initial(self, key: PRNGKeyArray) -> Array:
        return jnp.append(self.box[:2], 1)

    def sample_transition(self, key: PRNGKeyArray, x: Array, u: Array | None) -> Array:
        return x + self.motion_noise * jax.random.normal(key, (3,))

    def log_likelihood(self, x: Array, y: Array, u: Array | None) -> Array:
        reference = self._histogram(jnp.append(self.box[:2], 1), self.first)
        return -self.sharpness * (
            1 - jnp.sqrt(reference * self._histogram(x, _unflattened(y, self.first.shape))).sum()
        )


def colour_tracking(
    first_frame: Numbers,
    box: Numbers,
    *,
    colours: int = 16,
    motion_noise: Numbers = (2.0, 2.0, 0.01),
    sharpness: float = 30.0,
) -> StateSpace:
    """A box that keeps its colour histogram. The state is (centre, scale), a random walk.

    `first_frame` has shape (rows, columns, channels), and `box` is (centre, width, height) in it. The
    palette has half its `colours` from the box and half from the whole frame. The log-weight is
    `-sharpness` times the squared Bhattacharyya distance, so `loglik` is only a score.
    """
    frame = np.asarray(as_map("first_frame", first_frame, 3))
    x, y, width, height = np.asarray(box).tolist()
    region = frame[
        max(round(y - height / 2), 0) : round(y + height / 2) + 1,
        max(round(x - width / 2), 0) : round(x + width / 2) + 1,
    ]
    if not region.size:
        raise ValueError(
            f"box {(x, y, width, height)} lies outside first_frame, of shape {frame.shape}"
        )
    count = checks.as_count("colours", colours, 2) // 2
    palette = np.vstack(
        [_representative(part.reshape(-1, frame.shape[-1]), count) for part in (region, frame)]
    )
    return as_state_space(
        _Region(*(jnp.asarray(v, float) for v in (palette, frame, box, motion_noise, sharpness)))
    )


def _representative(pixels: np.ndarray, count: int) -> np.ndarray:
    """Median cut: split the group that varies most, until there are enough."""
    groups = [pixels]
    while len(groups) < min(count, len(pixels)):
        widest = groups.pop(
            max(
                range(len(groups)),
                key=lambda i: (groups[i].var(axis=0).max() * len(groups[i]), len(groups[i])),
            )
        )
        groups += np.array_split(widest[np.argsort(widest[:, widest.var(axis=0).argmax()])], 2)
    return np.array([group.mean(axis=0) for group in groups])


@package_settings()
def simulate_video(
    key: PRNGKeyArray, route: Numbers, background: Numbers, radius: float = 6.0, noise: float = 0.05
) -> Run:
    """A red and yellow ball that moves along `route` over `background`, an RGB image from 0 to 1."""
    image = as_map("background", background, 3)
    route = jnp.asarray(route, float)
    line, column = jnp.indices(image.shape[:2])
    east = column - route[:, 0, None, None]
    distance = jnp.hypot(east, line - route[:, 1, None, None])[..., None]
    ball = jnp.where(
        distance < 0.6 * radius, jnp.array([0.9, 0.8, 0.1]), jnp.array([0.9, 0.1, 0.1])
    )
    frames = jnp.where(distance < radius, ball, image) + noise * jax.random.normal(key, ball.shape)
    return Run(jnp.pad(route, ((0, 0), (0, 1)), constant_values=1), frames.reshape(len(route), -1))


class _Echo(eqx.Module):
    shape: tuple[int, ...] = eqx.field(static=True)
    noise: Array
    spread: Array
    acceleration: Array
    speeds: Array

    def _echo(self, x: Array) -> tuple[Array, Array, Array]:
        """The nine pixels around the target, and its intensity in them."""
        column, line = jnp.round(x[:2]).astype(jnp.int32)[:, None] + jnp.arange(-1, 2)
        squares = (line[:, None] - x[1]) ** 2 + (column - x[0]) ** 2
        in_rows = ((line >= 0) & (line < self.shape[0]))[:, None]
        inside = in_rows & (column >= 0) & (column < self.shape[1])
        spot = inside * jnp.exp(-squares / (2 * self.spread**2)) / (2 * jnp.pi * self.spread**2)
        return (line[:, None], column, spot)

    def sample_initial(self, key: PRNGKeyArray) -> Array:
        column, line, share, turn = jax.random.uniform(key, (4,))
        speed = jnp.sqrt(self.speeds[0] ** 2 + share * (self.speeds[1] ** 2 - self.speeds[0] ** 2))
        angle = 2 * jnp.pi * turn
        return jnp.stack(
            [
                column * self.shape[1] - 0.5,
                line * self.shape[0] - 0.5,
                speed * jnp.cos(angle),
                speed * jnp.sin(angle),
            ]
        )

    def sample_transition(self, key: PRNGKeyArray, x: Array, u: Array | None) -> Array:
        return jnp.concatenate(
            [x[:2] + x[2:], x[2:] + self.acceleration * jax.random.normal(key, (2,))]
        )

    def sample_observation(self, key: PRNGKeyArray, x: Array, u: Array | None) -> Array:
        line, column, intensity = self._echo(x)
        noise = self.noise * jax.random.normal(key, self.shape)
        return noise.at[line, column].add(intensity).reshape(-1)

    def log_likelihood(self, x: Array, y: Array, u: Array | None) -> Array:
        line, column, intensity = self._echo(x)
        pixels = _unflattened(y, self.shape)[line, column]
        return (
            jnp.where(jnp.isnan(pixels), 0, intensity * (pixels - intensity / 2)).sum()
            / self.noise**2
        )


def track_before_detect(
    shape: Sequence[int] = (32, 32),
    snr: float = 14.0,
    *,
    spread: float = 0.5,
    acceleration: float = 0.005,
    speeds: Numbers = (0.05, 0.2),
) -> StateSpace:
    """A faint point that moves through noisy images; `tm.simulate` draws them.

    The state is (position, velocity) in pixels, at first anywhere and at any of the `speeds`. The
    target has a total intensity of about one, blurred by a Gaussian of width `spread`, and the noise
    is `snr` decibels below one. `loglik` is the log-ratio to images of noise alone.
    """
    numbers = (10 ** (-snr / 20), spread, acceleration, speeds)
    return as_state_space(
        _Echo(checks.as_shape("shape", shape), *(jnp.asarray(x, float) for x in numbers))
    )
