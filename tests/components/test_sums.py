import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.structural import UnobservedComponents

import trimarkov_jax as tm
from tests.reference.airline import PASSENGERS
from tests.reference.dense import joint
from tests.reference.models import close, with_gaps

c, LOGS, KEY = tm.components, np.log(PASSENGERS), jax.random.key(0)
RNG = np.random.default_rng(0)
Y, U = with_gaps(RNG, RNG.normal(size=(30, 1)), 0.15), RNG.normal(size=(30, 2))
SMALL = c.Level(0.5) + c.Seasonal(3, 0.1) + c.Noise(2)


class Decay(c.Component):
    variance: jax.Array | None = c.parameter("variance")
    memory: jax.Array | None = c.parameter("fraction")

    def block(self, u):
        return c.Block([[self.memory]], [[self.variance]], [1])


@pytest.mark.slow
def test_the_structural_model_agrees_with_statsmodels():
    y = with_gaps(np.random.default_rng(0), LOGS, 0.05)
    fit = tm.fit(c.Level() + c.Seasonal(12) + c.Noise(), 100 * y)
    names = ("noise.variance", "level.variance", "seasonal.variance")
    found, errors = (np.array([x[name] for name in names]) for x in (fit.params, fit.stderr))
    peer = UnobservedComponents(100 * y, "llevel", seasonal=12, use_exact_diffuse=True)
    theirs = peer.smooth(found, cov_type="approx")
    close(fit.loglik, peer.loglike(found))
    assert fit.loglik >= peer.loglike(peer.fit(disp=False).params) - 1e-6
    np.testing.assert_allclose(errors, theirs.bse, 1e-3)
    ours = tm.smooth(fit.model, 100 * y).components
    for name in ("level", "seasonal"):
        close(ours[name].mean[:, 0], getattr(theirs, name).smoothed, 1e-7)
        close(ours[name].cov[:, 0, 0], getattr(theirs, name).smoothed_cov, 1e-7)
    close(
        np.hstack(tm.forecast(fit.model, 100 * y, 18).interval()),
        theirs.get_forecast(18).conf_int(),
        1e-7,
    )


def test_waves_and_cycles_have_the_likelihood_of_statsmodels():
    model = (
        c.Trend(slope_variance=1e-5, smooth=True)
        + c.Seasonal(12.3, 2e-5, harmonics=2)
        + c.Cycle(40, 3e-4, 1)
        + c.Noise(1e-3)
    )
    options = {
        "freq_seasonal": [{"period": 12.3, "harmonics": 2}],
        "cycle": True,
        "stochastic_cycle": True,
    }
    peer = UnobservedComponents(LOGS, "strend", **options, use_exact_diffuse=True)
    peer.ssm.tolerance_diffuse = 1e-20
    out = tm.filter(model, LOGS, keep=("step_loglik",))
    close(
        out.step_loglik[20:], peer.loglikeobs([1e-3, 1e-5, 2e-5, 3e-4, 2 * np.pi / 40])[20:], 1e-4
    )


def everything():
    return (
        c.Trend(0.3, 0.1, 0.8)
        + c.Seasonal(4, 0.2, harmonics=2)
        + c.Cycle(7.5, 0.4, 0.9)
        + c.Regression([1.5], columns=[1])
        + c.Regression(variance=[0.05], columns=[0], name="drifting")
        + c.Noise(0.6)
    )


def by_hand():
    cos, sin = 0.9 * np.cos(2 * np.pi / 7.5), 0.9 * np.sin(2 * np.pi / 7.5)
    blocks = [[[1, 1], [0, 0.8]], [[0, 1], [-1, 0]], -1, [[cos, sin], [-sin, cos]], 1]
    read = np.c_[np.tile([1, 0, 1, 0, 1, 1, 0], (30, 1)), U[:, 0]]
    return tm.LinearGaussian(
        block_diag(*blocks),
        np.diag([0.3, 0.1, 0.2, 0.2, 0.2, 0.4, 0.4, 0.05]),
        tm.TimeVarying(read[:, None]),
        0.6,
        np.zeros(8),
        np.diag([0, 0.1 / 0.36, 0, 0, 0, 0.4 / 0.19, 0.4 / 0.19, 0]),
        observation_input=[[0, 1.5]],
        diffuse=np.array([1, 0, 1, 1, 1, 0, 0, 1], bool),
    ), read


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, tm.SquareRoot(), tm.FixedLag(30)], ids=type)
def test_each_component_is_that_of_the_joint_gaussian(method):
    (model, read), out = by_hand(), tm.smooth(everything(), Y, inputs=U, method=method)
    law = joint(model, 30, U)
    spans = {"trend": (0, 2), "seasonal": (2, 5), "cycle": (5, 7), "drifting": (7, 8)}
    rows = {
        name: np.einsum("ti,tij->tj", read[:, a:b], law.hidden[:, a:b])
        for name, (a, b) in spans.items()
    }
    rows["regression"] = np.outer(1.5 * U[:, 1], np.eye(law.hidden.shape[-1])[0])
    rows["noise"] = law.observed[:, 0] - sum(rows.values())
    assert list(out.components) == ["trend", "seasonal", "cycle", "regression", "drifting", "noise"]
    for name, part in out.components.items():
        mean, cov, loglik = law.condition(rows[name], Y)
        close(part.mean[:, 0], mean, 1e-7, name)
        close(part.cov[:, 0, 0], np.diag(cov), 1e-7, name)
        close(out.loglik, loglik)
    close(tm.loglik(everything(), Y, inputs=U), loglik)


