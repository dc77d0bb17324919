"""The examples and the manual's code run as written."""

import re
import runpy
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("digits", "enclosing ellipsoid: True"), ("batch", "converged=1000/1000")],
)
def test_example(name, expected, capsys):
    with jax.enable_x64(False):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_has_working_code_and_links(page):
    text = page.read_text()
    with jax.enable_x64(False):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
