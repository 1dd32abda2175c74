"""The programs that the fast path is known to run as `jax.vmap` does.

Anything that is not listed here takes the plain path: complex and half-precision numbers, empty
scans, while loops outside a sampler, callbacks and other effects, collectives, and the primitives of
other libraries.
"""

from numbers import Integral

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from . import graph
from .cpu import lane_rules
from .program import Program, is_rejection_loop, spec_of

PRIMITIVE = "map_series"

_TYPES = frozenset(
    """bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 key<fry>
    float0""".split()  # noqa: SIM905
)
_BY_VMAP = frozenset(
    """bitcast_convert_type cholesky cumlogsumexp cummax cummin cumprod cumsum custom_linear_solve
    dynamic_update_slice eigh lu lu_pivots_to_permutation qr random_bits random_fold_in random_seed
    random_split random_unwrap random_wrap scatter scatter-add scatter_add searchsorted shift_left
    shift_right_arithmetic shift_right_logical sort top_k triangular_solve nextafter""".split()  # noqa: SIM905
)
"""Primitives with no state and no regard for the batch, which a block hands to `jax.vmap`."""

_KNOWN = lane_rules.IN_KERNEL | _BY_VMAP | graph.CALLS | {"scan", "cond", PRIMITIVE}


def is_covered(jaxpr: Jaxpr) -> bool:
    eqns = [eqn for eqn, _ in graph.walk(jaxpr)]
    loops = [eqn for eqn in eqns if eqn.primitive.name == "while"]
    if loops and not any(map(is_rejection_loop, loops)):
        return False
    return not jaxpr.effects and all(map(_is_known, eqns))


def _is_known(eqn: JaxprEqn) -> bool:
    name, operands = eqn.primitive.name, [spec_of(atom) for atom in (*eqn.invars, *eqn.outvars)]
    if any(_type_name(x.dtype) not in _TYPES for x in operands):
        return False
    if name == "scan":
        return eqn.params["length"] > 0
    if name == "while":
        return not spec_of(Program.of(eqn.params["cond_jaxpr"]).jaxpr.outvars[0]).shape
    if name == "dot_general":
        return all(x.dtype != bool for x in operands)
    if name in lane_rules.REDUCTIONS:
        return all(isinstance(axis, Integral) for axis in eqn.params["axes"])
    return name in _KNOWN or lane_rules.is_idle(eqn)


def _type_name(dtype: object) -> str:
    return "float0" if dtype == jax.dtypes.float0 else str(dtype)
