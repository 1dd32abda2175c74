"""A large batch runs in pieces on every core, with the results of the whole and the bits of one core."""

import io
import signal
import sys
import threading
import time

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close
from tests.reference.transforms import compilations
from trimarkov_jax._estimation import rounds
from trimarkov_jax._runtime import memory, threads
from trimarkov_jax._runtime.pieces import Turns
from trimarkov_jax._verbs import pieces

RNG = np.random.default_rng(0)
COUNT, STEPS = 150, 12
Y = RNG.normal(size=(COUNT, STEPS, 2))
SHARED, EACH = classical(RNG, 2, 2), classical(RNG, 2, 2, batch=(COUNT,))
CHAIN = tm.HiddenMarkov(
    tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), tm.GaussianEmission([[0], [2]], [[[1]], [[2]]])
)


@pytest.fixture
def three_ways(monkeypatch):
    """The result of a call when it runs whole, and in small pieces on one core and on three."""
    callers, timed = set(), Turns.timed

    def noted(*arguments):
        callers.add(threading.current_thread())
        return timed(*arguments)

    def run(call):
        found = [call()]
        assert not callers
        monkeypatch.setattr(pieces, "_WORK_OF_A_PIECE", 1)
        monkeypatch.setattr(rounds, "_WORK_OF_A_PASS", 1)
        for count in (1, 3):
            monkeypatch.setattr(threads, "cores", lambda count=count: count)
            found.append(call())
            assert (callers == {threading.main_thread()}) == (count == 1) and callers
        for one, three in zip(*map(jax.tree.leaves, found[1:]), strict=True):
            np.testing.assert_array_equal(one, three, strict=True)
        return found[0], found[2]

    monkeypatch.setattr(Turns, "timed", noted)
    return run


CALLS = {
    "shared": lambda: tm.filter(SHARED, Y),
    "ragged forecast": lambda: tm.forecast(EACH, [x[: 5 + i % 7] for i, x in enumerate(Y)], 3),
    "two axes": lambda: tm.loglik(classical(np.random.default_rng(1), 2, 2, batch=(70, 1)), Y[:2]),
    "particles": lambda: tm.loglik(SHARED, Y, method=tm.Bootstrap(32), key=jax.random.key(1)),
    "draws": lambda: tm.sample_posterior(EACH, Y, key=jax.random.key(2)),
    "backtest": lambda: tm.backtest(SHARED, Y, steps=2, origins=2),
    "paths": lambda: tm.decode(CHAIN, Y[..., :1]),
    "simulation": lambda: tm.simulate(EACH, jax.random.key(3), STEPS),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_verb_in_pieces_gives_the_whole(three_ways, name):
    whole, joined = three_ways(CALLS[name])
    assert jax.tree.structure(whole) == jax.tree.structure(joined)
    for expected, actual in zip(*map(jax.tree.leaves, (whole, joined)), strict=True):
        assert isinstance(actual, jax.Array) and not actual.committed
        np.testing.assert_allclose(actual, expected, 1e-10, 1e-12, strict=True)


def test_each_series_keeps_its_own_model_and_its_own_failure(three_ways):
    signs = np.where(np.arange(COUNT) == 100, -1, 1)[:, None, None]
    model = jax.tree.map(lambda x: x * signs if x is EACH.observation_cov else x, EACH)
    out = three_ways(lambda: tm.smooth(model, Y))[1]
    assert np.flatnonzero(~out.ok).tolist() == [100]
    for i in (0, 64, 127, 128, COUNT - 1):
        mean, _, loglik = dense.joint(jax.tree.map(lambda x, i=i: x[i], EACH), STEPS).smoothed(Y[i])
        close(out.mean[i], mean)
        close(out.loglik[i], loglik)


def test_pieces_keep_float64_while_the_setting_is_off(three_ways):
    with jax.enable_x64(False):
        whole, joined = three_ways(
            lambda: tm.filter(tm.LinearGaussian(0.9, 1, 1, 2, 0, 1), Y[..., :1])
        )
    assert type(joined.mean) is np.ndarray
    np.testing.assert_allclose(joined.mean, whole.mean, 1e-12, 1e-14, strict=True)


def test_another_size_of_batch_compiles_nothing_and_too_large_a_result_is_refused(monkeypatch):
    monkeypatch.setattr(pieces, "_WORK_OF_A_PIECE", 1)
    assert "in pieces of 64" in repr(tm.explain(tm.filter, SHARED, Y))
    tm.filter(SHARED, Y)
    with compilations() as events:
        assert np.asarray(tm.filter(SHARED, np.tile(Y, (3, 1, 1))).ok).all()
    assert not events
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "_limits", lambda: [(2**16, "of this test")])
    with pytest.raises(ValueError, match="over the limit"):
        tm.filter(SHARED, Y)


def test_pieces_that_fit_only_one_at_a_time_are_refused_before_any_runs(monkeypatch):
    monkeypatch.setattr(pieces, "_WORK_OF_A_PIECE", 1)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "_limits", lambda: [(2**20, "of this test")])
    monkeypatch.setattr(memory.Needs, "of", lambda _: memory.Needs(2**20))
    with pytest.raises(ValueError, match="over the limit"):
        tm.simulate(SHARED, jax.random.key(0), 3, COUNT)
    monkeypatch.setattr(threads, "cores", lambda: 1)
    assert tm.simulate(SHARED, jax.random.key(0), 3, COUNT).observations.shape == (COUNT, 3, 2)


def test_a_call_in_pieces_is_sized_once(monkeypatch):
    """What ulimit leaves shrinks once the result is allocated, which must not count twice."""
    monkeypatch.setattr(pieces, "_WORK_OF_A_PIECE", 1)
    expected = tm.simulate(SHARED, jax.random.key(0), 3, COUNT)
    left = iter([2**40])
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "_limits", lambda: [(next(left, 0), "of this test")])
    actual = tm.simulate(SHARED, jax.random.key(0), 3, COUNT)
    np.testing.assert_array_equal(actual.observations, expected.observations)


@pytest.mark.parametrize(("count", "starts"), [(COUNT, 2), (600, 1)])
def test_fits_in_rounds_reach_the_closed_form(three_ways, count, starts):
    y = (
        np.random.default_rng(2).normal(size=(count, 30, 1))
        * np.linspace(1, 9, count)[:, None, None]
    )

    def fitted():
        model = tm.components.ARIMA((0, 0, 0), constant=True)
        fit = tm.fit(model, y, per_series=True, starts=starts)
        return fit.converged, fit.model.mean, fit.model.variance, fit.stderr["mean"]

    converged, mean, variance, error = three_ways(fitted)[1]
    assert converged.all()
    np.testing.assert_allclose(mean, y.mean(axis=(1, 2)), atol=1e-3)
    np.testing.assert_allclose(variance, y.var(axis=(1, 2)), 1e-3)
    np.testing.assert_allclose(error, y.std(axis=(1, 2)) / 30**0.5, 1e-3)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="it signals the main thread")
def test_ctrl_c_does_not_wait_for_the_compiler(monkeypatch):
    stream, is_over = io.StringIO(), threading.Event()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    ended = []

    def compiling():
        time.sleep(0.1)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        ended.append(is_over.wait(30))

    old = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threads.interruptible(compiling)
        assert not ended
    finally:
        is_over.set()
        signal.signal(signal.SIGINT, old)
    assert threads.interruptible(threading.current_thread) is not threading.main_thread()
