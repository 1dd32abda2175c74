"""Each operation's scalar form, built for the host, equals `jax.vmap`; any other gives way to it."""

import logging
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

from tests.cuda.host import on_the_host, with_kernels
from tests.engine.test_random_steps import KNOWN, filter_of
from trimarkov_jax._engine import map_flat

pytestmark = pytest.mark.skipif(shutil.which("g++") is None, reason="needs g++")

SIZE = 70
NO_FORM = {"index", "solve"}  # a sort and an LU factor
EDGES = np.array(
    [np.nan, np.inf, -np.inf, 0.0, -0.0, 0.5, -0.5, 1, -1, 1.5, 2.5, -3, 0.3, 40, 1e20]
)


def compare(fn, args, mapped=None, tolerance=1e-11):
    """Gives the kernels that ran."""
    mapped = mapped or [True] * len(args)
    size = next(len(x) for x, flag in zip(args, mapped, strict=True) if flag)
    with with_kernels(), on_the_host() as built:
        actual = jax.block_until_ready(jax.jit(lambda *a: map_flat(fn, a, mapped, size))(*args))
    expected = jax.jit(jax.vmap(fn, [0 if flag else None for flag in mapped]))(*args)
    for i, (a, b) in enumerate(zip(actual, expected, strict=True)):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if jnp.issubdtype(a.dtype, jnp.floating):
            np.testing.assert_allclose(a, b, tolerance, tolerance, err_msg=f"output {i}")
        else:
            assert (a == b).all(), f"output {i}"
    return [x for x in built if x.calls.value]


def in_a_loop(step):
    """`step` of the rows of its arguments."""
    return lambda *rows: list(lax.scan(lambda _, now: (None, step(*now)), None, rows)[1])


def random_filter(names, mapped=(True, True, True)):
    rng, shapes = np.random.default_rng(0), zip(((3,), (3, 3), (20, 3)), mapped, strict=True)
    args = [rng.normal(size=(SIZE,) * flag + shape) for shape, flag in shapes]
    run = filter_of(names)
    slopes = jax.grad(lambda *one: run(*one)[1], (0, 1, 2))
    return compare(lambda *one: [*run(*one), *slopes(*one)], args, mapped, 1e-7)


@pytest.mark.parametrize("part", range(3))
def test_the_steps_that_the_cpu_knows_and_their_gradients(part):
    assert random_filter(sorted(KNOWN.keys() - NO_FORM)[part::3], (False, part == 1, True))


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.lists(st.sampled_from(sorted(KNOWN)), min_size=2, max_size=3),
    st.tuples(st.booleans(), st.booleans(), st.just(True)),
)
def test_random_steps(names, mapped):
    assert random_filter(names, mapped) or NO_FORM & set(names)


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-10), (np.float32, 2e-5)])
def test_functions_at_their_edges(dtype, tolerance):
    unary = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1
    floor is_finite log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""
    binary = "add sub mul div rem max min pow atan2 nextafter eq ne lt le gt ge"

    def step(x, y):
        tame = jnp.where(abs(x) < 50, x, 0.25)
        return [
            *(getattr(lax, name)(x) for name in unary.split()),
            *(getattr(lax, name)(x, y) for name in binary.split()),
            *(lax.integer_pow(x, power) for power in (-3, 0, 1, 5)),
            *(x.astype(kind) for kind in (bool, np.int8, np.int32, np.uint32, np.int64)),
            *(fn(jnp.stack([y, x, y])) for fn in (jnp.argmax, jnp.argmin, jnp.max, lax.cummin)),
            *(fn(abs(tame) + 0.01) for fn in (lax.lgamma, lax.digamma)),
            special.digamma(tame - 0.5 + (tame == 0.5)),  # releases of JAX differ at zero
            lax.clamp(-tame, x, y),
            lax.pow(x, jnp.isnan(y) + 2),
            jnp.round(x),
            x + dtype(np.inf),
            x * dtype(0),
        ]

    assert compare(in_a_loop(step), np.meshgrid(*[EDGES.astype(dtype)] * 2), None, tolerance)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.uint32, np.int64])
