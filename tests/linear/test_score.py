"""The backward recursion for the score, against differences of the dense likelihood."""

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, everything, seasonal, with_gaps
from trimarkov_jax._linear.lean import Lean
from trimarkov_jax._linear.structure import Structure, structure_of

STEPS = 6


def direction(rng, model, independent):
    """Symmetric for the covariances, and diagonal for that of independent sensors."""

    def one(path, x):
        name, d = jax.tree_util.keystr(path), rng.normal(size=x.shape)
        d = d + d.swapaxes(-1, -2) if "cov" in name else d
        return d * np.eye(x.shape[-1]) if independent and "observation_cov" in name else d

    return jax.tree_util.tree_map_with_path(one, model)


@pytest.mark.parametrize(
    ("varies", "sensors", "diffuse", "independent"),
    [
        pytest.param(True, 2, [True, False], True, marks=pytest.mark.slow),
        pytest.param(False, 3, True, True, marks=pytest.mark.slow),
        (False, 1, False, True),
        pytest.param(True, 2, False, False, marks=pytest.mark.slow),
        pytest.param(False, 5, False, False, marks=pytest.mark.slow),
    ],
)
def test_every_parameter_in_both_modes(varies, sensors, diffuse, independent):
    rng = np.random.default_rng(0)
    options = {"observation_cov": np.diag(rng.uniform(0.5, 2, sensors)), "diffuse": diffuse}
    options = options if independent else {}
    if varies:
        model, u = everything(rng, STEPS, cross_cov=None, **options), rng.normal(size=(STEPS, 1))
    else:
        model, u = classical(rng, 2, sensors, transition_offset=np.ones(2), **options), None
    y = with_gaps(rng, rng.normal(size=(STEPS, sensors)))
    point, way = (model, y), (direction(rng, model, independent), rng.normal(size=y.shape))

    def lean(model, y):
        own = Structure(independent_sensors=independent).applied(model)
        return tm.loglik(own, y, method=Lean(), inputs=u)

    def right(length):
        model, y = jax.tree.map(lambda x, d: np.asarray(x) + length * d, point, way)
        return dense.joint(model, STEPS, u).smoothed(y)[2]

    def slope(*point):
        pairs = zip(*map(jax.tree.leaves, (jax.grad(lean, (0, 1))(*point), way)), strict=True)
        return sum((g * d).sum() for g, d in pairs)

    first, second = jax.jit(lambda: jax.jvp(slope, point, way))()
    close(first, (right(1e-6) - right(-1e-6)) / 2e-6, 1e-6)
    close(second, (right(1e-4) - 2 * right(0) + right(-1e-4)) / 1e-8, 1e-4)
    close(jax.jvp(lean, point, way)[1], first)


def test_the_open_entries_of_a_sparse_model():
    y, base = np.random.default_rng(0).normal(size=(16, 1)), seasonal(6)

    def build(x):
        q = base.transition_cov.at[2, 2].set(x[1])
        return base.replace(transition=base.transition.at[1, 1].set(x[0]), transition_cov=q)

    x = np.array([0.9, 0.3])
    structure = structure_of(build(x))
    slopes = jax.grad(lambda x: tm.loglik(structure.applied(build(x)), y, method=Lean()))(x)
    ends = np.array(
        [
            [dense.joint(build(x + s * d), 16).smoothed(y)[2] for s in (1, -1)]
            for d in 1e-5 * np.eye(2)
        ]
    )
    close(slopes, (ends[:, 0] - ends[:, 1]) / 2e-5, 1e-6)


@pytest.mark.slow
def test_a_series_in_doubt_gets_its_gradient_from_the_second_attempt():
    t = np.arange(40.0)
    x = np.stack([np.stack([1 + 0 * t, start + t], axis=1) for start in (0, 1.7e9)])
    y = np.random.default_rng(0).normal(size=40)

    def loglik(noise, x):
        model = tm.LinearGaussian(
            np.eye(2), np.zeros((2, 2)), tm.TimeVarying(x[:, None]), noise, diffuse=True
        )
        return tm.loglik(model, y)

    squares = np.linalg.lstsq(x[0], y)[1][0]
    close(jax.jit(jax.vmap(jax.grad(loglik), (None, 0)))(2.0, x), squares / 8 - 38 / 4, 1e-5)
