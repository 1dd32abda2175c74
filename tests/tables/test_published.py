"""Tables as publishers lay them out, and times in the forms that they use."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trimarkov_jax._tables.reader import source
from trimarkov_jax._tables.reader.dates import shown

NAN = np.nan
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"


def text(times):
    return shown(times).cast(pl.String).to_list()


def ahead(stack, steps=2):
    return text(stack.ahead(stack.everything[:1], steps)[1])


def by_time(times, name="date"):
    return f"{name},y\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times))


def notes(reading):
    return " ".join(note.text for note in reading.notes)


@pytest.mark.parametrize(
    ("content", "names", "values", "first"),
    [
        ("# made up readings\n2001 5.5 7\n2002 6.5 8\n", ["1", "2"], [[5.5, 7], [6.5, 8]], "2001"),
        (
            "# flow temp\n1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n",
            ["flow", "temp"],
            [[1, 2], [3, 4]],
            "0",
        ),
        ("year,cost\nyr,$\n2001,5\n2002,6\n", ["cost"], [[5], [6]], "2001"),
        ("% t y\n% s m\n1 5\n2 6\n", ["y"], [[5], [6]], "1"),
        (
            "# a note\n2001  1 2001.042 3\n2001  2 2001.125 4\n2002 1 2002.042 5\n",
            ["3"],
            [[3], [4], *[[NAN]] * 10, [5]],
            "2001-01",
        ),
        (
            "# made up, for a test\nyear,a\n2001,1\n# moved, see log\n2002,2\n",
            ["a"],
            [[1], [2]],
            "2001",
        ),
        ("y\n1\n# moved\n2\n\nSource: the office\n", ["y"], [[1], [2]], "0"),
        (
            "#YY MM DD hh mm WSPD\n#yr mo dy hr mn m/s\n2024 01 31 23 50 4\n2024 02 01 00 00 5\n",
            ["WSPD"],
            [[4], [5]],
            "2024-01-31 23:50:00",
        ),
        (
            "date,flow,temp\nUTC,m3/s,degC\n2024-01-02,1,2\n",
            ["flow", "temp"],
            [[1, 2]],
            "2024-01-02",
        ),
        ("when,rain\n-,mm\n2024-01-02,1\n", ["rain"], [[1]], "2024-01-02"),
        (
            "Price,Close,Volume\nTicker,ABC,ABC\nDate,,\n2024-01-02,1,2\n",
            ["Close", "Volume"],
            [[1, 2]],
            "2024-01-02",
        ),
        (
            "Price,Close,Close\nTicker,A,B\nDate,,\n2024-01-02,1,2\n",
            ["A", "B"],
            [[1, 2]],
            "2024-01-02",
        ),
        (
            "Date,Close/Last\n01/16/2024,$183.63\n01/17/2024,$182.68\n",
            ["Close/Last"],
            [[183.63], [182.68]],
            "2024-01-16",
        ),
        ("year;y\n2001;1,5 €\n2002;-2 €\n", ["y"], [[1.5], [-2]], "2001"),
        ("rownames,time,value\n1,1990.0,100\n2,1990.25,108\n", ["value"], [[100], [108]], "1990.0"),
        (",x\n2001,1\n2002,2\n2004,7\n", ["x"], [[1], [2], [NAN], [7]], "2001"),
        ("id,date,value\n1,2024-01-10,5\n2,2024-01-11,6\n", ["value"], [[5], [6]], "2024-01-10"),
        (
            "year,month,decimal date,y\n2023,12,2023.958,1\n2024,1,2024.042,\n2024,2,2024.125,2\n",
            ["y"],
            [[1], [NAN], [2]],
            "2023-12",
        ),
        (
            "Year,Month,Day,y\n2024,Feb,28,1\n2024,March,1,2\n2024,March,2,3\n",
            ["y"],
            [[1], [NAN], [2], [3]],
            "2024-02-28",
        ),
        ("year,quarter,y\n2023,4,1\n2024,1,2\n", ["y"], [[1], [2]], "2023Q4"),
        ("year,doy,y\n2024,366,1\n2025,1,2\n", ["y"], [[1], [2]], "2024-12-31"),
        (
            "date,time,y\n2024-01-31,23:30,1\n2024-02-01,00:00,2\n",
            ["y"],
            [[1], [2]],
            "2024-01-31 23:30:00",
        ),
        (
            "date,hour,y\n2024-01-31,22,1\n2024-01-31,23,2\n",
            ["y"],
            [[1], [2]],
            "2024-01-31 22:00:00",
        ),
        (
            f"Means\nYear,{MONTHS},J-D\n2001,{'1,' * 12}1\n2002,2{',NA' * 12}\n",
            ["value"],
            [[1]] * 12 + [[2]],
            "2001-01",
        ),
    ],
)
def test_one_row_for_each_time(read, content, names, values, first):
    stack = read(content)
    assert (stack.names, stack.labels, text(stack.times)[0]) == (names, [""], first)
    np.testing.assert_array_equal(stack.values, values)


WORLD_BANK = """"Data Source","World Development Indicators",

