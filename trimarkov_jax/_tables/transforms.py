"""What a model sees in place of the data: their logarithms, log(1 + y), or Box and Cox's power."""

import dataclasses
from typing import TypeVar

import numpy as np
from jax import Array

Values = TypeVar("Values", np.ndarray, Array)

_BLOCK = 12


@dataclasses.dataclass(frozen=True)
class Transform:
    """((y + shift) ** power - 1) / power, or for a power of 0 the logarithm. With None, y itself."""

    power: float | None = None
    shift: float = 0

    def __bool__(self) -> bool:
        return self.power is not None

    @property
    def is_log(self) -> bool:
        return self == LOG

    @property
    def takes_zero(self) -> bool:
        return bool(self.shift or (self.power or 0) > 0)

    def forward(self, y: np.ndarray) -> np.ndarray:
        if self.power is None:
            return y
        with np.errstate(divide="ignore"):
            logs = np.log1p(y) if self.shift else np.log(y)
        return np.expm1(self.power * logs) / self.power if self.power else logs

    def back(self, x: Values) -> Values:
        """Never below zero, where the data cannot be."""
        if self.power is None:
            return x
        xp = x.__array_namespace__()
        with np.errstate(all="ignore"):
            if not self.power:
                return xp.maximum(xp.expm1(x), 0) if self.shift else xp.exp(x)
            return xp.exp(xp.log1p(xp.maximum(self.power * x, -1)) / self.power)

    @property
    def options(self) -> dict[str, float]:
        """Those of `tm.read` that give it."""
        if self.power is None:
            return {}
        return {"box_cox": self.power} if self.power else {"log1p" if self.shift else "log": True}

    def __str__(self) -> str:
        if self.power:
            return f"Box-Cox powers of {self.power:g}"
        return "plain values" if not self else "log(1 + y)" if self.shift else "logarithms"


PLAIN, LOG, LOG1P = Transform(), Transform(0), Transform(0, 1)


def steadying_power(each: list[np.ndarray]) -> float:
    """From 0 to 1, in steps of 0.05: one less the slope of a block's log spread on its log level."""
    cross, squares = 0.0, 0.0
    for y in each:
        size = min(_BLOCK, max(len(y) // 4, 3))
        blocks = y[len(y) % size :].reshape(-1, size)
        with np.errstate(all="ignore"):
            logs = np.log([blocks.mean(axis=1), np.diff(blocks, axis=1).std(axis=1)])
        if (logs := logs[:, np.isfinite(logs).all(axis=0)]).size:
            level, spread = logs - logs.mean(axis=1, keepdims=True)
            cross, squares = cross + level @ spread, squares + level @ level
    return round(20 * float(np.clip(1 - cross / squares, 0, 1))) / 20 if squares else 1.0
