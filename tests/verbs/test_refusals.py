"""Calls that would give a wrong answer, or none: each is refused or marked as not ok."""

import subprocess
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.models import close
from trimarkov_jax._runtime import devices, memory, quotas

KEY = jax.random.key(0)
CHAIN = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
COUNTS = tm.HiddenMarkov(CHAIN, tm.PoissonEmission([[1.0], [3]]))
DRIVEN = tm.LinearGaussian(0.5, 0.1, 1, 0.1, 0, 1, observation_input=10.0)
PLANE = tm.LinearGaussian(0.5 * np.eye(2), np.eye(2), np.eye(2), np.eye(2), [0, 0], np.eye(2))
JUMPS = tm.Switching(CHAIN, [tm.LinearGaussian(0.5, q, 1, 1, 0, 1) for q in (1, 4)])
Y = [np.full(30, 10.0), np.full(20, 10.0)]


def ones(*lengths):
    return [np.ones(length) for length in lengths]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.forecast(DRIVEN, Y, 3, inputs=ones(33, 20)), r"inputs\[1\] has 20 .* 23"),
        (lambda: tm.filter(DRIVEN, Y, inputs=ones(20, 30)), r"inputs\[0\] has 20 .* 30"),
        (lambda: tm.filter(DRIVEN, Y, inputs=ones(30, 31)), r"inputs\[1\] has 31"),
        (lambda: tm.filter(DRIVEN, Y, inputs=ones(30, 30, 30)), "inputs has 3 series, but y has 2"),
        (lambda: tm.smooth(DRIVEN, np.ones((2, 9, 1)), inputs=ones(9, 8)), r"inputs\[1\]"),
        (lambda: tm.fit(DRIVEN, Y, inputs=ones(30, 19)), r"inputs\[1\]"),
        (lambda: tm.presets.local_level(Y, inputs=ones(30, 19)), r"inputs\[1\]"),
        (lambda: tm.simulate(DRIVEN, KEY, 30, inputs=ones(30, 19)), r"inputs\[1\]"),
        (lambda: DRIVEN.to_pairwise(inputs=ones(30, 19)), r"inputs\[1\]"),
        (lambda: tm.filter(JUMPS, Y, method=tm.KnownRegimes(ones(30, 19))), r"regimes\[1\]"),
        (
            lambda: tm.fit_complete(COUNTS, tm.Trajectories(observations=Y, regimes=ones(30, 19))),
            r"data.regimes\[1\]",
        ),
    ],
)
def test_a_short_member_of_a_list_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_inputs_that_cover_each_series_serve_it():
    close(tm.forecast(DRIVEN, Y, 3, inputs=ones(33, 23)).observation_mean, 10)
    padded = np.stack([Y[0], np.r_[Y[1], [np.nan] * 10]])[..., None]
    close(tm.loglik(DRIVEN, padded, inputs=ones(30, 20)), tm.loglik(DRIVEN, Y, inputs=ones(30, 20)))


@pytest.mark.parametrize(
    ("model", "where", "value"),
    [
        (COUNTS, lambda m: m.chain.transition, [[0.9, 0.9], [0.5, 0.5]]),
        (COUNTS, lambda m: m.chain.initial, [1.5, -0.5]),
        (PLANE, lambda m: m.transition_cov, [[1, 1.2], [1.2, 1]]),
        (PLANE, lambda m: m.initial_cov, [[1, 0.5], [0, 1]]),
        (JUMPS, lambda m: m.regimes[1].observation_cov, [[-0.1]]),
        (DRIVEN.replace(observation_input=None, cross_cov=0.05), lambda m: m.cross_cov, [[0.11]]),
    ],
)
def test_parameters_that_are_no_model_are_never_ok(model, where, value):
    edited = eqx.tree_at(where, model, jnp.array(value, float))
    both = jax.tree.map(lambda *x: jnp.stack(x), model, edited)
    y = np.ones((3, model.observation_dim))
    for out in (tm.filter(both, y), jax.jit(tm.filter)(both, y)):
        assert out.ok.tolist() == [True, False] and np.isnan(out.loglik[1])


@pytest.mark.slow
def test_every_verb_knows_an_edited_model():
    edited = eqx.tree_at(lambda m: m.chain.transition, COUNTS, jnp.full((2, 2), 0.9))
    assert np.isnan(tm.loglik(edited, Y[0])) and (tm.decode(edited, Y[0]) == -1).all()
    assert not tm.sample_posterior(edited, Y[0], key=KEY).ok
    assert not tm.step(edited, tm.init(edited), 1.0)[1].ok
    assert not tm.fit(edited, Y[0], free="rate", method=tm.EM()).converged


