"""Rows and batches spread over four virtual CPU devices, and over two processes."""

import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from programs import member
from reference import assert_certified, assert_encloses, assert_same_matrix, hard_inputs

import jaxjohn

N, D = 48_000, 7
COLLECTIVE = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\S*\("
pytestmark = pytest.mark.cpu
either_mesh = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def spread(x, kind):
    mesh = jax.make_mesh((4,), ("rows",), (kind,))
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec("rows")))


def compiled(function, *args):
    """The program, and the size of every array that crosses devices in it."""
    program = jax.jit(function).lower(*args).compile()
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(COLLECTIVE, program.as_text())))
    return program, [math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes]


def is_split(x):
    return x.addressable_shards[0].data.shape[0] == len(x) // 4


@either_mesh
def test_rows_of_each_hard_kind_stay_on_their_devices(kind, rng):
    program, sizes = compiled(jaxjohn.solve, spread(np.ones((N, D)), kind))
    assert 0 < max(sizes) < N / 4
    for A, rank in hard_inputs(rng, N, D, np.float64):
        solution = program(spread(A, kind))
        assert is_split(solution.weights)
        assert_certified(A, jax.device_get(solution), rank=rank)
    assert solution.enclosing.contains(spread(A, kind)).all()


@pytest.fixture(scope="module")
def cloud():
    """Points, a loss of their ellipsoid with its gradient, and that on one device."""

    def loss(points):
        result = jaxjohn.enclosing_ellipsoid(points, eps=1e-10)
        return result.ellipsoid.center.sum() + result.ellipsoid.log_volume, result

    points, gradient = (
        np.random.default_rng(1).standard_normal((N, 3)),
        jax.grad(loss, has_aux=True),
    )
    return points, gradient, jax.jit(gradient)(points)


@either_mesh
def test_a_cloud_and_its_gradient_match_one_device(kind, cloud):
    points, gradient, (expected, alone) = cloud
    program, sizes = compiled(gradient, spread(points, kind))
    found, result = program(spread(points, kind))
    assert 0 < max(sizes) < N / 4 and is_split(found) and is_split(result.weights)
    assert_encloses(points, jax.device_get(result))
    np.testing.assert_allclose(result.weights, alone.weights, atol=1e-7)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_fixed_point_iteration_moves_no_rows(rng):
    A = rng.standard_normal((N, D))
    rows = spread(A, AxisType.Auto)
    program, sizes = compiled(lambda A: jaxjohn.solve(A, method=jaxjohn.FixedPoint()), rows)
    assert max(sizes) < N / 4
    assert_certified(A, jax.device_get(program(rows)), eps=1e-2)


@either_mesh
def test_a_batch_needs_no_communication(kind, rng):
    A = rng.standard_normal((8, 20_000, 3))
    program, sizes = compiled(jax.vmap(jaxjohn.solve), spread(A, kind))
    batch = program(spread(A, kind))
    assert not sizes and is_split(batch.Q)
    last = member(jax.device_get(batch), 7)
    assert_certified(A[7], last)
    assert_same_matrix(np.asarray(batch.enclosing.matrix)[7], np.linalg.inv(last.Q), 1e-5)


def test_an_eager_gradient_on_one_axis_of_a_mesh(rng):
    A, mesh = rng.standard_normal((6000, 3)), jax.make_mesh((2, 2), ("other", "rows"))
    with jax.set_mesh(mesh):
        rows = jax.device_put(A, PartitionSpec("rows"))
        found = jax.grad(lambda A: jaxjohn.solve(A).enclosing.log_volume)(rows)
        solution = jax.device_get(jaxjohn.solve(rows))
    expected = solution.weights[:, None] * A @ np.linalg.inv(solution.Q)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    here = Path(__file__).parent
    settings = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    settings |= {"PYTHONPATH": os.pathsep.join(map(str, here.parents[:2])), "JAX_PLATFORMS": "cpu"}
    commands = ([sys.executable, here / "two_processes.py", str(i), str(port)] for i in range(2))
    runs = [subprocess.Popen(c, env=settings, stdout=subprocess.PIPE, text=True) for c in commands]
    try:
        for run in runs:
            assert "Solution(CONVERGED" in run.communicate(timeout=120)[0]
    finally:
        for run in runs:
            run.kill()
