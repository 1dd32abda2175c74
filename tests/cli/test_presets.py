from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import trimarkov_jax as tm
from tests.reference.airline import PASSENGERS
from tests.reference.models import close

pytestmark = pytest.mark.slow


@pytest.fixture
def airline(run):
    months = pd.period_range("1949-01", periods=144, freq="M")
    pd.DataFrame({"month": months, "passengers": PASSENGERS}).to_csv("air.csv", index=False)


def test_a_saved_arima_of_logarithms_maps_its_intervals_back(run, airline):
    assert "seasonal_ma" in run("fit arima:0,1,1:0,1,1,12 air.csv --log -o air.json")
    out = run("forecast air.json air.csv --steps 12 --level 80 --plot ahead.png")
    expected = tm.forecast(tm.load("air.json"), np.log(PASSENGERS), 12)
    close(
        out[["observation_lower", "observation_upper"]], np.exp(np.hstack(expected.interval(0.8)))
    )
    close(out.observation_median[0], 450.42, 1e-4)
    assert out.month[0] == "1961-01"


def test_structural_gives_components_and_beats_last_year(run, airline):
    out = run("smooth structural:12 air.csv --log --plot parts.png")
    close(out.trend_mean + out.seasonal_mean + out.noise_mean, np.log(out.observed))
    scores = run(
        "backtest structural:12 air.csv --log --steps 12 --origins 12 --period 12 --plot scores.png"
    )
    assert list(scores.ahead) == list(range(1, 13)) and scores.mase.mean() < 0.8


def test_factors_of_a_long_table(run):
    growth = pd.DataFrame(
        np.diff(np.log(tm.datasets.us_macro().values[:, :4]), axis=0), columns=list("abcd")
    )
    growth.rename_axis("t").reset_index().melt("t", var_name="id")[3:-2].to_csv(
        "long.csv", index=False
    )
    run("fit factor:1 long.csv -o factor.json")
    out = run("smooth factor.json long.csv")
    assert len(out) == 202 and abs(np.corrcoef(out["mean"], growth.a)[0, 1]) > 0.9


def test_a_gps_track_with_irregular_stamps(run):
    rng = np.random.default_rng(0)
    seconds = np.cumsum(rng.integers(1, 30, 300))
    truth = [48.85, 2.35] + 0.01 * np.c_[np.sin(seconds / 700), np.cos(seconds / 400)]
    table = pd.DataFrame(truth + 1e-4 * rng.normal(size=truth.shape), columns=["lat", "lon"])
    table.insert(0, "time", pd.Timestamp("2024-05-01T08:00Z") + pd.to_timedelta(seconds, "s"))
    table.to_csv("track.csv", index=False)
    assert "--irregular" in run("smooth constant-velocity track.csv", 1)
    run("fit constant-velocity track.csv --irregular -o track.json")
    out = run("smooth track.json track.csv --plot track.png")
    assert np.std(out[["signal_mean_lat", "signal_mean_lon"]].to_numpy() - truth) < 5e-5
    assert Path("track.png").read_bytes().startswith(b"\x89PNG")
    assert run("forecast track.json track.csv --steps 2").time[0] > out.time.iloc[-1]
    trends = run("smooth local-trend track.csv --irregular")
    assert np.std(trends.signal_mean - truth.T.ravel()) < 5e-5
    assert "continuous time" in run("smooth ar:1 track.csv --irregular", 1)


def test_a_switching_autoregression_agrees_with_statsmodels(run):
    rng, regime, y = np.random.default_rng(1), 0, [0.0, 0.0]
    laws = np.array([[-1, 0.5, -0.2], [2, 0.1, 0.3]])
    for _ in range(1000):
        regime = regime if rng.random() < 0.95 else 1 - regime
        y.append(laws[regime] @ [1, y[-1], y[-2]] + 0.6 * rng.normal())
    pd.DataFrame({"y": y}).to_csv("ar.csv", index=False)
    assert "mean stays" in run("fit switching-ar:2:2 ar.csv -o ar.json")
    peer = MarkovRegression(y[2:], 2, exog=np.c_[y[1:-1], y[:-2]], switching_variance=True).fit()
    theirs = peer.params[2:].reshape(4, 2)
    emission = tm.load("ar.json").emission
    ours = np.c_[emission.offset, emission.coefficients.reshape(2, 2), emission.cov[:, 0]]
    # The peer conditions on the first two values, which moves its estimates by about 1 / steps.
    np.testing.assert_allclose(ours, theirs.T[np.argsort(theirs[0])], atol=0.01)
