"""The folder of compiled programs, the notice of a long compilation, and the shortcut of a stream."""

import copy
import io
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close
from tests.reference.transforms import compilations
from trimarkov_jax._io import progress
from trimarkov_jax._runtime import compiled, store, stored
from trimarkov_jax._runtime.blueprint import Foreign, built
from trimarkov_jax._runtime.compiled import Compiled
from trimarkov_jax._runtime.user_code import Function

JOB = """
import sys, jax, trimarkov_jax as tm
jax.config.update("jax_enable_x64", True)
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
y = tm.datasets.nile().values[: int(sys.argv[1])]
fit = tm.fit(tm.LinearGaussian(1, 1, 1, 1, diffuse=True), y, free=("transition_cov", "observation_cov"))
str(fit)
out = tm.smooth(fit.model, y)
print(float(out.loglik), len(out.mean), sum("/compile/" in name for name in events))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_current", [])
    tm.cache_compiled(tmp_path / "programs")
    return tmp_path / "programs"


def scaled(factor, x):
    return {"scaled": factor * x, "key": jax.random.key(0)}


def afresh(*args, fn=scaled):
    """As a new process would run it: the result, and whether it compiled."""
    with compilations() as events:
        out = Compiled(fn)(*args)
    return out, any(fn.__name__ in event["fun_name"] for event in events)


@pytest.mark.slow
def test_processes_fill_it_together_and_the_next_traces_nothing(tmp_path):
    def start(length):
        command = [sys.executable, "-c", JOB, str(length)]
        env = os.environ | {"TRIMARKOV_CACHE": "", "XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2], env=env
        )

    assert [len(job.communicate()[0].split()) for job in [start(98), start(99)]] == [3, 3]
    loglik, length, events = map(float, start(100).communicate()[0].split())
    assert (round(loglik, 3), length, events) == (-633.465, 100, 0)


def test_it_is_on_by_default_and_private_and_can_be_turned_off(tmp_path, monkeypatch):
    before = dict(jax.config.values)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TRIMARKOV_CACHE", "0")
    assert [afresh(2, np.ones(3))[1] for _ in range(2)] == [True, True]
    assert not any(tmp_path.iterdir())
    monkeypatch.delenv("TRIMARKOV_CACHE")
    assert [afresh(2, np.ones(3))[1] for _ in range(2)] == [True, False]
    assert {path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")} == {0}
    assert jax.config.values == before


def test_with_no_home_it_writes_nowhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TRIMARKOV_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", "~nobody-by-this-name")
    close(afresh(2, np.ones(3))[0]["scaled"], 2)
    assert not any(tmp_path.iterdir())


def test_a_loaded_program_takes_views_and_scalars_of_any_type(folder):
    x = np.arange(12.0).reshape(3, 4)
    for given in (x.T, x[:, ::-2], np.broadcast_to(x[0], (2, 4)), np.int32(3), np.True_, x[:0]):
        for is_x64 in (True, False):
            with jax.enable_x64(is_x64):
                (compiled_now, _), (loaded, is_new) = (afresh(2, given) for _ in range(2))
            assert not is_new and loaded["scaled"].dtype == compiled_now["scaled"].dtype
            np.testing.assert_array_equal(loaded["scaled"], 2 * given)


def test_a_stored_program_does_no_work_that_its_result_does_not_need(folder):
    def first_carry(x, unused):
        def step(carry, _):
            return (carry[0] + 1, jax.numpy.tanh(carry[1])), None

        return jax.lax.scan(step, (x, unused), length=3)[0][0]

    with mock.patch.object(stored, "has_custom_call", return_value=False) as shown:
        outs = [afresh(np.zeros(2), np.ones(2), fn=first_carry) for _ in range(2)]
    assert [(out.tolist(), compiled) for out, compiled in outs] == [([3, 3], True), ([3, 3], False)]
    assert "while" in shown.call_args.args[0] and "tanh" not in shown.call_args.args[0]


def test_an_entry_serves_only_the_same_call(folder):
    x = np.arange(3.0)
    assert afresh(2, x)[1]
    out, is_new = afresh(2, x + 1)
    assert not is_new and not out["scaled"].committed and out["key"] == jax.random.key(0)
    close(out["scaled"], 2 * x + 2)
    assert afresh(3, x)[1] and afresh(2, x.astype(np.float32))[1]
    with jax.enable_x64(False):
        assert afresh(2, x)[0]["scaled"].dtype == np.float32


def test_the_users_code_is_known_by_what_it_computes(folder):
    def apply(fn, x):
        return fn(x)

    runs = [afresh(Function(lambda x, k=k: k * x), np.ones(2), fn=apply) for k in (2.0, 2.0, 3.0)]
    assert [(float(out[0]), is_new) for out, is_new in runs] == [
        (2, True),
        (2, False),
        (3, True),
    ]


@pytest.mark.parametrize("harm", ["cut", "flip", "writable", "machine"])
def test_an_entry_that_cannot_be_trusted_is_compiled_again(folder, harm, monkeypatch):
    afresh(2, np.ones(3))
    path = max(folder.iterdir(), key=os.path.getsize)
    data = path.read_bytes()
    path.write_bytes(
        {"cut": data[:-9], "flip": data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]}.get(harm, data)
    )
    path.chmod(0o666 if harm == "writable" else 0o644)
    if harm == "machine":
        monkeypatch.setattr(store, "_machine", lambda: ["another processor"])
    out, is_new = afresh(2, np.ones(3))
    assert is_new and not afresh(2, np.ones(3))[1]
    close(out["scaled"], 2)


def test_it_keeps_the_newest_within_its_limit(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 2500)
    own = store.Store(folder)
    for name in "abc":
        own.write(name, {}, bytes(1000))
        time.sleep(0.02)
    assert [own.read(name) is not None for name in "abc"] == [False, True, True]


def test_a_home_that_cannot_be_written_and_a_bad_path(folder, tmp_path, monkeypatch):
    (tmp_path / "file").write_text("kept")
    monkeypatch.delenv("TRIMARKOV_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    tm.cache_compiled()
    close(afresh(2, np.ones(3))[0]["scaled"], 2)
    with pytest.raises(ValueError, match="path must be a folder"):
        tm.cache_compiled(tmp_path / "file")
    assert (tmp_path / "file").read_text() == "kept"


def test_programs_are_freed_before_memory_maps_run_out(monkeypatch):
    share = [0.1]
    monkeypatch.setenv("TRIMARKOV_CACHE", "0")
    monkeypatch.setattr(compiled, "room", compiled._Room())
    monkeypatch.setattr(compiled, "share_of_maps", lambda: share[0])
    call = Compiled(scaled)

    def compiles(size):
        with compilations() as events:
            close(call(2, np.ones(size))["scaled"], 2)
        return any("scaled" in event["fun_name"] for event in events)

    assert [compiles(size) for size in (1, 2, 1)] == [True, True, False]
    share[0] = 0.6  # and it stays there, as if the maps were the caller's
    assert [compiles(size) for size in (3, 1, 3, 1)] == [True, True, False, False]


def test_an_entry_cannot_name_code():
    for module, name in (("subprocess", "Popen"), ("trimarkov_jax._storage", "save")):
        with pytest.raises(Foreign):
            built(["record", module, name, ["tuple"]], [])


@pytest.mark.parametrize("place", ["terminal", "notebook", "file"])
def test_a_long_first_call_says_so_to_a_user_who_watches(place, monkeypatch):
    module = "ipykernel.iostream" if place == "notebook" else "io"
    stream = type("Stream", (io.StringIO,), {"__module__": module})()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    slow = Compiled(lambda x: time.sleep(0.1) or x)
    slow(np.ones(1))
    slow(np.ones(1))
    assert stream.getvalue().count("compiling") == (place != "file")


def test_a_stream_with_a_new_model_at_each_step_keeps_its_checks():
    rng = np.random.default_rng(0)
    moves, y = rng.uniform(0.3, 1, (120, 1, 1)) * np.eye(2), rng.normal(size=(120, 2))
    y[50, 0] = np.nan
    whole = classical(rng, transition=tm.TimeVarying(moves))
    others = [np.asarray(x) for x in jax.tree.leaves(whole)[1:]]
    state = tm.init(model := tm.LinearGaussian(moves[0], *others))
    for move, value in zip(moves, y, strict=True):
        state, out = tm.step(model := tm.LinearGaussian(move, *others), state, value)
    assert state.index == 120
    mean, _, loglik = dense.joint(whole, 120).smoothed(y)
    close(out.mean, mean[-1])
    close(state.loglik, loglik)
    close(
        tm.step(model, state, y[0])[1].mean, tm.step(model, copy.deepcopy(state), y[0])[1].mean, 0
    )
    assert tm.step(model, state, y[0], keep="loglik")[1].mean is None
    assert not tm.step(jax.tree.map(lambda x: -x, model), state, y[0])[1].ok
    with pytest.raises(ValueError, match="y is infinite"):
        tm.step(model, state, np.array([np.inf, 0]))
    with pytest.raises(ValueError, match="transition_cov is not positive"):
        tm.LinearGaussian(moves[0], -others[0], *others[1:])


def test_an_entry_serves_only_the_same_random_bits(folder):
    def draw(key):
        return jax.random.uniform(key, (3,))

    cached, key = Compiled(draw), jax.random.key(0)
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            close(cached(key), draw(key))


@pytest.mark.parametrize("x64", [True, False])
def test_a_stream_from_the_host_equals_its_filter_and_goes_on_from_a_copy(x64):
    rng = np.random.default_rng(1)
    y, u = rng.normal(size=(6, 3, 2)), rng.normal(size=(6, 1))
    y[2, 1, 0] = np.nan
    with jax.enable_x64(x64):
        weights = jax.numpy.asarray([[0.5, 0.25], [0, 0.75]])
        bent = tm.NonlinearGaussian(
            lambda x, u: weights @ jax.numpy.tanh(x),
            np.eye(2),
            lambda x, u: x,
            np.eye(2),
            [0, 0],
            np.eye(2),
        )
        driven = classical(rng, transition_input=np.ones((2, 1)))
        for model, inputs, data in ((driven, u, y), (driven, u, y[:, 1]), (bent, None, y[:, 1])):
            state = tm.init(model)
            for t, value in enumerate(data):
                given = {} if inputs is None else {"inputs": inputs[t]}
                copied = tm.step(model, copy.deepcopy(state), value.tolist(), **given)[1]
                state, out = tm.step(model, state, value, **given)
                close(out.mean, copied.mean, 0)
            whole = tm.filter(model, np.moveaxis(data, 0, -2), inputs=inputs)
            close(out.cov, whole.cov[..., -1, :, :])
            close(state.loglik, whole.loglik)
            assert state.index == 6 and state.index.dtype == np.int32 and out.ok.dtype == bool
            assert isinstance(out.mean, jax.Array if x64 else np.ndarray)
