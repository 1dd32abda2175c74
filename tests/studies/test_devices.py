"""Sharded work gives the results of one device."""

import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import trimarkov_jax as tm
from tests.reference.models import close
from tests.studies.on_devices import results

expected = functools.cache(lambda: results(None))


def check(*commands):
    env = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    start = [sys.executable, "-m", "tests.studies.on_devices"]
    children = [
        subprocess.Popen(
            [*start, *map(str, x)], stdout=subprocess.PIPE, cwd=Path(__file__).parents[2], env=env
        )
        for x in commands
    ]
    try:
        for child in children:
            output = child.communicate(timeout=400)[0]
            assert child.returncode == 0
            for name, value in json.loads(output.splitlines()[-1]).items():
                close(value, expected()[name], 1e-7, name)
    finally:
        for child in children:
            child.kill()


@pytest.mark.slow
def test_two_processes_of_two_devices(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    check(*((2, tmp_path / f"{rank}.json", port, rank) for rank in (0, 1)))
    assert [path.name for path in tmp_path.iterdir()] == ["0.json"]


@pytest.mark.slow
def test_three_devices(tmp_path):
    check((3, tmp_path / "study.json"))


def test_any_mesh_serves_and_a_late_cpu_mesh_is_refused():
    model, y = tm.LinearGaussian(0.9, 1, 1, 2, 0, 1), np.arange(12.0).reshape(3, 4, 1)
    close(tm.loglik(model, y, mesh=jax.make_mesh((1, 1), ("a", "b"))), tm.loglik(model, y))
    with pytest.raises(RuntimeError, match="before making any model"):
        tm.cpu_mesh(5)
