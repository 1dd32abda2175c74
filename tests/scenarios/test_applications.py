"""Each application tracks its target over many seeds."""

import jax
import numpy as np
import pytest
from matplotlib.cbook import get_sample_data

import trimarkov_jax as tm
from trimarkov_jax import scenarios

pytestmark = pytest.mark.optimised

KEY, SEEDS = jax.random.key(0), jax.random.split(jax.random.key(1), 20)


def final_errors(model, runs, method):
    out = tm.filter(
        model,
        runs.observations,
        inputs=getattr(runs, "inputs", None),
        method=method,
        key=KEY,
        keep="mean",
    )
    assert out.ok.all()
    return np.linalg.norm((out.mean - runs.states)[:, -1, :2], axis=-1)


@pytest.mark.slow
def test_terrain_navigation_on_a_real_map_comes_near_its_bound():
    model = scenarios.terrain_navigation(
        get_sample_data("jacksboro_fault_dem.npz")["elevation"], 90
    )
    route = np.linspace([5000, 6000], [18_000, 15_000], 80)
    runs = jax.jit(jax.vmap(lambda key: scenarios.simulate_flight(model, key, route)))(SEEDS)
    errors = final_errors(model, runs, tm.Bootstrap(4000))
    bound = np.sqrt(np.trace(tm.cramer_rao(model, KEY, 80, 200, inputs=route)[-1, :2, :2]))
    assert (
        np.median(errors)
        < 2 * bound
        < 0.3 * np.median(np.linalg.norm(runs.states[:, -1, :2], axis=-1))
    )
    assert np.mean(errors < 100) >= 0.9


def test_indoor_navigation():
    walls = np.ones((40, 60), bool)
    walls[2:8, 2:58] = walls[2:38, 52:58] = False
    route = np.vstack(
        [
            np.linspace([3, 2.5], [27.5, 2.5], 35, endpoint=False),
            np.linspace([27.5, 2.5], [27.5, 17], 21),
        ]
    )
    model = scenarios.indoor_navigation(walls, 0.5, [[14, 2], [27, 9]], (3, 2.5, 0))
    runs = jax.jit(jax.vmap(lambda key: scenarios.simulate_walk(model, key, route)))(SEEDS)
    assert (runs.observations[:, -1] == -1).all()
    assert final_errors(model, runs, tm.Bootstrap(1000)).max() < 1.5


def test_colour_tracking():
    background = np.kron(
        np.random.default_rng(0).uniform(0, [0.5, 0.8, 1], (5, 7, 3)), np.ones((8, 8, 1))
    )
    route = np.column_stack([np.linspace(10, 46, 25), 20 + 8 * np.sin(np.linspace(0, 6, 25))])
    runs = jax.jit(jax.vmap(lambda key: scenarios.simulate_video(key, route, background)))(SEEDS)
    model = scenarios.colour_tracking(
        runs.observations[0, 0].reshape(background.shape), (10, 20, 12, 12)
    )
    assert final_errors(model, runs, tm.Bootstrap(200)).max() < 2.5


@pytest.mark.slow
def test_track_before_detect_beats_the_brightest_pixel():
    model = scenarios.track_before_detect((24, 24))
    runs = tm.simulate(model, KEY, 30, 24)
    end = np.asarray(runs.states[:, -1, :2])
    visible = ((end > 0) & (end < 23)).all(axis=1)
    brightest = np.column_stack(np.unravel_index(runs.observations[:, -1].argmax(-1), (24, 24)))[
        :, ::-1
    ]
    assert np.mean(np.linalg.norm(brightest - end, axis=1)[visible] < 1) < 0.5
    assert np.mean(final_errors(model, runs, tm.Bootstrap(10_000))[visible] < 1) >= 0.8


@pytest.mark.slow
def test_particles_beat_the_kalman_filter_on_exponential_noise():
    model, twin = scenarios.exponential_noise()
    runs = tm.simulate(model, KEY, 50, 20)
    estimates = (tm.filter(model, runs.observations, key=KEY), tm.filter(twin, runs.observations))
    particles, kalman = (np.mean((out.mean - runs.states) ** 2) for out in estimates)
    assert particles < kalman < 0.3
