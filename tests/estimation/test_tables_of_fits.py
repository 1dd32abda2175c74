"""A fitted model remembers its table, and fits can be taken apart, joined and stored."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import trimarkov_jax as tm
from tests.reference.models import close

pytestmark = pytest.mark.slow
c, RNG = tm.components, np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=40, name="day")
SHOPS = pd.DataFrame(
    {
        name: size * (RNG.normal(size=40).cumsum() + RNG.normal(size=40))
        for name, size in {"kiosk": 1, "market": 100, "stall": 10}.items()
    },
    DAYS,
)


def long(frame):
    return tm.read(
        frame.reset_index().melt("day", var_name="shop", value_name="sales"), series="shop"
    )


@pytest.fixture(scope="module")
def fit():
    return tm.fit(c.Level() + c.Noise(), tm.read(SHOPS), per_series=True)


def own_loglik(fit, name):
    """From the numbers alone, with no table."""
    i = list(SHOPS).index(name)
    drift, noise = (fit.params[f"{x}.variance"][i] for x in ("level", "noise"))
    return tm.loglik(tm.LinearGaussian(1, drift, 1, noise, diffuse=True), SHOPS[name].to_numpy())


@pytest.mark.parametrize("table", [tm.read, long, lambda x: x])
@pytest.mark.parametrize("asked", [["stall", "kiosk", "market"], ["stall", "market"], ["market"]])
def test_each_series_gets_its_own_model(fit, table, asked):
    order = sorted(asked) if table is long else asked
    found = tm.loglik(fit.model, table(SHOPS[asked]))
    close(np.ravel(found), np.array([own_loglik(fit, name) for name in order]))


def test_every_copy_of_the_model_knows_the_ids(fit, tmp_path):
    tm.save(tmp_path / "model.json", fit.model)
    copies = tm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(fit.model))
    for model in (*copies, fit.model.replace(fit.params)):
        close(tm.loglik(model, SHOPS["market"]), own_loglik(fit, "market"))
        with pytest.raises(ValueError, match="none named 'mall'; it has kiosk, market, stall"):
            tm.filter(model, SHOPS.rename(columns={"stall": "mall"}))
    assert jax.tree.structure(copies[0]) == jax.tree.structure(c.Level(1) + c.Noise(1))


def test_select_and_join(fit):
    one, rest = fit.select("market"), fit.select(["stall", "kiosk"])
    assert one.loglik.shape == () and "series: market" in one.summary()
    close(one.stderr["noise.variance"], fit.stderr["noise.variance"][1])
    close(tm.loglik(one.model, SHOPS["market"]), fit.loglik[1])
    whole = tm.Fit.join([rest, one])
    close(whole.aic, fit.aic[np.array([2, 0, 1])])
    close(tm.loglik(whole.model, SHOPS), fit.loglik)
    assert whole.select(list(SHOPS)).to_frame().equals(fit.to_frame())
    assert fit.select(np.array([False, True, False])).loglik.tolist() == [fit.loglik[1]]
    alone = tm.Fit.join([tm.fit(c.Level() + c.Noise(), SHOPS[name]) for name in ("stall", "kiosk")])
    close(tm.loglik(alone.model, SHOPS[["kiosk", "stall"]]), fit.loglik[::2], 1e-6)


def test_what_cannot_be_selected_or_joined(fit):
    other = tm.fit(c.Level(1.0) + c.Noise(), SHOPS.add_suffix("s"), per_series=True)
    for call, message in (
        (lambda: fit.select("mall"), "none named 'mall'"),
        (lambda: fit.select([True]), "a flag for each of the 3"),
        (lambda: tm.Fit.join([fit, fit.select("stall")]), "stall more than once"),
        (lambda: tm.Fit.join([fit, other]), "same model"),
        (lambda: tm.fit(c.Level() + c.Noise(), SHOPS).select("kiosk"), "pooled"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("x64", [True, False])
def test_a_whole_fit_is_stored_without_its_data(x64, tmp_path):
    table = (
        SHOPS.reset_index()
        .melt("day", var_name="id")
        .replace({"kiosk": 7, "market": 9, "stall": 20})
    )
    with jax.enable_x64(x64):
        fit = tm.presets.local_level(tm.read(table.astype({"id": int})), per_series=True)
        tm.save(path := tmp_path / "fit.json", fit)
        loaded = tm.load(path)
        assert loaded.summary() == fit.summary() and loaded.to_frame().equals(fit.to_frame())
        assert loaded.select(9).loglik == fit.loglik[1]
    assert repr(float(SHOPS["market"].iloc[3])) not in path.read_text()


def test_a_fit_of_a_function_is_stored(tmp_path):
    fit = tm.presets.constant_velocity(SHOPS[["kiosk", "stall"]])
    tm.save(tmp_path / "fit.json", fit)
    assert tm.load(tmp_path / "fit.json").summary() == fit.summary()


def test_inputs_go_by_name():
    table = SHOPS.assign(sales=-5 * SHOPS["kiosk"] + 2 * SHOPS["stall"] + RNG.normal(size=40))
    inputs, model = ["kiosk", "stall"], c.Regression() + c.Noise()
    by_panel = tm.fit(model, tm.read(table, columns="sales", inputs=inputs))
    for fit in (by_panel, tm.fit(model, table["sales"], inputs=table[inputs])):
        later = tm.read(table, columns="sales", inputs=["stall", "market", "kiosk"])
        close(tm.loglik(fit.model, later), fit.loglik)
        close(tm.loglik(fit.model, table["sales"], inputs=table[inputs[::-1]]), fit.loglik)
        with pytest.raises(
            ValueError, match="inputs kiosk, stall, but the table has kiosk, market"
        ):
            tm.filter(fit.model, tm.read(table, columns="sales", inputs=["kiosk", "market"]))


def test_observed_columns_go_by_name():
    start = tm.LinearGaussian(1, 1, [[1], [1]], np.eye(2), diffuse=True)
    fit = tm.fit(start, SHOPS[["stall", "kiosk"]], free={"observation_cov": "diagonal"})
    other = SHOPS[["kiosk", "stall"]]
    for table in (
        other,
        other[::-1],
        tm.read(SHOPS),
        long(other),
        pl.from_pandas(other.reset_index()),
    ):
        close(tm.loglik(fit.model, table), fit.loglik)
    close(tm.loglik(fit.model, other.rename(columns=str.upper)), fit.loglik)
    with pytest.raises(ValueError, match="columns stall, kiosk, but the table has kiosk, market"):
        tm.filter(fit.model, SHOPS[["kiosk", "market"]])


@pytest.mark.parametrize("log", [True, False])
def test_logarithms_are_remembered(log):
    table = np.exp(SHOPS[["kiosk"]] / 10)
    fit = tm.presets.local_level(tm.read(table, log=log))
    for later in (tm.read(table, log=not log), *[table] * log):
        with pytest.raises(ValueError, match="log=True"):
            tm.forecast(fit.model, later, 1)
