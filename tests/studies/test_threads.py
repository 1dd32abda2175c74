import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.transforms import compilations
from tests.studies.test_study import LEVEL, same, small
from trimarkov_jax._runtime import threads
from trimarkov_jax._runtime.compiled import Compiled
from trimarkov_jax._runtime.layout import split
from trimarkov_jax._studies import chunk
from trimarkov_jax._studies import study as driver

MANY = {"runs": 500, "chunk_size": 200, "estimators": {"kalman": tm.Kalman()}}


@pytest.fixture
def callers(monkeypatch):
    """The threads that ran chunks, on a machine of three cores."""
    found, run = set(), chunk.Runner.__call__

    def noted(self, first, count):
        found.add(threading.current_thread())
        return run(self, first, count)

    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(chunk.Runner, "__call__", noted)
    return found


def test_every_core_gives_the_scores_of_the_same_runs(callers):
    table = small(**MANY)
    assert len(callers) == 3
    runs = tm.simulate(LEVEL, jax.random.key(0), 12, 500)
    errors = tm.filter(LEVEL, runs.observations).mean - runs.states
    np.testing.assert_allclose(table["kalman"].rmse.mean, np.mean(errors**2) ** 0.5, 1e-12)
    with compilations() as events:
        same(small(**MANY), table, 0)
    assert not events


def test_threads_keep_the_callers_floating_type(callers):
    with jax.enable_x64(False):
        model = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1)
        shared = small(model=model, **MANY)
        assert len(callers) == 3
        same(shared, small(model=model, **MANY | {"chunk_size": 56}), 1e-4)


def test_other_settings_of_the_caller_keep_the_work_in_its_thread(callers):
    with jax.threefry_partitionable(False):
        assert threads.usable_threads() == 1
    assert threads.usable_threads() == 3


def test_an_interruption_leaves_a_checkpoint_and_no_thread(callers, tmp_path, monkeypatch):
    path, run = tmp_path / "study.json", chunk.Runner.__call__

    def dying(self, first, count):
        if first > 200:
            raise KeyboardInterrupt
        return run(self, first, count)

    monkeypatch.setattr(driver, "_SECONDS_BETWEEN_SAVES", -1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(chunk.Runner, "__call__", dying)
        small(checkpoint=path, progress=False, **MANY)
    assert not any(thread.is_alive() for thread in callers)
    assert '"done": [224]' in path.read_text()
    same(small(checkpoint=path, **MANY), small(**MANY), 0)


def test_a_callback_is_never_in_two_threads(callers):
    inside, most = [], []

    def on_host(y):
        inside.append(None)
        time.sleep(0.02)
        most.append(len(inside))
        inside.pop()
        return np.asarray(y)

    def through_python(model, y, key):
        like = jax.ShapeDtypeStruct(y.shape, y.dtype)
        return tm.Estimate(mean=jax.pure_callback(on_host, like, y, vmap_method="expand_dims"))

    small(**MANY | {"estimators": {"host": through_python}})
    assert len(callers) == 3 and max(most) == 1


@pytest.mark.parametrize(("fn", "expected"), [(jnp.linalg.cholesky, True), (jnp.exp, False)])
def test_a_program_knows_whether_it_calls_lapack(fn, expected):
    x = np.eye(3)
    program = Compiled(lambda x: fn(x)).prepare(x)
    assert program.calls_out(split((x,)).arrays, []) is expected
