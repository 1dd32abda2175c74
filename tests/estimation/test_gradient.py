import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import trimarkov_jax as tm
from tests.reference.models import close
from trimarkov_jax._estimation.constraints import coordinate_count, decode

NILE = tm.datasets.nile().values
LEVEL, NOISES = tm.LinearGaussian(1, 1, 1, 1, diffuse=True), ("transition_cov", "observation_cov")
KEY = jax.random.key(0)


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_nile_from_one_and_one_in_any_units(unit):
    fit = tm.fit(LEVEL, NILE * unit, free=NOISES)
    assert fit.converged and not fit.notes and (np.diff(fit.history) >= -1e-9).all()
    estimates, errors = (
        np.ravel([x["observation_cov"], x["transition_cov"]]) / unit**2
        for x in (fit.params, fit.stderr)
    )
    np.testing.assert_allclose(estimates, [15099, 1469.1], rtol=1e-3)
    peer = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True).smooth(
        estimates, cov_type="approx"
    )
    np.testing.assert_allclose(errors, peer.bse, rtol=1e-3)
    assert fit.aic == pytest.approx(4 + 2 * (633.4646 + 99 * np.log(unit)), abs=1e-3)
    assert "observation_cov" in repr(fit) and "converged" in repr(fit)


def test_series_with_no_interior_maximum_say_so():
    constant = tm.fit(LEVEL, np.full((100, 1), 3.0), free=NOISES)
    assert not constant.converged and "no maximum" in constant.notes[0]
    flat = tm.fit(LEVEL, np.resize([1.0, -1.0], (100, 1)), free=NOISES)
    assert flat.converged and flat.notes == ["transition_cov is at the edge of its range."]
    close(flat.params["observation_cov"], [[100 / 99]], 1e-4)
    for fit in (constant, flat):
        assert not any(
            np.isnan(x).any() for x in jax.tree.leaves((fit.params, fit.stderr, fit.history))
        )


def autoregression(params):
    return tm.LinearGaussian(params["slope"], params["noise"], 1, 0.25, 0, 1)


@pytest.mark.optimised
@pytest.mark.slow
def test_intervals_cover_over_a_thousand_fits():
    y = tm.simulate(autoregression({"slope": 0.7, "noise": 1}), KEY, 400, 1000).observations
    fit = tm.fit(
        autoregression,
        y,
        params={"slope": tm.Bounded(0, -1, 1), "noise": tm.Positive(5)},
        per_series=True,
    )
    assert fit.converged.all() and fit.model.batch_shape == (1000,)
    close(tm.loglik(fit.model, y), fit.loglik)
    for name, truth in (("slope", 0.7), ("noise", 1)):
        assert 0.92 < np.mean(abs(fit.params[name] - truth) < 1.96 * fit.stderr[name]) < 0.98


@pytest.mark.slow
def test_two_regimes_of_growth_reach_the_maximum_of_statsmodels():
    y = np.diff(100 * np.log(tm.datasets.us_macro().column("realgdp")))
    peer = sm.tsa.MarkovRegression(y, 2, switching_variance=True).fit(disp=False)
    start = tm.HiddenMarkov(
        tm.MarkovChain(np.full((2, 2), 0.5)), tm.GaussianEmission([[0], [0]], np.ones((2, 1, 1)))
    )
    guess = tm.initial_guess(start, y)
    for fit in (tm.fit(start, y, starts=6), tm.fit(guess, y, method=tm.EM())):
        assert fit.converged and fit.loglik == pytest.approx(peer.llf, abs=1e-4)
        assert fit.parameter_count == 6 and fit.bic == pytest.approx(peer.bic, abs=1e-3)
    assert (np.diff(fit.history) > -1e-9).all()


@pytest.mark.slow
def test_the_hidden_basis_of_a_pairwise_model_is_not_identified():
    truth = tm.Pairwise([[0.8, 0], [0.7, 0.1]], np.eye(2), [0, 0], np.diag([0, 1]), 1)
    y = tm.simulate(truth, KEY, 300).observations
    fit = tm.fit(
        truth,
        y,
        free={"transition": np.array([[True, False], [True, False]]), "transition_cov": "diagonal"},
    )
    assert np.isfinite(fit.stderr["transition"][0, 0]) and np.isinf(fit.stderr["transition"][1, 0])
    assert "transition is not identified" in fit.summary()


def test_minibatches_and_a_prior_reach_the_closed_form():
    y = 2 + np.random.default_rng(0).normal(size=(16, 5, 1))

    def build(mean):
        return tm.LinearGaussian(0, 0, 1, 1, 0, 0, observation_offset=mean)

    adam = optax.adam(optax.cosine_decay_schedule(0.1, 600))
    fit = tm.fit(
        build,
        y,
        params=0.0,
        method=adam,
        max_steps=600,
        batch_size=4,
        key=KEY,
        log_prior=lambda m: -10 * m**2,
    )
    close(fit.params, y.sum() / 100, 0.02)
    close(fit.loglik, tm.loglik(fit.model, y).sum())


CONSTRAINTS = (
    tm.Positive([1e-9, 5]),
    tm.Bounded(0.2, -1, 3),
    tm.Covariance([[2, 1, 0], [1, 3, 0], [0, 0, 0]]),
    tm.Stochastic([[0.2, 0, 0.8], [0.3, 0.3, 0.4]]),
    tm.Stable([[0.5, 3], [0, -0.9]]),
)


@given(st.lists(st.floats(-5, 5), min_size=13, max_size=13))
def test_constraints_hold_everywhere(theta):
    assert coordinate_count(CONSTRAINTS) == 13
    values = jax.jit(decode)
    for constraint, start in zip(CONSTRAINTS, values(CONSTRAINTS, jnp.zeros(13)), strict=True):
        close(start, constraint.value, 1e-12)
    positive, bounded, cov, rows, stable = values(CONSTRAINTS, jnp.array(theta))
    assert (positive > 0).all() and -1 <= bounded <= 3 and abs(np.linalg.eigvals(stable)).max() < 1
    assert np.linalg.eigvalsh(cov)[0] > -1e-9 and not cov[2].any() and rows[0, 1] == 0
    close(rows.sum(1), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ("noise",)}, "free names 'noise'"),
        ({"free": ("initial_cov",)}, "nothing to fit"),
        ({"free": {"transition": "stable"}}, "transition must start stable"),
        ({"free": {"transition": [1]}}, "must be a boolean mask"),
        ({"method": tm.Kalman()}, "a filter goes in inference="),
        ({"method": tm.ICE()}, "key must be"),
        ({"params": {"a": 1}}, "params go with a function"),
    ],
)
def test_errors(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tm.fit(LEVEL, NILE, **options)


def test_the_gradient_of_a_million_steps_needs_little_memory():
    model = tm.LinearGaussian(
        np.eye(4), np.eye(4), np.ones((2, 4)), np.eye(2), np.zeros(4), np.eye(4)
    )
    compiled = (
        jax.jit(jax.grad(tm.loglik)).lower(model, jax.ShapeDtypeStruct((10**6, 2), float)).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 2**29
