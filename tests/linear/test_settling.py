"""Long or large filters reuse their gains once the covariance has settled."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

import trimarkov_jax as tm
from tests.reference import dense, textbook
from tests.reference.models import classical, close
from tests.reference.transforms import check_gradient
from trimarkov_jax._contracts.method import forward
from trimarkov_jax._contracts.series import Series
from trimarkov_jax._linear import plan, settling
from trimarkov_jax._linear.kalman import Settled
from trimarkov_jax._numerics.algebra import pivots


@pytest.mark.slow
def test_gaps_after_settling_in_one_series_of_a_batch():
    rng = np.random.default_rng(0)
    model, y = classical(rng, n=25, m=2), rng.normal(size=(2, 70, 2))
    y[0, 45], y[0, 60, 1] = np.nan, np.nan
    hidden = jax.jit(lambda: forward(settling.Settling(), model, Series(y[0])).beliefs.hidden)()
    assert type(tm.explain(tm.smooth, model, y).attempts[0].method) is Settled
    assert hidden.change[45] == 0 < hidden.change[47]
    out = tm.smooth(jax.tree.map(lambda x: np.stack([x, x]), model), y)
    for i in range(2):
        mean, cov, loglik = dense.joint(model, 70).smoothed(y[i])
        close(out.mean[i], mean, 1e-11)
        close(out.cov[i], np.einsum("tatb->tab", cov) if cov.ndim == 4 else cov, 1e-11)
        close(out.loglik[i], loglik, 1e-11)


@pytest.fixture
def settled(monkeypatch):
    """Every batch is in bulk. Gives the list of the traces that used the settling steps."""
    traces, encode = [], settling.Settling._encode
    monkeypatch.setattr(plan, "_MIN_LARGE_WORK", 0)
    monkeypatch.setattr(settling.Settling, "_encode", lambda *a: traces.append(1) or encode(*a))
    return traces


@given(st.integers(0, 2**32), st.integers(0, 4), st.sampled_from([0, 1e-4, 1]))
def test_gains_follow_any_gaps_and_any_pace_of_settling(seed, gaps, shocks):
    rng = np.random.default_rng(seed)
    model, y = classical(rng, n=3, batch=(3,)), rng.normal(size=(3, 256, 2))
    model = model.replace(
        transition=np.linalg.qr(model.transition)[0],
        transition_cov=model.transition_cov * np.array([1, 1, shocks])[:, None, None],
    )
    for start, length in rng.integers(0, (256, 100), (gaps, 2)):
        y[rng.integers(3), start : start + length, : rng.integers(1, 3)] = np.nan
    out = tm.filter(model, y, method=Settled())
    filtered, _, _, loglik = textbook.each(model, y)
    close(out.mean, filtered, 1e-11)
    close(out.loglik, loglik, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [("mean", "loglik"), ("mean", "cov", "loglik")])
@pytest.mark.parametrize("inside_jit", [False, True])
def test_the_smoother_of_a_large_batch(keep, inside_jit, settled):
    """One prior is wide, so the guards are needed. Only inside `jit` are the gaps not seen first."""
    rng = np.random.default_rng(0)
    model, y = classical(rng, n=3, batch=(5,)), rng.normal(size=(5, 256, 2))
    model = model.replace(initial_cov=model.initial_cov.at[1].multiply(1e4))
    if inside_jit:
        y[2, 100], y[3, 150:220, 0] = np.nan, np.nan
    run = functools.partial(tm.smooth, keep=keep)
    out, (_, means, covs, loglik) = (
        (jax.jit(run) if inside_jit else run)(model, y),
        textbook.each(model, y),
    )
    assert settled and out.ok.all()
    close(out.mean, means, 1e-9)
    close(out.loglik, loglik, 1e-11)
    if "cov" in keep:
        close(out.cov, covs, 1e-8)


@pytest.mark.slow
def test_padding_forecasts_and_meshes_of_a_large_batch(settled):
    rng = np.random.default_rng(0)
    model, y = classical(rng, n=3, m=1, batch=(4,)), rng.normal(size=(4, 301, 1))
    for steps, mesh in ((301, None), (270, None), (270, jax.devices())):
        filtered, means, _, loglik = textbook.each(model, y[:, :steps])
        out = tm.smooth(model, y[:, :steps], keep=("mean", "loglik"), mesh=mesh)
        close(out.mean, means, 1e-11)
        close(out.loglik, loglik, 1e-12)
        close(tm.filter(model, y[:, :steps], mesh=mesh).mean, filtered, 1e-11)
    _, means, covs, _ = textbook.each(
        model, np.pad(y, ((0, 0), (0, 3), (0, 0)), constant_values=np.nan)
    )
    ahead = tm.forecast(model, y, steps=3)
    assert settled
    close(ahead.mean, means[:, -3:], 1e-11)
    close(ahead.cov, covs[:, -3:], 1e-11)


@pytest.mark.slow
def test_the_gradient_of_a_large_batch(settled):
    rng = np.random.default_rng(0)
    model, y = classical(rng, n=3, batch=(2,)), rng.normal(size=(2, 256, 2))
    check_gradient(lambda m: tm.loglik(m, y).sum(), lambda m: textbook.each(m, y)[3].sum(), model)
    check_gradient(
        lambda m: tm.filter(m, y).mean.sum(), lambda m: textbook.each(m, y)[0].sum(), model
    )


def test_the_gradient_of_a_filter_that_starts_settled():
    steady = solve_discrete_are(0.9, 1, 1, 2)
    model = tm.LinearGaussian(0.9, 1, 1, 2, 0, steady)
    y = np.random.default_rng(0).normal(size=8192)
    check_gradient(lambda m: tm.loglik(m, y), lambda m: tm.loglik(m, y), model)


@pytest.mark.parametrize("rank", [30, 11])
def test_large_covariances_skip_missing_and_repeated_rows(rank):
    rng = np.random.default_rng(0)
    rows, wanted = rng.normal(size=(30, rank)), rng.random(30) < 0.8
    found, cov = jax.jit(pivots)(rows @ rows.T, wanted), (rows @ rows.T)[np.ix_(wanted, wanted)]
    assert found.used.sum() == min(rank, wanted.sum()) and not found.used[~wanted].any()
    close(cov @ np.asarray(found.solve(np.eye(30)))[np.ix_(wanted, wanted)] @ cov, cov, 1e-7)
