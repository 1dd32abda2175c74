"""`jax.jit` for the verbs: cheap to call, and keyed on what the user's code computes.

The package calls a user's function, module, emission or method through `invoke`, which notes the call
while a verb is traced. For a new model, only those calls are traced again. If they give the same
equations and constants, the compiled program is reused. `stored.py` finds a program on disk by a JSON
blueprint of the call or, if that holds the user's code, by its lowered text.
"""

import collections
import contextvars
import dataclasses
import functools
import gc
import os
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._engine import engine_name, is_eager, is_on_cpu, package_settings, with_float64
from .._io.collector import without_collection
from .._io.progress import notice
from .._pytrees.module import Definition
from .._pytrees.precision import in_own_block
from .._pytrees.transfer import on_device
from .batching import map_batch
from .devices import with_automatic_sharding
from .layout import Held, Layout, Split, split
from .memory import Needs, share_of_maps
from .store import Store, current_store, key_of, settings
from .stored import Executable, can_store, has_custom_call, stored
from .threads import interruptible
from .user_code import Call, is_noting, noting

Arguments = ParamSpec("Arguments")
Out = TypeVar("Out")
Result = TypeVar("Result")
CompilerOptions = dict[str, int | bool]

_MAX_LAYOUTS = 256
_MAX_VERSIONS = 8
"""The most programs that one layout keeps, for user's code that computes different things."""

_MAX_SHAPES = 12
"""The most shapes of its arrays for which a version stays compiled."""

_SMALL_ENTRIES = 2**14
"""With fewer entries in its arguments, a call costs far less to run than to compile."""


class _Room:
    """Frees all of the package's programs, and none of the caller's, before memory maps run out."""

    def __init__(self) -> None:
        self.members: weakref.WeakSet[Compiled] = weakref.WeakSet()
        self._most = 0.5

    def make(self) -> None:
        if share_of_maps() < self._most:
            return
        for member in list(self.members):
            member.forget()
        gc.collect()
        # What remains is the caller's, and must not make each new program evict the last.
        self._most = (1 + share_of_maps()) / 2


room = _Room()

taking_turns: contextvars.ContextVar[Any] = contextvars.ContextVar("taking_turns", default=None)
"""In a thread that runs beside others, the `Turns` that all its compiled calls go through."""


@dataclasses.dataclass(frozen=True)
class _Functions:
    """Carries the functions of a call into its trace. All are equal, so none causes a new trace."""

    current: list[Held] = dataclasses.field(compare=False)


_NO_FUNCTIONS = _Functions([])


