"""A function traced for one series, and the batch that it is mapped over."""

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Atom, eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .selections import mapping_rules

Flat = Callable[..., Sequence[Array]]
"""A function from arrays to a list of arrays."""

_MAX_LITERAL_ENTRIES = 256


@contextlib.contextmanager
def package_settings(x64: bool | None = None) -> Generator[None]:
    """The settings that the package is written for, whatever the caller's are.

    JAX traces derivative and lowering rules late, after the caller may have left `jax.enable_x64`.
    Such a rule gives as `x64` the value that held when its function was traced.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        contextlib.nullcontext() if x64 is None else jax.enable_x64(x64),
    ):
        yield


class Program(NamedTuple):
    """A jaxpr with the values of its constants."""

    jaxpr: Jaxpr
    consts: Sequence[Array]

    @staticmethod
    def of(jaxpr: Any) -> "Program":
        """Accept a closed jaxpr or an open one; JAX versions differ in which they store."""
        return Program(getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ()))

    @staticmethod
    def held_in(value: object) -> list["Program"]:
        """The programs in a parameter of an equation."""
        if isinstance(value, tuple | list):
            return [program for item in value for program in Program.held_in(item)]
        return [Program.of(value)] if hasattr(value, "eqns") else []

    def __call__(self, *args: Array) -> list[Array]:
        return eval_jaxpr(self.jaxpr, self.consts, *args)

    def with_literals(self) -> "Program":
        """Its small NumPy constants, such as masks, written into the equations that read them.

        A GPU kernel folds a literal away, but would hold an argument in registers.
        """
        pairs = list(zip(self.jaxpr.constvars, self.consts, strict=True))
        literals = {
            var: Literal(np.asarray(x, spec_of(var).dtype), var.aval)
            for var, x in pairs
            if not isinstance(x, Array) and np.size(x) <= _MAX_LITERAL_ENTRIES
        }

        def written(atoms: Sequence[Atom]) -> list[Atom]:
            return [literals.get(x, x) if isinstance(x, Var) else x for x in atoms]

        others = {var: x for var, x in pairs if var not in literals}
        eqns = [eqn.replace(invars=written(eqn.invars)) for eqn in self.jaxpr.eqns]
        outvars = written(self.jaxpr.outvars)
        jaxpr = self.jaxpr.replace(constvars=list(others), eqns=eqns, outvars=outvars)
        return Program(jaxpr, list(others.values()))

    def equations(self, closed: Sequence[str] = ()) -> Iterator[JaxprEqn]:
        """Every equation at any depth, except within the primitives named in `closed`."""
        for eqn in self.jaxpr.eqns:
            yield eqn
            if eqn.primitive.name not in closed:
                for inner in Program.held_in(tuple(eqn.params.values())):
                    yield from inner.equations(closed)


class Batch(NamedTuple):
    """`jaxpr` for each of `size` series. Mapped arguments and all outputs have the series first."""

    jaxpr: Jaxpr
    mapped: tuple[bool, ...]
    size: int
    x64: bool
    gpu_kernels: bool
    """Whether the default device had them when it was traced."""
    checked: bool = False
    """Whether the last output is False for a series that failed, which the derivative must spare."""

    @staticmethod
    def trace(
        fn: Flat, args: Sequence[Array], mapped: Sequence[bool], size: int, gpu_kernels: bool
    ) -> tuple["Batch", list[Array]]:
        """The batch and its arguments, which start with what `fn` closes over."""
        one = [
            jax.ShapeDtypeStruct(arg.shape[1:] if flag else arg.shape, arg.dtype)
            for arg, flag in zip(args, mapped, strict=True)
        ]
        program = Program.of(jax.make_jaxpr(fn)(*one))
        jaxpr, consts = program.with_literals() if gpu_kernels else program
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        flags = (*[False] * len(consts), *mapped)
        batch = Batch(jaxpr, flags, size, jax.config.read("jax_enable_x64"), gpu_kernels)
        return batch, [*map(as_array, consts), *args]

    @property
    def program(self) -> Program:
        return Program(self.jaxpr, ())

    def without_checkpoints(self) -> "Batch":
        """They only serve reverse mode, and `checkify` cannot check an index inside one."""
        return self._replace(jaxpr=_without_checkpoints(self.jaxpr))

    def by_vmap(self, *args: Array) -> list[Array]:
        axes = tuple(0 if flag else None for flag in self.mapped)
        with package_settings(self.x64), mapping_rules(any(self.mapped)):
            return jax.vmap(lambda *one: self.program(*one), axes, axis_size=self.size)(*args)


def as_array(x: Any, dtype: Any = None) -> Array:
    """A weakly typed float32 loses its weakness, or within `jax.enable_x64` it would turn float64."""
    if not isinstance(x, Array):
        return jnp.asarray(x, dtype)
    return jax.lax.convert_element_type(x, x.dtype) if jax.typeof(x).weak_type else x


def spec_of(atom: Any) -> jax.ShapeDtypeStruct:
    """The shape and the type of a variable of a jaxpr. Anything but an array has the type void."""
    return atom.aval if hasattr(atom.aval, "dtype") else jax.ShapeDtypeStruct((), "V")


def is_rejection_loop(eqn: JaxprEqn) -> bool:
    """Whether it is a while loop of one series that draws, as JAX's binomial sampler does."""
    if eqn.primitive.name != "while":
        return False
    test, body = (Program.of(eqn.params[f"{x}_jaxpr"]) for x in ("cond", "body"))
    draws = any(inner.primitive.name == "random_bits" for inner in body.equations())
    return draws and not spec_of(test.jaxpr.outvars[0]).shape


def scan_arity(eqn: JaxprEqn) -> tuple[int, int]:
    """The numbers of constants and of carried values of a `scan`: those with no time axis."""
    body = Program.of(eqn.params["jaxpr"]).jaxpr

    def timeless(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(spec_of(a).ndim == spec_of(b).ndim for a, b in zip(outer, inner, strict=True))

    carried = timeless(eqn.outvars, body.outvars)
    return timeless(eqn.invars, body.invars) - carried, carried


def _without_checkpoints(value: Any) -> Any:
    """A jaxpr, or a parameter of an equation, with each `jax.checkpoint` replaced by its contents."""
    if type(value) is tuple:
        return tuple(map(_without_checkpoints, value))
    if not hasattr(value, "eqns"):
        return value
    eqns = []

    def expand(jaxpr: Jaxpr, names: dict[Var, Atom]) -> list[Atom]:
        def renamed(atoms: Sequence[Atom]) -> list[Atom]:
            return [names.get(x, x) if isinstance(x, Var) else x for x in atoms]

        for eqn in jaxpr.eqns:
            inputs, params = renamed(eqn.invars), eqn.params
            if eqn.primitive.name in ("remat2", "checkpoint"):
                outputs = expand(
                    params["jaxpr"], dict(zip(params["jaxpr"].invars, inputs, strict=True))
                )
            else:
                if eqn.primitive.name in ("scan", "cond"):
                    params = {name: _without_checkpoints(x) for name, x in params.items()}
                outputs = [Var(var.aval) for var in eqn.outvars]
                eqns.append(eqn.replace(invars=inputs, outvars=outputs, params=params))
            names.update(zip(eqn.outvars, outputs, strict=True))
        return renamed(jaxpr.outvars)

    jaxpr = Program.of(value).jaxpr
    outputs = expand(jaxpr, {})
    plain = jaxpr.replace(eqns=eqns, outvars=outputs)
    return plain if jaxpr is value else value.replace(jaxpr=plain)
