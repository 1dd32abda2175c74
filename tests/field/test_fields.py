import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.reference.lattice import Lattice, at
from tests.reference.models import close, covariance, with_gaps
from tests.reference.transforms import check_gradient, lowers_for_cuda

KEY = jax.random.key(0)


@functools.cache
def case(name):
    """A field, an image and their dense law."""
    rng = np.random.default_rng(len(name))
    shape, margin, a = (3, 4), 0, np.array([[0.5, 0.3], [-0.2, 0.4]])
    measure = (rng.normal(size=(2, 2)), covariance(rng, 2))
    if name == "scalar":
        field = tm.MarkovField(1.1, -0.6, 0.7, 1.5, 0.4, mean=2)
    elif name == "stationary":
        field = tm.MarkovField(0.5, 0.4, 0.7, 1.5, 0.4, boundary="stationary")
        shape = (4, 4)
        margin = 18
    elif name == "vector":
        field = tm.MarkovField(
            a, a @ a + 0.3 * np.eye(2), covariance(rng, 2), *measure, mean=[1, -2]
        )
        shape = (4, 3)
    elif name == "order two":
        window = rng.normal(size=(2, 2, 1, 1))
        field = tm.AutoregressiveField(
            [0.3, -0.1], [0.4, -0.1], 0.8, window, 0.3, mean=1, boundary="stationary"
        )
        margin = 14
    else:  # a change of basis at each site keeps the two paths equal
        basis = np.eye(2) + 0.3 * rng.normal(size=(4, 5, 2, 2))
        inverse = np.linalg.inv(basis)
        parts = (
            basis @ a @ np.roll(inverse, 1, 0),
            basis @ (np.eye(2) - a) @ np.roll(inverse, 1, 1),
            covariance(rng, 2, 4, 5),
            rng.normal(size=(4, 5, 1, 2)),
            covariance(rng, 1, 4, 5),
        )
        field = tm.MarkovField(*map(tm.SiteVarying, parts), mean=tm.SiteVarying(basis[..., 0]))
    y = rng.normal(size=(*shape, field.observation_dim))
    return (
        field,
        y if name in ("scalar", "stationary") else with_gaps(rng, y),
        Lattice(field, shape, margin),
    )


CASES = ["scalar", "stationary", "vector", "order two", "by site"]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_causal_estimate_and_the_three_innovations(name):
    field, y, law = case(name)
    keep = (
        "mean",
        "cov",
        "loglik",
        "innovation",
        "innovation_cov",
        "horizontal_innovation",
        "vertical_innovation",
    )
    out = tm.filter(field, y, keep=keep)
    causal = law.sitewise(y, lambda i, j: (i <= 0) & (j <= 0))
    close(out.mean, causal["mean"])
    close(out.cov, causal["cov"])
    close(out.loglik, law.loglik(y))
    for found, rule in (
        (out.extras["horizontal_innovation"], lambda i, j: (i < 0) & (j <= 0)),
        (out.extras["vertical_innovation"], lambda i, j: (i <= 0) & (j < 0)),
        (out.innovation, lambda i, j: (i <= 0) & (j <= 0) & (i + j < 0)),
    ):
        before = law.sitewise(y, rule)
        np.testing.assert_allclose(found, y - before["observation_mean"], atol=1e-8)
    close(out.innovation_cov, before["observation_cov"])


