"""Sharing a batch between devices, on one host or several."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from .._engine import Flat
from .._pytrees import checks
from .quotas import core_quota

Tree = TypeVar("Tree")
Devices: TypeAlias = Mesh | Sequence[jax.Device] | None  # pyright: ignore[reportInvalidTypeForm]
AnyMesh: TypeAlias = Mesh | AbstractMesh
"""Inside a caller's `jit`, data that are spread over a mesh tell its shape but not its devices."""

Engine: TypeAlias = Callable[[Flat, Sequence[Array], Sequence[bool], int], list[Array]]
"""A map over a batch, with the arguments of `map_flat`."""


def cores() -> int:
    """Those that this process may use."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(own, math.ceil(core_quota() or own))


def cpu_mesh(devices: int | None = None) -> Mesh:
    """Split the CPU into devices, by default one for each core, and return them as a `mesh`.

    JAX fixes its devices at its first computation, so call this before making any model or array.
    """
    count = checks.as_count("devices", cores() if devices is None else devices)
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        if (found := jax.local_device_count("cpu")) != count:
            raise RuntimeError(
                f"JAX has already started with {found} CPU devices; call tm.cpu_mesh before "
                "making any model or array"
            ) from None
    return Mesh(np.array(jax.devices("cpu")), ("batch",))


def as_mesh(mesh: object, data: object = None) -> AnyMesh | None:
    """With no mesh given, data that are spread over one stay there."""
    if mesh is None:
        own = getattr(jax.typeof(data) if isinstance(data, Tracer) else data, "sharding", None)
        if not isinstance(own, NamedSharding) or not any(own.spec) or own.mesh.size == 1:
            return None
        mesh = own.mesh
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    if isinstance(mesh, AbstractMesh):
        return mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    if (
        not isinstance(mesh, list | tuple)
        or not mesh
        or not all(isinstance(d, jax.Device) for d in mesh)
    ):  # pyright: ignore[reportArgumentType]
        raise TypeError(
            f"mesh must be a Mesh or a list of devices, such as jax.devices(), not {mesh!r}"
        )
    return Mesh(np.array(mesh), ("batch",))


def sharded(engine: Engine, mesh: AnyMesh | None) -> Engine:
    """An engine that gives each device an equal share. The last series fills the last share."""
    if mesh is None:
        return engine
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def run(fn: Flat, args: Sequence[Array], mapped: Sequence[bool], size: int) -> list[Array]:
        share = -(-size // mesh.size)
        if extra := share * mesh.size - size:
            args = [
                jnp.concatenate([x, jnp.broadcast_to(x[-1:], (extra, *x.shape[1:]))]) if flag else x
                for x, flag in zip(args, mapped, strict=True)
            ]
        specs = tuple(split if flag else whole for flag in mapped)
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            out = jax.shard_map(
                lambda *local: engine(fn, local, mapped, share),
                mesh=mesh,
                in_specs=specs,
                out_specs=split,
                check_vma=False,
            )(*args)
            return [x[:size] for x in out]

    return run


def everywhere(tree: Tree, mesh: AnyMesh | None) -> Tree:
    """The same arrays, whole on every device, so that every process can read them."""
    if mesh is None:
        return tree
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(
        lambda x: jax.lax.with_sharding_constraint(x, whole) if isinstance(x, Array) else x, tree
    )


def spans_processes(mesh: AnyMesh | None) -> bool:
    return isinstance(mesh, Mesh) and mesh.is_multi_process


def with_automatic_sharding(fn: Callable[[list[Array]], Tree], arrays: list[Array]) -> Tree:
    """`fn(arrays)`, also where the types of the arrays say how they are sharded.

    The package's code leaves sharding to XLA, so such explicit axes become automatic within it. A
    result whose first axis is as long as a sharded first axis of an argument is sharded like it.
    """
    types = [jax.typeof(x) for x in arrays]
    meshes = (jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in types))
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return fn(arrays)
    spread = {x.shape[:1]: x.sharding.spec[:1] for x in types if any(x.sharding.spec[:1])}
    automatic = functools.partial(jax.sharding.auto_axes, jax.jit(fn), axes=mesh.explicit_axes)
    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(automatic(out_sharding=PartitionSpec()), arrays)
        specs = jax.tree.map(lambda x: PartitionSpec(*spread.get(x.shape[:1], ())), shapes)
        return cast(Tree, automatic(out_sharding=specs)(arrays))


@functools.cache
def synchronous_cpu() -> Any:
    """A CPU device that runs programs in the caller's thread; None if this JAX has no way to one.

    JAX's own hands all but the tiniest to another thread, which takes longer than a Kalman step.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        return make_cpu_client(asynchronous=False).local_devices()[0]
    except (ImportError, TypeError):
        return None
