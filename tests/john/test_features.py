"""The rows that a layer of a model gets: wide, flat and float32. Most share one shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from features import KINDS, Features, assert_right, features, gap
from programs import jit, under_jit
from reference import lewis_error, rotation
from sklearn.datasets import load_sample_image

import jaxjohn
from jaxjohn import Status

pytestmark = [pytest.mark.usefixtures("defaults"), pytest.mark.full]
N, D = 320, 64
SOLVERS = [jaxjohn.solve, jaxjohn.enclosing_ellipsoid]


def check(solver, found, lifted=None):
    """It converges, to the rank and the gap of the rows before their rounding."""
    lifted = solver is jaxjohn.enclosing_ellipsoid if lifted is None else lifted
    result = solver(found.values)
    assert result.converged
    assert_right(found.values, result, found.span(lifted)[0])
    return result


def check_traced(solver, found):
    return check(under_jit(solver), found, solver is jaxjohn.enclosing_ellipsoid)


def rounded(X):
    return Features(X.astype(np.float32), X)


def centred(rng, n=N, d=D):
    X = rng.standard_normal((n, d))
    return X - X.mean(1, keepdims=True)


def well_posed(kind, count, n, d, dtype):
    """The first few of a kind whose condition number float32 can afford."""
    made = (features(kind, seed, n, d, dtype) for seed in range(99))
    good = (x for x in made if max(x.span(lifted)[1] for lifted in (False, True)) < 300)
    return [next(good) for _ in range(count)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_kind_converges_under_jit(solver, kind):
    for found in well_posed(kind, 3, N, D, np.float32):
        check_traced(solver, found)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_kind_converges_in_a_plain_call(dtype, kind):
    for found in well_posed(kind, 3, N, D, dtype):
        check(jaxjohn.solve, found)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("n", "d"), [(40, 200), (900, 384)])
def test_each_kind_with_hundreds_of_columns(n, d):
    for kind in KINDS:
        check_traced(jaxjohn.enclosing_ellipsoid, *well_posed(kind, 1, n, d, np.float32))


@pytest.mark.parametrize("rank", [D // 2, D - 1])
def test_a_thin_direction_is_not_lost_among_flat_ones(rng, rank):
    """Its width is about ten times the tolerance, in all rows or in just one."""
    turn = rotation(rng, D)
    flat = rng.standard_normal((N, rank)) @ turn[:rank]
    for dtype, width in (np.float32, 1e-4), (np.float64, 2e-13):
        for heights in rng.uniform(-1, 1, N), np.eye(N)[77]:
            X = (flat + width * heights[:, None] * turn[rank]).astype(dtype)
            assert abs(jaxjohn.leverage_scores(X).sum() - (rank + 1)) < 0.1
        assert abs(jaxjohn.leverage_scores(flat.astype(dtype)).sum() - rank) < 0.1


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("size", [1e-30, 1e-33, 1e-34])
def test_tiny_columns_keep_their_rank_under_jit(solver, rng, size):
    """Two take part in the rows' relation, and a third has entries that are read as zero."""
    X = centred(rng) * np.r_[size, size, np.ones(D - 2)]
    X = np.c_[X[:, :2], size * rng.standard_normal(N), X[:, 3:-1], X[:, -1] + X[:, 2]]
    X[::7, 2] = 1e-38
    assert check_traced(solver, rounded(X)).rank == D - 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_under_jit_a_column_below_1e_34_counts_as_zero(solver, rng):
    X = rng.standard_normal((N, D))
    found = Features(np.float32(X * np.r_[1e-35, 1e-37, 1e-40, np.ones(D - 3)]), X)
    result, lifted = under_jit(solver)(found.values), solver is jaxjohn.enclosing_ellipsoid
    assert result.converged
    assert_right(found.values, result, rounded(X[:, 3:]).span(lifted)[0])
    with pytest.warns(RuntimeWarning, match="STALLED"):  # with nothing larger, none is dropped
        assert under_jit(solver)(np.float32(X * 1e-37)).rank == D


