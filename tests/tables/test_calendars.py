"""Calendars, held to pandas' offsets: a table is their first times, and its forecast the rest."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas import offsets

import trimarkov_jax as tm
from trimarkov_jax import components as c


def stamps(step, count, start="2022-01-03"):
    return pd.date_range(start, periods=count, freq=step)


def retail(weeks, count):
    return pd.Timestamp("2021-01-30") + pd.to_timedelta(np.cumsum(np.resize(weeks, count)), "W")


def check(read, times, dropped=(), future=8):
    past = range(len(times) - future)
    found = read("date,y\n" + "".join(f"{times[i]},{i % 9}\n" for i in past if i not in dropped))
    assert_array_equal(found.values[:, 0], [np.nan if i in dropped else i % 9 for i in past])
    assert_array_equal(found.times.typed(), times[:-future].to_numpy())
    later = found.ahead(found.everything, future)[1]
    assert_array_equal(later.typed(), times[-future:].to_numpy())


CALENDARS = {
    "business hours": stamps(offsets.BusinessHour(), 100),
    "two shifts": stamps(
        offsets.BusinessHour(start=["08:00", "14:00"], end=["12:00", "18:00"]), 150
    ),
    "open every day": (x := stamps("30min", 400))[(x.hour >= 10) & (x.hour < 19)],
    "a short Saturday": (x := stamps("h", 900))[
        (x.hour >= 9) & (x.hour < np.array([17] * 5 + [13, 0])[x.day_of_week])
    ],
    "Sunday to Thursday": stamps(offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"), 50),
    "last weekdays": stamps(offsets.BMonthEnd(), 40),
    "first weekdays": stamps(offsets.BMonthBegin(), 40),
    "quarters' last weekdays": stamps(offsets.BQuarterEnd(), 40),
    "the 1st and the 15th": stamps(offsets.SemiMonthBegin(), 40),
    "the 15th and the last": stamps(offsets.SemiMonthEnd(), 40),
    "three times a month": (x := stamps("D", 400))[x.day.isin([1, 11, 21])],
    "second Tuesdays": stamps(offsets.WeekOfMonth(week=1, weekday=1), 40),
    "last Fridays": stamps(offsets.LastWeekOfMonth(weekday=4), 40),
    "4-4-5": retail([4, 4, 5], 40),
    "4-5-4": retail([4, 5, 4], 41),
    "5-4-4": retail([5, 4, 4], 42),
    "thirteen periods": retail([4], 40),
}


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("dropped", [(), (7, 20, 21)])
def test_a_calendar_counts_its_gaps_and_goes_on(read, name, dropped):
    check(read, CALENDARS[name], dropped)


@given(st.sets(st.integers(0, 6), min_size=1), st.integers(0, 6), st.integers(5, 9))
def test_any_weekdays(read, open_days, shift, weeks):
    days = stamps("D", 7 * weeks + 56 + shift)[shift:]
    days = days[days.day_of_week.isin(open_days)]
    check(read, days, future=8 * len(open_days))


def test_a_holiday_moves_one_month_end(read):
    step = offsets.CustomBusinessMonthEnd(holidays=["2022-05-31", "2023-03-31"])
    check(read, stamps(step, 30))


def test_a_season_is_counted_in_steps():
    days = stamps(offsets.CustomBusinessDay(weekmask="1111110"), 36)
    week = [10.0, 12, 11, 15, 20, 30]
    panel = tm.read(pd.DataFrame({"date": days, "sales": week * 6}))
    with pytest.raises(ValueError, match=r"\b6\b"):
        tm.forecast(c.Level(1e-4) + c.Seasonal(7, 1e-4) + c.Noise(0.01), panel, steps=6)
    found = tm.forecast(c.Level(1e-4) + c.Seasonal(6, 1e-4) + c.Noise(0.01), panel, steps=6)
    assert_allclose(found.to_frame()["observation_mean"], week, atol=1e-6)


def test_omitted_rows_as_zeros():
    days = pd.to_datetime([f"2024-01-0{i}" for i in (1, 2, 5, 1, 3, 4)])
    frame = pd.DataFrame({"id": list("aaabbb"), "date": days, "sales": [1, np.nan, 3, 4, 5, 6]})
    panel = tm.read(frame, omitted="zero")
    assert_array_equal(panel.values[..., 0], [[1, np.nan, 0, 0, 3], [4, 0, 5, 6, 0]])
    with pytest.raises(ValueError, match="omitted.*log"):
        tm.read(frame, omitted="zero", log=True)


def test_categories_and_holidays_are_inputs_of_the_forecast():
    days, rng = stamps("D", 70, "2024-10-20"), np.random.default_rng(0)
    weather = rng.choice(["dry", "rain", "snow"], 70)
    holidays = ["2024-11-01", "2024-11-11", "2024-12-25"]
    effect = (
        -3 * (weather == "rain")
        - 8 * (weather == "snow")
        + 20 * days.isin(pd.to_datetime(holidays))
    )
    sales = np.where(np.arange(70) < 60, 50.0 + effect, np.nan)
    frame = pd.DataFrame({"date": days, "sales": sales, "weather": weather})
    panel = tm.read(frame, inputs="weather", holidays=holidays)
    model = c.Level(1e-6) + c.Regression(drifting=True, variance=np.zeros(3)) + c.Noise(1e-3)
    found = tm.forecast(model, panel, steps=10).to_frame()["observation_mean"]
    assert_allclose(found, 50 + effect[60:], atol=1e-6)


def test_a_week_counts_its_holidays():
    frame = pd.DataFrame({"date": stamps("7D", 4, "2024-12-09"), "sales": [5.0, 6, 9, 7]})
    panel = tm.read(frame, holidays=["2024-12-25", "2024-12-26", "2025-01-01"])
    assert_array_equal(panel.to_frame()["holiday"], [0, 0, 2, 1])
