import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

import trimarkov_jax as tm
from tests.reference.models import close

LEVEL, Y = tm.LinearGaussian(1, 1, 1, 2, 0, 1), [1.0, 3.0, 2.0]
MONTHS = pd.date_range("2024-01-31", periods=3, freq="ME", name="month")


def test_pandas_gives_its_index_back():
    series, expected = pd.Series(Y, MONTHS), tm.smooth(LEVEL, Y)
    for data in (series, series.to_frame("y"), series.reset_index()):
        frame = tm.smooth(LEVEL, data).to_frame()
        assert list(frame.index) == list(MONTHS) and frame.index.name == "month"
        close(frame[["mean", "sd"]], np.column_stack([expected.mean, expected.cov[:, 0] ** 0.5]))
    assert list(tm.forecast(LEVEL, series, 1).to_frame().index) == [pd.Timestamp("2024-04-30")]
    assert jax.tree.structure(tm.smooth(LEVEL, series)) == jax.tree.structure(expected)


def test_polars_dates_are_the_index():
    frame = pl.DataFrame({"month": MONTHS.date.tolist(), "y": Y})
    assert tm.filter(LEVEL, frame).to_frame()["month"].equals(frame["month"])
    assert tm.forecast(LEVEL, frame, 2).to_frame()["month"].to_list() == [
        datetime.date(2024, 4, 30),
        datetime.date(2024, 5, 31),
    ]


def test_lists_lose_their_padding():
    out = tm.filter(LEVEL, [pd.Series(Y, MONTHS), pd.Series(Y[:1], MONTHS[2:])])
    frame = out.to_frame()
    assert list(frame.index) == [*((0, month) for month in MONTHS), (1, MONTHS[2])]
    close(frame["mean"], [*out.mean[0, :, 0], out.mean[1, 0, 0]])
    assert out.to_frame("polars").columns == ["series", "month", "mean", "sd"]


def test_reprs_are_short():
    assert "observation_cov=[[2]]" in repr(LEVEL) and "None" not in repr(LEVEL)
    assert "f64[50,1,1]" in repr(tm.LinearGaussian(np.ones((50, 1, 1)), 1, 1, 2, 0, 1))
    assert repr(tm.scenarios.jump_pairwise()).count("\n") < 30


def axes(count=1):
    return Figure().subplots(1, count)


def test_bands_are_where_the_numbers_say():
    out = tm.smooth(LEVEL, pd.Series(Y, MONTHS))
    ax = tm.plot.estimate(out, Y, ax=axes())
    close(ax.lines[-1].get_ydata(), out.mean[:, 0])
    assert list(ax.lines[-1].get_xdata()) == list(MONTHS)
    close(
        ax.collections[0].get_paths()[0].vertices[:, 1].max(),
        (out.mean + 1.959964 * out.cov[:, 0] ** 0.5).max(),
        1e-6,
    )
    ax = tm.plot.forecast(tm.forecast(LEVEL, Y, 2), Y, ax=axes())
    assert list(ax.lines[-1].get_xdata()) == [3, 4]
    with pytest.raises(ValueError, match="no regime_probs"):
        tm.plot.regimes(out, ax=axes())


def test_clouds_fields_and_diagnostics():
    cloud = tm.Estimate(
        ok=np.True_,
        extras={"particles": np.eye(3)[None], "log_weights": np.log([[0.5, 0.25, 0.25]])},
    )
    points = tm.plot.particles(cloud, components=(2, 0), ax=axes()).collections[0]
    close(np.asarray(points.get_offsets()), np.eye(3)[:, [2, 0]])
    assert points.get_sizes().argmax() == 0
    close(
        np.asarray(tm.plot.field(np.eye(3)[..., None], ax=axes()).images[0].get_array()), np.eye(3)
    )
    checks = tm.diagnose(LEVEL, Y, lags=1)
    close(
        tm.plot.diagnostics(checks, ax=axes(3))[0].lines[0].get_ydata(), checks.standardised[:, 0]
    )


def test_components_and_paths_are_drawn_from_the_result():
    one = tm.Estimate(np.arange(4.0)[:, None], np.ones((4, 1, 1)), ok=np.array(True))
    axes = tm.plot.components(
        tm.Estimate(ok=one.ok, components={"trend": one, "noise": one}), np.ones(4)
    )
    assert [ax.get_ylabel() for ax in axes] == ["observed", "trend", "noise"]
    close(axes[1].lines[0].get_ydata(), np.arange(4))
    track = tm.Estimate(np.array([[0.0, 1], [2, 3]]), np.array([np.diag([4.0, 1])] * 2), ok=one.ok)
    ax = tm.plot.path(track, level=1 - np.exp(-0.5))
    close(ax.lines[0].get_xydata(), track.mean)
    close(ax.patches[1].get_xy().max(axis=0), [4, 4], 1e-2)
