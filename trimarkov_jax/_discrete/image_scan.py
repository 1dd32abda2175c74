"""Orders in which to read the pixels of an image, so that it can be treated as a series."""

import functools
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Int

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import Numbers


class ImageScan:
    """A path through every pixel of a 2-D or 3-D grid of any size.

    Args:
        shape: the size of the grid.
        kind: "row" (the last axis fastest), "column" (the first axis fastest), "zigzag" (rows in
            alternate directions) or "hilbert" (a Hilbert-Peano curve, which keeps near pixels near
            in the series). The last two move to an adjacent pixel at every step.
    """

    def __init__(
        self, shape: Sequence[int], kind: Literal["row", "column", "zigzag", "hilbert"] = "hilbert"
    ) -> None:
        self.shape = checks.as_shape("shape", shape)
        if len(self.shape) not in (2, 3):
            raise ValueError(f"shape must have 2 or 3 sizes, not {self.shape}")
        self.kind = checks.as_choice("kind", kind, "row", "column", "zigzag", "hilbert")
        grid = np.arange(math.prod(self.shape)).reshape(self.shape)
        orders = {
            "row": np.ravel,
            "column": lambda g: g.T.ravel(),
            "zigzag": _zigzag,
            "hilbert": _hilbert,
        }
        self.order: Int[np.ndarray, " T"] = orders[kind](grid)
        """The row-major index of the pixel at each step."""
        self._inverse = np.argsort(self.order)

    def __repr__(self) -> str:
        return f"ImageScan({self.shape}, {self.kind!r})"

    def flatten(self, image: Numbers, axis: int = 0) -> AnyArray:
        """Replace the axes of the grid, which start at `axis`, by one axis of steps."""
        image = checks.as_numbers("image", image)
        end = axis + len(self.shape)
        if image.shape[axis:end] != self.shape:
            raise ValueError(
                f"image must have the sizes {self.shape} from axis {axis}, not {image.shape}"
            )
        return image.reshape(*image.shape[:axis], -1, *image.shape[end:]).take(self.order, axis)

    def unflatten(self, series: Numbers, axis: int = 0) -> AnyArray:
        """The inverse of `flatten`."""
        series = checks.as_numbers("series", series)
        if series.shape[axis : axis + 1] != self.order.shape:
            raise ValueError(
                f"series must have {len(self.order)} steps on axis {axis}, not {series.shape}"
            )
        before, after = series.shape[:axis], series.shape[axis + 1 :]
        return series.take(self._inverse, axis).reshape(*before, *self.shape, *after)


def _zigzag(grid: np.ndarray) -> np.ndarray:
    while grid.ndim > 1:
        grid[..., 1::2, :] = grid[..., 1::2, ::-1]
        grid = grid.reshape(*grid.shape[:-2], -1)
    return grid


def _hilbert(grid: np.ndarray) -> np.ndarray:
    """A box can be crossed from a corner to the next along an even side, or if all sides are odd."""

    @functools.cache
    def curve(shape: tuple[int, ...]) -> np.ndarray:
        box = np.arange(math.prod(shape)).reshape(shape)
        if shape[1:] == (1, 1):
            return box.ravel()
        return np.concatenate([cross(p) for p in _split(box) if p.size])

    def cross(box: np.ndarray) -> np.ndarray:
        return box.ravel()[curve(box.shape)]

    grid = np.atleast_3d(grid)
    return cross(
        np.moveaxis(grid, max(range(3), key=lambda a: (grid.shape[a] % 2 == 0, grid.shape[a])), 0)
    )


def _split(box: np.ndarray) -> list[np.ndarray]:
    """Parts that are each entered at their origin and left at the far end of their first axis."""
    if box.shape[2] > box.shape[1]:
        box = box.swapaxes(1, 2)
    length, height, depth = box.shape

    def even_half(size: int) -> int:
        return max(2, (size + 1) // 4 * 2)

    if 2 * length > 3 * height and length >= 4:
        return [box[: even_half(length)], box[even_half(length) :]]
    near, far = box[: length // 2], box[length // 2 :][::-1]
    if (
        length % 2 == 0
        and depth >= 4
        and 3 * depth > 2 * height
        and (depth % 2 == 0 or height % 2 == 0)
    ):
        if depth % 2:
            return _octants(box.swapaxes(1, 2), even_half(depth))
        return _octants(box, even_half(height))
    low = even_half(height)
    return [near[:, :low].swapaxes(0, 1), box[:, low:], far[:, :low][:, ::-1].swapaxes(0, 1)]


def _octants(box: np.ndarray, low: int) -> list[np.ndarray]:
    """The eight octants in Gray-code order; the middle six go in pairs."""
    half, front = len(box) // 2, box.shape[2] // 2
    near, far = box[:half], box[half:][::-1]
    return [
        near[:, :low, :front].swapaxes(0, 1),
        near[:, low:].swapaxes(0, 2),
        box[:, :low, front:][:, ::-1, ::-1],
        far[:, low:, ::-1].swapaxes(0, 2),
        far[:, :low, :front][:, ::-1].swapaxes(0, 1),
    ]
