"""The layouts of statistical offices, with made-up offices and numbers."""

import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import trimarkov_jax as tm
from tests.tables.test_published import NAN, ahead, notes, text
from trimarkov_jax._tables.cells import is_value

MONTHS = [f"2021-{month:02}" for month in range(1, 13)]
Y = 50.5 + np.arange(12) % 5


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def monthly(form="{},{}"):
    return [form.format(month, y) for month, y in zip(MONTHS, Y, strict=True)]


@pytest.mark.parametrize("flag", [" p", " ep", " b", " A", "*", " (r)", "[e]", "†", "#"])
@pytest.mark.parametrize("rows", [[0], [5], [11], range(12)])
def test_a_flag_after_a_number(reading, flag, rows):
    body = [row + flag * (i in rows) for i, row in enumerate(monthly())]
    found = reading(lines("month,index", *body))
    assert_array_equal(found.stack.values[:, 0], Y)
    assert "flag" in notes(found)


@pytest.mark.parametrize("suffix", [" k", " m", " bn", "M"])
def test_a_letter_that_multiplies_is_no_flag(read, suffix):
    with pytest.raises(ValueError, match="line 3.*not a finite number"):
        read(lines("year,y", "2001,5", f"2002,6{suffix}", "2003,7"))


@pytest.mark.parametrize("mark", [":", ": c", "..", "...", "---", "[x]", "(D)", "…"])
def test_a_mark_for_no_value(read, mark):
    found = read(lines("year,y", f"2001,{mark}", "2002,6", f"2003,{mark}", "2004,8"))
    assert_array_equal(found.values[:, 0], [NAN, 6, NAN, 8])


def test_a_year_of_flags_is_kept(read):
    found = read(lines("geo\t2020\t2021\t2022", "AT\t1\t2\t: c", "BE\t3\t4\t:", "CZ\t5\t6\t7.5 p"))
    assert_array_equal(found.values[:, 0], [1, 2, NAN, 3, 4, NAN, 5, 6, 7.5])


def test_a_column_of_flags_is_named(reading):
    found = reading(lines("month,index,code", *monthly("{},{},P")))
    assert found.stack.names == ["index"] and "'code'" in notes(found)


def test_a_cell_is_judged_in_linear_time():
    """This one takes a pattern that backtracks 2³⁰ attempts."""
    assert not is_value("1" + "t$" * 30 + "!")


@pytest.mark.parametrize(
    "head",
    [
        ["Label,Output", "Code,001234", "Updated,12/03/2024 08:45", "Period,"],
        ["date,Output", "Transform:,5"],
        ["Title,Output", "Unit,Index", "Frequency,Monthly", "Series ID,A2304402X"],
    ],
)
def test_rows_that_describe_the_columns(reading, head):
    found = reading(lines(*head, *monthly()))
    assert found.stack.names == ["Output"]
    assert text(found.stack.times) == MONTHS
    assert_array_equal(found.stack.values[:, 0], Y)
    assert repr(head[1].split(",")[0]) in notes(found)


def test_periods_of_several_lengths(read):
    quarters = [f"2021 Q{i},{i}" for i in range(1, 5)]
    content = lines("Title,Output", "2020,8", "2021,9", *quarters, *monthly())
    with pytest.raises(ValueError, match="--every year or --every quarter or --every month"):
        read(content)
    assert_array_equal(read(content, "--every", "month").values[:, 0], Y)
    assert text(read(content, "--every", "quarter").times) == [f"2021Q{i}" for i in range(1, 5)]
    assert_array_equal(read(content, "--every", "year").values[:, 0], [8, 9])


def test_a_remark_after_aligned_columns(reading):
    rows = [f"  2021  {i:2}  {y}" + "  Estimated" * (i > 10) for i, y in enumerate(Y, 1)]
    found = reading(lines("  yyyy  mm  rain", *rows))
    assert_array_equal(found.stack.values[:, 0], Y)
    assert "Estimated" in notes(found)