def test_integers_at_their_edges(dtype):
    binary = """add sub mul div rem max min lt shift_left shift_right_logical shift_right_arithmetic
    bitwise_and bitwise_or bitwise_xor"""

    def step(x, y):
        own = [~x, -x, jnp.sign(x), abs(x), x**3, x // y, x % y, x + dtype(100), x.astype(float)]
        return own + [getattr(lax, name)(x, y) for name in binary.split()]

    values = np.array([0, 1, -1, 2, 7, -7, 8, 31, 32, 64, 100, np.iinfo(dtype).max // 2]).astype(
        dtype
    )
    assert compare(in_a_loop(step), np.meshgrid(values, values))


def test_indices_in_and_out_of_bounds():
    table = np.random.default_rng(0).normal(size=(50, 40))

    def step(x, i):
        rows = jax.vmap(lambda row, j: (row[j], row.at[j].add(2.0)))(x, i)
        return [
            *(x.at[i].get(mode=mode) for mode in ("clip", "fill")),
            *(x.at[i[0], i[1:]].add(x[0, :2], mode=mode) for mode in ("clip", "drop")),
            *rows,
            x.at[:, i[0]].set(7.0),
            x.at[np.array([2, 0])].set(x[:2]),
            jnp.take_along_axis(x, i[:, None], axis=1),
            lax.dynamic_slice(x, i[:2], (2, 3)),
            lax.dynamic_update_slice(x, -x[:2, :2], i[1:]),
            lax.pad(x, 9.0, [(-1, 2, 1), (1, -2, 0)]),
            lax.reshape(x, (2, 6), (1, 0)),
            jnp.tile(x[::2, 1::2], (2, 1, 3)),
            jnp.asarray(table)[12 * i, 9 * i[::-1]],
            lax.dynamic_slice(table, 12 * i[:2], (2, 2)),
        ]

    rng = np.random.default_rng(1)
    args = rng.normal(size=(SIZE, 20, 3, 4)), rng.integers(-5, 6, (SIZE, 20, 3))
    assert compare(in_a_loop(step), args)


@pytest.mark.parametrize("x64", [True, False])
def test_random_bits_are_those_of_every_device(x64):
    def run(key, seeds):
        def step(key, seed):
            key, *own = jax.random.split(key, 4)
            words = jax.random.key_data(jax.random.fold_in(own[0], seed))
            return key, [
                *(jax.random.bits(own[1], (2, 3), kind) for kind in (np.uint8, np.uint32, None)),
                jax.random.bits(jax.random.key(seed)),
                jax.random.wrap_key_data(words[::-1]),
                jax.random.normal(own[2], (3,)),
                jax.random.categorical(own[2], jnp.zeros(3)),
                jax.random.binomial(own[0], 30.0, 0.4),  # a rejection loop
            ]

        last, out = lax.scan(step, key, seeds)
        return [last, *out]

    with jax.enable_x64(x64):
        seeds = np.random.default_rng(0).integers(-(2**31), 2**31, (SIZE, 20)) << 20 * x64
        args = jax.random.split(jax.random.key(0), SIZE), jnp.asarray(seeds)
        assert compare(run, args, None, 1e-9 if x64 else 1e-5)


def total(x, rows, reverse=False):
    return lax.scan(lambda c, row: (jnp.sin(c + row), c), x, rows, reverse=reverse)


def between_loops(x, y):
    """Loops that share a kernel, an operation on the whole series, and a factor with no scalar form."""
    last, path = total(x, y)
    again = total(last + path[3], path, reverse=True)[1]
    start = jnp.linalg.cholesky(jnp.outer(last, last) + jnp.eye(2))[1]
    return [total(start, jnp.cumsum(again, axis=0))[1][2:-5], again, x, jnp.zeros((3, 0))]


def around_a_loop(x, y):
    ways = [lambda: total(x, y)[1], lambda: -y, lambda: total(-x, y, reverse=True)[1]]
    return [lax.switch(jnp.argmax(y[:3, 0]), ways)]


def swapping(x, y):
    """The carry's entries trade places, and an inner loop stays a loop."""

    def step(pair, row):
        inner = lax.fori_loop(0, 9, lambda _, own: (own[1], jnp.cos(own[0]) + row), pair)
        return (pair[1], pair[0]), (inner[0], row[:0])

    last, (path, nothing) = lax.scan(step, (x, 2 * x), y)
    return [*last, path, nothing, lax.slice_in_dim(total(x, y)[1], 3, 3)]


def shared_loop(x, y):
    return [total(jnp.ones(2), jnp.ones((20, 2)))[1] * y, total(x, jnp.outer(x, x))[1]]


@pytest.mark.parametrize("mapped", [(True, True), (False, True), (True, False)])
@pytest.mark.parametrize(
    "fn, kernels", [(between_loops, 2), (around_a_loop, 2), (swapping, 1), (shared_loop, 2)]
)
def test_loops_and_what_lies_between_them(fn, kernels, mapped):
    rng, shapes = np.random.default_rng(0), zip(((2,), (20, 2)), mapped, strict=True)
    args = [rng.normal(size=(SIZE,) * flag + shape) for shape, flag in shapes]
    assert 1 <= len(compare(fn, args, mapped)) <= kernels


def large_step(x, row):
    return jnp.tanh(jnp.cos(x[0] * jnp.arange(900.0).reshape(30, 30)) @ jnp.outer(*[row] * 2))[
        0, :2
    ]


def old_stream(x, row):
    with jax.threefry_partitionable(False):
        return jax.random.normal(jax.random.key(jnp.argmax(row)), (2,))


@pytest.mark.parametrize(
    "step, reason",
    [
        (lambda x, row: jnp.sort(x + row[:2]), "no scalar form"),
        (lambda x, row: x + jnp.outer(row, jnp.arange(40.0)).max(), "large array"),
        (large_step, "over 18,000 operations"),
        (old_stream, "jax_threefry_partitionable"),
    ],
)
def test_a_step_that_no_kernel_takes_runs_through_vmap_and_says_why(step, reason, caplog):
    def run(x, y):
        return list(lax.scan(lambda x, row: (step(x, row), x), x, y))

    rng = np.random.default_rng(0)
    with caplog.at_level(logging.DEBUG, "trimarkov_jax"):
        assert not compare(run, [rng.normal(size=(3, 2)), rng.normal(size=(3, 4, 30))], None, 1e-6)
    assert reason in caplog.text


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("steps", [17, 32, 45])
def test_results_of_any_width_and_type_pass_through_their_tiles(steps, reverse):
    """The widest has no room, one is cut, and a second loop reads another back."""

    def run(y):
        def step(x, row):
            x = jnp.sin(x) + row
            wide = jnp.outer(x, jnp.arange(20.0))
            return x, (x, x[0] > 0, x[1].astype(jnp.float32), jnp.outer(x, x), wide, jnp.argmax(x))

        states, *others, places = lax.scan(step, y[0], y, reverse=reverse)[1]
        sums = lax.scan(lambda x, row: (x + row, x), y[0], states, reverse=not reverse)[1]
        return [states, sums, *others, places[3:-2]]

    (built,) = compare(run, [np.random.default_rng(0).normal(size=(SIZE, steps, 3))], None, 1e-6)
    assert built.source.count("flush<") == 6
