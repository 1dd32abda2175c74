"""Pairwise and triplet models from y alone, beside statsmodels' ARMA and the true model."""

import jax
import numpy as np
import polars as pl
import pytest
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import close, joint_model, with_gaps

KEY = jax.random.key(0)
MACRO = tm.datasets.us_macro()
PAIR = {"transition": [[0.5, -0.7], [0.8, 0.6]], "transition_cov": [[1, 0.3], [0.3, 0.5]]}


def draws(steps, series, model=None):
    model = model or tm.Pairwise(
        **PAIR, initial_mean=[0, 0], initial_cov=3 * np.eye(2), state_dim=1
    )
    return np.asarray(tm.simulate(model, KEY, steps + 30, series).observations)[:, 30:]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_state_never_ends_below_arma_on_real_series_in_any_units():
    growth = np.diff(np.log(MACRO.values[:, :7]), axis=0).T
    y = np.vstack([growth, 1e6 * growth[:1] + 1e7, MACRO.values[1:, [7, 8, 10]].T])[..., None]
    fit = tm.presets.pairwise(y, per_series=True)
    assert fit.converged.all() and fit.parameter_count == 5
    assert (fit.loglik >= tm.presets.arima(y, (2, 0, 1), per_series=True).loglik - 1e-6).all()
    assert (fit.loglik >= fit.classical.loglik - 1e-4).all()
    assert (fit.loglik + 1e-3 >= np.array([ARIMA(x, order=(2, 0, 1)).fit().llf for x in y])).all()
    close(fit.loglik[7] + y.shape[1] * np.log(1e6), fit.loglik[0], 1e-5)
    close(tm.loglik(fit.model, y), fit.loglik, 1e-7)
    assert abs(np.linalg.eigvals(fit.model.transition)).max() < 1
    # The state is the forecast of the next value.
    close(tm.filter(fit.model, y).mean[:, -1], tm.forecast(fit.model, y, 1).observation_mean[:, 0])


@pytest.mark.slow
@pytest.mark.optimised
def test_the_likelihood_ratio_keeps_its_level_and_has_power():
    null = draws(300, 200, tm.LinearGaussian(0.8, 1, 1, 1, stationary=True))
    fit = tm.presets.pairwise(np.concatenate([null, draws(300, 20)]), per_series=True)
    statistic, rejected = fit.classical.statistic, fit.classical.p_value < 0.05
    assert 0.01 < rejected[:200].mean() < 0.11 and rejected[200:].all()
    close(fit.classical.p_value, stats.chi2.sf(statistic, 1))
    assert f"rejected at 5% in {rejected.sum()} of 220 series" in str(fit)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_pooled_triplet_of_vectors_with_gaps_reaches_the_true_likelihood():
    rng = np.random.default_rng(3)
    truth = joint_model(rng, "aligned", aux=1, m=2)
    runs = tm.simulate(truth, KEY, 230, 6)
    y = with_gaps(rng, np.asarray(runs.observations)[:, 30:], 0.05)
    fit = tm.presets.triplet(y, 1, 1)
    assert fit.converged and isinstance(fit.model, tm.Triplet) and fit.classical.dof == 4
    assert (fit.model.state_dim, fit.model.aux_dim, fit.parameter_count) == (1, 1, 17)
    burnt = np.pad(y, ((0, 0), (30, 0), (0, 0)), constant_values=np.nan)
    assert 0 < fit.loglik - tm.loglik(truth, burnt).sum() < 20
    close(tm.loglik(fit.model, y[0, :12]), dense.joint(fit.model, 12).smoothed(y[0, :12])[2], 1e-7)
    # Known states settle what y leaves open.
    whole = tm.fit_complete(fit.model, tm.simulate(truth, KEY, 200, 100))
    close(whole.transition, truth.transition, 0.03)
    close(whole.transition_cov, truth.transition_cov, 0.05)


@pytest.mark.slow
@pytest.mark.optimised
def test_bic_finds_the_dimension():
    arma = tm.components.ARIMA((3, 0, 2), ar=[0.9, -0.8, 0.6], ma=[0.5, 0.4], variance=1)
    fit = tm.presets.triplet(draws(1000, 1, arma)[0], 1, "auto")
    assert (fit.model.state_dim, fit.model.aux_dim) == (1, 1)
    assert tm.presets.pairwise(draws(1000, 1, arma)[0], "auto").model.state_dim == 2


@pytest.mark.slow
def test_a_panel_with_a_constant_series_and_its_file(tmp_path):
    y = draws(80, 3)[..., 0]
    series = {"a": y[0], "b": 50 + y[1, :60], "flat": np.ones(80)}
    rows = [(name, 1900 + t, x) for name, own in series.items() for t, x in enumerate(own)]
    panel = tm.read(pl.DataFrame(rows, ["id", "year", "value"], orient="row"))
    with jax.enable_x64(False):
        fit = tm.presets.pairwise(panel, per_series=True)
        assert fit.converged.tolist() == [True, True, False]
        ahead = tm.forecast(fit.model, panel, 60).observation_mean
        close(ahead[1, -1], series["b"].mean(), 0.02)
        tm.save(tmp_path / "fit.json", fit)
        own = tm.load(tmp_path / "fit.json").select("b")
    close(own.classical.statistic, fit.classical.statistic[1])
    assert "likelihood ratio" in str(own) and own.model.batch_shape == ()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"state_dim": 0}, "state_dim must be an integer"),
        ({"state_dim": "best"}, "state_dim must be one of 'auto'"),
        ({"state_dim": 9}, "30 observed steps, but 9 hidden entries need 44"),
        ({"inputs": np.ones(30)}, "takes no regressors"),
        ({"free": "mean"}, "free does not apply"),
    ],
)
def test_wrong_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tm.presets.pairwise(np.arange(30.0), **options)
