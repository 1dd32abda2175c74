"""Work on `steady` values is done once for each run of steps, and the results are those of a NumPy loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.reference.models import close
from trimarkov_jax._engine import map_flat, steady


def program(reverse, matrix, levels, y):
    """The matrix is scaled by a level that seldom changes. `square` is steady work in the carry."""

    def step(carry, now):
        (x, last, _), (level, y) = carry, now
        level = steady(level != last, level)
        scaled = jnp.tanh(level * matrix) / len(matrix)
        x = scaled @ x + y
        return (x, level, scaled @ scaled), (x, scaled.sum())

    first = (jnp.zeros(len(matrix)), jnp.nan, jnp.zeros_like(matrix))
    (x, _, square), steps = lax.scan(step, first, (levels, y), reverse=reverse)
    return [x, square, *steps]


def by_numpy(reverse, matrix, levels, y):
    x, states, sums = np.zeros(len(matrix)), np.empty_like(y), np.empty(len(y))
    for t in range(len(y))[:: -1 if reverse else 1]:
        scaled = np.tanh(levels[t] * matrix) / len(matrix)
        x = states[t] = scaled @ x + y[t]
        sums[t] = scaled.sum()
    return [x, scaled @ scaled, states, sums]


@pytest.mark.parametrize(
    ("count", "size", "steps", "reverse", "own_levels", "kernels"),
    [
        (150, 3, 40, False, True, "1"),
        (5, 3, 40, True, True, "1"),
        (5, 3, 40, False, False, "1"),
        (1, 3, 1, True, True, "1"),
        (3, 70, 40, True, True, "1"),
        (5, 3, 40, False, True, "0"),
    ],
)
def test_runs_of_steps(count, size, steps, reverse, own_levels, kernels, monkeypatch):
    monkeypatch.setenv("TRIMARKOV_KERNELS", kernels)
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(count, size, size)), rng.normal(size=(count, steps, size))
    levels = 1.0 + (rng.random((count, steps)) < 0.3 / count).cumsum(axis=1)
    levels[0, -1] = 7
    if not own_levels:
        levels[:] = levels[0]
    args, mapped = (matrix, levels if own_levels else levels[0], y), (True, own_levels, True)
    found = jax.jit(lambda *a: map_flat(lambda *one: program(reverse, *one), a, mapped, count))(
        *args
    )
    for i in range(count):
        for actual, expected in zip(
            found, by_numpy(reverse, matrix[i], levels[i], y[i]), strict=True
        ):
            close(actual[i], expected, 1e-12)


def test_the_fast_path_does_skip_the_work():
    """A flag that is never set breaks the contract, and so shows which values were used."""

    def doubled(values):
        return [lax.scan(lambda _, x: (None, 2 * steady(x < 0, x)), None, values)[1]]

    found = jax.jit(lambda x: map_flat(doubled, [x], [True], 1))(np.array([[1.0, 2, -3, 4]]))
    close(found[0], [[2, 2, -6, -6]])
