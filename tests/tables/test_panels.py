"""`tm.read` on frames, panels in the verbs, and the warnings of a bare frame."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

import trimarkov_jax as tm
from tests.reference import dense
from tests.reference.models import close

NAN = np.nan
LEVEL = tm.LinearGaussian(1, 1, 1, 2, 0, 1)
DAYS = pd.to_datetime(["2024-01-13", "2024-01-11", "2024-01-10", "2024-01-11", "2024-01-10"])
LONG = pd.DataFrame({"id": [7, 7, 7, 12, 12], "date": DAYS, "sales": [4.0, 2, 1, 20, 10]})
SERIES = [np.array([1, 2, NAN, 4]), np.array([10.0, 20])]
WIDE = pd.DataFrame(
    {"gdp": [1.0, 2, 4], "wages": [3.0, 1, 2]},
    pd.period_range("2023Q3", periods=3, freq="Q", name="when"),
)


def smoothed(y):
    return dense.joint(LEVEL, len(y)).smoothed(y)[0][:, 0]


@pytest.mark.parametrize(
    "source",
    [
        LONG,
        LONG.set_index(["id", "date"]),
        LONG.set_index(["date", "id"])["sales"],
        LONG.astype({"id": "category"}),
        LONG.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas(LONG),
        pl.from_pandas(LONG).lazy(),
        pa.Table.from_pandas(LONG),
    ],
    ids=lambda x: f"{type(x).__module__.partition('.')[0]} {type(x).__name__}",
)
def test_every_library_reads_alike(source):
    panel = tm.read(source)
    assert (panel.ids, panel.columns, list(panel.lengths)) == (["7", "12"], ["sales"], [4, 2])
    out = tm.smooth(LEVEL, panel)
    assert type(out.to_frame()).__module__.split(".")[0] == type(source).__module__.split(".")[0]
    frame = out.to_frame("pandas").reset_index()
    assert list(frame.id.astype(int)) == [7] * 4 + [12] * 2 and list(frame.date.dt.day) == [
        10,
        11,
        12,
        13,
        10,
        11,
    ]
    close(frame["mean"], np.concatenate([smoothed(y) for y in SERIES]))
    ahead = tm.forecast(LEVEL, panel, 1).to_frame("polars")
    assert ahead["date"].dt.day().to_list() == [14, 12]
    close(ahead["mean"].to_numpy(), [smoothed(y)[-1] for y in SERIES])


def test_xarray():
    cube = LONG.set_index(["date", "id"])["sales"].to_xarray().assign_coords(height=3.0)
    for source in (cube, cube.T, cube.to_dataset()):
        np.testing.assert_array_equal(
            tm.read(source).values[..., 0], [[1, 2, NAN, 4], [10, 20, NAN, NAN]]
        )


def test_columns_are_a_series_each_or_one_vector():
    panel = tm.read(WIDE)
    assert repr(panel) == "Panel of 2 series of 3 steps, from 2023-07-01 to 2024-01-01, 0 missing"
    close(tm.smooth(LEVEL, panel).to_frame().loc["wages", "mean"], smoothed(WIDE.wages.to_numpy()))
    both = tm.LinearGaussian(1, 1, [[1], [1]], np.eye(2), 0, 1)
    ahead = tm.forecast(both, panel, 1).to_frame()
    assert ahead.index[0] == pd.Period("2024Q2") and "observation_sd_wages" in ahead
    pd.testing.assert_frame_equal(panel.to_frame(), WIDE)
    with pytest.raises(ValueError, match="observes 1 entries a step, but y has 2: gdp, wages"):
        tm.filter(LEVEL, tm.read(WIDE, joint=True))


@pytest.mark.parametrize(
    "index",
    [
        pd.timedelta_range("1s", periods=5, freq="250ms"),
        pd.to_timedelta(np.arange(5), "h"),
        pd.date_range("2023-10-29", periods=5, freq="h", tz="Europe/Paris"),
        pd.date_range("2023-10-26", periods=5, freq="D", tz="Europe/Paris"),
        pd.period_range("2023-11", periods=5, freq="M"),
        pd.Index(range(2001, 2006)),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_comes_back_and_goes_on(index):
    y = pd.Series([1.0, 3, 2], index[:3])
    for data in (y, tm.read(y), tm.read(y[::-1])):
        assert list(tm.smooth(LEVEL, data).to_frame().index) == list(index[:3])
        assert list(tm.forecast(LEVEL, data, 2).to_frame().index) == list(index[3:])


def test_nulls_are_gaps():
    cells, expected = [1, 2, None, 4], smoothed(SERIES[0])
    for y in (
        pa.table({"y": cells}),
        pa.array(cells),
        pd.Series(cells, dtype="int64[pyarrow]"),
        pd.Series(cells, dtype="Int64"),
        pl.Series(cells),
    ):
        close(tm.smooth(LEVEL, y).mean[:, 0], expected)
        close(tm.smooth(LEVEL, tm.read(y)).mean[:, 0], expected)


ONE = LONG[:3].drop(columns="id")


@pytest.mark.parametrize(
    "frame",
    [
        ONE,
        pl.from_pandas(ONE[::-1]),
        ONE.astype({"date": str}),
        ONE.astype({"date": str}).set_index("date"),
        ONE.assign(date=ONE.date.dt.date).set_index("date"),
        ONE.assign(date=ONE.date.dt.strftime("%d %b %Y")).set_index("date"),
        LONG,
        LONG.set_index(["id", "date"]),
        pd.DataFrame({"a": [1.0, 2, 4], "b": 3.0}, pd.date_range("2024-01-01", periods=3)),
        pd.Series([1.0, 2, 3], [2001, 2002, 2005]),
        pd.DataFrame({"year": [2001, 2002], "y": [1.0, 2]}),
    ],
)
def test_a_bare_frame_gives_what_its_panel_gives(frame):
    found, right = (tm.forecast(LEVEL, y, 1).to_frame("polars") for y in (frame, tm.read(frame)))
    assert found.equals(right)


def test_bare_frames_in_lists_and_in_continuous_time():
    right = tm.loglik(LEVEL, tm.read(ONE))
    close(tm.loglik(LEVEL, [ONE, ONE[::-1]]), np.full(2, right))
    walk = tm.LinearSDE(0, 1e-5, 1, 1, diffuse=True)
    close(tm.loglik(walk, ONE), tm.loglik(walk, tm.read(ONE, irregular=True)))


def test_a_bare_frame_is_refused_where_its_rows_cannot_be_steps():
    driven, ones = LEVEL.replace(observation_input=1.0), np.ones(3)
    with pytest.raises(ValueError, match="y goes with inputs row by row.*newest comes first"):
        tm.filter(driven, ONE, inputs=ones)
    with pytest.raises(ValueError, match="inputs goes with y row by row.*newest comes first"):
        tm.filter(driven, ones, inputs=ONE)
    with pytest.raises(ValueError, match="y goes with parameters that vary"):
        tm.filter(LEVEL.replace(observation=tm.TimeVarying(np.ones(9))), ONE)
    with pytest.raises(ValueError, match="y: .*is also the time"):
        tm.filter(LEVEL, ONE.set_index("date").iloc[[2, 1, 1]])


def test_ids_that_differ_only_in_case():
    table = pd.DataFrame({"id": ["a", "a", "A", "A"], "t": [1, 2, 3, 4], "y": 1.0})
    with pytest.raises(ValueError, match="differ only in case.*never share a time"):
        tm.read(table)
    assert tm.read(table.assign(t=[1, 2, 1, 2])).ids == ["A", "a"]


@pytest.mark.parametrize("freq", ["B", "ME", "QS", "W", "bh", "SMS"])
def test_a_regular_frame_gives_no_warning(freq):
    y = pd.Series(1.0, pd.date_range("2024-01-01", periods=30, freq=freq))
    with warnings.catch_warnings(action="error"):
        for data in (y, *[pl.from_pandas(y.reset_index(name="y"))] * (freq in "B ME QS W")):
            assert tm.filter(LEVEL, data).ok
        assert tm.filter(LEVEL, pd.Series(1.0, [9, 2, 5])).ok


def test_hints_and_errors_name_the_python_options():
    with pytest.raises(ValueError, match=r"a series in each column, pass tm.read\(y\)"):
        tm.filter(LEVEL, pd.DataFrame({"a": [1.0, 2], "b": 3.0}))
    with pytest.raises(ValueError, match=r"column 'shop' of y.*tm.read"):
        tm.filter(LEVEL, pd.DataFrame({"shop": ["a", "b"], "y": 1.0}))
    with pytest.raises(ValueError, match='dates="day-first"'):
        tm.read(pd.DataFrame({"date": ["01/02/2024", "02/02/2024"], "y": 1.0}))
    with pytest.raises(ValueError, match="every must be one of"):
        tm.read(LONG, every="fortnight")
    with pytest.raises(TypeError, match="source must be"):
        tm.read(np.ones(3))
    gauge = pd.Series([3.1, -999, 3.3, 3.2], dtype="float32")
    with pytest.raises(ValueError, match="missing='-999'"):
        tm.read(gauge)
    assert np.isnan(tm.read(gauge, missing=-999).values[0, 1, 0])


def test_a_copy_keeps_its_labels():
    out = tm.forecast(LEVEL, tm.read(LONG), 2)
    bare = tm.smooth(LEVEL, pl.from_pandas(ONE[1:][::-1]))
    for result in (out, bare):
        for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)):
            assert twin.to_frame().equals(result.to_frame())


def test_plots_name_the_series_and_the_axes():
    panel = tm.read(LONG)
    ax = tm.plot.estimate(tm.smooth(LEVEL, panel), panel, series="12", ax=Figure().subplots())
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("12", "date", "sales")
    assert list(ax.lines[0].get_ydata()) == [10, 20]
    ax = tm.plot.forecast(tm.forecast(LEVEL, panel, 1), panel, ax=Figure().subplots())
    assert ax.lines[-1].get_xdata()[0] == np.datetime64("2024-01-14")


@pytest.mark.slow
def test_regressors_and_their_future_against_statsmodels():
    rng, frames = np.random.default_rng(0), {}
    for shop, steps in (("north", 60), ("south", 45)):
        price = 5e4 + 1e3 * rng.normal(size=steps + 2)
        sales = rng.normal(size=steps + 2).cumsum() - 3e-3 * price + rng.normal(size=steps + 2)
        frames[shop] = pd.DataFrame({"price": price, "sales": np.r_[sales[:-2], NAN, NAN]})
    panel = tm.read(pd.concat(frames, names=["shop", "t"]), inputs="price")
    fit = tm.presets.local_level(panel, per_series=True)
    ahead, table = tm.forecast(fit.model, panel, 2).to_frame(), fit.to_frame()
    for shop, frame in frames.items():
        x = (frame.price - 5e4) / 1e3
        peer = sm.tsa.UnobservedComponents(
            frame.sales[:-2], "llevel", exog=x[:-2], use_exact_diffuse=True
        ).fit(disp=False)
        close(table.estimate[shop, "loglik"], peer.llf, 1e-5)
        close(1e3 * table.estimate[shop, "observation_input"], peer.params.iloc[-1], 1e-3)
        close(ahead.observation_mean[shop], peer.forecast(2, exog=x[-2:]), 1e-3)
    assert "series: north, south\nobserved: sales\ninputs: price" in fit.summary()
    with pytest.raises(ValueError, match="inputs of 'north' reach 2 steps"):
        tm.forecast(fit.model, panel, 3)
    with pytest.raises(ValueError, match="row 2, column 'u'.*an input cannot"):
        tm.read(pd.DataFrame({"u": [1, NAN, 3], "y": 1.0}), inputs="u")
