"""A file as people save it reads like a clean one, and an ambiguous one is refused with its place."""

import bz2
import gzip
import io
import lzma

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trimarkov_jax._tables.reader import source
from trimarkov_jax._tables.reader.dates import shown

CLEAN = "id,date,flow rate\nZoé,2024-01-12,1.5\nZoé,2024-01-13,\nZoé,2024-01-15,-1200.25\n007,2024-01-13,3\n"
HEAD, *ROWS = CLEAN.splitlines()
NAN = np.nan


def times(panel):
    return shown(panel.times).cast(pl.String).to_list()


def dated(form):
    text = CLEAN
    for day in (12, 13, 15):
        text = text.replace(f"2024-01-{day}", form.format(day))
    return text


def parquet():
    file = io.BytesIO()
    pl.read_csv(CLEAN.encode(), try_parse_dates=True).write_parquet(file)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Gauges, winter, 2024 edition, final\n\n" + CLEAN,
    "padded title": "Gauges,,\n,,\n" + CLEAN + ",,\n",
    "comments": "# exported\n" + CLEAN + "# end\n",
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n"),
    "spaces": CLEAN.replace(",", " , ").replace("flow rate", "FLOW_Rate"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "quoted": "\n".join(
        ", ".join(f'"{x}"' for x in line.split(",")) for line in CLEAN.splitlines()
    ),
    "thousands": CLEAN.replace("-1200.25", '"−1,200.25"'),
    **{f"missing {x}": CLEAN.replace("13,\n", f"13,{x}\n") for x in ("NA", "#N/A", "null", "-")},
    "unsorted": "\n".join([HEAD, *ROWS[::-1]]),
    **{x: dated(x) for x in ("{}/01/2024", "1/{}/24", "{}.01.2024", "202401{}", "{}-Jan-2024")},
    **{
        x: dated(x)
        for x in ('"January {}, 2024"', "2024/1/{}", "2024-01-{}T00:00:00", "1/{}/2024 12:00 AM")
    },
    "parquet": parquet(),
    **{x.__name__: x.compress(CLEAN.encode()) for x in (gzip, bz2, lzma)},
    "percent comments": "% from a logger, version 2\n"
    + CLEAN.replace("\n007", "\n% moved, at noon\n007"),
    "commented header": "# Gauges of the river\n# " + CLEAN,
    "units": CLEAN.replace("rate\n", "rate\n,UTC,m3/s\n"),
    "footer": CLEAN + "\nSource: the office, 2024\nAll rights reserved\n",
    "totals": CLEAN + "Total,,-1195.75\n",
    "second table": CLEAN + "\nStations\nname,height,since,until\nZoé,12,1990,2024\n",
    "joined files": CLEAN.replace("\n007", f"\n{HEAD}\n007"),
    "remarks": "\n".join([HEAD + ",observer", ROWS[0] + ",ice on the gauge", *ROWS[1:]]),
    "currency": CLEAN.replace("1.5", "$1.5").replace("-1200.25", '"($1,200.25)"'),
    "row names": "\n".join(f'"{i or ""}",{line}' for i, line in enumerate([HEAD, *ROWS])),
    "row names with no heading": "\n".join([HEAD, *(f"{i},{x}" for i, x in enumerate(ROWS, 1))]),
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(
    "options", [(), ("--columns", "Flow rate", "--time", "DATE", "--series", "id")]
)
def test_every_form_reads_alike(read, name, options):
    panel = read(FORMS[name], *options)
    assert panel.labels == ["007", "Zoé"] and list(panel.lengths) == [1, 4]
    np.testing.assert_array_equal(panel.values[:, 0], [3, 1.5, NAN, NAN, -1200.25])
    assert times(panel) == [f"2024-01-{day}" for day in (13, 12, 13, 14, 15)]


@pytest.mark.parametrize(
    ("given", "skipped"),
    [
        ("1871 1872 1874", "1873"),
        ("1959.0 1959.25 1959.75", "1959.5"),
        ("2023-11 2023-12 2024-02", "2024-01"),
        ("2023Q3 2023Q4 2024Q2", "2024Q1"),
        ("2023-12-31 2024-01-31 2024-03-31", "2024-02-29"),
        ("2020-07-01 2021-07-01 2023-07-01", "2022-07-01"),
        ("2024-01-01 2024-01-08 2024-01-22", "2024-01-15"),
        ("23:58:00 23:58:30 23:59:30", "23:59:00"),
        (
            "2024-01-01T22:00:00+05:30 2024-01-01T23:00:00+05:30 2024-01-02T01:00:00+05:30",
            "2024-01-02T00:00:00+05:30",
        ),
    ],
)
def test_a_skipped_time_is_a_missing_step(read, given, skipped):
    a, b, c = given.split()
    panel = read(f"time,y\n{a},1\n{b},2\n{c},4\n")
    assert times(panel) == [a, b, skipped, c]
    np.testing.assert_array_equal(panel.values[:, 0], [1, 2, NAN, 4])


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("1.5\n2\n", (), [[1.5], [2]]),
        ("flow\n1,5\nNA\n2\n", (), [[1.5], [NAN], [2]]),
        ('flow\n1\n""\n2\n', (), [[1], [NAN], [2]]),
        (" 1.5  2\n-3   4\n", (), [[1.5, 2], [-3, 4]]),
        ("a,b\n1,2\n,\n3,4\n,\n", (), [[1, 2], [NAN, NAN], [3, 4]]),
        ("Report,2024\nyear,y\n2000,5\n2001,7\n", (), [[5], [7]]),
        ("t\ty\n1\t5\n2\n3\t7\n", (), [[5], [NAN], [7]]),
        ("id,y\nA,NA\nA,7\n", (), [[NAN], [7]]),
        (",0,1\n0,5,6\n1,7,8\n", (), [[5, 6], [7, 8]]),
        ("year,101,102\n2000,5,6\n2001,7,8\n", (), [[5, 6], [7, 8]]),
        ('t,y\n1,"1,234"\n', ("--decimal", "point"), [[1234]]),
        ("date,y\n01/02/2024,1\n02/01/2024,2\n", ("--dates", "day-first"), [[2], [1]]),
        ("t,y\n1,1\n5,2\n6,3\n", ("--consecutive",), [[1], [2], [3]]),
    ],
)
def test_other_layouts(read, text, options, values):
    np.testing.assert_array_equal(read(text, *options).values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "date,y\n01/02/2024,1\n02/02/2024,2\n",
            "line 2, column 'date': '01/02/2024' may have the day or",
        ),
        (
            "date,y\n2024-01-01,1\n2024-02-30,2\n",
            "line 3, column 'date': '2024-02-30' is not a date",
        ),
        ("Title\n\nt,y\n1,1\n\n2,2\n1,3\n", "line 7, column 't': '1' is also the time of line 4"),
        ("t,y\n1,1\n2,oops\n3,2\n", "line 3, column 'y': 'oops' is not a finite number"),
        ("t,y\n1,oops\n2,1\n3,2\n", "line 2, column 'y': 'oops'"),
        ("t,y\n1,1\n2,inf\n3,1\n", "line 3, column 'y'"),
        ("t,y\n1,1\n,2\n", "line 3, column 't': '' is not a time"),
        ('t,y\n1,"1,234"\n', "line 2, column 'y'.*--decimal"),
        ("t,y\n1,1\n2,2,5\n3,3\n4,4\n", "line 3 has more than the header's 2 cells"),
        ("y\n1\n2\n\n3\n", "line 4 is blank"),
        ("t,y\n0,1\n60,1\n120,1\n211,1\n", "line 5.*off the regular steps"),
        ("t,y\n1,1\n2,1\n99999999999,1\n", "line 4.*too many"),
        ("start,end,y\n2024-01-01,2024-01-02,1\n", "give --time"),
        ("t,y\n", "no rows"),
        ("", "no rows"),
        (b"\x1f\x8b\x08", "compressed"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_numpy_files_and_limits(read, monkeypatch):
    def saved(array):
        np.save(file := io.BytesIO(), array)
        return file.getvalue()

    cube = np.arange(24.0).reshape(2, 4, 3)
    np.testing.assert_array_equal(read(saved(cube)).padded(np.arange(2)), cube)
    with pytest.raises(ValueError, match="allow_pickle"):
        read(saved(np.array([{}])))
    monkeypatch.setattr(source, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read(CLEAN)


@given(
    st.lists(st.floats(allow_infinity=False), min_size=2, max_size=6),
    st.sampled_from([",.", ";,", "\t,", "|."]),
)
def test_numbers_come_back_exactly(read, values, marks):
    rows = (f"{t}{marks[0]}{x!r}".replace(".", marks[1]) for t, x in enumerate([0.5, *values]))
    found = read("\n".join([f"t{marks[0]}y", *rows]), "--missing", "none")
    np.testing.assert_array_equal(found.values[1:, 0], values)
