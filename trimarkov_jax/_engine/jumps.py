"""Which inputs of a random function can make its result jump.

Autodiff sees only the slope between the jumps, so the derivative of a mean over such draws is wrong.
A jump is a comparison or a rounding of something that depends both on the noise and on the input.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.core import Atom
from jax.extend.core import JaxprEqn, Literal, Var

from .program import Program, scan_arity, spec_of
from .tangents import is_inexact

_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "lt_to", "le_to"})
_ROUNDINGS = frozenset({"ceil", "floor", "random_binomial", "random_poisson", "round", "sign"})


class Flow(NamedTuple):
    """What a value depends on. The sets hold the numbers of inputs."""

    random: bool = False
    inputs: frozenset[int] = frozenset()
    jumps: frozenset[int] = frozenset()
    tests: frozenset[int] = frozenset()
    """Of a flag: the inputs that move its threshold. A clip or a reflection uses it without a jump."""

    def join(self, other: "Flow") -> "Flow":
        sets = (a | b for a, b in zip(self[1:], other[1:], strict=True))
        return Flow(self.random or other.random, *sets)

    def settled(self) -> "Flow":
        return Flow(self.random, self.inputs, self.jumps | self.tests)


def jumps_of(program: Program, noise: Sequence[bool], strict: bool = False) -> frozenset[int]:
    """The numbers of such constants, where the arguments flagged as `noise` are random.

    If `strict`, every comparison counts, as it must for the edge of a density.
    """
    own = [
        Flow(False, frozenset({i} if is_inexact(spec_of(var)) else ()))
        for i, var in enumerate(program.jaxpr.constvars)
    ]
    out = _through(program, [Flow(flag) for flag in noise], strict, own)
    return _joined(out).settled().jumps


def _joined(flows: Sequence[Flow]) -> Flow:
    return functools.reduce(Flow.join, flows, Flow())


def _through(
    program: Program, args: Sequence[Flow], strict: bool, constants: Sequence[Flow] = ()
) -> list[Flow]:
    jaxpr = program.jaxpr
    known: dict[Var, Flow] = dict(zip(jaxpr.constvars, constants, strict=False))
    known.update(zip(jaxpr.invars, args, strict=True))

    def read(atoms: Sequence[Atom]) -> list[Flow]:
        return [Flow() if isinstance(x, Literal) else known.get(x, Flow()) for x in atoms]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _equation(eqn, read(eqn.invars), strict), strict=True))
    return read(jaxpr.outvars)


def _equation(eqn: JaxprEqn, args: list[Flow], strict: bool) -> list[Flow]:
    name, inner = eqn.primitive.name, Program.held_in(tuple(eqn.params.values()))
    if name == "cond":
        each = [_through(branch, args[1:], strict) for branch in inner]
        return [_joined([args[0].settled(), *own]) for own in zip(*each, strict=True)]
    if name == "scan":
        fixed, carried = scan_arity(eqn)
        return _looped(inner[0], args, slice(fixed, fixed + carried), strict)
    if name == "while":
        test, body = (Program.of(eqn.params[f"{x}_jaxpr"]) for x in ("cond", "body"))
        tested, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        out = _looped(body, args[tested:], slice(fixed, len(args) - tested), strict)
        (turns,) = _through(test, [*args[:tested], *out], strict)
        return [x.join(turns.settled()) for x in out]
    # A function with a derivative rule of its own is taken at its word.
    if len(inner) == 1 and "custom" not in name and len(inner[0].jaxpr.invars) == len(args):
        return _through(inner[0], args, strict)
    return [_plain(eqn, args, strict)] * len(eqn.outvars)


def _looped(body: Program, args: list[Flow], carry: slice, strict: bool) -> list[Flow]:
    while True:
        out = _through(body, args, strict)
        grown = [old.join(new) for old, new in zip(args[carry], out, strict=False)]
        if grown == args[carry]:
            return grown + out[len(grown) :]
        args = [*args[: carry.start], *grown, *args[carry.stop :]]


def _plain(eqn: JaxprEqn, args: list[Flow], strict: bool) -> Flow:
    name, out = eqn.primitive.name, _joined(args)
    if name == "stop_gradient" or not eqn.outvars:
        return Flow(out.random)
    result, moving = spec_of(eqn.outvars[0]), out.inputs if out.random else frozenset()
    if name in _COMPARISONS:
        is_draw = strict or any(x.random and not x.inputs for x in args)  # as `uniform < p` is
        return out.join(Flow(jumps=moving) if is_draw else Flow(tests=moving))
    # Whatever makes an integer of a real number rounds it: a cast, a search, an argmax.
    reads_real = any(is_inexact(spec_of(x)) for x in eqn.invars) and name != "bitcast_convert_type"
    if name in _ROUNDINGS or (reads_real and jnp.issubdtype(result.dtype, jnp.integer)):
        return out.join(Flow(jumps=moving))
    if name == "select_n" and is_inexact(result) and any(x.random and x.inputs for x in args[1:]):
        return out._replace(tests=frozenset())
    return out if result.dtype == bool else out.settled()
