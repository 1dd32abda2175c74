"""The names of the presets, and the numbers that follow them."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import trimarkov_jax as tm

MAX_SIZE = 100
"""The largest order, number of regimes or number of joint columns of a preset."""

_MAX_FACTOR_COLUMNS = 2000
_MAX_PERIOD = 10**6


class Form(NamedTuple):
    """`pattern` matches what follows the name. A `joint` preset takes the columns as one vector."""

    fit: Callable[..., tm.Fit]
    usage: str = ""
    pattern: str = ""
    columns: int = 1
    """The most that it takes as one vector."""
    joint: bool = False
    in_continuous_time: bool = False
    chooses: bool = False
    """Whether it chooses a model for each series, and so takes the whole panel."""


_N, _PERIOD = r"\d{1,9}", r"\d{1,9}(\.\d+)?"
FORMS = {
    "local-level": Form(tm.presets.local_level, in_continuous_time=True),
    "local-trend": Form(tm.presets.local_trend, in_continuous_time=True),
    "constant-velocity": Form(tm.presets.constant_velocity, "", "", MAX_SIZE, True, True),
    "structural": Form(tm.presets.structural, ":PERIOD", rf"(:{_PERIOD}(,{_PERIOD})*)?"),
    "arima": Form(tm.presets.arima, ":p,d,q:P,D,Q,s", rf":{_N}(,{_N}){{2}}(:{_N}(,{_N}){{3}})?"),
    "factor": Form(tm.presets.dynamic_factor, ":N", rf"(:{_N}){{1,2}}", _MAX_FACTOR_COLUMNS, True),
    "ar": Form(tm.presets.autoregression, ":N", rf":{_N}"),
    "hmm": Form(tm.presets.hidden_markov, ":N", rf":{_N}", MAX_SIZE),
    "hamilton": Form(tm.presets.hamilton, ":K:P", rf"(:{_N}){{0,2}}"),
    "switching-ar": Form(tm.presets.switching_autoregression, ":N", rf"(:{_N}){{1,2}}", MAX_SIZE),
    "pairwise": Form(tm.presets.pairwise, ":N", rf"(:{_N})?", MAX_SIZE),
    "triplet": Form(tm.presets.triplet, ":N:M", rf"(:{_N}){{0,2}}", MAX_SIZE),
    "pairwise-chain": Form(tm.presets.pairwise_chain, ":K", rf"(:{_N})?"),
    **{
        fit.__name__.replace("_", "-"): Form(fit, ":PERIOD", rf"(:{_N})?", chooses=True)
        for fit in (tm.presets.auto, tm.presets.ets, tm.presets.theta, tm.presets.auto_arima)
    },
}


class Preset(NamedTuple):
    name: str
    groups: tuple[tuple[float, ...], ...]
    """The numbers between each pair of colons."""

    @staticmethod
    def of(text: str) -> "Preset | None":
        name, *groups = text.lower().split(":")
        if name not in FORMS or not re.fullmatch(FORMS[name].pattern, text[len(name) :]):
            return None
        preset = Preset(
            name,
            tuple(
                tuple(float(x) if "." in x else int(x) for x in group.split(","))
                for group in groups
            ),
        )
        numbers = [x for group in preset.groups for x in group]
        least, most = {"structural": (0, _MAX_PERIOD), "arima": (0, 4 * MAX_SIZE)}.get(
            name, (1, _MAX_PERIOD if FORMS[name].chooses else MAX_SIZE)
        )
        if not all(least <= x <= most for x in numbers):
            raise ValueError(
                f"MODEL {text}: the number must be from {least} to the limit of {most:,}"
            )
        return preset

    @property
    def form(self) -> Form:
        return FORMS[self.name]

    def fit(self, y: np.ndarray | tm.Panel, **options: object) -> tm.Fit:
        listed = self.name in ("structural", "arima")
        return self.form.fit(
            y, *(group if listed else group[0] for group in self.groups), **options
        )

    def size(self, width: int) -> int:
        """About the largest side of a matrix of its model."""
        numbers = [int(x) for group in self.groups for x in group]
        if self.form.chooses:  # it stores no matrix by step
            return 1
        if self.name == "structural":
            return 2 + sum(period if period <= 60 else 20 for period in numbers)
        if self.name == "hamilton":
            regimes, order = (*numbers, *(2, 4)[len(numbers) :])
            return math.isqrt(min(regimes ** (order + 1), 4096) * order**2)
        if self.name in ("pairwise", "triplet"):
            return width + max(sum(numbers), 2)
        if self.name == "pairwise-chain":
            return max([2, *numbers]) ** 2
        if self.name == "arima":
            p, d, q, seasonal_p, seasonal_d, seasonal_q, period = (*numbers, 0, 0, 0, 0)[:7]
            return (
                max(p + seasonal_p * period, q + seasonal_q * period + 1) + d + seasonal_d * period
            )
        return max(
            math.prod(numbers), width * (1 + (self.name in ("constant-velocity", "local-trend")))
        )
