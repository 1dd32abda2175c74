import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import trimarkov_jax as tm
from tests.reference.models import close
from tests.reference.transforms import compilations
from trimarkov_jax._studies import chunk
from trimarkov_jax._studies import study as driver
from trimarkov_jax._studies.checkpoint import identity

KEY = jax.random.key(0)
LEVEL = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1)
PAIR = {"right": tm.Kalman(), "=wrong": tm.LinearGaussian(0.5, 1, 1, 2, 0, 1)}


def small(**changes):
    arguments = {
        "model": LEVEL,
        "estimators": PAIR,
        "key": KEY,
        "runs": 60,
        "steps": 12,
        "chunk_size": 20,
    }
    return tm.study(**arguments | changes)


def same(a, b, tol):
    for name in a:
        for metric in a[name].keys() - {"time"}:
            np.testing.assert_allclose(a[name][metric][:3], b[name][metric][:3], tol)


def agrees(measure, values):
    close(measure.mean, np.mean(values, axis=0))
    close(measure.stderr, np.std(values, axis=0, ddof=1) / len(values) ** 0.5)


@pytest.mark.slow
def test_every_metric_is_that_of_the_simulated_runs():
    model = tm.scenarios.jump_pairwise(0.2)
    estimators = {"known": tm.KnownRegimes(), "exact": (model.decoupled(), tm.ExactSwitching())}
    metrics = {"last": lambda run, out: out.mean[-1] - run.states[-1]}
    table = tm.study(model, estimators, key=KEY, runs=50, steps=10, chunk_size=16, metrics=metrics)
    runs = tm.simulate(model, KEY, 10, 50)
    out = tm.filter(model.decoupled(), runs.observations, method=tm.ExactSwitching())
    error, scores = np.asarray(out.mean - runs.states)[..., 0], table["exact"]
    close(scores.rmse.mean, np.mean(error**2) ** 0.5)
    close(scores.rmse_by_step.mean, np.mean(error**2, axis=0) ** 0.5)
    agrees(scores.err1, abs(error).mean(axis=1))
    agrees(scores.epsilon, np.linalg.norm(error, axis=1) / 10)
    agrees(scores.nees, (error**2 / out.cov[..., 0, 0]).mean(axis=1))
    agrees(
        scores.regime_error,
        np.mean(np.asarray(out.regime_probs.argmax(-1) != runs.regimes), axis=1),
    )
    agrees(scores.loglik, out.loglik)
    agrees(scores["last"], error[:, -1:])
    assert (
        scores.failed.mean == 0 == table["known"].regime_error.mean < scores.time.mean
        and table.bound is None
    )

    known = (
        tm.filter(model, runs.observations, method=tm.KnownRegimes(runs.regimes)).mean - runs.states
    )
    gap = table.difference("exact", "known")
    agrees(gap.err1, abs(error).mean(axis=1) - abs(known).mean(axis=(1, 2)))
    a, b = (np.mean(np.reshape(e, (50, -1)) ** 2, axis=1) for e in (error, known))
    close(gap.rmse.mean, a.mean() ** 0.5 - b.mean() ** 0.5)
    close(gap.rmse.stderr, np.std(a / a.mean() ** 0.5 - b / b.mean() ** 0.5, ddof=1) / 2 / 50**0.5)


def test_a_grid_compiles_once_and_meets_the_bound():
    def build(noise):
        return tm.LinearGaussian(0.9, 1, 1, noise, 0, 1)

    options = {"estimators": {"kalman": tm.Kalman()}, "runs": 4000, "chunk_size": 2000}
    small(model=build(5.0), **options)
    with compilations() as events:
        table = small(model=build, grid={"noise": [0.5, 1, 4]}, **options)
    assert not events
    rmse = table["kalman"].rmse
    assert (abs(rmse.mean - table.bound) < 3 * rmse.stderr).all() and table.bound_by_step.shape == (
        3,
        12,
    )
    same(table, small(model=build(np.reshape([0.5, 1, 4], (3, 1, 1))), **options), 0)


