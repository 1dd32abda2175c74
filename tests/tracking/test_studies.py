"""What a study of trackers adds: corrupted data, scores by step and by state, and lost tracks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import trimarkov_jax as tm

KEY = jax.random.key(0)
MODEL = tm.LinearGaussian([[1, 1], [0, 0.9]], np.diag([0.1, 0.2]), [[1, 0]], 1, [0, 0], np.eye(2))
SIZES = {"key": KEY, "runs": 200, "steps": 20}


def errors_of(model):
    runs = tm.simulate(MODEL, KEY, 20, 200)
    out = tm.filter(model, runs.observations)
    error = np.asarray(out.mean - runs.states)
    return error, np.einsum("rti,rtij,rtj->rt", error, np.linalg.inv(out.cov), error)


def lasts(flags):
    return np.lib.stride_tricks.sliding_window_view(flags, 5, axis=1).all(-1).any(-1)


@pytest.mark.slow
def test_scores_by_step_and_by_state():
    rigid = MODEL.replace(transition_cov=np.diag([1e-3, 1e-2]))
    table = tm.study(MODEL, {"right": None, "rigid": rigid}, **SIZES)
    error, nees = errors_of(MODEL)
    assert_allclose(table["right"].nees_by_step.mean, nees.mean(axis=0))
    assert_allclose(table["right"].rmse_by_state.mean, np.sqrt((error**2).mean(axis=(0, 1))))
    assert_allclose(table.nees_band("right"), np.array(stats.chi2.interval(0.95, 400)) / 200)
    covs = tm.filter(MODEL, np.zeros(20)).cov
    assert_allclose(table.bound_by_state, np.sqrt(np.diag(covs.mean(axis=0))))
    assert table["right"].lost.mean == 0
    rigid = MODEL.replace(transition_cov=np.diag([1e-4, 1e-3]))
    lost = lasts(errors_of(rigid)[1] > 200).mean()
    assert 0.05 < lost < 0.95
    assert tm.study(MODEL, {"rigid": rigid}, **SIZES)["rigid"].lost.mean == pytest.approx(lost)

    ax = tm.plot.study(table, "nees")
    assert "95% chi-square band" in ax.get_legend_handles_labels()[1]
    assert_allclose(ax.lines[0].get_ydata(), nees.mean(axis=0))
    ax = tm.plot.study(table, "rmse_by_state", ax=ax.figure.add_subplot())
    assert "Cramér-Rao bound" in ax.get_legend_handles_labels()[1]


@pytest.mark.slow
def test_tracks_past_a_limit_are_counted_and_left_out():
    scores = tm.study(MODEL, {"kalman": None}, lost=[0.4, np.inf], **SIZES)["kalman"]
    error = errors_of(MODEL)[0]
    lost = lasts(abs(error[..., 0]) > 0.4)
    assert 0 < lost.mean() < 1 and scores.lost.mean == pytest.approx(lost.mean())
    assert scores.rmse.runs == (~lost).sum()
    assert scores.rmse.mean == pytest.approx(np.sqrt((error[~lost] ** 2).sum(axis=-1).mean()))


@pytest.mark.slow
def test_a_metric_of_the_user_may_be_named_lost():
    metrics = {"lost": lambda run, out: run.states[0, 0] > 0}
    table = tm.study(MODEL, {"a": None, "b": tm.SquareRoot()}, metrics=metrics, **SIZES)
    assert 0.4 < table["a"].lost.mean < 0.6 and table.difference("a", "b").lost.mean == 0


@pytest.mark.slow
def test_estimators_see_what_observe_gives_in_any_chunks():
    def gaps(key, y):
        return jnp.where(jax.random.bernoulli(key, 0.5, y.shape), jnp.nan, y)

    whole, cut = (
        tm.study(MODEL, {"kalman": None}, observe=gaps, chunk_size=size, **SIZES)["kalman"]
        for size in (None, 64)
    )
    assert whole.rmse.mean == pytest.approx(cut.rmse.mean)
    assert whole.rmse.mean > 1.5 * np.sqrt((errors_of(MODEL)[0] ** 2).sum(axis=-1).mean())
    assert abs(whole.nees.mean - 2) < 4 * whole.nees.stderr


@pytest.mark.slow
@pytest.mark.optimised
def test_a_radar_study_in_clutter():
    model, method = tm.scenarios.radar(), tm.PDA(0.95, 0.02, 0.9999, tm.IMM())
    observe = tm.scenarios.clutter(0.95, 0.02, [800, 0.05])
    limits = [500, 500, *[np.inf] * 3]
    table = tm.study(model, {"pda": method}, observe=observe, lost=limits, **SIZES | {"steps": 50})
    scores = table["pda"]
    assert scores.lost.mean < 0.03 and 3 < scores.nees.mean < 6
    assert (table.bound_by_state < scores.rmse_by_state.mean).all()
    assert table.bound < scores.rmse.mean < 2 * table.bound
    assert table.nees_band("pda")[0] < 4 < table.nees_band("pda")[1]


@pytest.mark.slow
def test_the_bound_of_regimes_is_that_of_a_filter_told_them():
    def regime(noise):
        return tm.NonlinearGaussian(lambda x, u: 0.9 * x, noise, lambda x, u: x, 1, 0, 1)

    alternating = tm.MarkovChain([[0, 1], [1, 0]], [1, 0])
    bound = tm.cramer_rao(tm.Switching(alternating, [regime(0.1), regime(2)]), KEY, 6, 8)
    told = tm.LinearGaussian(0.9, tm.TimeVarying(np.tile([2, 0.1], 3)), 1, 1, 0, 1)
    assert_allclose(bound, tm.filter(told, np.zeros(6)).cov)


def test_the_laws_of_clutter_and_outliers():
    y = jnp.zeros((20_000, 2))
    scans = np.asarray(jax.jit(tm.scenarios.clutter(0.8, 0.25, [1, 3]))(KEY, y))
    is_target, is_there = (scans == 0).all(axis=-1), ~np.isnan(scans[..., 0])
    false = (is_there & ~is_target).sum(axis=1)
    assert_allclose([is_target.sum(axis=1).mean(), false.mean(), false.var()], [0.8, 3, 3], 0.03)
    assert_allclose(scans[is_there & ~is_target].var(axis=0), [1 / 3, 3], 0.03)
    assert is_target[:, 0].mean() < 0.3  # its place does not give it away
    errors = np.asarray(jax.jit(lambda y: tm.scenarios.outliers(0.2, [1, 5])(KEY, y))(y))
    assert_allclose(errors.var(axis=0), [0.2, 5], 0.08)


def test_errors():
    clutter = tm.scenarios.clutter(0.9, 1, 3)
    for estimator, options, message in [
        (None, {"observe": clutter}, "only tm.PDA takes"),
        (tm.PDA(0.9, 1), {}, "observe must make"),
        (None, {"observe": lambda key, y: y[1:]}, "observe must return"),
        (None, {"lost": -1}, "lost must be positive"),
        (None, {"observe": tm.scenarios.outliers(0.1, [1, 2])}, "spread must have one entry"),
    ]:
        with pytest.raises(ValueError, match=message):
            tm.study(MODEL, {"one": estimator}, **options, **SIZES)