@pytest.mark.parametrize("name", CASES)
def test_smoothing(name):
    field, y, law = case(name)
    out, expected = tm.smooth(field, y), law.smoothed(y)
    close(out.mean, expected["mean"])
    close(out.cov, expected["cov"])
    out = tm.smooth(field, y, method=tm.ConjugateGradient(1e-12))
    assert out.ok and out.cov is None
    close(out.mean, expected["mean"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scalar", "by site"])
@pytest.mark.parametrize("axis", [0, 1])
def test_horizontal_and_vertical_filters(name, axis):
    field, y, law = case(name)
    method = (tm.HorizontalFilter, tm.VerticalFilter)[axis]()
    out = tm.filter(
        field, y, method=method, keep=("mean", "cov", "observation_mean", "observation_cov")
    )
    now, before = (law.sitewise(y, lambda *d, lag=lag: d[axis] <= lag) for lag in (0, -1))
    for label in ("mean", "cov"):
        close(getattr(out, label), now[label])
        close(getattr(out, f"observation_{label}"), before[f"observation_{label}"])


@given(st.floats(-1.2, 1.2), st.floats(-1.2, 1.2), st.integers(-8, 8), st.integers(0, 99))
def test_the_fast_path_for_any_coefficients_and_units(h, v, power, seed):
    unit, y = 10.0**power, np.random.default_rng(seed).normal(size=(3, 4, 1))
    out = tm.smooth(tm.MarkovField(h, v, 0.5 * unit**2, 1.0, 0.2 * unit**2, mean=unit), y * unit)
    close(
        out.mean / unit,
        Lattice(tm.MarkovField(h, v, 0.5, 1, 0.2, mean=1), (3, 4)).smoothed(y)["mean"],
    )


@pytest.mark.slow
def test_the_recursions_of_theorem_4():
    """Each holds if what is left is a fixed combination of the innovations that it names."""
    field, (m, n) = case("scalar")[0], (2, 3)
    y = np.random.default_rng(0).normal(size=(40, 3, 4, 1))
    out = tm.filter(field, y, keep=("mean", "innovation"))
    x, fh, fv = np.asarray(out.mean[..., 0]) - 2, 1.1, -0.6

    def line(method, image):
        return tm.filter(field, image, method=method, keep="innovation").innovation[..., 0]

    horizontal, shorter = (line(tm.HorizontalFilter(), y[:, :, :end])[:, m] for end in (n + 1, n))
    vertical, narrower = (line(tm.VerticalFilter(), y[:, :end])[:, :, n] for end in (m + 1, m))
    for left, innovations in (
        (x[:, m, n] - fh * x[:, m - 1, n], [horizontal]),
        (x[:, m, n] - fv * x[:, m, n - 1], [vertical]),
        (x[:, m, n] - fh * fv * x[:, m - 1, n - 1], [out.innovation[:, m, n], shorter, narrower]),
        (
            x[:, m, n] - fh * x[:, m - 1, n] - fv * x[:, m, n - 1] + fh * fv * x[:, m - 1, n - 1],
            [horizontal, shorter],
        ),
    ):
        basis = np.hstack(innovations)
        close(basis @ np.linalg.lstsq(basis, left)[0], left)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["order two", "by site"])
def test_simulation_and_moments(name):
    field, y, law = case(name)
    runs, d = tm.simulate(field, KEY, (3, 4), 20_000), field.state_dim
    draws = np.hstack([np.reshape(x, (20_000, -1)) for x in (runs.states, runs.observations)])
    unit = np.sqrt(np.diag(law.cov))
    assert abs((draws.mean(axis=0) - np.append(law.mean, law.y_mean)) / unit).max() < 0.04
    assert abs((np.cov(draws.T) - law.cov) / np.outer(unit, unit)).max() < 0.05
    blocks = law.cov[: 12 * d, : 12 * d].reshape(3, 4, d, 3, 4, d)
    close(field.covariance((2, 1), (1, 3)), blocks[2, 1, :, 1, 3])
    close(
        np.cov(field.innovations(runs.states)[:, 2, 3].T).reshape(d, d),
        at(field.innovation_cov, 2, 3),
        0.05,
    )
    side = round((law.weights.shape[1] / d + 0.25) ** 0.5 - 0.5)
    weights = law.weights[: 12 * d].reshape(3, 4, d, side, side + 1, d)
    close(field.transition_function((2, 3), (0, 1)), weights[2, 3, :, -3, -3])


def test_the_spectral_density_integrates_to_the_covariance():
    a, angles = np.array([[0.5, 0.3], [-0.2, 0.4]]), np.linspace(-np.pi, np.pi, 64, endpoint=False)
    field = tm.AutoregressiveField(
        [a, 0.2 * a @ a], [a], np.diag([1, 2]), np.eye(2), np.eye(2), boundary="stationary"
    )
    waves = np.exp(1j * (2 * angles[:, None] - angles))[..., None, None]
    integral = (2 * np.pi) ** 2 * (field.spectral_density(angles[:, None], angles) * waves).mean(
        axis=(0, 1)
    )
    close(integral, field.covariance((2, 0), (0, 1)))


def test_lines_long_enough_to_be_factored_in_panels():
    field = tm.MarkovField(0.8, 0.7, 1, 1, np.array([0.3, 0]).reshape(2, 1, 1))
    y = with_gaps(np.random.default_rng(0), np.random.default_rng(1).normal(size=(2, 26, 1)))
    out = tm.smooth(field, y, method=tm.HorizontalFilter())
    for i, noise in enumerate((0.3, 0)):
        law = Lattice(tm.MarkovField(0.8, 0.7, 1, 1, noise), (2, 26))
        close(out.cov[i], law.smoothed(y)["cov"])
        close(out.loglik[i], law.loglik(y))


@pytest.mark.slow
def test_batches_lists_draws_and_jit():
    field, y, law = case("scalar")
    out = jax.jit(tm.smooth)(field, [y, y[:2, :3]])
    close(out.mean[0], law.smoothed(y)["mean"])
    close(out.loglik[1], Lattice(field, (2, 3)).loglik(y[:2, :3]))
    draws = tm.sample_posterior(field, y, key=KEY, samples=4000).states
    close(draws.mean(axis=0), out.mean[0], 0.04)
    close(draws.var(axis=0), out.cov[0, ..., 0], 0.02)
    lowers_for_cuda(lambda f, y: tm.filter(f, y).mean, field, y)


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True])
def test_gradients_also_where_a_coefficient_is_zero(dense):
    field, y = tm.MarkovField(0.0, 0.0, 0.7, 1.5, 0.4, mean=1.0), case("scalar")[1]
    loglik = functools.partial(tm.loglik, y=y, method=tm.Causal(dense=dense))
    check_gradient(loglik, lambda field: Lattice(field, (3, 4)).loglik(y), field)


