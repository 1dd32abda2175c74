import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import trimarkov_jax as tm
from tests.reference.dense import joint
from tests.reference.models import close, with_gaps

RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.exponential(size=25) ** 3)
Y = with_gaps(RNG, RNG.normal(size=25), 0.1)
SDE = tm.LinearSDE


def exact(drift, diffusion, offset, time):
    """By the eigenvectors of the drift, in 60 digits."""
    with mpmath.workdps(60):
        values, vectors = mpmath.eig(mpmath.matrix(drift.tolist()))
        inverse, time = vectors**-1, mpmath.mpf(time)
        cov = inverse * mpmath.matrix(diffusion.tolist()) * inverse.T
        for i, j in np.ndindex(drift.shape):
            cov[i, j] *= mpmath.expm1((values[i] + values[j]) * time) / (values[i] + values[j])
        matrix, integral = (
            vectors * mpmath.diag([fn(x) for x in values]) * inverse
            for fn in (lambda x: mpmath.exp(x * time), lambda x: mpmath.expm1(x * time) / x)
        )
        parts = matrix, vectors * cov * vectors.T, integral * mpmath.matrix(offset.tolist())
        return [np.array(x.tolist(), complex).real for x in parts]


@given(st.integers(0, 100), st.integers(-12, 40), st.integers(-8, 8))
def test_a_step_of_any_length_in_any_units(seed, power, unit):
    rng, time, units = np.random.default_rng(seed), 10.0**power, np.array([1, 10.0**unit, 1])
    drift = np.triu(rng.normal(size=(3, 3)), 1) - np.diag([1e-3, 1, 300])
    diffusion, offset = np.diag([0, 0, 2.0]), np.array([0, 0, 1.0])
    model = SDE(
        drift * units[:, None] / units,
        diffusion,
        np.eye(3)[:1],
        1,
        diffuse=True,
        drift_offset=offset,
        time_step=time,
    ).to_linear()
    matrix, cov, shift = exact(drift, diffusion, offset, time)
    spread = np.sqrt(np.diag(cov)) * units
    close(model.transition / units[:, None] * units, matrix, 1e-11)
    close(
        model.transition_cov / np.outer(spread, spread),
        cov * np.outer(units / spread, units / spread),
        1e-10,
    )
    np.testing.assert_allclose(model.transition_offset / units, shift[:, 0], 1e-10)


def kernel(smoothness, length, variance, a, b):
    x = np.maximum(np.sqrt(2 * smoothness) * abs(a[:, None] - b) / length, 1e-30)
    return variance * 2 ** (1 - smoothness) / gamma(smoothness) * x**smoothness * kv(smoothness, x)


@pytest.mark.parametrize(
    "smoothness",
    [pytest.param(0.5, marks=pytest.mark.slow), 1.5, pytest.param(2.5, marks=pytest.mark.slow)],
)
def test_matern_is_gaussian_process_regression(smoothness):
    model, seen = SDE.matern(smoothness, 3, 2, 0.3, mean=1), ~np.isnan(Y)
    at = np.array([TIMES[-1] + 2, -1, TIMES[3], *RNG.uniform(0, TIMES[-1], 5)])
    cov = kernel(smoothness, 3, 2, TIMES[seen], TIMES[seen]) + 0.3 * np.eye(seen.sum())
    cross = kernel(smoothness, 3, 2, at, TIMES[seen])
    weights = np.linalg.solve(cov, cross.T).T
    out = tm.interpolate(model, Y, at, times=TIMES)
    close(out.mean[:, 0], 1 + weights @ (Y[seen] - 1))
    close(out.signal_cov[:, 0, 0], 2 - (weights * cross).sum(axis=1))
    close(tm.loglik(model.at(TIMES), Y), multivariate_normal(cov=cov).logpdf(Y[seen] - 1))


@pytest.mark.parametrize(
    ("ready", "general"),
    [
        (
            SDE.ornstein_uhlenbeck(0.5, 2, 0.3, 4),
            SDE(-0.5, 2, 1, 0.3, drift_offset=2, stationary=True),
        ),
        (
            SDE.constant_acceleration(2, 0.3),
            SDE(np.eye(3, k=1), np.diag([0, 0, 2]), [[1, 0, 0]], 0.3, diffuse=True),
        ),
        (
            SDE.constant_velocity([1, 2], 3),
            SDE(np.eye(4, k=2), np.diag([0, 0, 1, 2]), np.eye(2, 4), 3 * np.eye(2), diffuse=True),
        ),
    ],
    ids=range(3),
)
def test_the_closed_forms_are_the_general_one(ready, general):
    ours, theirs = (model.at([0, 1e-9, 1, 1e6]).to_linear() for model in (ready, general))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, 1e-300), ours, theirs)