@pytest.mark.slow
def test_chunks_do_not_matter_and_failed_runs_are_left_out():
    def fragile(model, y, key):
        mean = jnp.where(y[0, 0] > 0, y + jax.random.normal(key), jnp.nan)
        return tm.Estimate(mean=mean, ok=y[0, 0] > 0)

    a, b = (small(estimators={"kalman": None, "fragile": fragile}, chunk_size=n) for n in (20, 7))
    same(a, b, 1e-12)
    good = np.asarray(tm.simulate(LEVEL, KEY, 12, 60).observations[:, 0, 0] > 0)
    agrees(a["fragile"].failed, ~good)
    assert a.difference("kalman", "fragile").rmse.runs == a["fragile"].rmse.runs == good.sum()
    assert np.isfinite(a["fragile"].rmse.mean) and a["fragile"].nees is None


def test_tables(tmp_path):
    table = small()
    table.to_csv(tmp_path / "out.csv")
    frame = pd.read_csv(tmp_path / "out.csv")
    assert list(frame.estimator) == ["right", "'=wrong"]
    close(frame.rmse_stderr, table.to_frame("polars")["rmse_stderr"].to_numpy())
    assert f"{table['right'].rmse.mean:.4g} ±" in str(table).splitlines()[2]


def test_an_interrupted_study_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, run, starts = tmp_path / "study.json", chunk.Runner.__call__, []

    def dying(self, first, count):
        starts.append(first)
        if len(starts) == 3:
            raise KeyboardInterrupt
        return run(self, first, count)

    monkeypatch.setattr(chunk.Runner, "__call__", dying)
    monkeypatch.setattr(driver, "_SECONDS_BETWEEN_SAVES", -1)
    with pytest.raises(KeyboardInterrupt):
        small(checkpoint=path)
    resumed = small(checkpoint=path)
    assert starts == [0, 20, 40, 0, 40]  # the first runs are scored again, as a check
    same(resumed, small(), 0)


def test_a_checkpoint_of_version_1_resumes(tmp_path):
    path = shutil.copy(
        Path(__file__).parent.parent / "stored" / "version1" / "study.json", tmp_path
    )
    assert json.loads(Path(path).read_text())["done"] == [40]
    same(small(checkpoint=path), small(), 1e-12)


def test_another_study_is_refused_and_the_file_is_left_whole(tmp_path):
    def scaled(factor):
        return {"mine": lambda run, out: factor * out.loglik}

    path = tmp_path / "study.json"
    small(checkpoint=path, metrics=scaled(1))
    text = path.read_text()
    for change in (
        {"runs": 80},
        {"key": jax.random.key(1)},
        {"model": PAIR["=wrong"]},
        {"metrics": scaled(2)},
    ):
        with pytest.raises(ValueError, match="different study"):
            small(checkpoint=path, **{"metrics": scaled(1)} | change)
        assert path.read_text() == text
    counts = (text.replace('"done": [60]', f'"done": [{n}]') for n in (40, "Infinity"))
    for damaged in (text[:99], "", *counts):
        path.write_text(damaged)
        with pytest.raises(ValueError, match="damaged"):
            small(checkpoint=path, metrics=scaled(1))
        assert path.read_text() == damaged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimators": [tm.Kalman()]}, "dict by name"),
        ({"estimators": {"a": tm.IMM()}}, r"estimators\['a'\]: method IMM cannot"),
        ({"estimators": {"a": tm.KnownRegimes()}}, "has regimes"),
        ({"estimators": {"a": lambda model, y, key: y}}, "must return a tm.Estimate"),
        ({"grid": {"noise": [1]}}, "grid needs a function"),
        ({"metrics": {"rmse": abs}}, "taken"),
        ({"mesh": 2}, "mesh must be"),
    ],
)
def test_errors(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small(**change)


def test_the_numbers_behind_a_bound_method_are_part_of_a_study():
    a, b, again = (identity(tm.scenarios.stochastic_volatility(mean)) for mean in (0, 1, 0))
    assert a == again != b


@pytest.mark.slow
@pytest.mark.parametrize("says_its_type", [True, False])
def test_a_checkpoint_is_not_resumed_in_another_floating_type(says_its_type, tmp_path):
    path = tmp_path / "study.json"

    def run():
        model = tm.LinearGaussian(0.7, 1, 1, 1, 0, 1)
        return tm.study(model, {"k": None}, key=jax.random.key(0), runs=4, steps=3, checkpoint=path)

    with jax.enable_x64(False):
        first = run()
        if not says_its_type:
            path.write_text(path.read_text().replace(', "dtype": "float32"', ""))
        with (
            jax.enable_x64(True),
            pytest.raises(ValueError, match="written in float32.*runs in float64"),
        ):
            run()
        assert run()["k"]["rmse"].mean == first["k"]["rmse"].mean
