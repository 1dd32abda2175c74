"""Gates, Student's noise and clutter."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import trimarkov_jax as tm
from benchmarks.trackers import polar_jacobian

KEY = jax.random.key(0)
LEVEL = tm.LinearGaussian(1, 0.5, 1, 1, 0, 3)
PLANE = tm.LinearGaussian(
    np.kron([[1, 1], [0, 1]], np.eye(2)),
    0.05 * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2)),
    np.eye(2, 4),
    [[1, 0.3], [0.3, 0.5]],
    [0, 0, 1, 1],
    np.eye(4),
)


def test_a_gate_by_hand():
    """S = 4, so the gate of 99% reaches 2.576 × 2 = 5.152."""
    out = tm.filter(LEVEL, np.array([5.1, 5.2])[:, None, None], method=tm.Gated(0.99))
    assert out.extras["rejected"].ravel().tolist() == [False, True]
    assert_allclose(out.mean.ravel(), [0.75 * 5.1, 0])
    assert_allclose(out.cov.ravel(), [0.75, 3])
    assert_allclose(out.loglik, [stats.norm.logpdf(5.1, 0, 2), 0])


@pytest.mark.slow
def test_a_gate_against_filterpy():
    from filterpy.kalman import predict, update

    y = np.array(tm.simulate(PLANE, KEY, 40).observations)
    y[[5, 6, 20]] += 15
    x, p, means, rejected = *map(np.asarray, (PLANE.initial_mean, PLANE.initial_cov)), [], []
    f, q, h, r = map(np.asarray, jax.tree.leaves(PLANE)[:4])
    for row in y:
        error = row - h @ x
        rejected.append(error @ np.linalg.solve(h @ p @ h.T + r, error) > stats.chi2.ppf(0.99, 2))
        x, p = (x, p) if rejected[-1] else update(x, p, row, r, h)
        means.append(x)
        x, p = predict(x, p, f, q)
    assert np.all(np.array(rejected)[[5, 6, 20]])
    assert_allclose(tm.filter(PLANE, y, method=tm.Gated(0.99)).mean, means, atol=1e-10)
    out = tm.smooth(PLANE, y, method=tm.Gated(0.99))
    assert out.extras["rejected"].tolist() == rejected
    right = tm.smooth(PLANE, np.where(np.array(rejected)[:, None], np.nan, y))
    assert_allclose(out.mean, right.mean, atol=1e-10)
    filled = tm.smooth(PLANE, y, method=tm.Gated(0.99), keep=("imputed_mean",)).imputed_mean
    assert_allclose(filled[20], right.mean[20, :2])


@pytest.mark.slow
def test_a_gate_counts_the_observed_entries_and_waits_for_a_diffuse_state():
    model = tm.LinearGaussian(np.eye(2), np.eye(2), np.eye(2), np.eye(2), [0, 0], 3 * np.eye(2))
    y = np.array([[[5.2, np.nan]], [[5.2, 0]]])
    assert tm.filter(model, y, method=tm.Gated(0.99)).extras["rejected"].ravel().tolist() == [1, 0]
    level = tm.components.Level(0.1) + tm.components.Noise(1.0)
    out = tm.filter(level, [1e6, 1e6 + 1, 0, 1e6], method=tm.Gated(0.99))
    assert out.extras["rejected"].tolist() == [0, 0, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("is_linear", [True, False])
def test_the_gate_of_an_unlikely_regime_is_enough(is_linear):
    wild = tm.LinearGaussian(1, 1, 1, 1, 0, 99)
    if not is_linear:
        wild = tm.NonlinearGaussian(lambda x, u: x, 1, lambda x, u: x, 1, 0, 99)
    model = tm.Switching(tm.MarkovChain(np.eye(2), [0.999, 0.001]), [LEVEL, wild])
    y, method = np.array([20.0, 30])[:, None, None], tm.Gated(0.99, tm.IMM())
    assert tm.smooth(model, y, method=method).extras["rejected"].ravel().tolist() == [False, True]
    assert tm.decode(model, y, method=method).ravel().tolist() == [1, 0]


@pytest.mark.parametrize(
    "degrees", [4, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 50))]
)
def test_a_student_update_against_integration_over_the_state(degrees):
    values = np.array([0.3, 4, 12, 1e4])
    out = tm.filter(LEVEL, values[:, None, None], method=tm.StudentUpdate(degrees))
    grid = np.linspace(-25, 25, 20_001)
    for i, y in enumerate(values):
        joint = stats.norm.pdf(grid, 0, 3**0.5) * stats.t.pdf(y - grid, degrees)
        total, first, second = (integrate.trapezoid(joint * grid**k, grid) for k in range(3))
        right = [np.log(total), first / total, second / total - (first / total) ** 2]
        assert_allclose([out.loglik[i], out.mean[i, 0, 0], out.cov[i, 0, 0, 0]], right, atol=1e-3)
    assert out.extras["weight"][0] > 0.9 and out.extras["weight"][-1] < 1e-6


@pytest.mark.slow
def test_a_student_filter_is_a_mixture_of_the_updates_of_filterpy():
    from filterpy.kalman import predict, update

    y = np.array(tm.simulate(PLANE, KEY, 8).observations)
    y[3] += 12
    y[5, 0], y[6] = np.nan, np.nan
    f, q, h, r, x, p = map(np.asarray, jax.tree.leaves(PLANE)[:6])
    scales, means = np.exp(np.linspace(-12, 3, 150)), []
    for row in y:
        if (seen := ~np.isnan(row)).any():
            own = (row[seen], r[seen][:, seen], h[seen])
            each = [update(x, p, own[0], own[1] / w, own[2], return_all=True) for w in scales]
            xs, ps, errors, _, covs, _ = map(np.array, zip(*each, strict=True))
            logs = [stats.multivariate_normal.logpdf(errors[0], cov=cov) for cov in covs]
            weights = np.exp(logs) * stats.gamma.pdf(scales, 2, scale=0.5) * scales
            x = np.average(xs, 0, weights)
            p = np.average(ps, 0, weights) + np.cov(xs.T, aweights=weights, ddof=0)
        means.append(x)
        x, p = predict(x, p, f, q)
    assert_allclose(tm.filter(PLANE, y, method=tm.StudentUpdate(4)).mean, means, atol=1e-6)


@pytest.mark.slow
def test_a_student_fit_finds_the_scale_among_outliers():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.3, 2000).cumsum() + 2 * rng.standard_t(3, 2000)
    free = ("transition_cov", "observation_cov")
    fit = tm.fit(LEVEL, y, free=free, inference=tm.StudentUpdate(3))
    for name, right in zip(free, (0.09, 4), strict=True):
        assert abs(fit.params[name] - right) < 3 * fit.stderr[name] < right


def test_pda_by_hand():
    """S = 4 and K = 3/4. The return at 9 is outside the gate, and the last place is empty."""
    out = tm.filter(LEVEL, np.array([[[1.0], [-3], [9], [np.nan]]]), method=tm.PDA(0.9, 0.1))
    ratios = np.append(0.9 * stats.norm.pdf([1, -3], 0, 2) / 0.1, 1 - 0.9 * 0.99)
    odds, means = ratios / ratios.sum(), np.array([0.75, -2.25, 0])
    assert_allclose(out.extras["association"][0], [*odds[:2], 0, 0])
    assert_allclose(out.mean[0, 0], odds @ means)
    assert_allclose(out.cov[0, 0, 0], odds @ ([0.75, 0.75, 3] + means**2) - (odds @ means) ** 2)
    assert_allclose(out.loglik, np.log(ratios.sum()))


@pytest.mark.slow
def test_pda_against_stone_soup():
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.angle import Bearing
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.probability import PDAUpdater

    class Radar(CartesianToBearingRange):
        def jacobian(self, state, **_):  # the peer's own is by differences
            return polar_jacobian(np.ravel(state.state_vector))[::-1, :4]

    model = tm.scenarios.range_and_bearing((-100, 8, 0, -1))
    y = tm.simulate(model, KEY, 20).observations
    scans = np.array(tm.scenarios.clutter(0.8, 3, [8, 0.08])(KEY, y))
    scans[0] = np.nan  # the peer moves before it measures
    sensor = Radar(4, (0, 1), np.asarray(model.observation_cov)[::-1, ::-1])
    move = LinearGaussianTimeInvariantTransitionModel(
        transition_matrix=np.asarray(PLANE.transition),
        covariance_matrix=np.asarray(model.transition_cov),
    )
    updater, time = PDAUpdater(sensor), datetime.datetime(2020, 1, 1)
    hypotheses = PDAHypothesiser(KalmanPredictor(move), updater, 3, prob_detect=0.8, prob_gate=0.99)
    track = Track([GaussianState(np.array(model.initial_mean), np.array(model.initial_cov), time)])
    for scan in scans[1:]:
        time += datetime.timedelta(seconds=1)
        returns = {Detection([Bearing(b), r], time, sensor) for r, b in scan if not np.isnan(r)}
        track.append(updater.update(hypotheses.hypothesise(track, returns, time)))
    out = tm.filter(model, scans, method=tm.PDA(0.8, 3))
    assert ((out.extras["association"] > 0.05).sum(axis=1) > 1).any()
    assert_allclose(out.mean, [np.ravel(x.mean).astype(float) for x in track], atol=1e-8)
    assert_allclose(out.cov, [x.covar for x in track], atol=1e-8)


@pytest.mark.slow
def test_pda_with_one_sure_return_is_the_usual_method():
    model, method = tm.scenarios.radar(), tm.IMM()
    y = tm.simulate(model, KEY, 30).observations
    ours, right = (
        tm.smooth(model, data, method=own)
        for data, own in ((y[:, None], tm.PDA(1, 1, 1, method)), (y, method))
    )
    for name in ("mean", "regime_probs", "loglik"):
        assert_allclose(getattr(ours, name), getattr(right, name), atol=1e-6)


@pytest.mark.slow
def test_the_forms_of_scans_agree():
    rng, method = np.random.default_rng(0), tm.PDA(0.9, 0.1)
    listed = [t + rng.normal(size=(count, 2)) for t, count in enumerate((2, 0, 3, 1))]
    padded = np.array([np.vstack([x, np.full((3 - len(x), 2), np.nan)]) for x in listed])
    right = tm.filter(PLANE, padded, method=method)
    for form in (listed, [x.tolist() for x in listed]):
        assert_allclose(tm.filter(PLANE, form, method=method).mean, right.mean)
    single = tm.filter(PLANE, padded.astype(np.float32), method=method)
    assert single.mean.dtype == np.float32
    assert_allclose(single.mean, right.mean, atol=1e-4)
    both = tm.filter(PLANE, [listed, listed[:2]], method=method)
    assert_allclose(both.loglik, [right.loglik, tm.loglik(PLANE, listed[:2], method=method)])
    assert len(both.to_frame()) == 6
    state = tm.init(PLANE, method=method)
    for scan in listed:
        state, last = tm.step(PLANE, state, scan)
    assert_allclose([last.loglik, *last.mean], [right.loglik, *right.mean[-1]])
    ahead = tm.forecast(PLANE, padded, 1, method=method)
    assert_allclose(ahead.mean[0], PLANE.transition @ right.mean[-1])
    broken = jnp.asarray(padded).at[0, 0, 0].set(jnp.nan)
    assert not jax.jit(lambda y: tm.filter(PLANE, y, method=method).ok)(broken)


@pytest.mark.slow
def test_a_fit_through_clutter():
    y = tm.simulate(PLANE, KEY, 60, 10).observations
    scans = jax.vmap(tm.scenarios.clutter(0.9, 0.01, 10))(jax.random.split(KEY, 10), y)
    start = PLANE.replace(observation_cov=3 * np.eye(2))
    fit = tm.fit(start, scans, free="observation_cov", inference=tm.PDA(0.9, 0.01, gate=1))
    assert_allclose(fit.model.observation_cov, PLANE.observation_cov, atol=0.2)


@pytest.mark.slow
def test_a_fit_to_scans_with_one_sure_return_is_the_usual_fit():
    y = np.asarray(tm.simulate(LEVEL, KEY, 60).observations)
    start, free = LEVEL.replace(transition_offset=0.0), ("transition", "transition_offset")
    scans = np.stack([y, np.nan * y, np.nan * y], axis=1)
    ours = tm.fit(start, scans, free=free, inference=tm.PDA(1, 1, gate=1))
    assert_allclose(ours.loglik, tm.fit(start, y, free=free).loglik, atol=1e-5)


def test_errors():
    y, pda = np.zeros((5, 2)), tm.PDA(0.9, 0.1)
    diffuse = tm.LinearGaussian(1, 1, 1, 1, diffuse=True)
    for call, message in [
        (lambda: tm.Gated(99), "probability must be a probability"),
        (lambda: tm.PDA(0.9, 0), "clutter must be a positive"),
        (lambda: tm.StudentUpdate(0.1), "degrees must be from 1"),
        (lambda: tm.filter(PLANE, y, method=pda), r"T, returns, 2\)"),
        (lambda: tm.filter(PLANE, [[[1, np.nan]]], method=pda), "partly missing"),
        (lambda: tm.filter(PLANE, [np.ones((1, 2)), np.ones((1, 3))], method=pda), "item 1"),
        (lambda: tm.filter(diffuse, [1.0], method=tm.StudentUpdate()), "give an initial_cov"),
        (lambda: tm.filter(PLANE.to_pairwise(), y, method=tm.StudentUpdate()), "noise of its own"),
        (lambda: tm.filter(PLANE, y, method=tm.StudentUpdate(4, tm.IMM())), "needs a Switching"),
        (lambda: tm.filter(PLANE, y, method=tm.Gated(0.9, tm.IMM())), "inside Gated"),
        (lambda: tm.backtest(PLANE, y[:, None], steps=1, method=pda), "cannot score scans"),
        (lambda: tm.fit(PLANE, y, inference=tm.Gated(0.9)), "fit with tm.StudentUpdate"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="method must be"):
        tm.Gated(0.9, tm.Bootstrap())
