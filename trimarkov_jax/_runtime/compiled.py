"""`jax.jit` for the verbs: cheap to call, and keyed on what the user's code computes."""

import collections
import dataclasses
import functools
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, ParamSpec, TypeVar

import jax
from jax import Array
from jaxtyping import PyTree

from .._engine import fast_path, package_settings
from .._pytrees import checks
from .._pytrees.module import Definition
from .batching import map_batch
from .devices import with_automatic_sharding
from .layout import Held, Layout, Split, split
from .memory import check_memory
from .user_code import Call, is_noting, noting

Arguments = ParamSpec("Arguments")
Out = TypeVar("Out")
Result = TypeVar("Result")
CompilerOptions = dict[str, int | bool]

_MAX_LAYOUTS = 256
_MAX_VERSIONS = 8
"""The most programs that one layout keeps, for user's code that computes different things."""


@dataclasses.dataclass(frozen=True)
class _Functions:
    """Carries the functions of a call into its trace. All are equal, so none causes a new trace."""

    current: list[Held] = dataclasses.field(compare=False)


class _Version:
    """A function jitted for one layout, and what the user's code computed when it was traced."""

    def __init__(self, fn: Callable[..., object], layout: Layout) -> None:
        self.fingerprints: dict[Call, Hashable | None] = {}
        self.shapes_that_fit: set[Hashable] = set()
        self._served: weakref.WeakValueDictionary[int, Definition] = weakref.WeakValueDictionary()

        def traced(functions: _Functions, arrays: list[Array]) -> tuple[Layout, list[Array]]:
            def flat(arrays: list[Array]) -> tuple[Layout, list[Array]]:
                return split(fn(*layout.fill(arrays, functions.current)), functions.current)[:2]

            with package_settings():
                with noting(functions.current) as calls:
                    out = with_automatic_sharding(flat, arrays)
                for call in calls:
                    found = call.fingerprint(functions.current)
                    # Traces that saw different code serve no other call between them.
                    same = self.fingerprints.get(call, found) == found
                    self.fingerprints[call] = found if same else object()
            return out

        traced.__name__ = fn.__name__
        self.jit = functools.cache(
            lambda **options: jax.jit(traced, static_argnums=0, compiler_options=options or None)
        )

    def has_served(self, definitions: Sequence[Definition]) -> bool:
        """Whether the last call that it served had these very objects."""
        return not self.fingerprints or all(
            self._served.get(i) is x for i, x in enumerate(definitions)
        )

    def note_served(self, definitions: Sequence[Definition]) -> None:
        if not self.has_served(definitions):
            self._served = weakref.WeakValueDictionary(enumerate(definitions))

    def serves(self, fingerprint: Callable[[Call], Hashable | None]) -> bool:
        return all(
            x is not None and x == fingerprint(call) for call, x in self.fingerprints.items()
        )


class Compiled(Generic[Arguments, Out]):
    """As `eqx.filter_jit` with less overhead, for positional arguments.

    A call from outside any transformation may use the widest vectors that the CPU has, which XLA
    leaves unused by default. Inside the caller's `jit`, the caller's options hold.
    """

    def __init__(self, fn: Callable[Arguments, Out]) -> None:
        self._fn: Callable[..., Out] = fn
        self._versions: collections.OrderedDict[Hashable, list[_Version]] = (
            collections.OrderedDict()
        )
        self._lock = threading.Lock()

    def __call__(self, *args: Arguments.args, **_: Arguments.kwargs) -> Out:
        if is_noting():  # within another compiled function, which must see the user's calls
            return self._fn(*args)
        parts = split(args)
        layout, arrays = self._with_jit(parts, lambda jit, *given: jit(*given))
        return layout.fill(arrays, parts.functions)

    def prepare(self, *args: Arguments.args, **_: Arguments.kwargs) -> None:
        """Compile for these arguments, without running."""
        self._with_jit(split(args), lambda jit, *given: jit.lower(*given).compile())

    def _options(self) -> CompilerOptions:
        return wide_vectors()

    def _with_jit(self, parts: Split, use: Callable[..., Result]) -> Result:
        fast = fast_path()
        outermost = fast is not None and fast.is_outermost()
        key = (parts.layout, fast is None, jax.config.read("jax_enable_x64"))
        with self._lock:
            versions = self._versions.get(key, [])
        version = _choose(versions, parts) or _Version(self._fn, parts.layout)
        functions = _Functions(list(parts.functions))
        try:
            jit = version.jit(**self._options() if outermost else {})
            shapes = tuple([x.shape for x in parts.arrays])
            if shapes not in version.shapes_that_fit and (
                outermost if fast else checks.is_concrete(parts.arrays)
            ):
                check_memory(jit.lower(functions, parts.arrays).compile())
                version.shapes_that_fit.add(shapes)
            out = use(jit, functions, parts.arrays)
        finally:
            functions.current.clear()  # JAX keeps the holder, and must not keep their closures
        version.note_served(parts.definitions)
        holds_tracers = not outermost and None in version.fingerprints.values()
        if version not in versions and not holds_tracers:
            self._keep(key, version)
        return out

    def _keep(self, key: Hashable, version: _Version) -> None:
        with self._lock:
            self._versions[key] = [version, *self._versions.pop(key, [])][:_MAX_VERSIONS]
            if len(self._versions) > _MAX_LAYOUTS:
                self._versions.popitem(last=False)


def _choose(versions: Sequence[_Version], parts: Split) -> _Version | None:
    for version in versions:
        if version.has_served(parts.definitions):
            return version
    fingerprint = functools.cache(lambda call: call.fingerprint(parts.functions))
    with package_settings():
        return next((version for version in versions if version.serves(fingerprint)), None)


class OptimiserJit(Compiled[Arguments, Out]):
    """For a program with hundreds of small operations around its loops, such as an optimiser.

    Where XLA still has its older code generator, that one compiles a fit in a third less time.
    """

    def _options(self) -> CompilerOptions:
        return wide_vectors() | _option("xla_cpu_use_fusion_emitters", False)


def wide_vectors() -> CompilerOptions:
    return _option("xla_cpu_prefer_vector_width", 512)


@functools.cache
def _option(name: str, value: int | bool) -> CompilerOptions:
    """A compiler option, if this version of XLA has it and the user has not set it."""
    if name in os.environ.get("XLA_FLAGS", ""):
        return {}
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return {name: value}


@Compiled
def compiled_map(fn: Callable[..., Out], *args: PyTree) -> Out:
    """`map_batch`, compiled once for each function of the package."""
    return map_batch(fn, *args)