def test_replace_checks_as_the_constructor_does():
    changed = JUMPS.replace({"regimes[1].transition_cov": 9, "chain.initial": [1, 0]})
    assert changed.regimes[1].transition_cov.tolist() == [[9]] and changed.chain.initial[0] == 1
    assert JUMPS.regimes[1].transition_cov == 4 and changed.regimes[0] is JUMPS.regimes[0]
    table = np.full((2, 2, 2, 2), 0.25)
    assert tm.DiscretePairwise(table).replace(initial=np.eye(2) / 2).chain.initial[0] == 0.5
    moving = tm.NonlinearGaussian(lambda x, u: x, 1, lambda x, u: x**2, 1, 0, 1)
    assert moving.replace(observation_cov=2).observation is moving.observation
    for model, changes, message in (
        (COUNTS, {"chain.transition": np.full((2, 2), 0.9)}, "transition must sum to one"),
        (COUNTS, {"emission.rate": np.ones((3, 1))}, "emission has 3 components"),
        (PLANE, {"observation_cov": -np.eye(2)}, "observation_cov is not positive"),
        (PLANE, {"noise": 1}, "'noise', but a LinearGaussian has .*transition"),
        (JUMPS, {"regimes[2].transition": 1}, r"'\[2\]'"),
    ):
        with pytest.raises(ValueError, match=message):
            model.replace(changes)


def test_replace_does_not_call_a_users_constructor():
    class Laplace(tm.Emission):
        log_scale: jax.Array

        def __init__(self, scale):
            self.log_scale = jnp.log(jnp.asarray(scale))

        def log_density(self, y):
            return -abs(y.value[0]) * jnp.exp(-self.log_scale) - self.log_scale

    model = tm.HiddenMarkov(CHAIN, Laplace([1.0, 2.0])).replace({"emission.log_scale": [0, 3]})
    close(model.emission.log_scale, np.array([0, 3]))


ONWARD = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])


@pytest.mark.parametrize(
    "chain",
    [
        tm.MarkovChain(ONWARD),
        tm.SemiMarkovChain([[0, 1, 0], [0, 0, 1], [0, 0, 1]], [[0.5, 0.5]]),
        tm.HigherOrderChain(np.tile(ONWARD, (3, 1))),
        tm.ModulatedChain(np.stack([ONWARD] * 2), CHAIN.replace(initial=None)),
    ],
)
def test_a_chain_that_would_start_at_its_end_is_refused(chain, tmp_path):
    """Its file still opens, and its structure can be asked for."""
    tm.save(tmp_path / "m.json", tm.HiddenMarkov(chain, tm.PoissonEmission([[1], [2], [3]])))
    model = tm.load(tmp_path / "m.json")
    for call in (
        lambda: tm.smooth(model, Y),
        lambda: tm.simulate(model, KEY, 3),
        lambda: tm.init(model),
    ):
        with pytest.raises(ValueError, match="initial is required.*state 0"):
            call()
    assert tm.MarkovChain(ONWARD).absorbing().tolist() == [False, False, True]


def test_a_traced_chain_that_would_start_at_its_end_is_not_ok():
    model = tm.HiddenMarkov(tm.MarkovChain(ONWARD), tm.PoissonEmission([[1], [2], [3]]))
    assert np.isnan(jax.jit(tm.loglik)(model, Y[0]))


@pytest.mark.parametrize("x64", [True, False])
def test_poisson_densities_keep_their_digits(x64):
    pairs = [
        (0, 3.0),
        (1, 2.0**-20),
        (7, 6.5),
        (29, 40.0),
        (30, 30.0),
        (10**6, 1.002e6),
        (2**23, 2.0**23 - 999),
    ]
    with mpmath.workdps(40):
        right = [float(y * mpmath.log(r) - r - mpmath.loggamma(y + 1)) for y, r in pairs]
    count, rate = np.array(pairs).T[..., None, None]
    count = count if x64 else count.astype(np.float32)
    with jax.enable_x64(x64):
        model = tm.HiddenMarkov(tm.MarkovChain([[1]]), tm.PoissonEmission(rate))
        close(tm.loglik(model, count), np.array(right), 1e-12 if x64 else 1e-4)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("square_root", lambda x: tm.Ensemble(10, square_root=x)),
        ("recursive", lambda x: tm.Adaptive(recursive=x)),
        ("dense", lambda x: tm.Causal(dense=x)),
        ("nonlinear_mean", lambda x: tm.Linearized(np.ones((2, 1)), x)),
        ("long_memory", lambda x: JUMPS.hidden_markov(x)),
        ("smooth", lambda x: tm.components.Trend(smooth=x)),
        ("damped", lambda x: tm.components.Cycle(damped=x)),
        ("drifting", lambda x: tm.components.Regression(drifting=x)),
        ("constant", lambda x: tm.presets.arima(Y, constant=x)),
        ("switching_variance", lambda x: tm.presets.hamilton(Y, switching_variance=x)),
        ("per_series", lambda x: tm.fit(COUNTS, Y, per_series=x)),
        ("log", lambda x: tm.read("any.csv", log=x)),
    ],
)
def test_a_word_is_no_flag(name, call):
    with pytest.raises(ValueError, match=f"{name} must be True or False, not 'no'"):
        call("no")


