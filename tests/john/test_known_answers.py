"""Problems whose optimum is known in closed form or from the literature."""

import numpy as np
import pytest
from numpy.polynomial import legendre
from programs import slow
from reference import EPS, assert_certified, assert_same_matrix, grid, quadratic_model, rotation

import jaxjohn


@pytest.mark.parametrize("d", [1, 12])
def test_cube(d, dtype):
    A = np.eye(d, dtype=dtype)
    solution = jaxjohn.solve(A)
    assert_certified(A, solution)
    np.testing.assert_allclose(solution.Q, np.eye(d), atol=1e-6)
    np.testing.assert_allclose(solution.weights, 1, atol=1e-6)


@pytest.mark.parametrize("d", [3, 11])
def test_cross_polytope(d):
    A = grid(2, d)
    solution = jaxjohn.solve(A, eps=1e-10)
    assert_certified(A, solution, eps=1e-10)
    assert_same_matrix(solution.Q, d * np.eye(d), 1e-7)


def test_todd_example(dtype):
    A = np.array([[-1, 1], [-1, -1], [1, -1], [2, 2]], dtype)
    solution, inverse = jaxjohn.solve(A), np.array([[5, -3], [-3, 5]]) / 16
    assert_certified(A, solution)
    assert_same_matrix(solution.Q, np.linalg.inv(inverse), 4 * EPS[dtype])
    assert_same_matrix(solution.inscribed.matrix, np.linalg.inv(inverse), 4 * EPS[dtype])
    assert_same_matrix(solution.enclosing.matrix, inverse, 4 * EPS[dtype])


def test_kiefer_quadratic_model_on_the_square():
    points = grid(3, 2)
    solution = jaxjohn.solve(quadratic_model(points), eps=1e-10)
    centre_edge_corner = np.array([0.096193, 0.080161, 0.145791])
    expected = centre_edge_corner[np.count_nonzero(points, axis=1)]
    np.testing.assert_allclose(solution.weights / 6, expected, atol=1e-6)


@pytest.mark.parametrize("degree", [2, 5, slow(9)])
def test_polynomial_design_sits_at_the_legendre_extrema(degree):
    optimum = np.r_[-1, legendre.Legendre.basis(degree).deriv().roots().real, 1]
    x = np.r_[optimum, np.linspace(-0.999, 0.999, 400)]
    A = np.vander(x, degree + 1)
    solution = jaxjohn.solve(A, eps=1e-11)
    assert_certified(A, solution, eps=1e-11)
    np.testing.assert_allclose(solution.weights[: degree + 1], 1, atol=1e-4)


def test_one_column_gives_the_largest_entry(dtype):
    A = np.array([[2], [-5], [0], [3]], dtype)
    solution = jaxjohn.solve(A)
    assert_certified(A, solution)
    np.testing.assert_allclose(solution.weights, [0, 1, 0, 0])
    np.testing.assert_allclose(solution.enclosing.axes.lengths, [5], rtol=1e-5)
    np.testing.assert_allclose(solution.inscribed.volume, 2 / 5, rtol=1e-5)


@pytest.mark.parametrize("angle", [0.3, -0.3, 1.2, 2.0])
def test_three_points_give_the_right_axes_and_angle(angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    thirds = 2 * np.pi * np.arange(3) / 3 + 0.1
    A = np.column_stack([3 * np.cos(thirds), np.sin(thirds)]) @ turn.T
    lengths, directions = jaxjohn.solve(A, eps=1e-12).enclosing.axes
    np.testing.assert_allclose(lengths, [3, 1], rtol=1e-9)
    assert directions[1, 0] / directions[0, 0] == pytest.approx(np.tan(angle))
    assert np.linalg.det(directions) == pytest.approx(1)


@pytest.mark.slow
def test_hidden_cube_among_inner_rows(rng, dtype):
    """Rows inside the unit ball change nothing, so the rotated cube's rows are the answer."""
    inner = rng.uniform(-1, 1, (4988, 12)) / np.sqrt(12)
    A = np.concatenate([inner[:2500], rotation(rng, 12), inner[2500:]]).astype(dtype)
    solution = jaxjohn.solve(A)
    assert_certified(A, solution)
    assert np.flatnonzero(solution.weights).tolist() == list(range(2500, 2512))