@pytest.mark.slow
def test_each_series_has_its_own_times_and_inputs():
    model = SDE(
        [[-0.3, 1], [0, -2]],
        np.eye(2),
        [[1, 0]],
        0.5,
        [0, 1],
        np.eye(2),
        drift_input=[[0], [1]],
        observation_input=0.3,
    )
    times, y, u = [TIMES, 2 * TIMES[:12]], [Y, Y[:12]], [np.sin(TIMES), np.cos(TIMES[:12])]
    out = tm.smooth(model.at(times), y, inputs=u)
    for i, own in enumerate(times):
        steps = [
            exact(np.asarray(model.drift), np.eye(2), np.array([0, 1]), x)
            for x in np.diff(own, append=own[-1])
        ]
        f, q, b = (tm.TimeVarying(np.array(x)) for x in zip(*steps, strict=True))
        plain = tm.LinearGaussian(
            f, q, [[1, 0]], 0.5, [0, 1], np.eye(2), transition_input=b, observation_input=0.3
        )
        mean, _, loglik = joint(plain, len(own), u[i][:, None]).smoothed(y[i])
        close(out.mean[i, : len(own)], mean)
        close(out.loglik[i], loglik)
    again = tm.interpolate(model, y, [TIMES[[7, 2]], times[1][[11]]], times=times, inputs=u)
    close(again.to_frame()["mean_1"], out.mean[[0, 0, 1], [7, 2, 11], 1])


@pytest.mark.slow
def test_gradients_in_the_drift_and_in_the_times():
    def loglik(x):
        model = SDE(
            jnp.array([[0, 1], [-x[0], -x[1]]]), np.diag([0, 1.0]), [[1, 0]], 0.3, stationary=True
        )
        return tm.loglik(model.at(x[2] * TIMES), Y)

    x, compiled = np.array([2.0, 0.7, 30]), jax.jit(loglik)
    close(
        jax.jit(jax.grad(loglik))(x),
        [(compiled(x + h) - compiled(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)],
        1e-6,
    )


@pytest.mark.slow
def test_a_fit_does_not_depend_on_the_unit_of_time():
    times = np.cumsum(RNG.exponential(size=300))
    y = tm.simulate(SDE.matern(1.5, 8, 4, 0.5).at(times), jax.random.key(0), 300).observations
    stamps = np.datetime64("2024-01-01", "us") + (times * 86400e6).astype("timedelta64[us]")
    panel = tm.read(pd.DataFrame({"time": stamps, "y": y[:, 0]}), irregular=True)
    plain, dated = tm.fit(SDE.matern().at(times), y), tm.fit(SDE.matern(), panel)
    close(dated.model.length_scale / 86400, plain.model.length_scale, 1e-4)
    np.testing.assert_allclose(plain.model.length_scale, 8, 0.3)
    frame = tm.interpolate(dated.model, panel, stamps[[5, 9]]).to_frame()
    close(frame["signal_mean"], tm.smooth(dated.model, panel).mean[[5, 9], 0])
    assert list(frame.index) == list(stamps[[5, 9]])
    assert tm.forecast(dated.model, panel, 2).to_frame().index[0] > stamps[-1]
    general = [
        tm.fit(
            SDE(-0.2 / unit, 1 / unit, 1, 1, stationary=True).at(times * unit),
            y,
            free=("drift", "diffusion_cov", "observation_cov"),
        )
        for unit in (1, 86400)
    ]
    close(general[1].model.drift * 86400, general[0].model.drift, 1e-4)


def test_unix_times_keep_their_steps_in_float32():
    with jax.enable_x64(False):
        model = SDE.ornstein_uhlenbeck(0.5, 2, 0.3)
        found = tm.loglik(model.at(1.7e9 + TIMES), Y.astype(np.float32))
    cov, seen = kernel(0.5, 2, 2, TIMES, TIMES) + 0.3 * np.eye(25), ~np.isnan(Y)
    close(found, multivariate_normal(cov=cov[seen][:, seen]).logpdf(Y[seen]), 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        SDE.matern(2.5, 3).at(TIMES),
        SDE.constant_velocity(dimensions=2),
        SDE.ornstein_uhlenbeck(1, 2, 3),
        SDE(-1, 1, 1, 1, stationary=True, time_step=2),
    ],
    ids=range(4),
)
def test_files_round_trip(model, tmp_path):
    tm.save(tmp_path / "m.json", model)
    assert eqx.tree_equal(tm.load(tmp_path / "m.json"), model)


OU, PROPER = SDE.ornstein_uhlenbeck(1, 1, 1), SDE(0, 1, 1, 1, 0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.filter(OU, Y), r"has no times: pass model.at\(times\)"),
        (lambda: OU.at([0, 2, 1]), "times must not decrease"),
        (lambda: OU.at([0, np.nan]), "times is missing"),
        (lambda: tm.forecast(OU.at(TIMES), Y, 2), "times has 25 entries, but 27 are needed"),
        (lambda: tm.filter(OU.at([TIMES, TIMES[:9]]), [Y, Y[:12]]), r"times\[1\] has 9 steps"),
        (lambda: tm.interpolate(PROPER, Y, [-1], times=TIMES), "before the first observation"),
        (lambda: tm.interpolate(OU, Y, [1]), "times are required"),
        (lambda: SDE(0.1, 1, 1, 1, stationary=True), "stable drift"),
        (lambda: SDE.matern(2), "smoothness must be 0.5"),
        (
            lambda: tm.filter(SDE.matern().at(TIMES), Y),
            "leaves out length_scale, variance, noise_variance",
        ),
        (
            lambda: tm.filter(
                tm.LinearGaussian(1, 1, 1, 1, 0, 1),
                tm.read(pd.DataFrame({"t": TIMES, "y": Y}), irregular=True),
            ),
            "irregular times",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
