import io

import pandas as pd
import pytest

import trimarkov_jax as tm
from trimarkov_jax._cli.main import main

NILE = tm.datasets.nile()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tm.save("level.json", tm.LinearGaussian(1, 1469.18, 1, 15098.52, diffuse=True))
    pd.DataFrame({"year": NILE.time.astype(int), "flow": NILE.values[:, 0]}).to_csv(
        "nile.csv", index=False
    )

    def run(command, status=0):
        assert main(command.split()) == status
        out, err = capsys.readouterr()
        if status or "-o" in command.split():
            return err if status else out
        return pd.read_csv(io.StringIO(out), dtype={"id": str})

    return run
