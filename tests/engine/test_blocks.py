"""The engine must give what `jax.vmap` gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from scipy.special import erfinv

import trimarkov_jax as tm
from tests.reference.models import classical, close
from trimarkov_jax._engine import map_flat
from trimarkov_jax._engine.cpu import schedule
from trimarkov_jax._engine.cpu.elementary import atan2, erf_inv, exp, log

pytestmark = pytest.mark.optimised


def program(a, b, y):
    def step(carry, now):
        x, shared, late = carry
        z = jnp.einsum("kij,jk->ik", a, jnp.outer(x, x[:2])).sum(1) + b.T @ now
        z = lax.cond(now[0] > 1.5, lambda: jnp.pad(z[::2], (0, 1))[::-1], lambda: jnp.tanh(z))
        inner = lax.scan(lambda c, v: (c * 0.5 + v, c), z[0], jnp.concatenate([z, shared]))[1]
        picked = z[jnp.argmax(now)] + jnp.log(1 + z**2).max() + jnp.diagonal(b).prod()
        return (z, b @ shared / 3, late + x[0]), (inner, picked, shared)

    (x, _, late), outputs = lax.scan(step, (jnp.ones(3), jnp.ones(3), 0.0), y)
    back = lax.scan(lambda c, v: (c + v, c), x, outputs[0][:, :3], reverse=True)[1]
    return [x, late, *outputs, outputs[1], y, jnp.sort(back, axis=0)]


@pytest.mark.parametrize(
    ("size", "mapped", "kernels"),
    [
        (1, (True, True, True), "1"),
        (5, (False, True, False), "1"),
        (150, (True, False, True), "1"),
        (150, (True, False, True), "0"),
    ],
)
def test_blocks_equal_vmap(size, mapped, kernels, monkeypatch):
    monkeypatch.setenv("TRIMARKOV_KERNELS", kernels)
    rng = np.random.default_rng(0)
    shapes = ((2, 3, 3), (3, 3), (6, 3))
    args = [
        jnp.asarray(rng.normal(size=(size,) * m + s)) for s, m in zip(shapes, mapped, strict=True)
    ]
    mapping = jax.jit(lambda *a: map_flat(program, a, mapped, size))
    assert ("xla_cpu_small_call" in mapping.lower(*args).as_text()) == (kernels == "1")
    ours = mapping(*args)
    theirs = jax.jit(jax.vmap(program, [0 if m else None for m in mapped]))(*args)
    for actual, expected in zip(ours, theirs, strict=True):
        close(actual, expected, 1e-11)


def test_the_engine_takes_a_vmap_along_any_axis_and_keeps_effects():
    a, y = np.random.default_rng(0).normal(size=(2, 3, 5, 4))
    seen = []

    def one(a, y):
        return [jnp.cumsum(a * y)]

    def printing(y):
        jax.debug.callback(seen.append, y[0])
        return [y]

    outer = jax.vmap(lambda a, y: map_flat(one, (a, y), (False, True), 3)[0], (1, 1))
    close(outer(a[0].T, y), np.cumsum(a[0] * y, axis=-1).swapaxes(0, 1))
    jax.jit(lambda y: map_flat(printing, [y], [True], 5) and None)(y[0])
    jax.effects_barrier()
    close(np.sort(seen), np.sort(y[0, :, 0]))


def test_the_hot_paths_compile_to_kernels():
    """A JAX release that renames a primitive would otherwise only make them ten times slower."""
    model, y = classical(np.random.default_rng(0), batch=(3,)), np.zeros((3, 4, 2))
    for fn in (tm.smooth, jax.grad(lambda m, y: tm.loglik(m, y).sum())):
        text = jax.jit(fn).lower(model, y).as_text()
        assert "xla_cpu_small_call" in text and "dot_general" not in text


def test_the_gradient_of_a_stationary_start_stays_in_kernels(monkeypatch):
    plans, plan = [], schedule.plan
    monkeypatch.setattr(schedule, "plan", lambda batch: plans.append(plan(batch)) or plans[-1])
    model = tm.HiddenMarkov(
        tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), tm.PoissonEmission([[1], [3]])
    )
    jax.jit(jax.grad(lambda m: tm.loglik(m, np.ones((3, 4, 1))).sum())).lower(model)
    assert plans and all(block.packed for block in plans)


@pytest.mark.parametrize("mapped", [(True, True), (True, False), (False, True)])
def test_long_reductions_and_indexed_updates_in_a_kernel(mapped):
    def run(table, index):
        def step(x, i):
            x = lax.dynamic_update_index_in_dim(x, jnp.cos(x[:, 0]), i, 1)
            return x / abs(x).max(), (x.sum(), x.sum(axis=1), (x > -0.9).all(axis=1))

        last, steps = lax.scan(step, table, index)
        return [last, *steps]

    rng = np.random.default_rng(0)
    args = rng.normal(size=(5, 3, 83)), rng.integers(0, 90, (5, 4))
    args = [jnp.asarray(x if flag else x[0]) for x, flag in zip(args, mapped, strict=True)]
    mapping = jax.jit(lambda *a: map_flat(run, a, mapped, 5))
    assert "xla_cpu_small_call" in mapping.lower(*args).as_text()
    theirs = jax.vmap(run, [0 if flag else None for flag in mapped])(*args)
    for actual, expected in zip(mapping(*args), theirs, strict=True):
        close(actual.astype(float), expected.astype(float), 1e-12)


@given(st.lists(st.floats(min_value=1e-300, max_value=1e300), min_size=8, max_size=8))
def test_logarithm(values):
    x = np.array([*values, 1, 1 + 1e-12, 0.999, 2**0.5, 0.5**0.5, 0, -1, np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=5e-16)


@given(st.lists(st.floats(min_value=-708, max_value=709.7), min_size=8, max_size=8))
def test_exponential(values):
    x = np.array(
        [
            *values,
            0,
            1e-20,
            0.3465,
            -0.3466,
            -708,
            709.78,
            709.79,
            711,
            -1e9,
            -np.inf,
            np.inf,
            np.nan,
        ]
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(exp)(x), np.exp(x), rtol=5e-16)


@given(
    st.lists(
        st.floats(min_value=-1e9, max_value=1e9).filter(lambda x: abs(x) > 1e-99),
        min_size=8,
        max_size=8,
    )
)
def test_arctangent(values):
    y, x = np.meshgrid(*[[*values, 0.0, -0.0, 1, -1, 0.4142, 0.4143, np.inf, -np.inf, np.nan]] * 2)
    np.testing.assert_allclose(jax.jit(atan2)(y, x), np.arctan2(y, x), rtol=1e-15)


def test_inverse_error_function():
    x = np.concatenate([np.linspace(-1, 1, 9999), 1 - 2.0 ** -np.arange(54), [1e-300, 2, np.nan]])
    np.testing.assert_allclose(jax.jit(erf_inv)(x), erfinv(x), rtol=1e-13)


@pytest.mark.parametrize("size", [257, 4096, 5003])
def test_long_sums_of_one_series(size):
    rng = np.random.default_rng(size)
    w, counts = rng.random((2, size)), rng.integers(-9, 9, (2, size))

    def sums(w, counts):
        def step(total, _):
            own = w + total
            running = jnp.cumsum(own), jnp.cumsum(counts), lax.cumsum(counts, reverse=True)
            return total + 1, [*running, own @ w[:, None]]

        return lax.scan(step, 0.0, length=2)[1]

    for rows in (1, 2):
        out = jax.jit(lambda *args, n=rows: map_flat(sums, args, (True, True), n))(
            w[:rows], counts[:rows]
        )
        own, whole = w[rows - 1], counts[rows - 1]
        expected = (own + 1).cumsum(), whole.cumsum(), whole[::-1].cumsum()[::-1], [(own + 1) @ own]
        for actual, right in zip(out, expected, strict=True):
            close(actual[-1, 1], right, 1e-12)


def test_the_largest_kernel_on_a_full_block():
    """XLA would split a product of this size across threads."""
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(64, 24, 24)) / 10, rng.normal(size=(64, 3, 24, 24))

    def power(a, y):
        return [lax.scan(lambda x, now: (jnp.exp(a @ x / 9) @ now, None), a, y)[0]]

    ours = jax.jit(lambda *args: map_flat(power, args, (True, True), 64))(a, y)
    close(ours[0], jax.vmap(power)(a, y)[0])


def test_random_draws_are_those_of_jax():
    def draws(key):
        keys = jax.random.split(key, 300)
        bits = [
            jax.vmap(lambda k, t=t: jax.random.bits(k, (2,), t))(keys) for t in ("uint32", "uint64")
        ]
        return [*bits, jax.random.normal(key, (30_000,))]

    keys = jax.random.split(jax.random.key(0), 2)
    ours, theirs = jax.jit(lambda k: map_flat(draws, [k], [True], 2))(keys), jax.vmap(draws)(keys)
    assert (ours[0] == theirs[0]).all() and (ours[1] == theirs[1]).all()
    close(ours[2], theirs[2], 1e-12)


@pytest.mark.slow
def test_the_common_workloads_get_the_fast_layout(monkeypatch):
    """One operation with no rule makes a loop several times slower, and changes no result."""
    layouts, plan = [], schedule.plan
    monkeypatch.setattr(schedule, "plan", lambda *args: layouts.append(plan(*args)) or layouts[-1])
    chain, jumps = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), tm.scenarios.jump_pairwise()
    for model, method in (
        (tm.LinearGaussian(1, 1, 1, 1, diffuse=True), None),
        (tm.HiddenMarkov(chain, tm.GaussianEmission([[0], [1]], [[[1]], [[2]]])), None),
        (jumps, tm.IMM()),
        (tm.scenarios.range_and_bearing(), tm.Unscented()),
    ):
        y = np.ones((128, 3, model.observation_dim))
        for mesh in (None, jax.devices()):
            jax.jit(functools.partial(tm.smooth, model, y, method=method, mesh=mesh)).lower()
        assert layouts and all(block.packed for block in layouts), type(model)
        layouts.clear()
