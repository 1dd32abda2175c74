"""The ensemble filter against the dense joint Gaussian, and on Lorenz's ring."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import classical, close, with_gaps

KEY, RNG, STEPS = jax.random.key(0), np.random.default_rng(0), 8
MODEL, Y = classical(RNG), with_gaps(RNG, RNG.normal(size=(STEPS, 2)))
WIDE = {"radius": 1e6, "positions": [0, 1], "lag": STEPS}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"square_root": False}, WIDE], ids=str)
def test_it_converges_at_the_monte_carlo_rate(options):
    mean, cov, loglik = dense.joint(MODEL, STEPS).smoothed(Y)
    errors, copies = [], np.tile(Y, (40, 1, 1))
    for members in (100, 1600):
        out = tm.smooth(MODEL, copies, method=tm.Ensemble(members, **options), key=KEY)
        errors.append(np.mean((out.mean - mean) ** 2) ** 0.5)
    assert 3 < errors[0] / errors[1] < 5.5
    close(out.cov.mean(axis=0), np.einsum("titj->tij", cov), 0.03)
    close(out.loglik.mean(), loglik, 0.005)


@pytest.mark.parametrize(
    ("sensors", "members", "exact"),
    [(3, 6, 0), (12, 6, 0), (12, 14, 0), pytest.param(12, 14, 2, marks=pytest.mark.slow)],
)
def test_the_square_root_update_is_kalmans_of_the_members_moments(sensors, members, exact):
    rng = np.random.default_rng(0)
    model, y = classical(rng, 3, sensors), with_gaps(rng, rng.normal(size=(1, sensors)))
    if exact:
        model = model.replace(observation_cov=np.diag(np.arange(sensors) >= exact).astype(float))
    keep = ("mean", "cov", "predicted_mean", "predicted_cov", "loglik")
    out = tm.filter(model, y, method=tm.Ensemble(members), key=KEY, keep=keep)
    start = model.replace(initial_mean=out.predicted_mean[0], initial_cov=out.predicted_cov[0])
    mean, cov, loglik = dense.joint(start, 1).smoothed(y)
    close(out.mean, mean)
    close(out.cov[0], cov[0, :, 0])
    close(out.loglik, loglik)


@pytest.mark.slow
@pytest.mark.parametrize("members", [6, 14])
def test_perturbed_observations_give_kalmans_moments_on_average(members):
    rng = np.random.default_rng(0)
    model, y = classical(rng, 3, 12), with_gaps(rng, rng.normal(size=(1, 12)))
    keep, method = (
        ("mean", "cov", "predicted_mean", "predicted_cov"),
        tm.Ensemble(members, square_root=False),
    )
    out = tm.filter(model, np.tile(y, (3000, 1, 1)), method=method, key=KEY, keep=keep)
    start = model.replace(
        initial_mean=out.predicted_mean[:, 0], initial_cov=out.predicted_cov[:, 0]
    )
    kalman = tm.filter(start, y)
    close(out.mean, kalman.mean)
    errors = np.asarray(out.cov - kalman.cov)
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / 3000**0.5).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("square_root", "x64"), [(True, False), (False, True)])
def test_it_tracks_lorenz96(square_root, x64):
    with jax.enable_x64(x64):
        model = tm.scenarios.lorenz96()
        runs = tm.simulate(model, KEY, 400)
        ring = {"radius": 12, "positions": np.arange(40), "period": 40}
        method = tm.Ensemble(20, square_root=square_root, inflation=1.05, **ring)
        filtered, smoothed = (
            np.std(
                np.asarray(
                    verb(model, runs.observations, method=method, key=KEY).mean - runs.states
                )[100:]
            )
            for verb in (tm.filter, tm.smooth)
        )
    assert smoothed < filtered < 0.5


def test_lorenz96_moves_as_its_equation_does():
    def slope(_, x):
        return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)]

    x = np.arange(6.0)
    close(
        tm.scenarios.lorenz96(6, time_step=0.01).transition(x, None),
        solve_ivp(slope, (0, 0.01), x, rtol=1e-10, atol=1e-10).y[:, -1],
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("ring", [{}, {"radius": 5, "positions": np.arange(10_000)}], ids=bool)
def test_ten_thousand_states_need_no_square_array(ring):
    model, method = tm.scenarios.lorenz96(10_000), tm.Ensemble(50, **ring)
    call = jax.jit(lambda model, y: tm.smooth(model, y, method=method, key=KEY))
    lowered = call.lower(model, np.zeros((5, 10_000)))
    assert "10000x10000" not in lowered.as_text()
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 2**29


@pytest.mark.slow
def test_a_state_space_needs_only_its_samplers():
    model = tm.StateSpace(
        sample_initial=lambda key: jax.random.normal(key, (1,)),
        sample_transition=lambda key, x, u: 0.8 * x + jax.random.normal(key, (1,)),
        log_likelihood=lambda x, y, u: jax.scipy.stats.norm.logpdf(y[0], x[0]),
        sample_observation=lambda key, x, u: x + jax.random.normal(key, (1,)),
    )
    mean = dense.joint(tm.LinearGaussian(0.8, 1, 1, 1, 0, 1), STEPS).smoothed(Y[:, :1])[0]
    close(tm.smooth(model, Y[:, :1], method=tm.Ensemble(20_000), key=KEY).mean, mean, 0.04)


@pytest.mark.slow
def test_diagonal_noise_serves_the_other_methods_and_is_stored(tmp_path):
    model = tm.scenarios.lorenz96(4)
    y, names = (
        tm.simulate(model, KEY, 5).observations,
        ("transition_cov", "observation_cov", "initial_cov"),
    )
    full = model.replace(**{name: np.diag(getattr(model, name).variance) for name in names})
    tm.save(tmp_path / "model.json", model)
    close(tm.filter(tm.load(tmp_path / "model.json", like=model), y).mean, tm.filter(full, y).mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    "lookahead", [None, lambda x, y, u: -3 * x[0] ** 2], ids=["default", "poor"]
)
def test_the_auxiliary_particle_filter_is_unbiased(lookahead):
    mean, _, loglik = dense.joint(MODEL, STEPS).smoothed(Y)
    method = tm.AuxiliaryParticle(300, lookahead)
    out = tm.filter(MODEL, np.tile(Y, (500, 1, 1)), method=method, key=KEY)
    ratios = np.exp(out.loglik - loglik)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 500**0.5 < 0.2
    close(ratios @ out.mean[:, -1] / ratios.sum(), mean[-1], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [tm.Ensemble(5), tm.AuxiliaryParticle(5), tm.Laplace()], ids=type
)
def test_they_lower_for_cuda(method):
    model = tm.Generalized(MODEL, "poisson") if isinstance(method, tm.Laplace) else MODEL
    call = jax.jit(lambda y: tm.smooth(model, y, method=method, key=KEY).mean)
    assert jax.export.export(call, platforms=["cuda"])(np.ones((3, 4, 2))).platforms == ("cuda",)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tm.Ensemble(1), "members"),
        (lambda: tm.Ensemble(5, inflation=0.05), "inflation must be a factor of at least 1"),
        (lambda: tm.Ensemble(5, radius=2), "radius and positions go together"),
        (
            lambda: tm.filter(
                MODEL, Y, method=tm.Ensemble(5, radius=1, positions=[0, 1, 2]), key=KEY
            ),
            r"positions and sensors have \(3, 3\) entries",
        ),
        (lambda: tm.Diagonal([1, -1]), "variance"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
