"""What a component is, and how the blocks of several make one linear model."""

import abc
import dataclasses
import functools
import itertools
import operator
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from .._contracts.inputs import most_inputs
from .._linear.described import Described, Matrices, Start
from .._linear.sample import Sample, peak_periods
from .._pytrees import checks, parameters
from .._pytrees.parameters import Unchecked, values_of
from .._runtime.user_code import invoke
from .block import Block, Checked, joined

_KINDS = ("variance", "real", "fraction", "rate", "period")
_PEAKS = 8


def parameter(kind: Literal["variance", "real", "fraction", "rate", "period"] = "real") -> Any:
    """Declare a number of a `Component`, which may have batch axes or be left out.

    A fit keeps a "variance" at least zero, a "fraction" from 0 to 1, a "rate" positive and a "period"
    over 2. If left out, a variance or a period starts from the data, and the others at 0, 0.8 and 1.
    """
    return parameters.parameter(kind=checks.as_choice("kind", kind, *_KINDS), default=None)


class Additive(Described):
    """A scalar observation that is the sum of some components."""

    @abc.abstractmethod
    def _components(self) -> dict[str, "Component"]:
        """By name."""

    def _prefixed(self) -> dict[str, "Component"]:
        """By what the names of their parameters start with."""
        return {
            f"{name}." if part is not self else "": part
            for name, part in self._components().items()
        }

    def __add__(self, other: "Additive") -> "Sum":
        if not isinstance(other, Additive):
            return NotImplemented
        return Sum((*self._components().values(), *other._components().values()))

    def __radd__(self, other: int) -> Self:
        """So that the built-in `sum` serves."""
        if not isinstance(other, int) or other != 0:
            return NotImplemented
        return self

    @property
    def observation_dim(self) -> int:
        """The number of entries of y: one."""
        return 1

    @property
    def _input_dim(self) -> int | None:
        return most_inputs(part.input_count for part in self._components().values())

    def _left_out(self) -> list[str]:
        return [
            prefix + name
            for prefix, part in self._prefixed().items()
            for name in part._declared()
            if getattr(part, name) is None and not name.startswith("initial")
        ]

    def _as_differenced(self, sample: Sample) -> Sample:
        own = self._components().values()
        lags = functools.reduce(operator.or_, (Counter(part._lags) for part in own)).elements()
        return sample._replace(lags=tuple(sorted(lags)), has_mean=any(x._has_mean for x in own))

    def _rival_starts(self, sample: Sample) -> dict[str, np.ndarray]:
        own = {prefix: part for prefix, part in self._prefixed().items() if part._has_rivals}
        rest, found = self._as_differenced(sample), {}
        for part in self._components().values() if own else ():
            rest = rest if part.input_count == 0 else part._start(rest)[1]
        for number, (prefix, part) in enumerate(own.items()):
            # Two of a kind take their starts in different orders.
            for name, values in part._rivals(rest).items():
                found[prefix + name] = np.roll(values, -number, sample.y.ndim - 2)
        return found

    def _starts(self, sample: Sample) -> dict[str, Start]:
        rest, starts = self._as_differenced(sample), {}
        # Those that take inputs go first, and the others start from what they leave.
        for prefix, part in sorted(self._prefixed().items(), key=lambda x: x[1].input_count == 0):
            found, rest = part._start(rest)
            starts |= {prefix + name: start for name, start in found.items()}
        own = self._prefixed().items()
        means = [f"{prefix}mean" for prefix, x in own if getattr(x, "constant", False)]
        return {
            name: start._replace(intercept=next(iter(means), None))
            for name, start in starts.items()
        }

    def _check_fit(self, steps: int, observed: np.ndarray, free: int) -> None:
        most, used = int(observed.max()), len(self._diffuse_states)
        for name, part in self._components().items():
            if (period := part._shortest_cycle) > steps:
                raise ValueError(f"{name}.period is {period:g}, longer than the {steps} steps of y")
            if part._longest_lag and most - used <= part._longest_lag:
                raise ValueError(
                    f"y is too short for the orders of {name}: they reach back {part._longest_lag} "
                    f"steps, and {max(most - used, 0)} of its {most} values remain after differencing"
                )
        if np.maximum(observed - used, 0).sum() < free:
            raise ValueError(
                f"y is too short for the model: it has {most} values, the diffuse start takes {used}, "
                f"and {free} parameters are free"
            )

    def _seasons(self) -> dict[str, float]:
        return {
            name: x._season_period for name, x in self._components().items() if x._season_period
        }

    def _check_length(self, steps: int) -> None:
        for name, part in self._components().items():
            if (period := part._longest_period) > steps and part.initial_variance is None:
                raise ValueError(f"{name}.period is {period:g}, longer than the {steps} steps of y")

    def _matrices(self, u: Float[Array, " nu"] | None) -> Matrices:
        if u is None and self._input_dim:
            u = jnp.zeros(self._input_dim, checks.type_of(self))
        return joined(
            {name: part._checked_block(name, u) for name, part in self._components().items()}
        )

    @property
    def _needs_float64(self) -> bool:
        """Only the user's inputs can be nearly collinear."""
        return self._input_dim != 0 and super()._needs_float64


