"""Hundreds of columns, with sparse rows or a support of most rows."""

import numpy as np
import pytest
from programs import compilations
from reference import assert_certified

import jaxjohn


def edges(first, second, d):
    """A graph's rows, without its last node."""
    identity = np.eye(d + 1)
    return (identity[first] - identity[second])[:, :d]


@pytest.mark.parametrize("eps", [1e-4, 1e-9])
def test_graphs_whose_every_edge_holds_weight(rng, eps):
    """All edges of a torus are alike, so they share the rank evenly."""
    nodes = np.arange(144).reshape(12, 12)
    A = edges(np.tile(nodes.ravel(), 2), np.ravel([np.roll(nodes, 1, x) for x in (0, 1)]), 143)
    solution = jaxjohn.solve(A, eps=eps)
    assert_certified(A, solution, eps=eps)
    np.testing.assert_allclose(solution.weights, 143 / 288, 1e-3)
    uneven = A * 10 ** rng.uniform(-2, 2, (288, 1))
    assert_certified(uneven, jaxjohn.solve(uneven, eps=eps), eps=eps)


def test_the_rank_of_sparse_rows_that_a_sample_misses(rng):
    """Each edge of a path is listed 9 times, at different scales."""
    steps, scales = np.repeat(np.arange(64), 9), rng.uniform(1, 2, (64, 9))
    A = edges(steps, steps + 1, 64) * scales.reshape(-1, 1)
    A[9 * 30 + 1 : 9 * 31] = 0  # one row alone has this direction
    solution = jaxjohn.solve(A)
    assert_certified(A, solution, rank=64)
    assert solution.weights[9 * 30] == pytest.approx(1, 1e-5)
    A[9 * 30] = 0
    assert_certified(A, jaxjohn.solve(A), rank=63)


def test_thin_float32_rows_in_clusters_compile_one_program(rng, defaults):
    """Embeddings are like this. They take the quadratic model, and split products on a few rows."""
    A = np.repeat(rng.standard_normal((300, 96)), 5, 0) + 0.3 * rng.standard_normal((1500, 96))
    A = (A * np.geomspace(1, 0.01, 96) @ np.linalg.qr(rng.standard_normal((96, 96)))[0]).astype("f")
    with compilations() as names:
        solution = jaxjohn.solve(A)
    assert names.count("jit(_solve)") == 1
    assert_certified(A, solution)
