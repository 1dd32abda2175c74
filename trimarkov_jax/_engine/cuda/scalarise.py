"""Write the equations of one series as C. A branch stays a branch, which only its own threads take."""

import contextlib
from collections.abc import Generator, Sequence

import numpy as np
from jax.core import Atom
from jax.extend.core import JaxprEqn, Literal, Var

from .. import graph
from ..program import Program, scan_arity, spec_of
from . import arithmetic, draws, indexing
from .code import C_TYPES, Code, NoKernel, Scalar, literals
from .memory import MAX_ENTRIES, Stored, Value, loaded
from .tiles import Tile

Known = dict[Var, Value]

_RULES = arithmetic.RULES | indexing.RULES | draws.RULES
_MAX_REPEATS = 2
"""A loop that neither reads nor gives a sequence is written out if it has no more turns."""


def has_form(eqn: JaxprEqn, in_memory: bool = False) -> bool:
    """Whether a thread can compute it. With `in_memory`, its own results may be of any size."""
    name, specs = eqn.primitive.name, [spec_of(x) for x in (*eqn.invars, *eqn.outvars)]
    if any(str(x.dtype) not in C_TYPES for x in specs):
        return False
    if not in_memory and any(graph.entries(var) > MAX_ENTRIES for var in eqn.outvars):
        return False
    if name in _RULES:
        operands = eqn.invars[name in indexing.READERS :]
        return all(graph.entries(atom) <= MAX_ENTRIES for atom in operands)
    if name not in ("scan", "cond", "while", *graph.CALLS):
        return False
    inner = graph.branches(eqn) if name == "cond" else Program.held_in(tuple(eqn.params.values()))
    return all(has_form(own) for program in inner for own in program.jaxpr.eqns)


def read(known: Known, atoms: Sequence[Atom]) -> list[Value]:
    return [_constant(x.val, x) if isinstance(x, Literal) else known[x] for x in atoms]


def _constant(value: object, atom: Atom) -> np.ndarray:
    if graph.entries(atom) > MAX_ENTRIES:
        raise NoKernel(f"it holds a constant of shape {spec_of(atom).shape}")
    return literals(value, str(spec_of(atom).dtype))


def run(code: Code, program: Program, args: Sequence[Value]) -> list[np.ndarray]:
    jaxpr = program.jaxpr
    known: Known = dict(zip(jaxpr.invars, args, strict=True))
    for var, value in zip(jaxpr.constvars, program.consts, strict=True):
        known[var] = _constant(value, var)
    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, apply(code, eqn, read(known, eqn.invars)), strict=True))
    return [loaded(code, x) for x in read(known, jaxpr.outvars)]


def apply(code: Code, eqn: JaxprEqn, values: Sequence[Value]) -> list[np.ndarray]:
    name = eqn.primitive.name
    if (program := graph.callee(eqn)) is not None:
        return run(code, program, values)
    if name in _CONTROL:
        return _CONTROL[name](code, eqn, values)
    skip = name in indexing.READERS
    out = _RULES[name](code, eqn, *values[:skip], *(loaded(code, x) for x in values[skip:]))
    return [np.asarray(x, object) for x in (out if isinstance(out, list) else [out])]


def held(code: Code, values: Sequence[Value]) -> list[Value]:
    """What a loop reads at every turn, loaded before it unless it is a large table."""
    return [
        x if isinstance(x, Stored) and np.prod(x.shape) > MAX_ENTRIES else loaded(code, x)
        for x in values
    ]


def _cells(code: Code, variables: Sequence[Var], first: Sequence[Value] = ()) -> list[np.ndarray]:
    cells = [code.declare(str(spec_of(var).dtype), spec_of(var).shape) for var in variables]
    _assign(code, cells[: len(first)], [loaded(code, x) for x in first])
    return cells


