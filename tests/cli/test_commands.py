import datetime
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import trimarkov_jax as tm
from tests.reference.models import close
from trimarkov_jax._cli.main import main

NILE = tm.datasets.nile()
LEVEL = tm.LinearGaussian(1, 1469.18, 1, 15098.52, diffuse=True)


def test_a_preset_is_fitted_then_used(run):
    out = run("smooth local-level nile.csv --plot nile.png")
    expected = tm.smooth(LEVEL, NILE.values)
    assert list(out) == ["year", "observed", "mean", "sd"] and list(out.year) == list(NILE.time)
    close(out["mean"], expected.mean[:, 0], 1e-5)
    close(out.sd, expected.cov[:, 0, 0] ** 0.5, 1e-4)
    assert Path("nile.png").read_bytes().startswith(b"\x89PNG")
    fitted = run("fit local-level nile.csv").set_index("parameter").estimate
    close(fitted[["loglik", "observation_cov"]], [-633.4646, 15098.52], 1e-4)


@pytest.mark.slow
def test_a_model_for_each_series_is_found_by_id(run):
    rows = [
        (name, t, scale * x)
        for name, scale, n in (("007", 1, 100), ("=A1", 2, 60))
        for t, x in enumerate(NILE.values[:n, 0])
    ]
    pd.DataFrame(rows, columns=["id", "t", "y"]).to_csv("long.csv", index=False)
    assert "2 converged" in run("fit local-level long.csv -o each.json")
    ahead = run("forecast each.json long.csv --steps 2 --plot ahead.png")
    assert list(ahead.id) == ["007", "007", "'=A1", "'=A1"] and list(ahead.t) == [100, 101, 60, 61]
    close(
        ahead.observation_sd[:2],
        tm.forecast(LEVEL, NILE.values, 2).observation_cov[:, 0, 0] ** 0.5,
        1e-4,
    )
    pd.DataFrame(rows[100:], columns=["id", "t", "y"]).to_csv("one.csv", index=False)
    close(run("forecast each.json one.csv --steps 2").observation_sd, ahead.observation_sd[2:])
    assert "none named ''" in run("filter each.json nile.csv", 1)


def test_wide_columns_are_series_or_one_vector(run):
    y = np.random.default_rng(0).normal(size=(5, 2))
    np.save("wide.npy", y)
    run("filter level.json wide.npy -o out.parquet")
    close(
        np.ravel(pl.read_parquet("out.parquet")["mean"]),
        tm.filter(LEVEL, y.T[..., None]).mean.ravel(),
    )
    chain = tm.HiddenMarkov(
        tm.MarkovChain([[0.9, 0.1], [0.2, 0.8]]), tm.GaussianEmission(np.eye(2), [np.eye(2)] * 2)
    )
    tm.save("chain.json", chain)
    close(
        run("smooth chain.json wide.npy --plot chain.png").regime_prob_1,
        tm.smooth(chain, y).regime_probs[:, 1],
    )


@pytest.mark.slow
def test_a_saved_fit_finds_its_columns_by_name(run):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)) + [0, 9], columns=["a", "b"])
    frame.to_csv("ab.csv", index=False)
    frame.assign(c=1)[["c", "b", "a"]].to_csv("cba.csv", index=False)
    frame.set_axis(["p", "q"], axis=1).to_csv("pq.csv", index=False)
    run("fit hmm:1 ab.csv --joint -o one.json")
    assert "columns a, b, but DATA has p, q" in run("forecast one.json pq.csv", 1)
    for data in ("cba.csv", "pq.csv --columns p,q"):
        ahead = run(f"forecast one.json {data} --steps 1")
        close(ahead[["observation_mean_0", "observation_mean_1"]].iloc[0], frame.mean())
    shown = run("filter one.json cba.csv")
    assert [name for name in shown if "observed" in name] == ["observed_a", "observed_b"]


def test_ids_stay_text_in_a_spreadsheet(run):
    ids = ["+33", "-inf", "007", "1E5", "=A1", "MAR1", "http://a.b", "{=1}"]
    pd.DataFrame({"id": ids, "date": "2024-01-31", "y": 2.5}).to_csv("ids.csv", index=False)
    run("filter level.json ids.csv -o out.xlsx")
    _, *rows = openpyxl.load_workbook("out.xlsx").active.rows
    assert {(row[0].value, row[0].data_type) for row in rows} == {(name, "s") for name in ids}
    assert [cell.value for cell in rows[0][1:4]] == [datetime.datetime(2024, 1, 31), 2.5, 2.5]
    assert {"'+33", "'-inf", "'=A1", "007"} < set(run("filter level.json ids.csv").id)


def test_simulate_and_study(run):
    tm.save("ar.json", tm.LinearGaussian(0.9, 1, 1, 2, 0, 1))
    drawn = run("simulate ar.json --steps 50 --runs 40")
    assert (
        list(drawn) == ["series", "step", "y", "state"]
        and abs((drawn.y - drawn.state).var() - 2) < 0.2
    )
    table = run("study ar.json --steps 12 --runs 60 --methods kalman --plot study.png")
    assert abs(table.rmse[0] - table.bound[0]) < 3 * table.rmse_stderr[0]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("filter level nile.csv", "neither a file nor one of local-level"),
        ("filter hmm:5000 nile.csv", "limit of 100"),
        ("filter level.json absent.csv", "absent.csv: No such file"),
        ("filter nile.csv nile.csv", "not a model file"),
        ("filter level.json nile.csv --columns level", "no column named 'level'"),
        ("filter level.json nile.csv --method imm", "IMM cannot filter"),
        ("forecast level.json nile.csv --steps 9999999999", "over the limit"),
        ("simulate local-level", "DATA is required"),
        ("filter level.json kept.csv", "also an input"),
    ],
)
def test_an_error_is_one_line_and_leaves_the_output(run, command, message):
    Path("kept.csv").write_text("old")
    error = run(f"{command} -o kept.csv", 1)
    assert message in error and error.count("\n") == 1 and Path("kept.csv").read_text() == "old"


