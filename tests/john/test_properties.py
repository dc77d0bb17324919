"""The ellipsoid depends on the polytope alone, not on how its rows are written down."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import assert_certified, assert_same_matrix, rotation

import jaxjohn

ROWS, TIGHT = 80, 1e-11


@st.composite
def problems(draw):
    """Rows of one of two widths, and a generator for whatever else the test needs."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = (ROWS // 2, draw(st.sampled_from([3, 10])))
    return rng.standard_t(draw(st.sampled_from([2, 100])), shape), rng


def optimum(A):
    padded = np.pad(A, ((0, ROWS - len(A)), (0, 0)))
    solution = jaxjohn.solve(padded, eps=TIGHT)
    assert_certified(padded, solution, eps=TIGHT)
    return solution.Q


@given(problems(), st.floats(0, 3))
def test_linear_maps(problem, orders):
    A, rng = problem
    d = A.shape[1]
    M = rotation(rng, d) * np.logspace(0, orders, d) @ rotation(rng, d)
    assert_same_matrix(optimum(A @ M), M.T @ optimum(A) @ M, 1e-6)


@given(problems())
def test_row_order(problem):
    A, rng = problem
    assert_same_matrix(optimum(rng.permutation(A)), optimum(A), 1e-6)


@given(problems())
def test_signs(problem):
    A, rng = problem
    assert_same_matrix(optimum(A * rng.choice([-1, 1], (len(A), 1))), optimum(A), 1e-6)


@given(problems())
def test_repeats(problem):
    A, rng = problem
    assert_same_matrix(optimum(np.concatenate([rng.choice(A, len(A)), A])), optimum(A), 1e-6)


@given(problems())
def test_padding(problem):
    A, rng = problem
    scattered = rng.permutation(np.concatenate([A, np.zeros_like(A)]))
    assert_same_matrix(optimum(scattered), jaxjohn.solve(A, eps=TIGHT).Q, 1e-6)


@given(problems(), st.floats(1e-9, 10))
def test_johns_inclusions_hold_at_any_eps(problem, eps):
    A, rng = problem
    solution = jaxjohn.solve(A, eps=eps)
    assert_certified(A, solution, eps=eps)
    x = rng.standard_normal((200, A.shape[1]))
    on_the_boundary = x / np.abs(x @ A.T).max(1, keepdims=True)
    assert (on_the_boundary @ solution.Q * on_the_boundary).sum(1).max() <= A.shape[1] + 1e-9


@given(
    st.sampled_from([3, 10]).flatmap(lambda d: arrays(int, (40, d), elements=st.integers(-2, 2)))
)
def test_small_integers_with_all_their_ties(A):
    rank = np.linalg.matrix_rank(A)
    solution = jaxjohn.solve(A, jax.random.key(0))
    assert solution.rank == rank
    if rank:
        assert_certified(A, solution, rank=rank)
