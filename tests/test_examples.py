"""The examples run as written."""

import ast
import os
import runpy
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import reference

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.slow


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


def test_the_networks_long_links_get_no_weight(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = run_example("network")
    weights = results["solution"].weights
    assert reference.gap(results["A"].toarray(), weights, 299) <= 1e-4
    assert weights[results["lengths"].argsort()[-5:]].max() < 0.01
    assert (tmp_path / "network.png").exists()


def test_ellipsoids_rule_out_more_collisions_than_spheres(capsys):
    results = run_example("objects")
    assert results["by_ellipsoids"] < 0.7 * results["by_spheres"]
    assert "every point is inside: True" in capsys.readouterr().out


def test_the_tracked_vehicle_never_leaves_its_ellipse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = run_example("tracking")
    sets, states = (jax.device_get(results[name]) for name in ("sets", "states"))
    inside = np.linalg.solve(sets.factor, (states - sets.center)[..., None])
    assert np.linalg.norm(inside[..., 0], axis=1).max() <= 1
    assert results["widths"][-1] < results["blind"] / 10
    assert (tmp_path / "tracking.png").exists()


def test_the_run_table_has_its_runs():
    results = run_example("response_surface")
    assert results["table"].shape == (14, 3) and results["design"].efficiency > 0.9


def test_a_few_outliers_hold_most_of_the_volume():
    results = run_example("outliers")
    assert 0 < results["outliers"].mean() < 0.15 and results["shrinkage"] < 0.5


def test_the_gallery_has_its_six_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_example("gallery")["figure"].axes) == 6
    assert (tmp_path / "gallery.png").exists()


def test_the_overview_has_its_three_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_example("overview")["figure"].axes) == 3
    assert (tmp_path / "overview.png").exists()


def test_every_example_is_run():
    source = Path(__file__).read_text()
    assert all(f'"{path.stem}"' in source for path in ROOT.glob("examples/*.py"))
