"""The zeros that a model keeps throughout a fit."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Atom
from jax.extend.core import JaxprEqn, Var

from .._contracts.model import Model
from .._contracts.plan import Form
from .._discrete.hidden import HiddenMarkov
from .._discrete.plan import bands_of
from .._engine import Program, spec_of
from .._linear.classical import LinearGaussian
from .._linear.structure import MATRICES, Structure, known_matrices
from .._pytrees import checks
from .._pytrees.parameters import array_of
from .._pytrees.transfer import on_device
from .space import Fields, Params, Space

_FIXED, _MOVES, _DECIDES = range(3)
"""A value is free of the parameters, is arithmetic on them, or may rest on a decision about them."""

_KEEP_NAN = frozenset(
    """abs add broadcast_in_dim concatenate convert_element_type copy cos div dot_general dynamic_slice
    dynamic_update_slice exp expm1 gather integer_pow log log1p logistic mul neg pad pow reduce_prod
    reduce_sum reshape rev scatter scatter-add select_n sin slice split sqrt square squeeze stack sub
    tanh tile transpose unstack""".split()  # noqa: SIM905
)
"""An entry of their result that depends on a NaN is NaN."""


def lasting_form(space: Space, start: Model) -> Form | None:
    if type(start) is HiddenMarkov:  # a probability that starts at zero stays zero
        return bands_of(start) if isinstance(space, Fields) else None
    if type(start) is not LinearGaussian:
        return None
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
    marks, plain = _traced_through(program, [_MOVES] * len(program.jaxpr.invars))
    outputs = dict(zip(MATRICES, program.jaxpr.outvars, strict=True))
    computable = {
        name: x for (name, x), mark in zip(outputs.items(), marks, strict=True) if mark < _DECIDES
    }
    # The rest is never run, since a solver or a check in it may not bear NaN.
    probe = program._replace(
        jaxpr=program.jaxpr.replace(eqns=plain, outvars=list(computable.values()))
    )
    with jax.debug_nans(False):
        found = probe(
            *(on_device(np.full(x.shape, np.nan, x.dtype)) for x in jax.tree.leaves(arrays))
        )
    unknown = {name: np.full(spec_of(x).shape, np.nan) for name, x in outputs.items()}
    return unknown | {
        name: np.asarray(x)
        for name, x in zip(computable, found, strict=True)
        if checks.is_concrete(x)
    }


def _traced_through(program: Program, marks: Sequence[int]) -> tuple[list[int], list[JaxprEqn]]:
    """How each output depends on the parameters, given how each input does; and the plain equations."""
    known: dict[Var, int] = dict(zip(program.jaxpr.invars, marks, strict=True))
    plain = []

    def read(atoms: Sequence[Atom]) -> list[int]:
        return [known.get(x, _FIXED) if isinstance(x, Var) else _FIXED for x in atoms]

    for eqn in program.jaxpr.eqns:
        name, given = eqn.primitive.name, read(eqn.invars)
        mark = max(given, default=_FIXED)
        if name == "jit":
            inner = Program.of(eqn.params["jaxpr"])
            keeps_nan = len(_traced_through(inner, given)[1]) == len(inner.jaxpr.eqns)
        else:
            floats = all(jnp.issubdtype(spec_of(x).dtype, jnp.inexact) for x in eqn.outvars)
            keeps_nan = floats and name in _KEEP_NAN
        mark = mark if (keeps_nan or mark == _FIXED) and not eqn.effects else _DECIDES
        known.update(dict.fromkeys(eqn.outvars, mark))
        if mark < _DECIDES:
            plain.append(eqn)
    return read(program.jaxpr.outvars), plain
