"""A checkpoint that a release wrote resumes to the result that the release gave."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import trimarkov_jax as tm
from tests.released.studies import arguments

STORED = Path(__file__).parents[1] / "stored" / "version1" / "studies"
RESULTS = json.loads((STORED / "results.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_study_resumes_to_the_released_result(name, tmp_path):
    path = Path(shutil.copy(STORED / f"{name}.json", tmp_path))
    assert json.loads(path.read_text())["done"] == [4]
    table = tm.study(**arguments(name), checkpoint=path)
    for estimator, metrics in RESULTS[name].items():
        for metric, (mean, stderr) in metrics.items():
            found = table[estimator][metric]
            np.testing.assert_allclose([found.mean, found.stderr], [mean, stderr], 1e-9)
