"""Batches of small polytopes, which take their Newton steps side by side."""

import jax
import numpy as np
import pytest
from programs import assert_close, assert_exports
from scipy.optimize import linprog

from jaxjohn import Status, inscribed_ellipsoid

solve_all = jax.jit(jax.vmap(inscribed_ellipsoid))


def expected_status(A, b):
    """From the largest ball inside, and from whether positive weights sum the rows to zero."""
    (n, d), lengths = A.shape, np.linalg.norm(A, axis=1)
    bounds = [(None, None)] * d + [(None, 1)]
    ball = linprog(-np.eye(d + 1)[d], np.c_[A, lengths], b, bounds=bounds)
    if not ball.success or ball.x[d] < 1e-6:
        return Status.NO_INTERIOR
    balanced = linprog(np.zeros(n), A_eq=A.T, b_eq=np.zeros(d), bounds=(1, None)).success
    return Status.CONVERGED if balanced and np.linalg.matrix_rank(A) == d else Status.UNBOUNDED


@pytest.mark.optimised
@pytest.mark.parametrize(("n", "d", "dtype"), [(8, 2, "float32"), (90, 4, "float64")])
@pytest.mark.slow
def test_tied_empty_and_unbounded_members(rng, n, d, dtype):
    A = rng.integers(-1, 2, (300, n, d)).astype(dtype)
    b = rng.choice([-1, 0, 1], (300, n), p=[0.4 / n, 0.6 / n, 1 - 1 / n]).astype(dtype)
    A[::9, :, 0], b[1::9, n - 2 :] = abs(A[::9, :, 0]), np.inf
    batch = jax.device_get(solve_all(A, b))
    for i in range(60):
        used = np.isfinite(b[i])
        assert batch.status[i] == expected_status(A[i, used], b[i, used])
    assert set(batch.status) == {Status.CONVERGED, Status.NO_INTERIOR, Status.UNBOUNDED}

    good = batch.converged
    rows, solved = A[good].astype(float), jax.tree.map(lambda x: x[good].astype(float), batch)
    slack = b[good] - (rows @ solved.ellipsoid.center[..., None])[..., 0]
    slack = np.where(rows.any(2), slack, 1)
    normals, weights = rows @ solved.ellipsoid.factor / slack[..., None], solved.weights[:, None]
    assert slack.min() > 0 and np.linalg.norm(normals, axis=2).max() <= 1
    # John's conditions.
    assert abs(weights @ normals).max() < 1e-3
    assert abs(normals.mT * weights @ normals - np.eye(d)).max() < 1e-3

    A[~good], b[~good] = np.nan, 0
    others = jax.device_get(solve_all(A, b))
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x[good], y[good]), batch, others)


def test_the_gradient_of_a_batch_that_shares_its_normals(rng):
    """By the envelope theorem, the log volume grows with `b` by `weights / slack`."""
    A = np.r_[np.eye(2), -np.eye(2), rng.standard_normal((4, 2))]
    b = rng.uniform(1, 2, (20, 8))
    b[3, :4] = -1

    def loss(b):
        batch = jax.vmap(inscribed_ellipsoid, (None, 0))(A, b)
        return jax.numpy.nansum(batch.ellipsoid.log_volume), batch

    gradient, batch = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(b))
    assert np.flatnonzero(batch.status).tolist() == [3] and not gradient[3].any()
    expected = np.nan_to_num(batch.weights / (b - batch.ellipsoid.center @ A.T))
    assert_close(gradient, expected, 1e-5)


@pytest.mark.slow
def test_exports():
    assert_exports(jax.vmap(inscribed_ellipsoid), (300, 20, 4), (300, 20))
