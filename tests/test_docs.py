"""Every Python block of the README and the docs runs, one page to a namespace."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.parametrize(
    "name", sorted(name for name, text in PAGES.items() if "```python" in text)
)
@pytest.mark.slow
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, namespace = re.findall(r"```python\n(.*?)```", PAGES[name], re.S), {"__name__": name}
    assert blocks
    with jax.enable_x64(False):  # as a reader has it
        for block in blocks:
            exec(compile(block, name, "exec"), namespace)


@pytest.mark.slow
def test_a_type_checker_passes_the_examples_and_flags_a_misspelt_field(tmp_path):
    for name, text in PAGES.items():
        blocks = re.findall(r"```python\n(.*?)```", text, re.S)
        (tmp_path / f"page_{name[:-3]}.py").write_text("\n".join(blocks), "utf-8")
    (tmp_path / "typo.py").write_text(
        "import trimarkov_jax as tm\n"
        "fit = tm.fit(tm.LinearGaussian(1, 1, 1, 1, 0, 1), [1.0])\n"
        "out = tm.smooth(fit.model, [1.0])\n"
        "print(out.mean[0] + out.cov[0], fit.model.transtion)\n"
    )
    command = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
    report = subprocess.run([*command, tmp_path], cwd=ROOT, capture_output=True, text=True).stdout
    found = json.loads(report[report.index("{") :])["generalDiagnostics"]
    errors = [(Path(x["file"]).name, x["message"]) for x in found if x["severity"] == "error"]
    assert [(name, "transtion" in message) for name, message in errors] == [("typo.py", True)], (
        errors
    )


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        for target in re.findall(r"\]\((?!http)([\w./-]+\.\w+)", text):
            assert (folder / target).exists(), f"{name}: {target}"