@pytest.mark.slow
def test_a_plain_call_keeps_such_a_column(rng):
    X = rng.standard_normal((N, D)) * np.r_[1e-35, 1e-37, np.ones(D - 2)]
    assert check(jaxjohn.solve, rounded(X)).rank == D


@pytest.mark.parametrize("rank", [D, D - 1, D - 8])
def test_a_plain_call_that_stalls_finishes_in_float64_with_the_rank_of_float32(rng, rank):
    axes = np.r_[np.ones(rank - 1), 2e-4][:, None] * rotation(rng, D)[:rank]
    found = rounded(rng.standard_normal((N, rank)) @ axes)
    with pytest.warns(RuntimeWarning, match="STALLED"):
        traced = under_jit(jaxjohn.solve)(found.values)
    assert_right(found.values, traced)
    result = jaxjohn.solve(found.values)
    assert result.converged and result.rank == traced.rank == rank
    assert result.enclosing.factor.dtype == np.float64
    assert_right(found.values, result, found.span()[0])


@pytest.mark.slow
def test_patches_of_a_photograph():
    photo = load_sample_image("flower.jpg")[:424].astype(np.float32) / 255
    X = photo.reshape(106, 4, 80, 8, 3).swapaxes(1, 2).reshape(-1, 96)[::4]
    check(jaxjohn.solve, Features(X, X))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_other_functions_find_the_same_rank(rng, dtype):
    X = centred(rng)
    basis, rows = rounded(X).span()[0], X.astype(dtype)
    np.testing.assert_allclose(jaxjohn.leverage_scores(rows), np.square(basis).sum(1), 1e-4)
    assert lewis_error(basis, np.asarray(jaxjohn.lewis_weights(rows, 1)), 1) < 2e-4
    with pytest.warns(RuntimeWarning, match="SINGULAR"):
        assert jaxjohn.optimal_design(rows).rank == D - 1


@pytest.mark.slow
def test_float32_points_stay_flat_around_a_float64_centre(rng):
    X = centred(rng, 60, 8)
    result = jaxjohn.enclosing_ellipsoid(np.float32(X), center=X.mean(0))
    assert result.converged and result.rank == 7 and result.ellipsoid.contains(np.float32(X)).all()


@pytest.mark.slow
def test_a_polytope_with_centred_normals_is_unbounded(rng):
    with pytest.warns(RuntimeWarning, match="UNBOUNDED"):
        result = jaxjohn.inscribed_ellipsoid(np.float32(centred(rng)), np.ones(N, np.float32))
    assert result.status == Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["centred", "layer_norm", "low_rank"])
def test_streams(kind):
    (found,) = well_posed(kind, 1, 5000, 48, np.float32)
    check(lambda X: jaxjohn.solve_stream(np.split(X, 5)), found)
    check(jaxjohn.enclose_stream, found, lifted=True)


@pytest.mark.slow
def test_a_wide_flat_stream_converges_in_float32(rng):
    X = rng.standard_normal((1000, 100)) @ rng.standard_normal((100, 192))
    for solver, lifted in (jaxjohn.solve_stream, False), (jaxjohn.enclose_stream, True):
        result = check(solver, rounded(X), lifted)
        assert result.gap.dtype == np.float32 and result.passes == 2


@pytest.mark.slow
def test_a_gradient_through_centred_rows(rng):
    """The last column depends on the others, so leaving it out changes nothing."""

    def gradient(X, columns):
        def loss(X):
            rows = (X - X.mean(1, keepdims=True))[:, :columns]
            return jnp.square(jaxjohn.solve(rows).weights).sum()

        return np.asarray(jit(jax.grad(loss))(X))

    X = np.float32(rng.standard_normal((N, D)))
    found, expected = gradient(X, D), gradient(X, D - 1)
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


def test_the_judge_refuses_other_weights(rng):
    assert gap(rounded(centred(rng)).span()[0], np.ones(N)) > 0.1