def test_sdmx(read):
    head = "DATAFLOW,FREQ,REF_AREA,SEX,TIME_PERIOD,OBS_VALUE,UNIT_MULT,DECIMALS,OBS_STATUS"
    rows = [
        f"X:LFS(1.0),M,{area},{sex},{row},3,1,A"
        for area in ("NO", "SE")
        for sex in "12"
        for row in monthly()
    ]
    found = read(lines(head, *rows))
    assert found.labels == ["NO/1", "NO/2", "SE/1", "SE/2"] and found.names == ["OBS_VALUE"]
    assert_array_equal(found.values[:, 0], np.tile(Y, 4))


@pytest.mark.parametrize(
    ("name", "form"), [("hour", "{}"), ("Time", "{:02}:00"), ("Time", "{:02}.00.00")]
)
def test_a_date_and_an_hour(read, name, form):
    stamps = pd.date_range("2021-05-13 20:00", periods=12, freq="h")
    rows = [f"{x:%d/%m/%Y};{form.format(x.hour)};{y}" for x, y in zip(stamps, Y, strict=True)]
    found = read(lines(f"Date;{name};T", *rows))
    assert found.names == ["T"] and text(found.times) == [str(x) for x in stamps]


@pytest.mark.parametrize("name", ["No", "#", "instant", "k"])
def test_a_row_counter_is_named(reading, name):
    rows = [f"{row},{i}" for i, row in enumerate(monthly(), 1)]
    found = reading(lines(f"month,y,{name}", *rows))
    assert found.stack.names == ["y"] and repr(name) in notes(found)


def test_a_longitude_goes_on_past_the_date_line(read):
    found = read(lines("t,lat,lon", "1,10,179.5", "2,10,179.75", "3,10,-180", "4,10,-179.75"))
    assert_array_equal(found.values[:, 1], [179.5, 179.75, 180, 180.25])


@pytest.mark.parametrize("offset", ["+05:30", "-08:00"])
def test_midnight_at_an_offset_keeps_its_date(read, offset):
    found = read(lines("date,y", *(f"2023-03-0{i}T00:00:00{offset},{i}" for i in (1, 2, 3))))
    assert text(found.times)[0] == "2023-03-01" and ahead(found, 1) == ["2023-03-04"]


@pytest.mark.parametrize("start", ["2023-03-25 12:00", "2023-10-28 12:00"])
@pytest.mark.parametrize("count", [16, 24, 25, 60])
def test_hours_with_offsets_across_a_change_of_the_clocks(read, start, count):
    stamps = pd.date_range(start, periods=count, freq="h", tz="Europe/Paris")
    found = read(lines("time,y", *(f"{x.isoformat()},{i % 7}" for i, x in enumerate(stamps))))
    assert_array_equal(found.values[:, 0], np.arange(count) % 7)