def test_a_missing_extra_names_the_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert 'pip install ".[plot]"' in run("filter level.json nile.csv --plot out.png", 1)


def test_help_needs_no_jax_and_a_pipe_works(run, tmp_path, monkeypatch):
    monkeypatch.delenv("TRIMARKOV_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    start = [sys.executable, "-X", "importtime", "-m", "trimarkov_jax"]
    root = Path(__file__).parents[2]
    options = {"capture_output": True, "text": True, "check": True, "cwd": root}
    shown = subprocess.run([*start, "smooth", "--help"], **options)
    assert "--columns" in shown.stdout and "jaxlib" not in shown.stderr
    piped = subprocess.run(
        [*start, "filter", tmp_path / "level.json", "-"], input="y\n3\n3\n", **options
    )
    close(pd.read_csv(io.StringIO(piped.stdout))["mean"], [3, 3])


@pytest.mark.optimised
@pytest.mark.slow
def test_reproduce_agrees_with_an_independent_implementation(capsys, tmp_path):
    """Its figures, from 4,000 runs in NumPy, are ε = 0.0566 and 0.0587, and τ = 26.5%, at γ = 0.4."""
    assert main(["reproduce", "table5.1", "--runs", "40", "--plot", str(tmp_path / "t.png")]) == 0
    lines = capsys.readouterr().out.splitlines()
    for label, value in (("MR ε", 0.0566), ("NM ε", 0.0587), ("NM τ", 26.5)):
        mean, _, spread = next(line for line in lines if line.startswith(label)).split()[-3:]
        assert abs(float(mean) - value) < 3 * float(spread) / 40**0.5


@pytest.mark.slow
def test_reproduce_draws_scans_and_agrees_with_closed_forms(capsys, tmp_path):
    names = ["figure1.2", "figure1.4", "figure1.6", "example5.3", "section5.2"]
    assert main(["reproduce", *names, "--runs", "100", "--plot", str(tmp_path / "t.png")]) == 0
    lines = capsys.readouterr().out.splitlines()

    def means(label):
        line = next(line for line in lines if line.startswith(label))
        return np.array(line.removeprefix(label).split()[::3], float)

    close(means("switches"), np.arange(1, 10) / 10, 0.025)
    assert next(line for line in lines if "longest move" in line).split()[-2:] == ["1", "1"]
    # In Example 3 the past tells next to nothing, so the error is that of x given y alone.
    close(means("RMSE"), np.sqrt(4 - np.array([0.1, 0.3, 0.5, 0.7, 0.9]) ** 2 / 4), 0.02)
    true, decoupled, other = (means(f"({name}) ε") for name in ("5.20", "5.21", "5.22"))
    assert true[0] == decoupled[0] and true[-1] < decoupled[-1] and (decoupled < other).all()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name, preset",
    [("triplet:1:1", tm.presets.triplet), ("pairwise-chain", tm.presets.pairwise_chain)],
)
def test_pairwise_presets_forecast_as_in_python(tmp_path, name, preset):
    y = tm.datasets.us_macro().values[:, tm.datasets.us_macro().columns.index("unemp")]
    pd.DataFrame({"y": y}).to_csv(tmp_path / "y.csv", index=False)
    assert (
        main(
            [
                "forecast",
                name,
                str(tmp_path / "y.csv"),
                "--steps",
                "3",
                "-o",
                str(tmp_path / "f.csv"),
            ]
        )
        == 0
    )
    expected = tm.forecast(preset(y).model, y, 3).observation_mean
    close(pd.read_csv(tmp_path / "f.csv")["observation_mean"], expected[:, 0], 1e-3)


def test_a_command_says_what_it_read(run, capsys):
    Path("gaps.csv").write_text(
        "id,date,y\na,2024-01-10,1\na,2024-01-11,-999\na,2024-01-13,2\nb,2024-01-10,***\n"
    )
    assert main(["filter", "level.json", "gaps.csv", "--missing", "-999,***", "-o", "out.csv"]) == 0
    first, note = capsys.readouterr().err.splitlines()
    assert (
        first
        == "trimarkov: read 2 series of 1 to 4 steps, from 2024-01-10 to 2024-01-13, 3 missing"
    )
    assert "1 skipped times" in note


@pytest.mark.slow
def test_a_saved_fit_finds_its_inputs_and_their_future(run):
    rng = np.random.default_rng(0)
    price = rng.normal(size=42)
    sales = 10 - 3 * price + 0.01 * rng.normal(size=42)
    pd.DataFrame({"sales": np.r_[sales[:40], [np.nan] * 2], "price": price}).to_csv(
        "shop.csv", index=False
    )
    run("fit ar:1 shop.csv --inputs price -o shop.json")
    ahead = run("forecast shop.json shop.csv --steps 2")
    assert list(ahead.step) == [40, 41]
    close(ahead.observation_mean, sales[40:], 0.01)
    assert "reach 2 steps" in run("forecast shop.json shop.csv", 1)


@pytest.mark.slow
def test_the_notes_of_a_fit_reach_the_user(run, capsys):
    Path("two.csv").write_text(
        "id,t,y\n" + "".join(f"a,{t},{t * t % 7}\n" for t in range(2)) + "b,0,5\n"
    )
    assert main(["smooth", "local-level", "two.csv", "-o", "out.csv"]) == 0
    assert "not identified in" in capsys.readouterr().err