def _assign(code: Code, cells: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> None:
    for own, value in zip(cells, values, strict=True):
        code.assign(own, value)


def _cond(code: Code, eqn: JaxprEqn, values: Sequence[Value]) -> list[np.ndarray]:
    programs, index = graph.branches(eqn), loaded(code, values[0]).item()
    if len(programs) == 1 or index.value is not None:
        return run(code, programs[0 if len(programs) == 1 else index.value], values[1:])
    cells = _cells(code, eqn.outvars)
    for number, program in enumerate(programs):
        test = "" if number == len(programs) - 1 else f"if ({index.text} == {number})"
        with code.block("else " * (number > 0) + test):
            _assign(code, cells, run(code, program, values[1:]))
    return [code.read(x) for x in cells]


def _while(code: Code, eqn: JaxprEqn, values: Sequence[Value]) -> list[np.ndarray]:
    tested = eqn.params["cond_nconsts"]
    fixed = eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
    test, body = (Program.of(eqn.params[f"{part}_jaxpr"]) for part in ("cond", "body"))
    cells = _cells(code, eqn.outvars, values[fixed:])
    with code.block("for (;;)"):
        state = [code.read(x) for x in cells]
        code.write(f"if (!{run(code, test, [*values[:tested], *state])[0].item().text}) break;")
        _assign(code, cells, run(code, body, [*values[tested:fixed], *state]))
    return [code.read(x) for x in cells]


@contextlib.contextmanager
def _turns(code: Code, length: int, reverse: bool) -> Generator[Scalar]:
    t = code.declare("int32").item()
    ends = (length - 1, ">= 0", "--") if reverse else (0, f"< {length}", "++")
    code.write("#pragma unroll 1")
    with code.block(f"for ({t.text} = {ends[0]}; {t.text} {ends[1]}; {ends[2]}{t.text})"):
        yield t


def loop(
    code: Code, eqn: JaxprEqn, values: Sequence[Value], targets: Sequence[tuple[Stored | Tile, int]]
) -> list[np.ndarray]:
    """A scan whose sequences are in memory; it gives the last carry.

    Each target takes the rows of one result, from the given step on, for as many as it has room.
    """
    (fixed, carried), length = scan_arity(eqn), eqn.params["length"]
    constants = held(code, values[:fixed])
    cells = _cells(code, eqn.outvars[:carried], values[fixed : fixed + carried])
    with _turns(code, length, eqn.params["reverse"]) as t:
        rows = [x.row(code, t) for x in values[fixed + carried :] if isinstance(x, Stored)]
        carry = [code.read(x) for x in cells]
        out = run(code, Program.of(eqn.params["jaxpr"]), [*constants, *carry, *rows])
        for (target, first), row in zip(targets, out[carried:], strict=True):
            if (count := target.shape[0]) == length:
                target.store(code, row, t)
            elif count:
                with code.block(f"if ({t.text} >= {first} && {t.text} < {first + count})"):
                    target.store(code, row, Scalar(f"({t.text} - {first})", t.dtype))
        _assign(code, cells, out[:carried])
    return [code.read(x) for x in cells]


def _scan(code: Code, eqn: JaxprEqn, values: Sequence[Value]) -> list[np.ndarray]:
    """One within a step is written out, so that its sequences can stay in registers."""
    (fixed, carried), length = scan_arity(eqn), eqn.params["length"]
    sequences = [loaded(code, x) for x in values[fixed + carried :]]
    if not sequences and len(eqn.outvars) == carried and length > _MAX_REPEATS:
        return loop(code, eqn, values, [])
    body, carry = Program.of(eqn.params["jaxpr"]), values[fixed : fixed + carried]
    stacked = [np.empty(spec_of(var).shape, object) for var in eqn.outvars[carried:]]
    for t in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        out = run(code, body, [*values[:fixed], *carry, *(x[t, ...] for x in sequences)])
        carry = out[:carried]
        for rows, row in zip(stacked, out[carried:], strict=True):
            rows[t, ...] = row
    return [*(loaded(code, x) for x in carry), *stacked]


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