def test_too_many_steps_and_too_long_a_period():
    level = JUMPS.regimes[0]
    for call in (lambda n: tm.forecast(level, Y, n), lambda n: tm.simulate(level, KEY, n)):
        with pytest.raises(ValueError, match="steps must be at most"):
            call(10**12)
    with pytest.raises(ValueError, match="period must be shorter"):
        tm.backtest(level, Y, 2, origins=3, period=52)
    out = tm.backtest(level, [np.arange(30.0), np.arange(20.0)], 2, origins=3, period=24)
    assert out.ok.tolist() == [True, False] and np.isfinite(out.mase[0]).all()


def aligned(like):
    """XLA reads such an array in place."""
    room = np.empty(like.size + 8)
    return room[-room.ctypes.data % 64 // 8 :][: like.size].reshape(like.shape)


def test_a_buffer_may_be_refilled_once_the_call_returns():
    data = np.random.default_rng(0).poisson(2, (64, 2000, 1)).astype(float)
    right, buffer = np.asarray(tm.loglik(COUNTS, data)), aligned(data)
    for _ in range(8):
        buffer[:] = data
        found = tm.loglik(COUNTS, buffer)
        buffer[:] = 0
        close(found, right)
    nominal = aligned(np.ones((64, 1)))
    nominal[:] = 1
    kept = tm.Linearized(nominal), tm.Positive(nominal)
    nominal[:] = 0
    assert all((x == 1).all() for x in jax.tree.leaves(kept))


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 2**28, "job/step/memory.max": "max", "job/step/cpu.max": "50 100"},
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": 2**28,
                "cpu/cpu.cfs_quota_us": -1,
                "cpu/cpu.cfs_period_us": 100,
                "cpu/job/cpu.cfs_quota_us": 100,
                "cpu/job/cpu.cfs_period_us": 100,
            },
        ),
    ],
)
def test_limits_are_those_of_the_container(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(quotas, "_MOUNT", tmp_path)
    monkeypatch.setattr(quotas, "_MEMBERSHIP", tmp_path / "cgroup")
    assert devices.cores() == 1
    with pytest.raises(ValueError, match="0.2 GiB that this container has"):
        memory.check_bytes(2**29)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda: tm.forecast(wide(), np.ones(3), 10**9),
        lambda: tm.simulate(wide(), KEY, 10**6, 10**5),
        lambda: tm.filter(
            JUMPS, np.ones((10**5, 3, 1)), method=tm.Bootstrap(10**7), key=KEY, keep=("particles",)
        ),
    ],
)
def test_a_job_that_cannot_fit_is_refused(call):
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GiB, over the limit of [\d,.]+ GiB"):
        call()


def test_a_call_in_pieces_is_refused_before_any_piece_runs(monkeypatch):
    model, y = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1), np.ones((2**13, 2**11, 1))
    assert "in pieces" in repr(tm.explain(tm.filter, model, y))
    monkeypatch.setattr(memory, "memory_quota", lambda: 2**27)
    monkeypatch.setattr(jax, "block_until_ready", lambda _: pytest.fail("a piece ran"))
    with pytest.raises(ValueError, match="needs 0.3 GiB, over the limit of 0.1 GiB"):
        tm.filter(model, y)


def wide():
    return tm.LinearGaussian(
        0.5 * np.eye(30), np.eye(30), np.ones((1, 30)), 1, np.zeros(30), np.eye(30)
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_a_memory_cap_is_the_limit():
    script = """
import resource, numpy as np, trimarkov_jax as tm
model = tm.LinearGaussian(np.eye(30), np.eye(30), np.ones((1, 30)), 1, np.zeros(30), np.eye(30))
resource.setrlimit(resource.RLIMIT_AS, (5 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
tm.forecast(model, np.ones(3), 10**7)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert "ValueError: this call needs" in done.stderr and "over the limit of" in done.stderr


@pytest.mark.parametrize("dtype", [bool, np.uint8, jnp.bfloat16, float])
def test_ordinary_data_of_any_type_give_no_warning(dtype):
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        noise = tm.LinearGaussian(
            *np.array([0.0, 1, 0, 1]).reshape(4, 1, 1), np.zeros(1), np.eye(1)
        )
        close(tm.loglik(noise, np.array([1, 0], dtype)), -np.log(2 * np.pi) - 0.5, 1e-6)
