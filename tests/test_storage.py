import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.models import classical, everything, joint_model
from trimarkov_jax._io.files import atomic

STORED = Path(__file__).parent / "stored"


def models():
    rng, chain = np.random.default_rng(0), tm.MarkovChain([[0.9, 0.1], [1 / 3, 2 / 3]])
    table = rng.dirichlet(np.ones(4), (2, 2))
    return {
        "classical": everything(rng, 2, n=1, m=1, diffuse=[True]),
        "float32": jax.tree.map(lambda x: x.astype("float32"), classical(rng, n=1, batch=(2,))),
        "triplet": joint_model(rng, "lagged", aux=1, m=1),
        "switching": tm.Switching(chain, [[joint_model(rng, "aligned", m=1)] * 2] * 2),
        "gaussian": tm.HiddenMarkov(chain, tm.GaussianEmission([[0], [0.1]], [[[1]], [[2]]])),
        "categorical": tm.HiddenMarkov(chain, tm.CategoricalEmission(table[0])),
        "autoregressive": tm.HiddenMarkov(
            chain, tm.AutoregressiveEmission(np.full((2, 1, 1, 1), 0.3), [[[1]], [[2]]])
        ),
        "long_memory": tm.HiddenMarkov(
            chain, tm.LongMemoryEmission([0, 1], [1, 2], [0.3, 0.4], truncation=5)
        ),
        "pairwise_chain": tm.PairwiseChain(chain, tm.PoissonEmission([[1], [2], [3], [4]])),
        "field": tm.MarkovField(0.5, 0.25, tm.SiteVarying(np.ones((2, 3))), 1, 2, mean=3),
        "field_of_order_two": tm.AutoregressiveField(
            [0.5, 0.1], [0.25], 1, 1, 2, boundary="stationary"
        ),
        "table": tm.DiscretePairwise(table.reshape(2, 2, 2, 2)),
        "triplet_table": tm.DiscreteTriplet(
            table.reshape(2, 1, 2, 2, 1, 2), table[0, 0].reshape(2, 1, 2)
        ),
    }


MODELS = models()


def same(a, b, tol=0):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(x, y, rtol=tol, strict=True)


@pytest.mark.parametrize("name", MODELS)
def test_round_trip_and_files_of_version_1(name, tmp_path):
    tm.save(tmp_path / "model.json", MODELS[name])
    same(tm.load(tmp_path / "model.json"), MODELS[name])
    same(tm.load(STORED / "version1" / f"{name}.json"), MODELS[name], 1e-12)


class Shifted(tm.Emission):
    centre: jax.Array

    def log_density(self, y):
        return -abs(y.value - self.centre)


def test_code_comes_from_a_template(tmp_path):
    path, chain = tmp_path / "model.json", MODELS["gaussian"].chain
    model = tm.HiddenMarkov(chain, Shifted(jax.numpy.array([0.5, 2.0])))
    tm.save(path, model)
    same(tm.load(path, like=tm.HiddenMarkov(chain, Shifted(np.zeros(2)))), model)
    with pytest.raises(ValueError, match=r"model.emission \(Shifted\) is code.*like="):
        tm.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*upgrade"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "the number 1, not '1'"),
        (lambda text: text.replace("0.9", '"n/a"'), "chain.transition must hold numbers"),
        (lambda text: text.replace("HiddenMarkov", "os.system"), "unknown type"),
        (lambda text: text.replace("0.9", "0.8"), "transition must sum to one"),
        (lambda text: text.replace('"dtype"', '"kind"'), "'dtype' is missing"),
        (lambda text: text.replace("float64", "int64"), "dtype int64 cannot hold"),
        (lambda text: text.replace("float64", "bool"), "dtype bool cannot hold"),
        (lambda text: text.replace("float64", "float32"), "dtype float32 cannot hold"),
        (lambda text: text.replace('"version": 1', '"version": 1, "columns": [3]'), "its columns"),
        (lambda text: json.dumps([1]), "not a model file"),
    ],
)
def test_bad_files(change, message, tmp_path):
    path = tmp_path / "model.json"
    path.write_text(change((STORED / "version1" / "gaussian.json").read_text()))
    with pytest.raises(ValueError, match=message):
        tm.load(path)


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    path = tmp_path / "model.json"
    tm.save(path, MODELS["gaussian"])
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tm.save(path, MODELS["triplet"])
    same(tm.load(path), MODELS["gaussian"])
    assert list(tmp_path.iterdir()) == [path]


KILLED = """
import os, sys
from trimarkov_jax._io.files import atomic
with atomic(sys.argv[1]) as file:
    file.write(b"half")
    file.flush()
    os._exit(9)
"""


def test_a_killed_save_leaves_no_draft_for_good(tmp_path):
    tm.save(path := tmp_path / "model[1].json", MODELS["gaussian"])
    subprocess.run([sys.executable, "-c", KILLED, path], cwd=STORED.parents[1])
    same(tm.load(path), MODELS["gaussian"])
    assert len(list(tmp_path.iterdir())) == 2
    with atomic(path) as file:  # a writer that is under way keeps its draft
        file.write(path.read_bytes())
        file.flush()
        tm.save(path, MODELS["triplet"])
    assert list(tmp_path.iterdir()) == [path]


def test_float64_is_loaded_whole_with_x64_off(tmp_path):
    tm.save(tmp_path / "model.json", MODELS["classical"])
    with jax.enable_x64(False):
        loaded = tm.load(tmp_path / "model.json")
    same(loaded, MODELS["classical"])


class Sums(tm.Method):
    def init(self, model, key):
        return jax.numpy.zeros(2)

    def step(self, model, belief, y):
        return belief + y.value, {"mean": belief + y.value, "step_loglik": -y.value.sum()}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("float32", None),
        ("float32", Sums()),
        pytest.param("gaussian", tm.Adaptive(), marks=pytest.mark.slow),
        pytest.param("switching", tm.RaoBlackwell(4), marks=pytest.mark.slow),
        pytest.param("triplet", tm.FixedLag(2), marks=pytest.mark.slow),
        pytest.param("triplet", tm.Bootstrap(9), marks=pytest.mark.slow),
    ],
)
def test_a_stream_goes_on_from_its_file(name, method, tmp_path):
    model, path = MODELS[name], tmp_path / "state.json"
    y, first = np.ones(model.observation_dim), tm.init(model, method=method, key=jax.random.key(0))
    tm.save(path, state := tm.step(model, first, y)[0])
    if isinstance(method, Sums):
        with pytest.raises(ValueError, match="like=tm.init"):
            tm.load(path)
    loaded = tm.load(path, like=first if isinstance(method, Sums) else None)
    same(tm.step(model, loaded, y)[1], tm.step(model, state, y)[1])


def test_a_fit_and_a_stream_of_version_1():
    """The local level of the Nile, and its filter after all but the last year."""
    fit, state = (tm.load(STORED / "version1" / f"{name}.json") for name in ("fit", "stream"))
    assert round(float(fit.params["noise.variance"])) == 15099 and "observed: flow" in fit.summary()
    _, out = tm.step(fit.model, state, tm.datasets.nile().values[-1])
    assert round(float(out.loglik), 2) == -633.46 and round(float(out.mean[0])) == 798
