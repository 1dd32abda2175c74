"""The presets that choose a model for each series, as a user meets them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trimarkov_jax as tm
from tests.reference.models import close
from trimarkov_jax._cli.main import main
from trimarkov_jax._tables.bare import spacing_of
from trimarkov_jax._tables.spacing import season_of

pytestmark = pytest.mark.optimised
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("ets", "auto_arima", "auto")]
PRESETS = pytest.mark.parametrize("name", ["theta", *SLOW])


def sales(seed, steps=60, grows=True):
    rng, season = np.random.default_rng(seed), np.resize([0.2, -0.1, -0.3, 0.2], steps)
    path = 0.03 * np.arange(steps) + season + 0.03 * rng.normal(size=steps).cumsum()
    path += 0.03 * rng.normal(size=steps)
    return 100 * np.exp(path) if grows else 100 * (1 + path)


def table(**series):
    parts = [
        pd.DataFrame({"id": name, "date": pd.date_range("2000", periods=len(y), freq="QS"), "y": y})
        for name, y in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


@PRESETS
def test_awkward_series_get_simple_models_and_leave_the_rest_alone(name):
    preset, sparse = getattr(tm.presets, name), np.where(np.arange(40) % 5, 0, 10.0)
    awkward = [np.full(30, 7.0), np.zeros(9), np.array([3.0, 5, 4]), np.array([2.0]), sparse]
    y = [sales(0), *awkward, np.full(5, np.nan), -sales(1), np.arange(30.0), 1e-100 * sales(0)]
    fit = preset(y, 4)
    names = ["constant"] * 2 + ["last value (short)"] * 2 + ["slow average (mostly zero)"]
    assert list(fit.chosen[1:7]) == [*names, "none (no values)"]
    assert all(x in str(fit) for x in names) and "No forecast in 1 of 10" in str(fit)
    out = tm.forecast(fit.model, y, 4)
    mean = np.asarray(out.observation_mean)[..., 0]
    assert list(np.flatnonzero(~out.ok)) == list(np.flatnonzero(~fit.converged)) == [6]
    close(mean[1:5, 0], [7, 0, 4, 2])
    close(
        out.observation_cov[3, :, 0, 0],
        2.5 * np.arange(1, 5) * (1 + (name == "auto") * np.arange(1, 5) / 3),
    )
    assert 1 < mean[5, 0] < 3 and np.isnan(mean[6]).all()
    close(mean[7] / -sales(1, 64)[60:], 1, 0.3)
    close(mean[8], np.arange(30, 34), 0.01)
    close(mean[9] * 1e100, mean[0], 1e-3)
    alone = preset(y[0], 4)
    assert alone.chosen == fit.chosen[0] and "log-likelihood" in str(alone)
    close(tm.forecast(alone.model, y[0], 4).observation_mean[:, 0], mean[0], 1e-6)
    close(tm.forecast(alone.model, y[0].astype("f4"), 4).observation_mean[:, 0], mean[0], 1e-4)


@pytest.mark.slow
@PRESETS
def test_a_panel_is_fitted_saved_and_extended(name, tmp_path):
    preset, a, b, c = getattr(tm.presets, name), sales(0), sales(1, 50), sales(2)
    y = tm.read(table(a=a[:52], b=b[:44], young=c[:3], gone=c))
    fit = preset(y)
    assert fit.period == 4 and fit.converged.all()
    frame = fit.to_frame().reset_index()
    assert list(frame) == ["id", "parameter", "estimate", "model"] and set(frame.model) == set(
        fit.chosen
    )
    tm.save(tmp_path / "fit.json", fit)
    loaded, ahead = tm.load(tmp_path / "fit.json"), tm.forecast(fit.model, y, 8)
    assert str(loaded) == str(fit)
    close(tm.forecast(loaded.model, y, 8).observation_mean, ahead.observation_mean, 0)
    close(ahead.observation_mean[0, :, 0] / a[52:], 1, 0.3)
    assert (
        tm.plot.forecast(ahead, y, series="b").lines
        and tm.plot.estimate(tm.filter(fit.model, y), y).lines
    )

    later = tm.read(table(new=sales(3), b=b, a=a, young=c))
    with pytest.raises(ValueError, match=r"none named 'new'.*fit\.extend"):
        tm.forecast(loaded.model, later, 1)
    extended, refitted = loaded.extend(later), loaded.extend(later, refit=True)
    for own in ("a", "b", "gone"):
        assert refitted.select(own).chosen == fit.select(own).chosen
        jax.tree.map(
            np.testing.assert_array_equal, extended.select(own).params, fit.select(own).params
        )
    assert any(
        (x != refitted.select("a").params[key]).any() for key, x in fit.select("a").params.items()
    )
    fresh = preset(later)
    for own in ("new", "young"):
        close(extended.select(own).loglik, fresh.select(own).loglik)
    assert tm.forecast(extended.model, later, 1).ok.all()

    scores = tm.backtest(fit.model, tm.read(table(a=a)), 8, origins=1, period=4, level=0.8)
    close(scores.forecast[0], ahead.observation_mean[0], 1e-7)
    close(scores.upper[0], ahead.interval(0.8)[1][0], 1e-7)
    if name != "auto_arima":  # which holds no initial state
        with pytest.raises(ValueError, match="Pass the whole history"):
            tm.forecast(fit.model, tm.read(table(a=a[5:])), 1)


@pytest.mark.slow
def test_the_combination_chooses_its_scale_and_has_one_law():
    y = [sales(seed, 100, grows) for grows in (True, False) for seed in range(4)]
    fit = tm.presets.auto(y, 4)
    assert fit.params["log"].tolist() == [1] * 4 + [0] * 4
    assert "combined on logarithms" in str(fit)
    for i, scale, back in ((0, np.log, np.exp), (4, np.array, np.array)):
        model = fit.select(i).model
        each = [tm.forecast(member, scale(y[i]), 3) for member in model.members]
        means, sd = np.array(
            [(x.observation_mean[:, 0], x.observation_cov[:, 0, 0] ** 0.5) for x in each]
        ).swapaxes(0, 1)
        centre = np.average(means, 0, 1 / sd)
        spread = (
            np.mean(sd**2 + (means - centre) ** 2, axis=0) * (1 + np.arange(1, 4) / 100)
        ) ** 0.5
        law = (
            stats.norm(centre, spread)
            if i
            else stats.lognorm(spread, 0, np.exp(centre - spread**2 / 2))
        )
        out = tm.forecast(model, y[i], 3)
        close(out.observation_mean[:, 0], back(centre))
        close(out.observation_cov[:, 0, 0], law.var())
        close(out.quantile(0.9)[:, 0], law.ppf(0.9))
        gain = tm.loglik(model, np.append(y[i], y[i][-4])) - tm.loglik(model, y[i])
        close(gain, law.logpdf(y[i][-4])[0], 1e-6)
    falls = fit.extend([np.append(y[0], 0), *y[1:]])
    assert falls.converged.all() and falls.params["log"].tolist() == [0] + [1] * 3 + [0] * 4


@pytest.mark.slow
@pytest.mark.parametrize("period", [7, 365])
def test_other_periods_with_gaps(period):
    rng, steps = np.random.default_rng(0), max(3 * period, 100)
    truth = 50 + 10 * np.sin(2 * np.pi * np.arange(steps + 7) / period)
    y = np.where(rng.random(steps) < 0.05, np.nan, truth[:steps] + rng.normal(size=steps))
    fit = tm.presets.auto(y, period)
    assert fit.converged and "no fit" not in fit.chosen.item()
    close(tm.forecast(fit.model, y, 7).observation_mean[:, 0] - truth[steps:], 0, 2.5)


@pytest.mark.parametrize(
    "step, period",
    [
        ("YS", 1),
        ("QS", 4),
        ("ME", 12),
        ("SMS", 24),
        ("W", 52),
        ("D", 7),
        ("B", 5),
        ("h", 24),
        ("bh", 8),
        ("15min", 96),
        ("min", 60),
        ("3D", 1),
    ],
)
def test_the_period_of_a_calendar(step, period):
    frame = pd.DataFrame(
        {"time": pd.date_range("2001", periods=120, freq=step), "y": np.arange(120.0)}
    )
    assert season_of(spacing_of(tm.read(frame))) == season_of(spacing_of(frame)) == period


def test_the_period_of_series_with_no_dates():
    assert tm.presets.theta([sales(seed) for seed in range(3)]).period == 4
    assert tm.presets.theta(np.random.default_rng(0).normal(size=(3, 60, 1))).period == 1


@pytest.mark.slow
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    old, new = table(a=sales(0)[:50], b=sales(1)), table(a=sales(0), c=sales(2))
    old.to_csv("old.csv", index=False)
    new.to_csv("new.csv", index=False)
    for command in (
        "fit theta old.csv -o saved.json --plot fit.png",
        "fit theta:4 old.csv -o estimates.csv",
        "forecast saved.json new.csv --steps 2 -o ahead.csv --plot ahead.png",
        "backtest theta old.csv --steps 4 -o scores.csv",
    ):
        assert main(command.split()) == 0, capsys.readouterr().err
    assert "Theta, multiplicative season" in capsys.readouterr().out
    fit = tm.presets.theta(tm.read(old))
    assert set(pd.read_csv("estimates.csv").model) == set(fit.chosen)
    expected = tm.forecast(fit.extend(tm.read(new)).model, tm.read(new), 2).observation_mean
    close(pd.read_csv("ahead.csv").observation_mean, expected.ravel())
    assert pd.read_csv("scores.csv").mase.notna().all()
    assert main(["fit", "theta", "old.csv", "--pooled"]) and "--pooled" in capsys.readouterr().err


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tm.presets.ets(sales(0), 2.5), "period must be"),
        (lambda: tm.presets.ets(sales(0), 10**6), "limit of 2000"),
        (lambda: tm.presets.auto_arima(sales(0), 365), "Fourier terms"),
        (lambda: tm.presets.auto_arima(sales(0), inputs=np.ones(5)), "inputs has 5 steps"),
        (
            lambda: tm.presets.auto(tm.read(table(a=sales(0)).assign(u=sales(1)), inputs="u")),
            "only auto_arima",
        ),
        (lambda: jax.jit(tm.presets.theta)(sales(0)), "outside jit"),
        (lambda: tm.smooth(tm.presets.theta([1.0, 2]).model, [1.0, 2]), "no method can smooth"),
        (lambda: tm.fit(tm.presets.theta([1.0, 2]).model, [1.0, 2]), "refit=True"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