"Last Updated Date","2024-06-28",

"Country Name","Country Code","Indicator Name","2018","2019","2020",
"b","BBB","Fertility","","5","6",
"c","CCC","Fertility","","","",
"a","AAA","Fertility","1","2","3",
"""


@pytest.mark.parametrize(
    ("content", "options", "b", "following"),
    [
        ("id,2018,2019,2020\na,1,2,3\nb,4,5,6\n", (), [4, 5, 6], "2021"),
        (",2020,2019,2018\na,3,2,1\nb,6,5,4\n", (), [4, 5, 6], "2021"),
        (WORLD_BANK, (), [NAN, 5, 6], "2021"),
        (
            "name,Lat,1/22/20,1/23/20,1/24/20\na,33.9,1,2,3\nb,41.1,4,5,6\n",
            (),
            [4, 5, 6],
            "2020-01-25",
        ),
        ("id,V1,V2,V3\na,1,2,3\nb,4,5,6\n", (), [4, 5, 6], "3"),
        ('"V1","V2","V3","V4"\n"a","1","2","3"\n"b","4","5",\n', (), [4, 5], "3"),
        ("V1,V2,V3,V4\na,1,2,3\nb,4\n", (), [4], "3"),
        ("id,p,q,r\na,1,2,3\nb,4,5,6\n", ("--across", "times"), [4, 5, 6], "3"),
    ],
)
def test_a_series_in_each_row(read, content, options, b, following):
    stack = read(content, *options)
    assert stack.labels == ["a", "b"] and ahead(stack, 1) == [following]
    np.testing.assert_array_equal(stack.values[:, 0], [1, 2, 3, *b])


def test_columns_that_only_look_like_times_stay_series(read):
    assert read("V1,V2,V3\n1,2,3\n4,5,6\n").names == ["V1", "V2", "V3"]
    assert read("date,2001,2002\n2024-01-01,1,2\n").names == ["2001", "2002"]
    assert read(f"Year,{MONTHS}\n2001{',1' * 12}\n", "--across", "series").names == MONTHS.split(
        ","
    )


def test_ids(reading):
    found = reading(
        "shop,date,y\nb,2024-01-01,1\na,2024-01-01,2\na,2024-01-02,3\nA ,2024-01-02,4\n"
    )
    assert found.stack.labels == ["A", "a", "b"] and "'A' and 'a'" in notes(found)
    found = reading("town,shop,t,y\nx,1,0,1\ny,1,0,2\nx,2,0,3\nx,1,1,4\n", "--series", "town,shop")
    assert found.stack.labels == ["x/1", "x/2", "y/1"] and list(found.stack.values[:, 0]) == [
        1,
        4,
        3,
        2,
    ]
    assert reading("id,t,y\n#1,0,1\n#2,0,2\n#1,1,3\n").stack.labels == ["#1", "#2"]


BUSINESS = pd.bdate_range("2024-03-04", "2024-03-22").strftime("%F").tolist()
FRIDAYS = pd.date_range("2024-03-01", "2024-04-12", freq="W-FRI").strftime("%F").tolist()


@pytest.mark.parametrize(
    ("times", "name", "gaps", "following"),
    [
        (BUSINESS, "date", 0, ["2024-03-25", "2024-03-26"]),
        (BUSINESS[:4] + BUSINESS[5:], "date", 1, ["2024-03-25", "2024-03-26"]),
        (
            ["2024-01-10", "2024-01-11", "2024-01-23", "2024-01-26"],
            "date",
            13,
            ["2024-01-27", "2024-01-28"],
        ),
        ([*FRIDAYS[:4], "2024-03-28", *FRIDAYS[5:]], "date", 0, ["2024-04-19", "2024-04-26"]),
        ([*FRIDAYS[:4], "2024-03-28"], "date", 0, ["2024-04-05", "2024-04-12"]),
        (
            ["2024-01-31", "2024-02-29", "2024-03-29", "2024-04-30"],
            "date",
            0,
            ["2024-05-31", "2024-06-28"],
        ),
        ([202351, 202352, 202401], "period", 0, ["2024-W02", "2024-W03"]),
        ([202401, 202402], "week", 0, ["2024-W03", "2024-W04"]),
        (["2020-W51", "2020-W52"], "date", 0, ["2020-W53", "2021-W01"]),
        ([202311, 202312, 202401], "period", 0, ["2024-02", "2024-03"]),
        ([2021.09, 2021.1, 2021.11, 2021.12, 2022.01], "date", 0, ["2022-02", "2022-03"]),
        ([2021.1, 2021.2, 2021.3, 2021.4, 2022.1], "date", 0, ["2022Q2", "2022Q3"]),
        (
            [f"{m}/1/{y}" for y, m in ((84, 9), (84, 10), (84, 11), (84, 12), (85, 1))],
            "date",
            0,
            ["1985-02-01", "1985-03-01"],
        ),
        (["Nov-09", "Dec-09", "Jan-10"], "date", 0, ["2010-02", "2010-03"]),
        (["10:00:01", "10:00:59", "10:02:00", "10:04:02"], "time", 1, ["10:05:00", "10:06:00"]),
        ([0, 61, 120, 179, 240], "t", 0, ["300", "360"]),
    ],
)
def test_steps_and_the_times_of_a_forecast(read, times, name, gaps, following):
    stack = read(by_time(times, name))
    assert (np.isnan(stack.values).sum(), ahead(stack)) == (gaps, following)


def test_every_decides_the_step(read):
    assert np.isnan(read(by_time(BUSINESS), "--every", "day").values).sum() == 4
    assert ahead(read(by_time(BUSINESS[3:5]), "--every", "business-day"), 1) == ["2024-03-11"]
    assert ahead(read(by_time([202401, 202402]), "--every", "week"), 1) == ["2024-W03"]
    days = by_time(["30-Dec", "31-Dec", "01-Jan", "02-Jan"])
    assert ahead(read(days, "--every", "day")) == ["03-Jan", "04-Jan"]
    assert ahead(read(by_time(["10-Jan", "11-Jan"]), "--every", "year"), 1) == ["2012-01"]


@given(
    st.lists(st.integers(-4, 4), min_size=12, max_size=30), st.sets(st.integers(1, 10), max_size=3)
)
def test_jitter_and_gaps_keep_each_row_on_its_step(read, jitter, dropped):
    start = datetime.datetime(2024, 1, 1)
    steps = [i for i in range(len(jitter)) if i not in dropped]
    rows = (f"{start + datetime.timedelta(seconds=60 * i + jitter[i])},{i}\n" for i in steps)
    values = read("time,y\n" + "".join(rows)).values[:, 0]
    np.testing.assert_array_equal(values, [NAN if i in dropped else i for i in range(len(jitter))])


@pytest.mark.parametrize("flip", [1, -1])
def test_the_hour_that_the_clocks_repeat(read, flip):
    local = pd.date_range("2023-10-29 01:00", periods=8, freq="30min", tz="Europe/Paris")
    rows = [f"{time:%F %T},{i}\n" for i, time in enumerate(local)]
    content = "time,y\n" + "".join(rows[::flip])
    for options in (["--consecutive"], ["--zone", "Europe/Paris"]):
        assert list(read(content, *options).values[:, 0]) == list(range(8))
    assert text(read(content, *options).times)[0] == "2023-10-28 23:00:00+00:00"
    with pytest.raises(ValueError, match="--zone.*--consecutive"):
        read(content)
    with pytest.raises(ValueError, match="is also the time"):
        read(content.replace(" 0", " 1"), "--consecutive")


def test_sentinels(reading):
    content = "t,y\n1,370.1\n2,-99.990\n3,371.3\n4,***\n5,372\n"
    with pytest.raises(ValueError, match="holds -99.99 in 1 rows.*--missing '-99.99'"):
        reading(content, "--missing", "***")
    assert reading(content, "--missing", "***,none").stack.values[1, 0] == -99.99
    found = reading(content, "--missing=-99.99,***")
    assert not found.notes and list(np.isnan(found.stack.values[:, 0])) == [0, 1, 0, 1, 0]
    assert not reading("y\n-99\n-80\n40\n999\n-1700\n").notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (by_time(["10-Jan", "11-Jan", "12-Jan"]), "'10-Jan' is ambiguous.*--every"),
        (by_time([202401, 202402]).replace("date", "period"), "months or weeks.*--every"),
        (by_time([202352, 202353]), "line 3.*not an ISO week"),
        ("id,p,q\na,1,2\nb,3,4\n", "never repeats.*--across times"),
        ("state,p,q\nOhio,1,2\nUtah,3,4\n", "never repeats.*--series none"),
        ("id,V1,V2,V3\n1,1,2,3\n2,4,5,6\n", "--across times or --across series"),
        ("shop,y\na,1\na,2\nb,3\n", "'shop' may hold ids"),
        ("t,y\n1,1\n2,***\n", "line 3.*--missing '\\*\\*\\*'"),
        ("t,y\n1,$1\n2,€2\n", "line 3.*another currency"),
        ("t,y\n1,1\n2,2\n3,oops\n", "line 4.*'oops'"),
        ("t,y\n1,1\n2,2\noops,3\n", "line 4.*'oops'"),
        ("t,y\n1,1\n2,2\nsensor moved\n3,3\n", "line 4"),
        ("year,month,day,y\n2023,2,29,1\n", "line 2, column 'day'"),
        ("id,2018,2019\na,1,2\nb,3,x4\n", "line 3, under '2019'"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbook(reading, read):
    day = datetime.datetime(2024, 1, 30)
    flows = [[], [None, "River flows"], [None, "id", "date", "flow"]]
    flows += [
        [None, "007", day + datetime.timedelta(i), x] for i, x in enumerate((0.1, None, 1e-20))
    ]
    content = workbook(
        About=[["Read me"]],
        Flows=[*flows, [], [None, "Source: us"]],
        Serial=[["date", "y"], [45321, 1], [45322, "x"]],
        Hours=[["time", "y"], *([day + datetime.timedelta(hours=i), i] for i in range(3))],
    )
    found = reading(content)
    assert found.stack.labels == ["007"] and "sheet 'Flows' of About" in notes(found)
    assert text(found.stack.times) == ["2024-01-30", "2024-01-31", "2024-02-01"]
    np.testing.assert_array_equal(found.stack.values[:, 0], [0.1, NAN, 1e-20])
    assert text(read(content, "--sheet", "3", "--missing", "x").times) == [
        "2024-01-30",
        "2024-01-31",
    ]
    assert ahead(read(content, "--sheet", "hours"), 1) == ["2024-01-30 03:00:00"]
    for sheet, message in (("Serial", "sheet 'Serial', row 3, column 'y'"), ("9", "no sheet '9'")):
        with pytest.raises(ValueError, match=message):
            read(content, "--sheet", sheet)
    with pytest.raises(ValueError, match="damaged"):
        read(content[:-50])


def test_the_limits_hold_after_unpacking(read, monkeypatch):
    book, far = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(far)
    with pytest.raises(ValueError, match="over the limit of .* cells"):
        read(far.getvalue())
    content, archive = "y\n" + "1\n" * 50_000, io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("y.csv", content)
    assert len(read(archive.getvalue()).values) == 50_000
    monkeypatch.setattr(source, "MAX_BYTES", 50_000)
    for packed in (gzip.compress(content.encode()), archive.getvalue(), workbook(A=[[1]] * 3000)):
        assert len(packed) < 50_000
        with pytest.raises(ValueError, match="over the limit"):
            read(packed)
