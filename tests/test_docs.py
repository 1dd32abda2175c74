"""Every Python block of the README and the docs runs, one page to a namespace."""

import re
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


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        for target in re.findall(r"\]\((?!http)([\w./-]+\.\w+)", text):
            assert (folder / target).exists(), f"{name}: {target}"
