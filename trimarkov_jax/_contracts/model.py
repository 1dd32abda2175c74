"""What the verbs ask of a model of any family."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._pytrees import checks
from .._pytrees.checks import AnyArray
from .._pytrees.module import Definition
from .._pytrees.parameters import Parameter, TimeVarying, Varying, values_of
from .._pytrees.precision import as_stored, is_x64
from .._pytrees.replacing import replaced
from .._pytrees.transfer import all_on_device
from .._runtime.batching import batch_shape
from .._tables.arrays import Data, Needs, read_observations
from .._tables.names import TableNames
from .geometry import Geometry
from .noise import Noise, first_values, largest_mean, variances
from .predictive import Predictive
from .results import Labelled, Record, Trajectories
from .series import Series

_MAX_SIGNATURES = 1024
_sound_shapes: set[Hashable] = set()
"""Of modules that hold arrays alone and have passed the check, which is slow beside a step."""


class Extent(NamedTuple):
    """The size of the data that a model is to meet."""

    steps: int | None
    """With those of a forecast; None for a stream."""
    gaps: Callable[[], int] = lambda: 0
    """The most missing steps in one series. Counting them takes a pass over the data."""
    needs: Needs | None = None
    counts_gaps: bool = False
    """Whether `gaps` sees the data. It cannot if they are traced, or still to come."""
    is_fit: bool = False
    """Whether nothing is predicted."""


class Parameterised(Record, Definition):
    """A module whose fields are declared with `parameter`."""

    _varying: ClassVar[type[Varying]] = TimeVarying
    _shared_axis: ClassVar[str | None] = None
    """An axis along which a parameter may have length one, to serve every entry."""

    def _assign(self, **given: Parameter | None) -> None:
        """Convert the arguments of a constructor to one floating type, check them and store them."""
        raw = {name: values_of(value) for name, value in given.items() if value is not None}
        arrays = {name: checks.as_numbers(name, value) for name, value in raw.items()}
        # As in JAX, Python numbers take the type of the arrays beside them.
        typed = (
            n for n, x in raw.items() if hasattr(x, "dtype") and not getattr(x, "weak_type", 0)
        )
        dtype = checks.float_type(*(arrays[name].dtype for name in typed))
        for name, value in given.items():
            declared = self.__dataclass_fields__[name]
            if value is None:
                if declared.default is not None:
                    raise ValueError(f"{name} is required")
                vars(self)[name] = None
                continue
            array, varying = arrays[name], isinstance(value, Varying)
            if varying and not isinstance(value, self._varying):
                raise ValueError(
                    f"{name} of a {type(self).__name__} cannot be {type(value).__name__}; "
                    f"use tm.{self._varying.__name__}"
                )
            rank = len(declared.metadata["axes"])
            if varying and name.startswith("initial"):
                raise ValueError(f"{name} cannot be TimeVarying: it describes the first step only")
            if array.ndim == varying * len(self._varying.grid):
                array = array.reshape(array.shape + (1,) * rank)
            if checks.is_concrete(array) and array.ndim >= rank:
                room = dtype if is_x64() else np.dtype(np.float64)
                checks.check_parameter(name, np.asarray(array), declared.metadata["kind"], room)
            arrays[name] = array
        own = list(arrays.values())
        kept = all_on_device(own, dtype) if is_x64() else [as_stored(x) for x in own]
        for name, array in zip(arrays, kept, strict=True):
            vars(self)[name] = self._varying(array) if isinstance(given[name], Varying) else array

    def _assign_own(self) -> None:
        """`_assign`, for the parameters that a generated constructor has stored as they were given."""
        fields = self.__dataclass_fields__.items()
        self._assign(**{name: getattr(self, name) for name, x in fields if "axes" in x.metadata})

    def replace(self, changes: Mapping[str, PyTree] | None = None, /, **fields: PyTree) -> Self:
        """A copy with other values, checked as the constructor checks them.

        Names are those of the fields, or paths as in `Fit.params`, such as "chain.transition".
        """
        return replaced(self, {**(changes or {}), **fields})

    def _arguments(self) -> dict[str, PyTree]:
        """What the constructor takes to make this again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __check_init__(self) -> None:
        self._check_shapes()

    def _check_shapes(self) -> None:
        flat = jax.tree.leaves(self)
        signature = (type(self), *map(np.shape, flat), *(type(x) for x in vars(self).values()))
        if signature not in _sound_shapes:
            checks.check_shapes(self)
            batch_shape(model=self)
            if len(flat) == sum(map(eqx.is_array, vars(self).values())):
                if len(_sound_shapes) > _MAX_SIGNATURES:
                    _sound_shapes.clear()
                _sound_shapes.add(signature)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the batch axes of the parameters broadcast."""
        return batch_shape(model=self)

    def _noise(self) -> Noise | None:
        """That of the first step, if this part of a model states it."""
        own = first_values(self)
        if "cov" in own:
            return Noise.of(variances(own["cov"]).min(axis=-2))
        if "observation_cov" in own:
            return Noise.of(variances(own["observation_cov"]), state=largest_mean(own))
        return None


class Model(Parameterised, Labelled[TableNames]):
    """The law of a hidden process and of its observations. A model holds no algorithm.

    One that was fitted to a table has its names as labels.
    """

    _series: ClassVar[type[Series]] = Series
    _runs_as: ClassVar[type | None] = None
    """The class of what a method is handed, if that is not the model itself."""
    _shows_state: ClassVar[bool] = True
    """If not, a filter gives the predictions of y by default."""
    _holds_no_code: ClassVar[bool] = False
    """Whether its arrays are all that two models of its class can differ in."""
    _for_new_series: ClassVar[str] = ""
    """Advice, for the error about a series that it was not fitted to."""

    def replace(self, changes: Mapping[str, PyTree] | None = None, /, **fields: PyTree) -> Self:
        """A copy with other values, checked as the constructor checks them.

        Names are those of the fields, or paths as in `Fit.params`, such as "chain.transition".
        """
        new = super().replace(changes, **fields)
        if self._labels is None:
            return new
        sizes = [(x.batch_shape, x.observation_dim, x._input_dim) for x in (self, new)]
        return new._labelled(self._labels) if sizes[0] == sizes[1] else new

    @property
    @abc.abstractmethod
    def observation_dim(self) -> int | None:
        """The number of entries of one observation, or None if the data decide."""

    @property
    def _input_dim(self) -> int | None:
        """The number of entries of one input: 0 if there are none, None if any will do."""
        return 0

    @property
    def _has_link(self) -> bool:
        """Whether the state is on a scale of logarithms or log-odds, and not in the units of y."""
        return False

    @property
    def _needs_float64(self) -> bool:
        """Float32 cannot always tell diffuse regressors that are nearly collinear from those that are."""
        return len(getattr(self, "_diffuse_states", ())) > 1

    @property
    def _geometry(self) -> Geometry:
        return Geometry()

    @property
    def _observation_angles(self) -> tuple[int, ...]:
        return ()

    def _check_start(self) -> None:
        """Refuse an initial law that was left out, and whose default cannot be what was meant."""

    def _read(self, y: object) -> Data:
        return read_observations(y, self.observation_dim)

    def _check_free(self, masks: dict[str, np.ndarray]) -> None:
        """Refuse a fit whose free entries cannot move without breaking the model."""

    def _predictive(self, u: Array | None, probs: Array | None) -> Predictive | None:
        """The law of y at one step, if it is not Gaussian. `probs` are those of the regimes."""
        return None

    def _check_data(self, y: AnyArray) -> None:
        """Refuse concrete observations that are outside the model's domain."""

    def _check_history(self, y: AnyArray) -> None:
        """Refuse concrete series, each given from its start, that the model's initial state is not of."""

    def _sized(self, extent: Extent) -> Self:
        """The model with buffers for such data."""
        return self

    @abc.abstractmethod
    def _simulate(
        self, key: PRNGKeyArray, steps: Any, inputs: Float[Array, "T nu"] | None
    ) -> Trajectories:
        """One trajectory. `steps` is its length, or for a field its shape."""


def check_proper_start(model: Model) -> None:
    """For a method that draws from the initial law."""
    if getattr(model, "_diffuse_states", ()):
        raise ValueError("a diffuse state cannot be sampled: give it an initial_cov")
