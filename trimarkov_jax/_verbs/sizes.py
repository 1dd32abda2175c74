"""Which size to compile a call for, so that a loop over many lengths or batch sizes compiles seldom.

The choice rests on the size and the price of the call alone, so it never depends on earlier calls.
"""

from typing import NamedTuple


class Size(NamedTuple):
    series: int
    steps: int

    @property
    def area(self) -> int:
        return self.series * self.steps


class Cost(NamedTuple):
    """The work to run one step of one series, to copy it in and out, and to compile the call."""

    step: int
    copy: int
    compiling: int


_GRIDS = ((Size(4, 32), 2, 1 / 32), (Size(1, 1), 4, 1 / 8))
"""The least size, the sizes for each power of two, and the most that padding may cost, in compilations."""


def size_to_compile(size: Size, cost: Cost) -> Size:
    """On the coarsest grid whose padding is cheap beside compiling; or else the size itself."""
    for least, grades, share in _GRIDS:
        series, steps = (_rounded(*x, grades) for x in zip(size, least, strict=True))
        target = Size(1 if size.series == 1 else series, steps)
        if (target.area - size.area) * cost.step + size.area * cost.copy <= share * cost.compiling:
            return target
    return size


def _rounded(count: int, least: int, grades: int) -> int:
    """Counts such as 500 and 10,000 are on every grid: users choose them, and run them many times."""
    grain = max(2 ** ((count - 1).bit_length() - 1) // grades, 1) if count > least else least
    decimal = max(10 ** (len(str(count)) - 1), 100)
    return min(-(-count // unit) * unit for unit in (grain, decimal))
