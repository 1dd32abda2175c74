"""A small stream that a Python loop feeds from the host, where a call costs more than its arithmetic.

Its state stays on the device as one vector, its step is one kernel, and a call that is like the last
one skips the checks and the search for the program.
"""

import dataclasses
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from .._contracts.method import Method
from .._contracts.model import Model
from .._contracts.series import Series
from .._engine import as_one_kernel, is_eager, is_on_cpu
from .._pytrees.checks import AnyArray
from .._pytrees.parameters import varying_values
from .._pytrees.precision import for_caller, is_x64
from .._runtime.compiled import RunOften
from .._runtime.devices import synchronous_cpu
from .._runtime.layout import Split, split
from .._runtime.packing import Packing, packed
from .._runtime.stored import Executable
from .keep import Keep
from .padding import is_movable
from .planner import form_of_a_stream
from .stream_step import Carry, Given, one_step, type_of_step
from .validity import validity

_MAX_VALUES = 2**14
_PLAIN = (np.ndarray, float, np.float64)

Data = list[np.ndarray]
"""y, and any inputs, with no axis of time."""


@dataclasses.dataclass(slots=True)
class Packed:
    """The program of the last step, with all that a call must share with that step to reuse it."""

    program: Executable
    model: Model
    method: Method
    key: PRNGKeyArray | None
    parts: Split
    """Of the `Given`, whose arrays come first in a call."""
    x64: bool
    """The caller's setting."""
    signature: tuple[object, ...]

    @staticmethod
    def of(
        model: Model, given: Given, carry: Carry, series: Series, keep: Keep, x64: bool
    ) -> "tuple[Packed, AnyArray, Data] | None":
        """With the arguments of `run`; or None for another kind of call. `x64` is the caller's setting."""
        data = [x for x in (series.y, series.inputs) if x is not None]
        if not all(isinstance(x, np.ndarray) for x in data) or not is_eager():
            return None
        if given.method._takes_scans or varying_values(given) or not is_movable((given, carry)):
            return None
        packing, size = Packing.of(carry), sum(map(np.size, jax.tree.leaves(carry)))
        if not packing or size > _MAX_VALUES or type_of_step(carry[2], series.y) != np.float64:
            return None
        vector, data = packed(np, carry), [np.array(x[..., 0, :], float) for x in data]
        parts, signature = split(given), (keep, *(x.shape for x in data))
        # JAX arrays that a caller gets must be on its own device.
        device = synchronous_cpu() if is_on_cpu() and not x64 and given.key is None else None
        arrays = (vector, *parts.arrays)
        vector, *parts.arrays[:] = jax.device_put(
            jax.device_get(arrays) if device else arrays, device
        )
        given = parts.layout.fill(parts.arrays, parts.functions)
        program = _packed_step.prepare(given, packing, vector, data, keep, x64)
        return Packed(program, model, given.method, given.key, parts, x64, signature), vector, data

    def for_call(
        self, model: Model, y: object, inputs: object, keep: Keep
    ) -> "tuple[Packed, Data] | None":
        """None unless the call is like the last one, and its data are valid."""
        if type(y) not in _PLAIN or (inputs is not None and type(inputs) not in _PLAIN):
            return None
        data = [np.array(y, ndmin=1)]  # a copy, since XLA reads it after the call has returned
        signature = (keep, data[0].shape)
        if inputs is not None:
            data.append(u := np.array(inputs, ndmin=1))
            signature += (u.shape if u.dtype == float and np.isfinite(u).all() else None,)
        if signature != self.signature or is_x64() != self.x64 or not is_eager():
            return None
        if data[0].dtype != float or np.count_nonzero(np.isinf(data[0])):  # quicker than `any`
            return None
        model._check_data(data[0][..., None, :])
        own = self if model is self.model else self._with_model(model)
        return own and (own, data)

    def _with_model(self, model: Model) -> "Packed | None":
        if not model._holds_no_code or form_of_a_stream(self.method, model):
            return None
        parts = split(Given(model, self.method, self.key, validity(model)))
        if not self.x64 and not all(type(x) is np.ndarray for x in parts.arrays):
            return None  # they would be on another device
        kinds = ([(x.shape, x.dtype) for x in own.arrays] for own in (parts, self.parts))
        if parts.layout != self.parts.layout or operator.ne(*kinds):
            return None
        return dataclasses.replace(self, model=model, parts=parts)

    def run(self, vector: AnyArray, data: Data) -> tuple[Array | None, Carry, dict[str, PyTree]]:
        """Also gives the next vector, unless the state has changed its shapes."""
        with jax.enable_x64(True):
            arrays = [*self.parts.arrays, vector, *data]
            following, packing, out = self.program.run(arrays, self.parts.functions)
        if packing is not None:
            return following, *packing.unpacked(np.asarray(out))
        return following, *(out if self.x64 else for_caller(out))


@RunOften
def _packed_step(
    given: Given, packing: Packing, vector: AnyArray, data: Data, keep: Keep, x64: bool
) -> tuple[Array | None, Packing | None, PyTree]:
    """The results are packed too if they go to the host."""
    static = []

    def step(arrays: Given, vector: Array, data: list[Array]) -> PyTree:
        series = Series(data[0][..., None, :], data[1][..., None, :] if data[1:] else None)
        out = one_step(eqx.combine(arrays, given), packing.unpacked(vector), series, keep)
        following = packed(jnp, out[0]) if Packing.of(out[0]) == packing else None
        shown = None if x64 else Packing.of(out)
        arrays, others = eqx.partition(
            (following, shown, packed(jnp, out) if shown else out), eqx.is_array
        )
        static.append(others)
        return arrays

    arrays = as_one_kernel(step, if_small=True)(eqx.filter(given, eqx.is_array), vector, data)
    return eqx.combine(arrays, static[0])
