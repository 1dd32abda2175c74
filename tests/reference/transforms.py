"""Checks that every family shares."""

import contextlib
import re

import jax
import numpy as np

from tests.reference.models import close
from trimarkov_jax._pytrees.parameters import map_leaves


def check_gradient(fn, reference, *args, tol=1e-6, step=1e-6):
    """`jax.grad(fn)` against central differences of `reference`, along random directions."""
    rng = np.random.default_rng(0)
    gradient = jax.jit(jax.grad(fn, tuple(range(len(args)))))(*args)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))

    def draw(leaf):
        d = rng.normal(size=np.shape(leaf.value))
        if leaf.kind == "stochastic":  # stay on the simplex, and keep its zeros
            p = np.asarray(leaf.value)
            return p * (d - (p * d).sum(-1, keepdims=True))
        return d + d.swapaxes(-1, -2) if leaf.kind == "cov" else d

    for _ in range(3):
        direction = map_leaves(draw, args)
        ends = [
            jax.tree.map(lambda x, d, h=h: np.asarray(x) + h * d, args, direction)
            for h in (step, -step)
        ]
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
        close(slope, (reference(*ends[0]) - reference(*ends[1])) / (2 * step), tol)


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def lowers_for_cuda(fn, *args):
    """It lowers with no CPU hint, no host callback, and full precision in every product."""
    flat, structure = jax.tree.flatten(args)
    jitted = jax.jit(lambda *flat: jax.tree.leaves(fn(*structure.unflatten(flat))))
    text = jax.export.export(jitted, platforms=["cuda"])(*flat).mlir_module()
    assert "xla_cpu" not in text and not re.search(r"custom_call @\w*callback", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