class _Version:
    """A function for one layout, and what the user's code computed when it was traced.

    Each shape has a `jit` of its own, so that dropping it frees all that JAX keeps for it.
    """

    def __init__(self, fn: Callable[..., object], layout: Layout) -> None:
        self._fn, self._layout = fn, layout
        self.fingerprints: dict[Call, Hashable | None] = {}
        self.programs: dict[Hashable, Executable] = {}
        self._served: weakref.WeakValueDictionary[int, Definition] = weakref.WeakValueDictionary()

    def _trace(self, functions: Sequence[Held], arrays: list[Array]) -> tuple[Layout, list[Array]]:
        def flat(arrays: list[Array]) -> tuple[Layout, list[Array]]:
            return split(self._fn(*self._layout.fill(arrays, functions)), functions)[:2]

        with package_settings():
            with noting(functions) as calls:
                out = with_automatic_sharding(flat, arrays)
            for call in calls:
                found = call.fingerprint(functions)
                # Traces that saw different code serve no other call between them.
                same = self.fingerprints.get(call, found) == found
                self.fingerprints[call] = found if same else object()
        return out

    def program(
        self, parts: Split, options: CompilerOptions | None, store: Store | None
    ) -> Executable:
        """Compiled now with these options; or with None, as part of the caller's program."""
        if options is not None and store is not None:
            name = f"{self._fn.__module__}.{self._fn.__qualname__}"
            trace = functools.partial(self._trace, parts.functions)
            if (program := stored(store, name, trace, parts, options)) is not None:
                return program

        def traced(functions: _Functions, arrays: list[Array]) -> tuple[Layout, list[Array]]:
            return self._trace(functions.current, arrays)

        def call(
            use: Callable[..., Result], arrays: list[Array], functions: Sequence[Held]
        ) -> Result:
            holder = _Functions(list(functions))
            try:
                return use(holder, arrays)
            finally:
                holder.current.clear()  # JAX keeps the holder, and must not keep their closures

        def run(arrays: list[Array], functions: Sequence[Held]) -> PyTree:
            layout, out = call(jit, arrays, functions) if functions else jit(_NO_FUNCTIONS, arrays)
            return layout.fill(out, functions)

        def calls_out(arrays: list[Array], functions: Sequence[Held]) -> bool:
            if not known:
                known.append(has_custom_call(call(jit.lower, arrays, functions).as_text()))
            return known[0]

        known: list[bool] = []
        traced.__name__ = self._fn.__name__
        jit = jax.jit(traced, static_argnums=0, compiler_options=options or None)
        if options is None:
            return Executable(run, calls_out, Needs())
        lowered = call(jit.lower, parts.arrays, parts.functions)
        return Executable(run, calls_out, Needs.of(interruptible(lowered.compile)).checked())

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

    _is_stored: ClassVar[bool] = True

    def __init__(self, fn: Callable[Arguments, Out]) -> None:
        self._fn: Callable[..., Out] = fn
        self._versions: collections.OrderedDict[Hashable, list[_Version]] = (
            collections.OrderedDict()
        )
        self._lock = threading.Lock()
        room.members.add(self)

    def __call__(self, *args: Arguments.args, **_: Arguments.kwargs) -> Out:
        if is_noting():  # within another compiled function, which must see the user's calls
            return self._fn(*args)
        if (turns := taking_turns.get()) is not None and is_eager():
            return turns.timed(self, *args)[0]
        parts = split(args)
        # On a CPU, XLA reads a NumPy array in place, and may do so after the call has returned.
        borrows = any(isinstance(x, np.ndarray) and x.ndim for x in parts.arrays) and is_on_cpu()
        if borrows and not is_eager():
            parts.arrays[:] = map(on_device, parts.arrays)
        out = self._with_program(parts, functools.partial(_run, parts))
        return jax.block_until_ready(out) if borrows and is_eager() else out

    def prepare(self, *args: Arguments.args, **_: Arguments.kwargs) -> Executable:
        """Compile for these arguments. The program takes arrays like theirs, in the order of the leaves."""
        return self._with_program(split(args), lambda program: program)

    def forget(self) -> None:
        with self._lock:
            for versions in self._versions.values():
                while versions:  # in place, so that a call under way sees it too
                    versions.pop().programs.clear()

    def _options(self, parts: Split) -> CompilerOptions:
        effort = max((x._effort for x in parts.definitions), default=1)
        is_small = effort * sum(x.size for x in parts.arrays) < _SMALL_ENTRIES
        return wide_vectors() | (_older_generator() if is_small else {})

    def _with_program(self, parts: Split, use: Callable[[Executable], Result]) -> Result:
        outermost = is_eager()
        key = (parts.layout, engine_name(), jax.config.read("jax_enable_x64"))
        with self._lock:
            versions = self._versions.get(key, [])
        version = _choose(versions, parts) or _Version(self._fn, parts.layout)
        shapes: Hashable = (outermost, *[x.shape for x in parts.arrays])
        store = current_store() if outermost and self._is_stored else None
        store = store if store and can_store(parts.arrays) else None
        if store:  # unlike a `jit`, a stored program is for one type and one set of settings
            types = [(x.dtype, getattr(x, "weak_type", False)) for x in parts.arrays]
            shapes = (shapes, settings(), *types)
        program = version.programs.get(shapes)
        if program is None:
            room.make()
            with notice("trimarkov: compiling..."), without_collection():
                program = version.program(parts, self._options(parts) if outermost else None, store)
        out = use(program)
        with self._lock:
            version.programs[shapes] = version.programs.pop(shapes, program)  # now the newest
            if len(version.programs) > _MAX_SHAPES:
                del version.programs[next(iter(version.programs))]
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


def _run(parts: Split, program: Executable) -> PyTree:
    if not in_own_block() or is_eager():
        return program.run(parts.arrays, parts.functions)
    layouts = []

    def flat(*arrays: Array) -> list[Array]:
        out = split(program.run(list(arrays), parts.functions), parts.functions)
        layouts.append(out.layout)
        return out.arrays

    # A caller's `jit` would lower a NumPy constant in its own floating type.
    out = with_float64(flat, [x if isinstance(x, Array) else on_device(x) for x in parts.arrays])
    return layouts[0].fill(out, parts.functions)


def _choose(versions: Sequence[_Version], parts: Split) -> _Version | None:
    for version in versions:
        if version.has_served(parts.definitions):
            return version
    fingerprint = functools.cache(lambda call: call.fingerprint(parts.functions))
    with package_settings():
        return next((version for version in versions if version.serves(fingerprint)), None)


class OptimiserJit(Compiled[Arguments, Out]):
    """For a program with hundreds of small operations around its loops, such as an optimiser."""

    def _options(self, parts: Split) -> CompilerOptions:
        return wide_vectors() | _older_generator()


class RunOnce(Compiled[Arguments, Out]):
    """For a program with no loop over time, whose machine code is not worth optimising."""

    def _options(self, parts: Split) -> CompilerOptions:
        return _option("xla_backend_optimization_level", 0) | _older_generator()


class RunOften(Compiled[Arguments, Out]):
    """For a tiny program in a Python loop. It stays off the disk, since a `jit` is quicker to call."""

    _is_stored: ClassVar[bool] = False


def _older_generator() -> CompilerOptions:
    """Where XLA still has it, this code generator compiles in a third less time. Its code is slower."""
    return _option("xla_cpu_use_fusion_emitters", False)


def wide_vectors() -> CompilerOptions:
    return _option("xla_cpu_prefer_vector_width", 512)


@functools.cache
def _option(name: str, value: int | bool) -> CompilerOptions:
    """A compiler option, if this version of XLA has it and the user has not set it."""
    if name in os.environ.get("XLA_FLAGS", ""):
        return {}
    if (store := current_store()) and (entry := store.read(key_of(name, value))):
        return entry[0]
    found = {name: value}
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        found = {}
    if store:
        store.write(key_of(name, value), found, b"")
    return found


@Compiled
def compiled_map(fn: Callable[..., Out], *args: PyTree) -> Out:
    """`map_batch`, compiled once for each function of the package."""
    return map_batch(fn, *args)
