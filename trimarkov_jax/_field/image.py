"""The data of a field: rows and columns take the place of time."""

from typing import cast

import numpy as np
from jax import Array
from jaxtyping import Float

from .._contracts.series import Series
from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import parameter
from .._tables.arrays import as_array


class Image(Series):
    y: Float[Array, "*batch M N ny"] = parameter("M", "N", "ny")

    @classmethod
    def of_size(cls, steps: object, batch: tuple[int, ...]) -> "Image":
        if len(shape := checks.as_shape("steps", steps)) != 2:
            raise ValueError(f"steps must be (rows, columns) for a field, not {steps!r}")
        return Image(cast(Array, np.zeros((*batch, *shape, 0), bool)))

    @property
    def size(self) -> tuple[int, ...]:
        return self.y.shape[-3:-1]


def read_image(name: str, value: object, width: int) -> AnyArray:
    """An array of shape (*batch, M, N, width). The smaller images of a list are padded with gaps."""
    if not isinstance(value, list | tuple) or not any(getattr(x, "ndim", 0) > 1 for x in value):
        return _with_entries(name, as_array(name, value), width)
    parts = [read_image(f"{name}[{i}]", part, width) for i, part in enumerate(value)]
    if any(part.ndim != 3 for part in parts):
        raise ValueError(
            f"each item of {name} must be one image, of shape (rows, columns, {width})"
        )
    xp = checks.array_module(parts)
    dtype = checks.float_type(*(x.dtype for x in parts))
    shape = np.max([part.shape for part in parts], axis=0)
    return xp.stack(
        [
            xp.pad(
                xp.asarray(x, dtype),
                [(0, more) for more in shape - x.shape],
                constant_values=np.nan,
            )
            for x in parts
        ]
    )


def _with_entries(name: str, values: AnyArray, width: int) -> AnyArray:
    if values.ndim == 2 and width == 1:
        values = values[..., None]
    if values.ndim < 3 or values.shape[-1] != width or not values.size:
        hint = f"; for a batch of scalar images, add a last axis: {name}[..., None]" * (width == 1)
        raise ValueError(
            f"{name} must have shape {'(rows, columns) or ' * (width == 1)}"
            f"(*batch, rows, columns, {width}), not {values.shape}{hint}"
        )
    return values
