"""Running a verb from the folder of compiled programs.

A call that holds only the package's own types is known by its blueprint, and is not even traced. One
with the user's code is known by its lowered text, which saves the compilation alone.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.extend.backend import get_compile_options
from jaxtyping import PyTree

from .._engine import without_unused_work
from .blueprint import Foreign, Json, Slot, blueprint, built
from .layout import Held, Layout, Split
from .memory import Needs
from .packing import as_key, as_words, key_impl
from .store import MAX_BYTES, Store, key_of
from .threads import interruptible

Trace = Callable[[list[Array]], tuple[Layout, list[Array]]]


@dataclass(frozen=True)
class Executable:
    """Its functions take the arrays and the functions of a call."""

    run: Callable[[list[Array], Sequence[Held]], PyTree]
    calls_out: Callable[[list[Array], Sequence[Held]], bool]
    """Whether it calls code that XLA did not compile, such as LAPACK or Python."""
    needs: Needs


def has_custom_call(text: str) -> bool:
    return "stablehlo.custom_call" in text


def can_store(arrays: Sequence[Array]) -> bool:
    """Whether the call is an ordinary one, on the first device, and that a CPU or a GPU."""
    first = {jax.local_devices()[0]}
    unusual = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")
    return (
        jax.default_backend() in ("cpu", "gpu")
        and not any(getattr(jax.config, name) for name in unusual)
        and jax.process_count() == 1
        and jax.sharding.get_abstract_mesh().empty
        and all(x.devices() == first for x in arrays if isinstance(x, Array))
    )


def stored(
    store: Store, name: str, trace: Trace, parts: Split, options: dict[str, int | bool]
) -> Executable | None:
    """None for a program that cannot be kept, such as one with a callback."""
    shapes = [str(jax.typeof(x)) + "~" * jax.typeof(x).weak_type for x in parts.arrays]
    try:
        key = key_of(name, _blueprint(parts.layout, parts.functions), shapes, options)
    except Foreign:
        key = None
    if key is not None and (entry := store.read(key)) is not None and (loaded := _load(*entry)):
        return Executable(
            lambda arrays, _: built(entry[0]["result"], loaded(arrays)),
            lambda *_: entry[0]["calls_out"],
            Needs(*entry[0]["needs"]).checked(),
        )

    results = []

    def plain(*words: Array) -> list[Array]:
        layout, out = trace(
            [as_key(x, key_impl(like)) for x, like in zip(words, parts.arrays, strict=True)]
        )
        results[:] = layout, [key_impl(x) for x in out]
        return [as_words(x) for x in out]

    # A stored program takes every array. Asked for that, JAX would keep all unused work too.
    live = without_unused_work(plain)
    live.__name__ = name.rpartition(".")[2]
    lowered = jax.jit(live, keep_unused=True).lower(*map(as_words, parts.arrays))
    (layout, impls), text = results, lowered.as_text()
    if "callback" in text:
        return None
    header: Json = {"keys": impls, "calls_out": has_custom_call(text)}
    try:
        header["result"] = _blueprint(layout, parts.functions)
    except Foreign:
        key = None
    if key is None or "lapack" in text or "cusolver" in text:  # JAX loads these as it lowers a call
        key = key_of(text, options)
        if (entry := store.read(key)) is not None and (loaded := _load(*entry)):
            return Executable(
                lambda arrays, functions: layout.fill(loaded(arrays), functions),
                lambda *_: header["calls_out"],
                Needs(*entry[0]["needs"]).checked(),
            )
    # JAX types no integer option.
    compiled = interruptible(lambda: lowered.compile(cast(Any, options) or None))
    needs, executable = Needs.of(compiled).checked(), cast(Any, compiled.runtime_executable())
    header["needs"] = list(needs)
    # A program with more parameters takes constants that only JAX holds.
    if (
        len(executable.get_parameter_layouts()) == len(shapes)
        and executable.local_devices() == jax.local_devices()[:1]
    ):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA cannot write every GPU program
            code = jax.local_devices()[0].client.serialize_executable(executable)
            if len(code) <= MAX_BYTES // 8:  # one with huge constants would push out all others
                store.write(key, header, code)

    def run(arrays: list[Array], functions: Sequence[Held]) -> PyTree:
        out = compiled(*map(as_words, arrays))
        return layout.fill(list(map(as_key, out, impls)), functions)

    return Executable(run, lambda *_: header["calls_out"], needs)


def _blueprint(layout: Layout, functions: Sequence[Held]) -> Json:
    slots = [Slot(i) for i in range(layout.others.count(None))]
    return blueprint(layout.fill(cast(list[Array], slots), functions))


def _load(header: Json, code: bytes) -> Callable[[list[Array]], list[Array]] | None:
    device = jax.local_devices()[0]
    sharding = jax.device_put(np.int32(0), device).sharding
    try:
        # JAX promises neither. The second takes a seventh of the time of `jax.device_put`.
        from jaxlib.xla_client import DeviceList, batched_device_put

        def placed(x: Any, kind: Any) -> Array:
            if not isinstance(x, np.ndarray | np.generic):
                return x
            return cast(Array, batched_device_put(kind, sharding, [x], [device], False))

        _uncommitted(placed(np.int32(0), jax.typeof(np.int32(0))))
        executable = device.client.deserialize_executable(
            code, DeviceList((device,)), get_compile_options(1, 1)
        )
    except (jax.errors.JaxRuntimeError, ImportError, TypeError):
        return None

    def run(arrays: list[Array]) -> list[Array]:
        words = [as_words(x) for x in arrays]
        kinds[:] = kinds or [jax.typeof(x) for x in words]
        given = list(map(placed, words, kinds))
        out = executable.execute_sharded(given).disassemble_into_single_device_arrays()
        return [
            as_key(_uncommitted(x), impl) for (x,), impl in zip(out, header["keys"], strict=True)
        ]

    kinds: list[object] = []
    return run


def _uncommitted(x: Any) -> Array:
    """The same buffer, but like the result of a `jit`, not committed to its device."""
    return type(x)(x.aval, x.sharding, [x], committed=False, _skip_checks=True)