FREE = ("horizontal", "vertical", "innovation_cov", "observation_cov", "mean")


@pytest.mark.optimised
@pytest.mark.slow
def test_fit_recovers_a_field_and_denoises_a_photograph():
    from skimage import data

    truth = tm.MarkovField(0.9, 0.7, 0.5, 1, 2.0, mean=3, boundary="stationary")
    start = tm.MarkovField(0.5, 0.5, 1, 1, 1, mean=0, boundary="stationary")
    fit = tm.fit(start, tm.simulate(truth, KEY, (512, 512)).observations, free=FREE)
    assert fit.converged
    for name in FREE:
        np.testing.assert_allclose(fit.params[name], getattr(truth, name), rtol=0.05)

    clean = data.camera() / 255
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    model = tm.fit(start, noisy, free=FREE).model
    assert -10 * np.log10(np.mean((tm.smooth(model, noisy).mean[..., 0] - clean) ** 2)) > 26
    holes = tm.smooth(
        model, with_gaps(np.random.default_rng(1), noisy, 0.5), method=tm.ConjugateGradient()
    )
    assert holes.ok and -10 * np.log10(np.mean((holes.mean[..., 0] - clean) ** 2)) > 24


def test_refusals():
    scalar, vector, eye = case("scalar")[0], case("vector")[0], np.eye(2)
    for call, message in (
        (
            lambda: tm.MarkovField([[1, 1], [0, 1]], [[1, 0], [1, 1]], eye, eye, eye),
            "do not commute",
        ),
        (
            lambda: tm.MarkovField(tm.SiteVarying(np.arange(9.0).reshape(3, 3)), 0.5, 1, 1, 1),
            "do not commute",
        ),
        (
            lambda: tm.MarkovField(1, 0.5, 1, 1, 1, boundary="stationary"),
            "horizontal is not stable",
        ),
        (lambda: tm.MarkovField(tm.TimeVarying(np.ones(3)), 0.5, 1, 1, 1), "use tm.SiteVarying"),
        (
            lambda: tm.smooth(scalar, np.full((2000, 2000), np.nan)),
            "limit of 4 GiB.*ConjugateGradient",
        ),
        (lambda: tm.smooth(scalar, np.zeros((2, 3, 4))), r"y\[..., None\]"),
        (lambda: tm.smooth(case("by site")[0], np.zeros((5, 5))), r"covers \(4, 5\) sites"),
        (lambda: tm.simulate(scalar, KEY, 5), r"steps must be \(rows, columns\)"),
        (lambda: tm.forecast(scalar, eye, 2), "no forecast"),
        (lambda: tm.init(scalar), "no method can stream"),
        (lambda: tm.fit(vector, np.ones((3, 3, 2))), "stop commuting"),
        (lambda: tm.fit(scalar, eye, method=tm.EM()), "MarkovField"),
        (
            lambda: tm.smooth(
                tm.MarkovField(0.5, 0.5, 1, 1, 0), eye, method=tm.ConjugateGradient()
            ),
            "singular",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()
