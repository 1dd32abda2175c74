import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import trimarkov_jax as tm
from tests.reference.airline import PASSENGERS
from tests.reference.dense import joint
from tests.reference.models import close, everything

c = tm.components


def crps(cdf, actual, low, high):
    return (
        quad(lambda x: cdf(x) ** 2, low, actual)[0]
        + quad(lambda x: (1 - cdf(x)) ** 2, actual, high)[0]
    )


def test_forecasts_and_scores_are_those_of_each_origin_alone():
    rng = np.random.default_rng(0)
    model, y, u = everything(rng, 14, m=1), rng.normal(size=(14, 1)), rng.normal(size=(14, 1))
    y[[3, 11]] = np.nan
    out, law = (
        tm.backtest(model, y, 2, origins=3, every=2, level=0.6, period=2, inputs=u),
        joint(model, 14, u),
    )
    assert list(out.origins) == [8, 10, 12]
    scores = np.full((3, 3, 2), np.nan)
    for i, origin in enumerate(out.origins):
        mean, cov, _ = law.condition(law.observed[origin : origin + 2, 0], y[:origin])
        sd, naive = np.diag(cov) ** 0.5, np.nanmean(abs(y[2:origin] - y[: origin - 2]))
        close(out.upper[i, :, 0], norm.ppf(0.8, mean, sd))
        for h in np.flatnonzero(~np.isnan(actual := y[origin : origin + 2, 0])):
            error = abs(actual[h] - mean[h])
            scores[:, i, h] = (
                error / naive,
                crps(norm(mean[h], sd[h]).cdf, actual[h], -50, 50),
                error < norm.ppf(0.8) * sd[h],
            )
    close(out.to_frame()[["mase", "crps", "coverage"]].T, np.nanmean(scores, axis=1), 1e-6)


@pytest.mark.slow
def test_logarithms_are_mapped_back_for_each_series():
    table = pd.DataFrame(
        {"id": ["a"] * 144 + ["b"] * 100, "y": np.r_[PASSENGERS, PASSENGERS[:100]]}
    )
    panel, model = tm.read(table, log=True), c.Level(0.01) + c.Noise(0.002)
    out, ahead = (
        tm.backtest(model, panel, 1, origins=1),
        tm.forecast(model, np.log(PASSENGERS[:99]), 1),
    )
    law = norm(ahead.observation_mean[0, 0], ahead.observation_cov[0, 0, 0] ** 0.5)
    close(out.lower[1, 0, 0, 0], np.exp(law.ppf(0.025)))
    close(
        out.to_frame().loc[("b", 1), "crps"],
        crps(lambda x: law.cdf(np.log(x)), PASSENGERS[99], 1, 2000),
        1e-6,
    )
    frame = tm.forecast(model, tm.read(table[144:-1], log=True), 1).to_frame(level=(0.5, 0.95))
    close(
        frame[["observation_median", "observation_upper_50"]].iloc[0], np.exp(law.ppf([0.5, 0.75]))
    )
    close(frame["observation_mean"].iloc[0], law.expect(np.exp, lb=0, ub=10))


@pytest.mark.slow
def test_a_hidden_chain_with_memory():
    emission = tm.AutoregressiveEmission([[[[0.9]]], [[[-0.3]]]], [[[1]], [[2]]])
    model, y = (
        tm.HiddenMarkov(tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), emission),
        np.sin(np.arange(30.0)),
    )
    close(
        tm.backtest(model, y, 3, origins=2).forecast[0],
        tm.forecast(model, y[:26], 3).observation_mean,
    )


def test_refusals():
    with pytest.raises(ValueError, match="hold out 14 steps, but y has only 12"):
        tm.backtest(c.Noise(1), np.zeros(12), 5)
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        tm.backtest(c.Noise(1), np.zeros(40), 5, level=95)
    with pytest.raises(ValueError, match="is not positive, so log=True"):
        tm.read(pd.DataFrame({"y": [1, 0, 2]}), log=True)
