"""Iterated filtering, against likelihoods that are known exactly."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize, minimize_scalar

import trimarkov_jax as tm
from tests.reference import epidemic

KEY = jax.random.key(0)
START = {"contact": tm.Positive(0.3), "recovery": tm.Bounded(0.5, 0, 1)}


@pytest.mark.slow
@pytest.mark.optimised
def test_an_epidemic_with_its_profile(tmp_path):
    y = epidemic.CASES
    fit = tm.fit(epidemic.build, y, params=START, method=tm.IF2(500, 30), key=KEY)
    top = minimize(lambda x: -epidemic.loglik(y, *x), [0.9, 0.2], method="Nelder-Mead", tol=1e-3)
    reached = epidemic.loglik(y, **{name: float(x) for name, x in fit.params.items()})
    assert fit.converged and reached > -top.fun - 0.1
    assert abs(fit.loglik - reached) < 4 * fit.loglik_stderr < 0.3
    assert fit.traces.params["contact"].shape == fit.traces.loglik.shape == (4, 31)
    assert fit.traces.params["contact"][0, 0] == pytest.approx(0.3)
    assert np.isnan(fit.stderr["contact"]) and "fit.profile(name)" in str(fit)

    def over_the_cut(contact):
        best = minimize_scalar(lambda x: -epidemic.loglik(y, contact, x), bounds=(0.05, 0.6))
        return top.fun - best.fun + 1.9207

    right = [brentq(over_the_cut, top.x[0], end, xtol=5e-3) for end in (0.2, 3)]
    found = fit.profile("contact")
    assert_allclose([found.low, found.high], right, rtol=0.07)
    with pytest.raises(ValueError, match=r"\(contact, recovery\), not 'rate'"):
        fit.profile("rate")

    tm.save(tmp_path / "fit.json", fit)
    again = tm.load(tmp_path / "fit.json", like=fit)
    assert again.loglik_stderr == fit.loglik_stderr and str(again) == str(fit)
    assert_allclose(again.traces.params["recovery"], fit.traces.params["recovery"])
    with pytest.raises(ValueError, match="still has its data"):
        again.profile("contact")


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("per_series", [False, True])
def test_many_series_with_gaps_and_a_first_state_against_kalman(per_series):
    truth = tm.LinearGaussian(0.8, 0.3, 1, 1, 4, 0.1)
    y = np.array(tm.simulate(truth, KEY, 40, 3).observations)
    y[0, 5:9] = np.nan
    series = [y[0], y[1, :30], y[2]]
    start = truth.replace(transition=0.5, transition_cov=1.0, initial_mean=3.0)
    given = {"free": ("transition", "transition_cov", "initial_mean"), "per_series": per_series}
    fit = tm.fit(start, series, method=tm.IF2(1000, 40), key=KEY, starts=2, **given)
    best, reached = tm.fit(start, series, **given), tm.loglik(fit.model, series)
    reached = reached if per_series else reached.sum()
    assert (reached > best.loglik - 0.3).all()
    assert (abs(fit.loglik - reached) < 4 * fit.loglik_stderr).all()
    if per_series:
        assert fit.select(1).traces.loglik.shape == (2, 41)
        found = fit.profile("initial_mean", points=8)
        width = 2 * 1.96 * best.stderr["initial_mean"][:, 0]
        assert_allclose(found.high - found.low, width, rtol=0.3)


@pytest.mark.slow
def test_one_start_is_not_confirmed_and_a_prior_counts():
    def tight(params):
        return -0.5 * ((params["contact"] - 0.4) / 0.01) ** 2

    method = tm.IF2(200, 20, spread={"recovery": 1e-9})
    given = {"params": START, "method": method, "key": KEY, "starts": 1, "log_prior": tight}
    fit = tm.fit(epidemic.build, epidemic.CASES, **given)
    assert not fit.converged and "no second start" in str(fit)
    assert_allclose([fit.params["contact"], fit.params["recovery"]], [0.4, 0.5], atol=0.02)


@pytest.mark.slow
def test_a_fit_inside_jit_is_the_same_and_an_impossible_one_says_so():
    def fit(y):
        return tm.fit(epidemic.build, y, params=START, method=tm.IF2(50, 3), key=KEY, starts=2)

    y = epidemic.CASES
    assert_allclose(jax.jit(lambda y: fit(y).loglik)(y), fit(y).loglik)
    assert "every particle was impossible" in str(fit(np.append(y[:-1], -1)))


def test_errors():
    def fit(model=epidemic.build, **options):
        return tm.fit(model, epidemic.CASES, **{"params": START, "key": KEY} | options)

    diffuse = tm.LinearGaussian(1, 1, 1, 1, diffuse=True)
    for call, message in [
        (lambda: tm.IF2(1), "particles"),
        (lambda: tm.IF2(spread=0), "spread must be a positive"),
        (lambda: fit(method=tm.IF2(), key=None), "key.*IF2"),
        (lambda: fit(method=tm.IF2(spread={"rate": 1})), "parameters are contact, recovery"),
        (lambda: fit(method=tm.IF2(), inference=tm.Bootstrap()), "inference does not apply"),
        (lambda: fit(diffuse, method=tm.IF2(), params=None), "diffuse"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