class Component(Additive):
    """One term of a sum, and a model by itself. Subclass it to write your own.

    Declare each parameter with `parameter`, and state the matrices in `block`. A value that is left
    out is free in `tm.fit`, which starts it from the data; the values that are given then stay fixed.

    Args:
        name: its key in the results and in the names of parameters; by default the class's name in
            lower case.
        initial_mean: that of each state that is otherwise diffuse; `simulate` starts there.
        initial_variance: gives those states a prior: one variance for all, or one each.
    """

    _: dataclasses.KW_ONLY
    name: str | None = eqx.field(static=True, default=None)
    initial_mean: Float[Array, "*batch n0"] | Unchecked = parameters.parameter("n0", default=None)
    initial_variance: Float[Array, "*batch n1"] | Unchecked = parameters.parameter(
        "n1", kind="variance", default=None
    )

    @abc.abstractmethod
    def block(self, u: Float[Array, " nu"] | None) -> Block:
        """The matrices of one series at one step. `u` has the inputs, if the model takes any."""

    @property
    def input_count(self) -> int | None:
        """The number of inputs that `block` reads."""
        return 0

    def __post_init__(self) -> None:
        if self.name is not None and not (
            isinstance(self.name, str) and re.fullmatch(r"[^.\[\]]+", self.name)
        ):
            raise ValueError(f"name must be text with no dot or bracket, not {self.name!r}")
        self._assign_own()

    def _components(self) -> dict[str, "Component"]:
        return {self.name or type(self).__name__.lower(): self}

    def _declared(self) -> dict[str, Mapping[str, Any]]:
        """The parameters that its form uses."""
        fields = self.__dataclass_fields__.items()
        unused = self._unused
        return {
            name: x.metadata for name, x in fields if "axes" in x.metadata and name not in unused
        }

    @property
    def _unused(self) -> tuple[str, ...]:
        return ()

    @property
    def _lags(self) -> tuple[int, ...]:
        """The differences that make it stationary, or nearly so."""
        return ()

    @property
    def _has_mean(self) -> bool:
        """Whether it can explain a mean of those differences."""
        return False

    @property
    def _has_rivals(self) -> bool:
        """Whether its likelihood usually has several maxima."""
        return any(x["kind"] == "period" for x in self._declared().values())

    def _rivals(self, sample: Sample) -> dict[str, np.ndarray]:
        """Further starts: a lasting wave at each peak of the periodogram, and fading ones at all scales."""
        peaks = peak_periods(sample, _PEAKS)
        spread = np.geomspace(2.3, 3 * max(sample.y.shape[-2], 1), _PEAKS)
        periods = np.concatenate([peaks, np.broadcast_to(spread, peaks.shape)], axis=-1)
        by_kind = {
            "period": periods,
            "fraction": np.broadcast_to(np.r_[[0.99] * _PEAKS, 1 - 0.6 / spread], periods.shape),
            "variance": sample.variance * np.repeat([0.005, 0.2], _PEAKS),
        }
        declared = self._declared().items()
        return {
            n: by_kind[x["kind"]] for n, x in declared if x["kind"] in by_kind and not x["axes"]
        }

    @property
    def _longest_lag(self) -> int:
        return 0

    @property
    def _shortest_cycle(self) -> float:
        """The least, over the series, of a parameter that is a period."""
        own = [getattr(self, name) for name, x in self._declared().items() if x["kind"] == "period"]
        return float(np.asarray(values_of(own[0])).min()) if own and checks.is_concrete(own) else 0

    @property
    def _longest_period(self) -> float:
        return 0

    @property
    def _season_period(self) -> float:
        return self._longest_period

    def _start(self, sample: Sample) -> tuple[dict[str, Start], Sample]:
        """Also gives the data less what the component's inputs explain."""
        usual: dict[str, Callable[[], ArrayLike]] = {
            "variance": lambda: sample.variance[..., 0] / 4,
            "period": lambda: peak_periods(sample, 1)[..., 0],
            "real": lambda: 0.0,
            "fraction": lambda: 0.8,
            "rate": lambda: 1.0,
        }
        declared = self._declared().items()
        return {
            name: Start(np.asarray(usual[x["kind"]]())) for name, x in declared if not x["axes"]
        }, sample

    def _checked_block(self, name: str, u: Array | None) -> Checked:
        return Checked.of(name, invoke(self.block, u), self.initial_mean, self.initial_variance)


class Sum(Additive):
    """Components added with `+`. Each is an attribute by its name, as in `model.trend`."""

    components: tuple[Component, ...]

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = tuple(components)
        if not self.components or not all(isinstance(x, Component) for x in self.components):
            raise TypeError("components must be one or more, such as tm.components.Level()")
        given = [part.name for part in self.components if part.name is not None]
        if twice := [name for name in given if given.count(name) > 1]:
            raise ValueError(f"name {twice[0]!r} is given to two components")

    def _components(self) -> dict[str, Component]:
        """A second one of a class is numbered, as in "seasonal_2"."""
        found, taken = {}, {part.name for part in self.components}
        for part in self.components:
            stem = type(part).__name__.lower()
            names = (stem if i == 1 else f"{stem}_{i}" for i in itertools.count(1))
            found[part.name or next(x for x in names if x not in taken and x not in found)] = part
        return found

    _named_parts = _components

    def __repr__(self) -> str:
        return "\n+ ".join(map(repr, self.components))

    def __getattr__(self, name: str) -> Any:
        named = self._components() if "components" in vars(self) else {}
        return named[name] if name in named else cast(Any, super()).__getattr__(name)
