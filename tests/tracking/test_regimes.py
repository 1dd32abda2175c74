"""IMM and GPB2 on nonlinear regimes, and on states of several sizes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag, expm

import trimarkov_jax as tm

KEY = jax.random.key(0)
CHAIN = tm.MarkovChain([[0.9, 0.1], [0.3, 0.7]], [0.6, 0.4])
FIELDS = ("mean", "cov", "regime_probs", "predicted_mean", "observation_cov", "loglik")


def linear(seed, size=2):
    rng = np.random.default_rng(seed)
    f, h = 0.5 * rng.normal(size=(size, size)), rng.normal(size=(2, size))
    noises = (np.diag(rng.uniform(0.3, 1, n)) for n in (size, 2, size))
    return tm.LinearGaussian(f, next(noises), h, next(noises), rng.normal(size=size), next(noises))


def as_functions(x):
    f, h = np.asarray(x.transition), np.asarray(x.observation)
    return tm.NonlinearGaussian(
        lambda x, u: f @ x,
        x.transition_cov,
        lambda x, u: h @ x,
        x.observation_cov,
        x.initial_mean,
        x.initial_cov,
    )


def data(steps=12):
    y = np.random.default_rng(1).normal(size=(steps, 2))
    y[2], y[4, 0] = np.nan, np.nan
    return y


@pytest.mark.parametrize(
    "method",
    [
        tm.IMM(),
        pytest.param(tm.GPB2(), marks=pytest.mark.slow),
        pytest.param(tm.GPB2(tm.Unscented()), marks=pytest.mark.slow),
    ],
)
def test_linear_functions_give_the_linear_filter(method):
    regimes, y = [linear(0), linear(1)], data()
    mixed = tm.Switching(CHAIN, [regimes[0], as_functions(regimes[1])])
    ours = tm.filter(mixed, y, method=method, keep=FIELDS)
    right = tm.filter(tm.Switching(CHAIN, regimes), y, method=type(method)(), keep=FIELDS)
    for name in FIELDS:
        assert_allclose(getattr(ours, name), getattr(right, name), atol=1e-10, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pairs", "switch", "recurrence"])
def test_other_kinds_of_switching_give_the_linear_filter(kind):
    def odds(v):
        stay = jax.nn.sigmoid(v[0])
        return jnp.array([[stay, 1 - stay], [0.3, 0.7]])

    def model(convert):
        if kind == "pairs":
            return tm.Switching(CHAIN, [[convert(linear(i + j)) for j in (0, 1)] for i in (0, 2)])
        return tm.Switching(CHAIN, [convert(linear(0)), convert(linear(1))], **{kind: odds})

    ours, right = (model(x) for x in (as_functions, lambda x: x))
    assert_allclose(tm.filter(ours, data()).mean, tm.filter(right, data()).mean, atol=1e-10)
    assert (tm.decode(ours, data()) == tm.decode(right, data())).all()


def enumerated(chain, regimes, y):
    """The smoothed means and regimes and the likelihood, from the joint Gaussian along every path."""
    size = max(x.state_dim for x in regimes)
    largest = next(x for x in regimes if x.state_dim == size)
    steps, total, means, probs = len(y), 0, 0, 0
    seen = ~np.isnan(y.ravel())
    for path in itertools.product(range(len(regimes)), repeat=steps):
        links, shocks, centres = np.eye(steps * size), [], []
        for t, own in enumerate(regimes[j] for j in path):
            n = own.state_dim
            shocks += [own.transition_cov if t else own.initial_cov, largest.initial_cov[n:, n:]]
            centres += [np.zeros(n) if t else own.initial_mean, largest.initial_mean[n:]]
            if t:
                links[t * size :, (t - 1) * size :][:n, :n] = -own.transition
        spread = np.linalg.inv(links)
        mean, cov = spread @ np.concatenate(centres), spread @ block_diag(*shocks) @ spread.T
        lacking = [size - regimes[j].state_dim for j in path]
        pairs = zip(path, lacking, strict=True)
        h = block_diag(*(np.pad(regimes[j].observation, ((0, 0), (0, n))) for j, n in pairs))[seen]
        noise = block_diag(*(regimes[j].observation_cov for j in path))[seen][:, seen]
        ahead = stats.multivariate_normal(h @ mean, h @ cov @ h.T + noise)
        weight = ahead.pdf(y.ravel()[seen]) * chain.initial[path[0]]
        weight *= np.prod([chain.transition[i, j] for i, j in itertools.pairwise(path)])
        mean = mean + cov @ h.T @ np.linalg.solve(ahead.cov, y.ravel()[seen] - ahead.mean)
        masks = np.arange(size) < size - np.array(lacking)[:, None]
        total += weight
        means += weight * mean.reshape(steps, size) * masks
        probs += weight * np.eye(len(regimes))[list(path)]
    return means / total, probs / total, np.log(total)


@pytest.mark.slow
def test_states_of_two_sizes_against_enumeration():
    regimes, y = [linear(0, 1), linear(1, 3)], data(6)
    model = tm.Switching(CHAIN, regimes)
    # GPB2 merges nothing that matters before its third step.
    mean, probs, loglik = enumerated(CHAIN, regimes, y[:2])
    out = tm.filter(model, y[:2])
    assert_allclose(out.mean[-1], mean[-1], atol=1e-10)
    assert_allclose([out.loglik, *out.regime_probs[-1]], [loglik, *probs[-1]], atol=1e-10)
    mean, probs, loglik = enumerated(CHAIN, regimes, y)
    out = tm.smooth(model, y)
    assert_allclose(out.mean, mean, atol=0.05)
    assert_allclose(out.regime_probs, probs, atol=0.03)
    drawn = tm.smooth(model, y, method=tm.Bootstrap(4000, paths=1500), key=KEY)
    assert_allclose(drawn.mean, mean, atol=0.12)
    assert drawn.loglik == pytest.approx(loglik, abs=0.15)
    runs = tm.simulate(model, KEY, 50)
    assert ((runs.states[:, 1:] == 0).all(axis=1) == (runs.regimes == 0)).all()


@pytest.mark.slow
def test_regimes_that_are_alike_give_the_smoother_of_one():
    own = tm.scenarios.range_and_bearing((-100, 3, 0, -1))
    y = np.array(tm.simulate(own, KEY, 15).observations)
    assert np.ptp(y[:, 1]) > 6  # the bearing crosses π
    series = [y, y[:9]]
    ours = tm.smooth(tm.Switching(CHAIN, [own, own]), series, method=tm.IMM())
    right = tm.smooth(own, series)
    for name in ("mean", "cov", "lag_cov"):
        for i, steps in enumerate((14, 8)):
            assert_allclose(*(getattr(x, name)[i, :steps] for x in (ours, right)), atol=1e-7)


@pytest.mark.slow
def test_a_heading_that_crosses_pi_in_two_regimes():
    def model(shift, **angles):
        return tm.Switching(
            CHAIN,
            [
                tm.NonlinearGaussian(
                    lambda x, u, rate=rate: x + rate,
                    0.01,
                    lambda x, u: x,
                    0.04,
                    shift,
                    0.1,
                    **angles,
                )
                for rate in (0.0, 0.2)
            ],
        )

    y = 0.05 * np.arange(-8, 8) + 0.2 * np.random.default_rng(0).normal(size=16)
    round_model = model(np.pi - 0.4, state_angles=[0], observation_angles=[0])
    for verb in (tm.filter, tm.smooth):
        flat = verb(model(-0.4), y, method=tm.IMM())
        ours = verb(round_model, y % (2 * np.pi) - np.pi, method=tm.IMM())
        assert_allclose(ours.mean, flat.mean % (2 * np.pi) - np.pi, atol=1e-8)
        assert_allclose(ours.cov, flat.cov, atol=1e-8)


@pytest.mark.slow
def test_the_radar_filter_is_that_of_filterpy():
    from benchmarks.trackers import filterpy_track

    model = tm.scenarios.radar()
    y = np.asarray(tm.simulate(model, jax.random.key(3), 60).observations)
    assert_allclose(tm.filter(model, y, method=tm.IMM()).mean, filterpy_track(model, y), atol=1e-6)


def turning(rate):
    drift = np.zeros((4, 4))
    drift[[0, 1, 2, 3], [2, 3, 3, 2]] = 1, 1, -rate, rate
    shocks, first = (
        0.25 * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2)),
        np.diag([1e4, 1e4, 100, 100]),
    )
    return tm.LinearGaussian(
        expm(drift), shocks, np.eye(2, 4), 900 * np.eye(2), [0, 0, 100, 100], first
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("is_linear", [True, False])
def test_smoothing_a_manoeuvring_target_beats_filtering_it(is_linear):
    """Kim's smoother alone has twice the filter's error on the first, and over three times on the second."""
    chain = tm.MarkovChain([[0.96, 0.04], [0.07, 0.93]])
    model = tm.Switching(chain, [turning(0), turning(0.06)]) if is_linear else tm.scenarios.radar()
    runs = tm.simulate(model, KEY, 100, 64)
    outs = [verb(model, runs.observations, method=tm.IMM()) for verb in (tm.filter, tm.smooth)]
    filtered, smoothed = (np.sqrt(np.mean((x.mean - runs.states) ** 2)) for x in outs)
    assert smoothed < 0.6 * filtered
    wrong = [np.mean(x.regime_probs.argmax(-1) != runs.regimes) for x in outs]
    assert wrong[1] < 0.65 * wrong[0]


@pytest.mark.slow
def test_a_stream_and_a_gradient_of_nonlinear_regimes():
    def model(noise):
        return tm.Switching(CHAIN, [as_functions(linear(0, 1)), linear(1)]).replace(
            {"regimes[0].transition_cov": noise * jnp.ones((1, 1))}
        )

    y, own = data(), model(0.5)
    state = tm.init(own, method=tm.IMM())
    for row in y:
        state, last = tm.step(own, state, row)
    assert_allclose(last.mean, tm.filter(own, y, method=tm.IMM()).mean[-1], atol=1e-10)
    slope = jax.grad(lambda x: tm.loglik(model(x), y))(0.5)
    rise = tm.loglik(model(0.5 + 1e-6), y) - tm.loglik(model(0.5 - 1e-6), y)
    assert slope == pytest.approx(float(rise) / 2e-6, rel=1e-6)


def test_errors():
    small, large, y = linear(0, 1), linear(1), data()
    diffuse = tm.LinearGaussian(1, 1, [[1], [1]], np.eye(2), diffuse=True)
    angular = as_functions(large).replace(observation_angles=(1,))
    pairs = tm.Switching(CHAIN, [[as_functions(large)] * 2] * 2)
    for call, message in [
        (lambda: tm.Switching(CHAIN, [[small, large]] * 2), "one list of K"),
        (lambda: tm.Switching(CHAIN, [diffuse, as_functions(small)]), "diffuse"),
        (lambda: tm.Switching(CHAIN, [angular, as_functions(small)]), "same angles"),
        (lambda: tm.filter(pairs, y, method=tm.IMM()), "use GPB2"),
        (lambda: tm.filter(pairs, y, method=tm.ExactSwitching()), "use one of GPB2, IMM"),
        (lambda: tm.fit(pairs, y, method=tm.EM()), "linear"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="Gaussian approximation"):
        tm.IMM(tm.Bootstrap())
