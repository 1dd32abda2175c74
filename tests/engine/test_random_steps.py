"""Random step functions give the same values and gradients on the fast path and under `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from tests.reference.models import close
from trimarkov_jax._engine import map_flat
from trimarkov_jax._numerics.control import each, rarely


@jax.custom_jvp
def rounded(x):
    return jnp.round(4 * x) / 4


rounded.defjvp(lambda x, t: (rounded(*x), 0.5 * t[0]))

# Each maps a state (3,), a matrix (3, 3) and an observation (3,) to a state.
KNOWN = {
    "product": lambda x, a, y: a @ x + y,
    "sandwich": lambda x, a, y: (a @ jnp.outer(x, y) @ a.T)[1],
    "einsum": lambda x, a, y: jnp.einsum("ij,kj,k->i", a, a, x),
    "elementary": lambda x, a, y: jnp.log(1 + jnp.exp(a + x)).sum(0) * jnp.arctan2(y, 2 + x),
    "softmax": lambda x, a, y: jax.nn.softmax(a * x, axis=0) @ y,
    "reductions": lambda x, a, y: x * (a + x).max(1) + a.prod(0) - y.min(),
    "index": lambda x, a, y: a[jnp.argmax(y)] * x[::-1] + x[jnp.argsort(y)],
    "update": lambda x, a, y: x.at[jnp.argmin(y)].add(a[0, 1]),
    "set": lambda x, a, y: lax.dynamic_update_index_in_dim(a, x, 2 * jnp.argmin(y), 1) @ y,
    "long sums": lambda x, a, y: (
        jnp.sin(jnp.arange(70) * x[:, None]).sum(1) / 9 + (jnp.arange(25) * a[..., None]).max() * y
    ),
    "window": lambda x, a, y: lax.dynamic_slice(jnp.append(x, y), (jnp.argmax(a[0]),), (3,)),
    "pad": lambda x, a, y: lax.pad(x[:2], y[0], [(0, 0, 1)]) + jnp.roll(y, 1),
    "sums": lambda x, a, y: jnp.cumsum(x * y) + lax.cummax(a[0], reverse=True),
    "branch": lambda x, a, y: lax.cond(y[0] > 1, lambda: a[0] * x, lambda: x - y),
    "switch": lambda x, a, y: lax.switch(jnp.argmax(a[1]), [jnp.sin, jnp.cos, lambda x: x * y], x),
    "rare": lambda x, a, y: each(lambda v, w: rarely(w > 1, lambda: v * w, v + 1))(x, y),
    "scan": lambda x, a, y: lax.scan(
        lambda c, row: (jnp.sin(c + row @ x), c), y[0], a, reverse=True
    )[1],
    "solve": lambda x, a, y: jnp.linalg.solve(a @ a.T + jnp.eye(3), x + y),
    "integers": lambda x, a, y: x + (a > 0).astype(jnp.int8) @ (y > 0).astype(jnp.int8),
    "custom": lambda x, a, y: rounded(x + y) + jax.nn.relu(a[2]) + lax.stop_gradient(x),
    "random": lambda x, a, y: x + jax.random.normal(jax.random.key(jnp.argmax(y)), (3,)),
    "nothing": lambda x, a, y: jnp.concatenate([x[:0], x + y]) + a[:, :0].sum(1) + a[:, :0] @ x[:0],
}
FOREIGN = {
    "complex": lambda x, a, y: (jnp.exp(1j * a[0]) * (x + 1j * y)).imag,
    "fourier": lambda x, a, y: jnp.fft.irfft(jnp.fft.rfft(x + y), 3),
    "boolean": lambda x, a, y: x + (a > 0) @ (y > 0),
    "empty scan": lambda x, a, y: lax.scan(lambda c, v: (c + v, None), x + y, a[:0])[0],
    "half": lambda x, a, y: x + (y > 0).astype(jnp.float16) / 2,
}
OPERATIONS = KNOWN | FOREIGN


def filter_of(names):
    def run(start, a, y):
        def step(x, now):
            for name in names:
                x = jnp.tanh(OPERATIONS[name](x, a, now))
            return x, x

        path = lax.scan(step, start, y)[1]
        return [path, (path * y).sum()]

    return run


def compare(names, mapped, size):
    rng, run = np.random.default_rng(size), filter_of(names)
    shapes = zip(((3,), (3, 3), (4, 3)), mapped, strict=True)
    args = [rng.normal(size=(size,) * flag + shape) for shape, flag in shapes]
    weights = rng.normal(size=size)

    def results(mapping):
        def total(*args):
            return mapping(lambda *one: run(*one)[1:], args)[0] @ weights

        return jax.jit(lambda *args: (mapping(run, args), jax.grad(total, (0, 1, 2))(*args)))(*args)

    axes = [0 if flag else None for flag in mapped]
    ours = results(lambda fn, args: map_flat(fn, args, mapped, size))
    theirs = results(lambda fn, args: jax.vmap(fn, axes, axis_size=size)(*args))
    jax.tree.map(lambda a, b: close(a, b, 1e-9), ours, theirs)


@settings(max_examples=16)
@given(
    st.lists(st.sampled_from(sorted(OPERATIONS)), min_size=2, max_size=4),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    st.sampled_from([1, 3, 70, 150]),
)
@pytest.mark.slow
def test_random_steps(names, mapped, size):
    compare(names, mapped, size)


@pytest.mark.parametrize("part", range(5))
def test_every_known_operation(part):
    compare(sorted(KNOWN)[part::5], (False, part % 2 == 0, True), 70)


@pytest.mark.parametrize("name", OPERATIONS)
def test_only_known_operations_take_the_fast_path(name):
    args = (jnp.ones(3), jnp.eye(3), jnp.ones((2, 4, 3)))
    traced = jax.make_jaxpr(lambda *a: map_flat(filter_of([name]), a, (False, False, True), 2))(
        *args
    )
    assert ("map_series" in str(traced)) == (name in KNOWN)