@given(
    st.sampled_from(["é", "Zürich", "°C", "€ net", "Ærø", "São João", "l’été", "Größe", "ÿ"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.integers(2, 40),
    st.sampled_from(["\n", "\r\n"]),
)
def test_encodings(read, name, encoding, count, end):
    rows = [f"year,{name}", *(f"{1990 + i},{i % 7}.5" for i in range(count))]
    assert read(end.join(rows).encode(encoding)).names == [name]


def workbook(rows, change=lambda book: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    change(book)
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def edited(data, name, old, new):
    source, file = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    with zipfile.ZipFile(file, "w") as target:
        for member in source.namelist():
            content = source.read(member)
            target.writestr(member, re.sub(old, new, content) if name in member else content)
    return file.getvalue()


@pytest.mark.parametrize("row", [1, 2, 3])
def test_a_formula_needs_its_result(read, row):
    rows = [["year", "y"], [2001, 5], [2002, 6], [2003, 7]]
    rows[row][1] = "=4+4"
    with pytest.raises(ValueError, match=f"row {row + 1}.*never calculated"):
        read(workbook(rows))
    calculated = edited(workbook(rows), "sheet1", rb"</f><v ?/>|</f><v></v>", b"</f><v>8</v>")
    assert read(calculated).values[row - 1, 0] == 8


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#NAME?"])
def test_an_error_cell(read, error):
    data = workbook([["year", "y"], [2001, 5], [2002, error], [2003, 7]])
    with pytest.raises(ValueError, match=f"row 3.*--missing '{re.escape(error)}'"):
        read(data)
    assert_array_equal(read(data, "--missing", error).values[:, 0], [5, NAN, 7])


def test_merged_cells(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [
        ["id", "year", "y"],
        ["a", 2001, 1],
        [None, 2002, 2],
        ["b", 2001, 3],
        [None, 2002, 4],
    ]:
        book.active.append(row)
    for cells in ("A2:A3", "A4:A5"):
        book.active.merge_cells(cells)
    book.save(file)
    found = read(file.getvalue())
    assert found.labels == ["a", "b"] and list(found.values[:, 0]) == [1, 2, 3, 4]


@pytest.mark.parametrize("formatted", [True, False])
def test_the_date_system_of_1904(read, formatted):
    days = pd.date_range("2023-03-01", periods=3)
    cells = days.to_pydatetime() if formatted else (days - pd.Timestamp("1904-01-01")).days
    rows = [["date", "y"], *zip(cells, [5, 7, 6], strict=True)]
    data = workbook(rows, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904))
    assert text(read(data).times) == ["2023-03-01", "2023-03-02", "2023-03-03"]


@pytest.mark.parametrize("unit", ["D", "M", "Q", "Q-MAR", "Y", "Y-JUN", "W", "W-WED", "h"])
def test_parquet_periods(read, unit):
    index = pd.period_range("2021-02-03", periods=12, freq=unit)
    found = read(pd.DataFrame({"y": Y}, index).to_parquet())
    assert_array_equal(found.times.typed(), index.to_timestamp().to_numpy())


@pytest.mark.parametrize("name", [None, "year"])
def test_parquet_range(read, name):
    found = read(pd.DataFrame({"y": Y}, pd.RangeIndex(1960, 2020, 5, name=name)).to_parquet())
    assert found.names == ["y"] and list(found.times.values) == list(range(1960, 2020, 5))


def test_parquet_shuffled_rows(read):
    frame = pd.DataFrame({"month": MONTHS, "y": Y}).sample(frac=1, random_state=0)
    found = read(frame.to_parquet())
    assert found.names == ["y"] and list(found.values[:, 0]) == list(Y)


def test_a_wide_file(tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 3000)).round(3)
    frame = pd.DataFrame(values, pd.date_range("2023-03-01", periods=20, name="date"))
    frame.add_prefix("shop_").to_csv(tmp_path / "wide.csv")
    assert_array_equal(tm.read(tmp_path / "wide.csv").values[..., 0], values.T)


def test_ids_among_empty_rows_and_in_two_unicode_forms(read):
    rows = ["2001,Z\u00fcrich,1", "2002,Zu\u0308rich,2", "2001,Bern,3", "2002,Bern,4", ",,", ",,"]
    found = read(lines("year,town,y", *rows))
    assert found.labels == ["Bern", "Zürich"] and list(found.values[:, 0]) == [3, 4, 1, 2]


@pytest.mark.parametrize("year", ["yyyy", "Year"])
def test_aligned_columns_over_a_short_row_of_units(read, year):
    body = [
        f"  2021 {i + 1:3} {y:6}# {i % 5:4}" + "  Provisional" * (i > 9) for i, y in enumerate(Y)
    ]
    found = read(
        lines(
            "Hill Farm",
            "Lat 52.5 Lon -2.0",
            f"  {year}  mm   rain frost",
            "             mm  days",
            *body,
        )
    )
    assert_array_equal(found.values, np.c_[Y, np.arange(12) % 5])
