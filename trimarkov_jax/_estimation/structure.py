"""The structure that a linear model keeps throughout a fit."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Atom
from jax.extend.core import Var

from .._engine import Program, spec_of
from .._linear.classical import LinearGaussian
from .._linear.structure import MATRICES, Structure, known_matrices
from .._pytrees import checks
from .._pytrees.parameters import array_of
from .space import Fields, Params, Space

_FIXED, _MOVES, _DECIDES = range(3)
_KEEP_NAN = frozenset(
    """abs add broadcast_in_dim concatenate convert_element_type copy cos div dot_general dynamic_slice
    dynamic_update_slice exp expm1 gather integer_pow log log1p logistic mul neg pad pow reduce_prod
    reduce_sum reshape rev scatter scatter-add select_n sin slice split sqrt square squeeze stack sub
    tanh tile transpose unstack""".split()  # noqa: SIM905
)
"""An entry of their result that depends on a NaN is NaN."""


def lasting_structure(space: Space, start: LinearGaussian) -> Structure:
    correlated = start.cross_cov is not None
    if not isinstance(space, Fields):
        return Structure.of(_built_from_nan(space), correlated)
    masks, known = space.masks(), known_matrices(start)
    return Structure.of(
        {name: np.where(masks.get(name, False), np.nan, x) for name, x in known.items()}, correlated
    )


def _built_from_nan(space: Space) -> dict[str, np.ndarray]:
    """A builder's matrices for parameters that are NaN. What is left as a number cannot depend on them.

    That fails for a matrix that a comparison or the like may affect, so it counts as unknown.
    """
    arrays, others = eqx.partition(space.start(), eqx.is_inexact_array)

    def matrices(arrays: Params) -> list[Array]:
        model = space.model(eqx.combine(arrays, others))
        return [array_of(model, name) for name in MATRICES]

    program = Program.of(jax.make_jaxpr(matrices)(arrays))
    found = program(
        *(jnp.asarray(np.full(x.shape, np.nan, x.dtype)) for x in jax.tree.leaves(arrays))
    )
    marks = _traced_through(program, [_MOVES] * len(program.jaxpr.invars))
    return {
        name: np.asarray(x)
        if mark < _DECIDES and checks.is_concrete(x)
        else np.full(x.shape, np.nan)
        for name, x, mark in zip(MATRICES, found, marks, strict=True)
    }


def _traced_through(program: Program, marks: Sequence[int]) -> list[int]:
    """How each output depends on the parameters, given how each input does."""
    known: dict[Var, int] = dict(zip(program.jaxpr.invars, marks, strict=True))

    def read(atoms: Sequence[Atom]) -> list[int]:
        return [known.get(x, _FIXED) if isinstance(x, Var) else _FIXED for x in atoms]

    for eqn in program.jaxpr.eqns:
        name, given = eqn.primitive.name, read(eqn.invars)
        if name == "jit":
            found = _traced_through(Program.of(eqn.params["jaxpr"]), given)
        else:
            mark = max(given, default=_FIXED)
            floats = all(jnp.issubdtype(spec_of(x).dtype, jnp.inexact) for x in eqn.outvars)
            keeps_nan = floats and name in _KEEP_NAN
            found = [mark if keeps_nan or mark == _FIXED else _DECIDES] * len(eqn.outvars)
        known.update(zip(eqn.outvars, found, strict=True))
    return read(program.jaxpr.outvars)
