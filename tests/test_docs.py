"""The examples and the manual's code run as written."""

import ast
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import chex
import jax
import pytest

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.slow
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
    results = run_example(name)
    assert results["losses"][-1] < results["losses"][0] - fall
    assert name != "sensors" or results["error"] < 1e-3
    assert (tmp_path / f"{name}.png").exists()


def test_what_the_benchmarks_import_from_the_package_exists():
    """They take too long to run here, and some reach for private names."""
    for script in ROOT.glob("benchmarks/*.py"):
        for node in ast.parse(script.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxjohn"):
                exec(ast.unparse(node), {})


def run_example(name):
    with jax.enable_x64(False):
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_layer_trains_down_to_its_floor_and_is_restored():
    results = run_example("layer")
    losses, fits = results["losses"], results["fits"]
    assert results["floor"] < losses.min() and losses[-1] < results["floor"] + 3 < losses[0]
    chex.assert_trees_all_equal(*jax.device_get((results["restored"], fits)))


def test_flux_samples_are_steady_states(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = run_example("fluxes")
    assert abs(results["fluxes"] @ results["S"].T).max() < 1e-9
    assert (abs(results["fluxes"]) <= results["widths"]).all()
    assert results["samples"].ess.min() > 1000 and (tmp_path / "fluxes.png").exists()


def test_ellipsoids_rule_out_more_collisions_than_spheres(capsys):
    results = run_example("objects")
    assert results["by_ellipsoids"] < 0.7 * results["by_spheres"]
    assert "every point is inside: True" in capsys.readouterr().out


def test_the_run_table_has_its_runs():
    results = run_example("response_surface")
    assert results["table"].shape == (14, 3) and results["design"].efficiency > 0.9


def test_a_few_outliers_hold_most_of_the_volume():
    results = run_example("outliers")
    assert 0 < results["outliers"].mean() < 0.15 and results["shrinkage"] < 0.5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_has_working_code_and_links(page, tmp_path):
    text = page.read_text()
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    if "jax.config" in code:  # it would change this process
        subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    else:
        with jax.enable_x64(False):
            exec(code, {})
    for name, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / name if name else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if section else [""]
        assert section in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_gallery_has_its_six_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_example("gallery")["figure"].axes) == 6
    assert (tmp_path / "gallery.png").exists()


def test_every_example_is_run_and_every_page_is_listed():
    assert all(
        f'"{path.stem}"' in Path(__file__).read_text() for path in ROOT.glob("examples/*.py")
    )
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])
