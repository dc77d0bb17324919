"""The forms that kernels take on an accelerator, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from pretending import pretend
from programs import assert_close

from jaxjohn._kernels import lapack
from jaxjohn._kernels.chunks import gather_chunks
from jaxjohn._kernels.lapack import householder_qr, pivot_order
from jaxjohn._kernels.parallel import nearly_parallel
from jaxjohn._kernels.rows import gram, map_blocks
from jaxjohn._kernels.weightings import dense_weighting, fold


@pytest.fixture
def gpu(monkeypatch):
    pretend(monkeypatch, "gpu")


@given(st.integers(0, 2**32 - 1), st.integers(-200, 200), st.lists(st.booleans(), min_size=4))
def test_qr_and_lu_make_lapacks_choices_in_any_units(seed, exponent, kept):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((9, 4)) * kept[:4] * 10.0 ** (exponent + rng.integers(-40, 40, 4))
    A[1:, 0] *= seed % 3 > 0  # a column that needs no reflection
    ([basis], [triangle]), (Q, R) = householder_qr(A[None]), scipy.linalg.qr(A, mode="economic")
    np.testing.assert_allclose(basis, Q, atol=1e-13)
    assert (abs(triangle - R) <= 1e-13 * abs(A).max(0)).all()
    order = scipy.linalg.lu(A, p_indices=True)[0].argsort()
    assert (pivot_order(A[None]) == order).all()
    assert (jax.jit(lapack.row_order_of_lu)(A) == order).all()


def test_the_svds_of_a_tall_batch_go_through_its_qr(gpu, rng):
    A = rng.standard_normal((5, 40, 3))
    A[1, :, 2] = A[1, :, 0]
    assert "scan" in str(jax.make_jaxpr(lapack.thin_svd)(A))
    left, values, right = lapack.thin_svd(A)
    np.testing.assert_allclose(values, np.linalg.svdvals(A), atol=1e-13)
    assert_close(left * values[:, None] @ right, A, 1e-14)


@pytest.mark.parametrize("n", [100, 8192, 20_001])
def test_passes_count_each_row_once(n, gpu, rng):
    A, weights = rng.standard_normal((n, 4)), rng.uniform(size=n)

    def passes(A, weights):
        start, weighting = jnp.zeros((4, 4)), dense_weighting(weights)
        total = fold(lambda total, *block: total + gram(*block), start, A, weighting)
        return total, map_blocks(lambda block: block.sum(1), A)

    total, sums = jax.jit(passes)(A, weights)
    assert_close(total, A.T * weights @ A, 1e-13)
    assert_close(sums, A.sum(1), 1e-14)


def test_groups_of_chunks_that_overlap_count_each_row_once(gpu, rng):
    """Seven chunks go four at a time."""
    A, weights = rng.standard_normal((7 * 64, 32)), rng.uniform(size=(7, 64))

    @jax.jit
    def products(filled):
        places = jnp.arange(len(A), dtype=jnp.int32).reshape(7, 64)
        chunks = gather_chunks(jnp.asarray(A), places, filled, lambda rows: 2 * rows)
        return chunks.gram(weights, jnp.eye(32)), chunks.scores(jnp.eye(32))

    for filled in 1, 256, 257, 448:
        rows = 2 * A * (np.arange(len(A)) < filled)[:, None]
        matrix, scores = products(np.int32(filled))
        assert_close(matrix, np.eye(32) + rows.T * weights.ravel() @ rows, 1e-13)
        assert_close(scores.ravel(), np.square(rows).sum(1), 1e-13)


@pytest.mark.cpu
def test_finding_copies_takes_memory_in_proportion_to_the_rows(gpu, rng):
    def leaders(rows):
        return nearly_parallel(rows, -jnp.arange(64.0), 1e-6, jnp.uint32(0))

    rows = np.tile(rng.standard_normal((4, 32, 8)), (1, 2, 1))
    program = jax.jit(jax.vmap(leaders)).lower(rows).compile()
    assert np.mean(program(rows) == 32 + np.arange(64) % 32) > 0.9  # a hash may miss a pair
    assert program.memory_analysis().temp_size_in_bytes < 16 * rows.nbytes
