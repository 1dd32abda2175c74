import re

import pytest

from trimarkov_jax._cli.main import main

pytestmark = pytest.mark.optimised


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    picture = tmp_path / "demo.png"
    assert main(["demo", "-o", str(picture)]) == 0
    text = capsys.readouterr().out
    triplet, classical = map(float, re.search(r"RMSE (\S+) .*, (\S+) with", text).groups())
    assert "-633.4646" in text and triplet < 0.8 * classical
    assert picture.read_bytes().startswith(b"\x89PNG")