def test_the_matrices_are_there_to_see():
    close(SMALL.transition, [[1, 0, 0], [0, -1, -1], [0, 1, 0]])
    assert SMALL.diffuse == (True,) * 3 and SMALL.seasonal.period == 3 and SMALL.state_dim == 3
    ours, (theirs, read) = everything().to_linear(U), by_hand()
    close(ours.observation.values[:, 0], read)
    close(ours.transition, theirs.transition)


@pytest.mark.slow
def test_a_stream_and_the_other_verbs():
    whole, state = tm.filter(everything(), Y, inputs=U), tm.init(everything())
    for y, u in zip(Y, U, strict=True):
        state, now = tm.step(everything(), state, y, inputs=u)
    close(now.components["cycle"].mean, whole.components["cycle"].mean[-1])
    close(state.loglik, whole.loglik)
    plain = SMALL.to_linear()
    for verb in (
        lambda m: tm.simulate(m, KEY, 5, 2),
        lambda m: tm.sample_posterior(m, Y, key=KEY),
        lambda m: tm.diagnose(m, Y).p_value,
        lambda m: tm.filter(m, Y, method=tm.SteadyState()).mean,
    ):
        jax.tree.map(close, verb(SMALL), verb(plain))
    stable = c.Cycle(5, 1, 0.7) + c.Noise(1)
    ours, theirs = (
        tm.study(m, {"k": None, "p": tm.Bootstrap(20)}, key=KEY, runs=8, steps=10)
        for m in (stable, stable.to_linear())
    )
    close(ours["p"]["rmse"].mean, theirs["p"]["rmse"].mean)


@pytest.mark.slow
def test_a_sum_is_a_regime_or_a_pairwise_model():
    regimes = [
        c.Level(x, initial_mean=1, initial_variance=4)
        + c.ARIMA((1, 0, 0), ar=0.5, variance=1)
        + c.Noise(1)
        for x in (0.1, 3)
    ]
    chain = tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]])
    ours, theirs = (
        tm.smooth(tm.Switching(chain, x), Y) for x in (regimes, [x.to_linear() for x in regimes])
    )
    jax.tree.map(close, ours, theirs)
    close(regimes[0].initial_cov, np.diag([4, 4 / 3]))
    close(tm.loglik(regimes[0].to_pairwise(), Y), tm.loglik(regimes[0], Y))
    fit = tm.fit(tm.Switching(chain, [x.replace({"level.variance": None}) for x in regimes]), Y)
    assert sorted(fit.params) == ["regimes[0].level.variance", "regimes[1].level.variance"]


def test_given_values_stay_and_those_left_out_are_fitted():
    nile = tm.datasets.nile().values
    fit = tm.fit(c.Level() + c.Noise(15098.52), [nile, nile[:60]], per_series=True)
    assert list(fit.params) == ["level.variance"] and fit.model.noise.variance == 15098.52
    close(fit.model.level.variance[0], 1469.18, 1e-4)


@pytest.mark.slow
def test_a_fit_under_jit_and_in_any_units():
    nile = tm.datasets.nile().values
    fitted = jax.jit(lambda y: tm.fit(c.Level() + c.Noise(), y).model.level.variance)
    close(fitted(nile), 1469.18, 1e-4)
    inputs = RNG.normal(size=(100, 1))
    model, y = c.Level() + c.Regression() + c.Noise(), nile + 50 * inputs
    plain, scaled = tm.fit(model, y, inputs=inputs), tm.fit(model, 1e-9 * y, inputs=1e9 * inputs)
    for own in ("params", "stderr"):
        close(
            *(
                unit * getattr(x, own)["regression.coefficients"]
                for x, unit in ((plain, 1), (scaled, 1e18))
            ),
            1e-4,
        )


