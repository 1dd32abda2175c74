"""One iteration of linear EM against the dense posterior, however the data reach it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close
from trimarkov_jax._numerics.running import Running

FREE = ("transition", "transition_cov", "observation", "observation_cov")


def regressed(moments, size):
    """The coefficients and the noise of the first variables on the others, from second moments."""
    mean = np.mean(moments, axis=0)
    matrix = np.linalg.solve(mean[size:, size:], mean[size:, :size]).T
    return matrix, mean[:size, :size] - matrix @ mean[size:, :size]


def iterated(model, y):
    """Shumway and Stoffer's formulas. A step with nothing observed measures nothing."""
    joint, moves, measures = dense.joint(model, y.shape[1]), [], []
    for own in y:

        def second(*rows, own=own):
            mean, cov, _ = joint.condition(np.vstack(rows), own)
            return cov + np.outer(mean, mean)

        moves += [second(joint.hidden[t + 1], joint.hidden[t]) for t in range(len(own) - 1)]
        seen = np.flatnonzero(~np.isnan(own).all(axis=1))
        measures += [second(joint.observed[t], joint.hidden[t]) for t in seen]
    found = (*regressed(moves, model.state_dim), *regressed(measures, y.shape[2]))
    return dict(zip(FREE, found, strict=True))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda fit: lambda panels: [fit(y) for y in panels],
        pytest.param(lambda fit: lambda panels: map(jax.jit(fit), panels), marks=pytest.mark.slow),
        pytest.param(
            lambda fit: lambda panels: [unstacked(jax.vmap(fit)(panels), i) for i in range(2)],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["eager", "jit", "vmap"],
)
def test_a_panel_without_gaps_and_one_with_them(wrap):
    rng = np.random.default_rng(0)
    model, panels = classical(rng, 3, 2), rng.normal(size=(2, 4, 6, 2))
    panels[1, 0, 2], panels[1, 3, -1, 0] = np.nan, np.nan

    def fit(y):
        return tm.fit(model, y, free=FREE, method=tm.EM(1, tolerance=0)).params

    for params, y in zip(wrap(fit)(panels), panels, strict=True):
        for name, expected in iterated(model, y).items():
            close(params[name], expected, label=name)


def unstacked(tree, index):
    return jax.tree.map(lambda x: x[index], tree)


@pytest.mark.slow
def test_a_fit_by_gradient_is_the_same_on_traced_data():
    model = tm.LinearGaussian(0.8, 1, 1, 0.5, 0, 1)
    y = np.array(tm.simulate(model, jax.random.key(0), 40, batch=3).observations)

    def fit(y):
        return tm.fit(model, y, free=("transition", "transition_cov")).params

    traced = jax.jit(fit)
    for own in (y, np.where(np.arange(40)[:, None] % 7 == 3, np.nan, y)):
        for name, expected in fit(own).items():
            close(traced(own)[name], expected, 1e-4, name)


@jax.jit
def running_total(values, weights):
    def term(x, weight):
        return Running.of([x[:2], None, x[2:]], {(0, 2): jnp.ones((2, 1))}, weight)

    def step(total, now):
        return total.plus(term(*now)), None

    return jax.lax.scan(step, term(values[0], weights[0]), (values[1:], weights[1:]))[0].joined()


@given(st.integers(0, 2**16), st.sampled_from([0, 1e9]))
def test_running_moments_are_the_weighted_ones_at_any_level(seed, level):
    rng = np.random.default_rng(seed)
    spread, weights = rng.normal(size=(12, 3)), rng.random(12) * (rng.random(12) < 0.7)
    spread[3, seed % 3], weights[5] = np.nan, 1
    weight, mean, scatter, of_covs = running_total(spread + level, weights)
    kept, rows = np.delete(weights, 3), np.insert(np.delete(spread, 3, axis=0), 2, 1, axis=1)
    centre, tolerance = np.average(rows, axis=0, weights=kept), 1e-12 + 1e-14 * level
    close(weight, kept.sum())
    close(mean - level * np.array([1, 1, 0, 1]), centre, tolerance)
    close(scatter, ((rows - centre).T * kept) @ (rows - centre), tolerance)
    close(of_covs[3], weights.sum() * np.array([1, 1, 0, 0]))
