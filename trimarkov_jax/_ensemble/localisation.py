"""Which states and sensors each sensor may change, and by how much."""

import math
import numbers

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .._pytrees import checks
from .._pytrees.module import Module
from .._pytrees.parameters import Numbers
from .._pytrees.transfer import on_device

_MAX_ENTRIES = 2**27


class Neighbours(Module):
    """For each sensor, rows among the states and then the sensors. The row after those pads the lists."""

    rows: Int[Array, "m k"]
    tapers: Float[Array, "m k"]
    states: int = eqx.field(static=True)

    @staticmethod
    def of(
        radius: float, positions: Numbers, sensors: Numbers | None, period: Numbers | None
    ) -> "Neighbours":
        from scipy.spatial import KDTree  # slow to import, and seldom needed

        if not isinstance(radius, numbers.Real) or not 0 < float(radius) < math.inf:
            raise ValueError(f"radius must be a positive number, not {radius!r}")
        states = _as_positions("positions", positions)
        own = states if sensors is None else _as_positions("sensors", sensors)
        if own.shape[1] != states.shape[1]:
            raise ValueError(
                f"sensors must have the {states.shape[1]} coordinates of positions, not {own.shape[1]}"
            )
        points, box = np.concatenate([states, own]), None
        if period is not None:
            box = np.broadcast_to(
                np.asarray(checks.as_numbers("period", period), float), points.shape[1]
            )
            checks.check_values("period", box, "positive")
            points = points % box % box
        tree, own = KDTree(points, boxsize=box), points[len(states) :]
        count = int(np.max(tree.query_ball_point(own, radius, return_length=True)))
        if count * len(own) > _MAX_ENTRIES:
            raise ValueError(
                f"radius gives each of {len(own):,} sensors {count:,} neighbours, which is too many"
            )
        found = tree.query(own, count, distance_upper_bound=radius)
        distances, rows = (np.reshape(x, (len(own), count)) for x in found)
        tapers = on_device(
            _gaspari_cohn(np.minimum(2 * distances / radius, 2)), checks.float_type()
        )
        return Neighbours(on_device(np.asarray(rows, np.int32)), tapers, len(states))


def _as_positions(name: str, given: Numbers) -> Float[np.ndarray, "count d"]:
    values = np.asarray(checks.as_numbers(name, given), float)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(
            f"{name} must have shape (count,) or (count, coordinates), not {values.shape}"
        )
    checks.check_values(name, values, "real")
    return values.reshape(len(values), -1)


def _gaspari_cohn(x: np.ndarray) -> np.ndarray:
    """Their function (4.10) of 1999: nearly a Gaussian, but zero from 2 on."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], x)
    far = (2 - x) ** 4 * (2 * x**2 + 4 * x - 1) / (24 * np.maximum(x, 1))
    return np.where(x < 1, near, far)
