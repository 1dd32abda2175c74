"""A loop's results pass through shared memory, so that a warp writes runs of neighbouring entries.

Results keep the series first. Written directly, each store of a warp would touch 32 lines of memory.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .code import C_TYPES, KEY, Code, Scalar
from .memory import Stored

WARP = 32

_ROOM = 376
"""Bytes of shared memory for each thread. With more, fewer blocks run at once."""

_RUN = 128
"""In bytes. Longer runs are written no faster."""

FUNCTIONS = """
// Each thread has put `count` entries in its row of the tile. `out` is where the first thread's go.
template <int Width, class T>
__device__ void flush(const T* tile, T* out, long long spacing, int count, bool is_whole_warp) {
  const unsigned lane = threadIdx.x % 32;
  if (!is_whole_warp) {
#pragma unroll 1
    for (int i = 0; i < count; ++i) out[lane * spacing + i] = tile[lane * (Width | 1) + i];
    return;
  }
  __syncwarp();
#pragma unroll 4
  for (unsigned turn = 0; turn < Width; ++turn) {
    const unsigned row = (32 * turn + lane) / Width, i = (32 * turn + lane) % Width;
    if (i < count) out[row * spacing + i] = tile[row * (Width | 1) + i];
  }
  __syncwarp();
}
"""


@dataclasses.dataclass(frozen=True)
class Tile:
    """So many `steps` of a result for each thread of a warp, from a byte of the warp's `room` on."""

    result: Stored
    steps: int
    start: int
    reverse: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.result.shape

    def store(self, code: Code, values: np.ndarray, row: Scalar) -> None:
        entries, length, steps = values.size, self.shape[0], self.steps
        width, slot = steps * entries, f"(unsigned) {row.text} % {steps}"
        tile = f"(({C_TYPES[self.result.dtype]}*) (room + {self.start}))"
        for i, value in enumerate(values.flat):
            code.write(f"{tile}[lane * {width | 1} + {slot} * {entries} + {i}] = {value.text};")
        ends = f"{slot} == {steps - 1} || {row.text} == {length - 1}"
        with code.block(f"if ({f'{slot} == 0' if self.reverse else ends})"):
            code.write(f"const int first = {row.text} - {slot};")
            spacing = f"{length * entries}LL"
            out = f"{self.result.pointer} - lane * {spacing} + first * {entries}LL"
            count = f"(first + {steps} > {length} ? {length % steps * entries} : {width})"
            code.write(f"flush<{width}>({tile}, {out}, {spacing}, {count}, is_whole_warp);")


def tiled(results: Sequence[Stored], reverse: bool) -> tuple[dict[Stored, Tile], int]:
    """Tiles for those of a loop's results that fit, and the bytes that they take for a warp.

    The shortest runs are lengthened first, since they gain the most.
    """
    steps = {result: 0 for result in results if math.prod(result.shape)}
    growing = list(steps)
    while growing:
        result = min(growing, key=lambda x: (steps[x] > 0, _run(x, steps[x] or 1)))
        more = steps | {result: 2 * steps[result] or 1}
        is_long = _run(result, steps[result]) >= _RUN or steps[result] >= result.shape[0]
        if is_long or sum(_bytes(*own) for own in more.items()) > WARP * _ROOM:
            growing.remove(result)
        else:
            steps = more
    tiles, start = {}, 0
    for result, count in steps.items():
        if count:
            tiles[result] = Tile(result, count, start, reverse)
            start += _bytes(result, count)
    return tiles, start


def _run(result: Stored, steps: int) -> int:
    return steps * math.prod(result.shape[1:]) * _entry(result)


def _bytes(result: Stored, steps: int) -> int:
    """A thread's row has an odd length, so that the threads write to different banks."""
    return steps and WARP * (steps * math.prod(result.shape[1:]) | 1) * _entry(result)


def _entry(result: Stored) -> int:
    return 8 if result.dtype == KEY else np.dtype(result.dtype).itemsize
