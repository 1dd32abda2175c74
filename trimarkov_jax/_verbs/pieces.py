"""How a large call is cut into pieces for the cores of a CPU."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.plan import work_of_a_step
from .._contracts.series import Series
from .._engine import is_eager, is_on_cpu
from .._runtime.batching import GROUP, batch_shape
from .._runtime.pieces import Rows, joined

Out = TypeVar("Out")

_WORK_OF_A_PIECE = 2**22
"""In the units of `_contracts/plan.py`: tens of milliseconds, beside which a call from Python is small."""

_MIN_PIECES_OF_WORK = 4


class Pieces(NamedTuple):
    """Of `size` entries each, along the first axis of the `batch`."""

    batch: tuple[int, ...]
    size: int

    @staticmethod
    def of(
        model: Model, series: Series, method: Method | None = None, complete: bool = False
    ) -> "Pieces | None":
        """None if the call is best run whole. A simulation has no method."""
        if series.y.ndim == 2 and not model.batch_shape:
            return None
        if type(series) is not Series or not (is_eager() and is_on_cpu()):
            return None
        try:
            batch = batch_shape(model=model, method=method, y=series)
        except ValueError:  # the verb reports such shapes
            return None
        shares = (
            complete and method is not None and method._gains_without_gaps(model, math.prod(batch))
        )
        width = series.y.shape[-1] or model.observation_dim or 1
        alone, step = (work_of_a_step(model, width, x) for x in (False, shares))
        lanes = math.prod(batch[1:]) * (1 if method is None else method._effort)
        work = lanes * (series.steps + series.horizon) * step
        if batch[0] * work < _MIN_PIECES_OF_WORK * _WORK_OF_A_PIECE:
            return None
        # Each piece computes shared covariances again, and traces the user's code in a batch of models.
        least = max(GROUP, 8 * alone // step) // lanes
        retraces = bool(model.batch_shape) and not model._holds_no_code
        wanted = max(_WORK_OF_A_PIECE * (8 if retraces else 1) // work, least, 1)
        size = 2 ** (wanted.bit_length() - 1)
        return Pieces(batch, size) if batch[0] >= 2 * size else None

    def run(self, fn: Callable[..., Out], **trees: object) -> Out:
        """`fn(first, **trees)` for each piece, with the number of its first series, and joined."""
        rows = {name: Rows(tree, self.batch) for name, tree in trees.items()}

        def one(index: slice) -> Out:
            first = np.uint32(index.start * math.prod(self.batch[1:]))
            return fn(first, **{name: x[index] for name, x in rows.items()})

        return joined(one, self.batch[0], self.size)
