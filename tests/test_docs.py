"""The examples and the manual's code run as written."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("digits", "enclosing ellipsoid: True"), ("batch", "converged=1000/1000")],
)
def test_example_with_a_users_settings(name, expected):
    settings = {**os.environ, "XLA_FLAGS": "", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, ROOT / "examples" / f"{name}.py"]
    assert expected in subprocess.check_output(command, env=settings, text=True)


@pytest.mark.parametrize(("name", "fall"), [("sensors", 8), ("embedding", 10)])
def test_training_example(name, fall, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    with jax.enable_x64(False):
        results = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert results["losses"][-1] < results["losses"][0] - fall
    assert name != "sensors" or results["error"] < 1e-3
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_has_working_code_and_links(page):
    text = page.read_text()
    with jax.enable_x64(False):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