@pytest.mark.slow
def test_a_cycle_finds_its_period_and_a_trend_its_damping():
    truth = c.Cycle(11, 1, 0.95) + c.Level(0.05) + c.Noise(1)
    fit = tm.fit(
        c.Cycle() + c.Level() + c.Noise(),
        tm.simulate(truth, KEY, 600, 4).observations,
        per_series=True,
    )
    np.testing.assert_allclose(fit.model.cycle.period, 11, 0.06)
    y = tm.simulate(c.Trend(0.1, 1, 0.6) + c.Noise(0.1), KEY, 3000).observations
    close(tm.fit(c.Trend(damped=True) + c.Noise(), y).model.trend.damping, 0.6, 0.05)


@pytest.mark.slow
def test_a_user_writes_a_component(tmp_path):
    y = tm.datasets.us_macro().column("infl") - 4
    ours, theirs = tm.fit(Decay() + c.Noise(), y), tm.fit(c.ARIMA((1, 0, 0)) + c.Noise(), y)
    close(ours.model.decay.memory, theirs.model.arima.ar[0], 1e-4)
    close(ours.loglik, theirs.loglik)
    tm.save(tmp_path / "m.json", ours.model)
    assert eqx.tree_equal(tm.load(tmp_path / "m.json", like=Decay() + c.Noise()), ours.model)


def test_names_and_models_with_no_state():
    model = sum([c.Seasonal(7), c.Seasonal(365.25, harmonics=[1, 3]), c.Seasonal(2, name="odd")])
    with pytest.raises(
        ValueError, match="leaves out seasonal.variance, seasonal_2.variance, odd.variance"
    ):
        tm.smooth(model, np.zeros(400))
    assert model.state_dim == 11 and model.replace({"odd.variance": 2}).odd.variance == 2
    y = U @ [2, -1] + RNG.normal(size=30)
    fit = tm.fit(c.Regression() + c.Noise(), y, inputs=U)
    close(fit.model.regression.coefficients, np.linalg.lstsq(U, y)[0], 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        everything(),
        c.Trend(damped=True) + c.Seasonal(9.5, harmonics=[1, 3]),
        c.ARIMA((1, 1, 0), (0, 1, 1, 4), ar=[[0.1], [0.2]], mean=1),
        c.Noise(tm.TimeVarying([1.0, 2])),
        c.Cycle(damped=False),
    ],
    ids=range(5),
)
def test_files_round_trip(model, tmp_path):
    tm.save(tmp_path / "m.json", model)
    assert eqx.tree_equal(tm.load(tmp_path / "m.json"), model)


def test_a_traced_value_out_of_range_is_not_ok():
    bad = jax.tree.map(lambda x: -x, c.Level(1) + c.Noise(-0.0))
    assert not tm.filter(bad, Y).ok


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: c.Seasonal(1), "period must be a number of at least 2"),
        (lambda: c.Cycle(1.5), "period must be at least 2"),
        (lambda: c.Seasonal(52.18), "needs harmonics="),
        (lambda: c.Seasonal(12, harmonics=7), "half the period, 6"),
        (lambda: c.Level(-1), "variance must be at least zero"),
        (lambda: c.Trend(damping=1.2), "damping must be from 0 to 1"),
        (lambda: c.Level(name="a") + c.Noise(name="a"), "given to two"),
        (
            lambda: tm.fit(c.Seasonal(40) + c.Noise(), Y),
            "seasonal.period is 40, longer than the 30 steps",
        ),
        (
            lambda: tm.fit(c.Cycle(50) + c.Noise(), Y),
            "cycle.period is 50, longer than the 30 steps",
        ),
        (lambda: tm.fit(c.Level() + c.Regression(), Y), "inputs are required"),
        (lambda: tm.filter(c.Noise(1) + c.Noise(2), Y), "both white noise"),
        (lambda: tm.simulate(c.Level(), KEY, 3), "leaves out variance"),
        (lambda: tm.init(c.Level(1) + c.Noise()), "leaves out noise.variance"),
        (lambda: tm.fit(SMALL, Y, method=tm.EM()), "no closed-form estimate"),
        (lambda: SMALL.to_pairwise(), "initial_variance"),
        (lambda: SMALL.replace({"noise.variance": -1}), "at least zero"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
