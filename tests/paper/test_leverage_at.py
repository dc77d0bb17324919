"""`leverage_scores(A, at=B)`, dense and sparse, against NumPy's pseudo-inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import patterns
import pytest
from programs import assert_close, central_difference
from scipy.sparse import csr_array

from jaxjohn import leverage_scores

forms = pytest.mark.parametrize("form", [np.asarray, csr_array], ids=["dense", "sparse"])


def by_numpy(A, B):
    return np.square(np.asarray(B, float) @ np.linalg.pinv(np.asarray(A, float), 1e-9)).sum(1)


@forms
@pytest.mark.parametrize("other", [np.asarray, csr_array], ids=["at dense", "at sparse"])
def test_the_variance_of_a_prediction_from_a_line(form, other, defaults):
    x, new = np.linspace(0, 1, 21), np.array([-3, 0.5, 40])
    found = leverage_scores(form(np.c_[x**0, x]), at=other(np.c_[new**0, new]))
    np.testing.assert_allclose(found, 1 / 21 + (new - 0.5) ** 2 / (21 * x.var()), 1e-6)


@forms
@pytest.mark.parametrize(("n", "rank", "d"), [(300, 4, 7), (5, 3, 7)])
def test_rows_off_the_row_space_are_infinite_at_any_size(form, n, rank, d, rng, defaults):
    basis, units = rng.normal(size=(rank, d)), 10 ** rng.uniform(-20, 20, d)
    basis[:, 2] = 0
    A, B = (rng.normal(size=(m, rank)) @ basis for m in (n, 30))
    sizes = 10 ** rng.uniform(-9, 9, (30, 1))
    expected = by_numpy(A, B * sizes)
    B[:5] += 1e-9 * rng.normal(size=(5, d)) * (np.arange(d) != 2)
    B[5, 2], B[6], expected[:6], expected[6] = 1e-30, 0, np.inf, 0
    np.testing.assert_allclose(
        leverage_scores(form(A * units), at=B * sizes * units), expected, 1e-5
    )


@forms
def test_rows_in_float32_lie_in_a_row_space_of_float64(form, rng, defaults):
    A, B = np.split(rng.normal(size=(330, 4)) @ rng.normal(size=(4, 7)), [300])
    np.testing.assert_allclose(leverage_scores(form(A), at=np.float32(B)), by_numpy(A, B), 1e-4)


@pytest.mark.parametrize(
    "kind",
    [kind for kind in patterns.KINDS if kind not in ("differences", "neighbours", "gappy spline")],
)
def test_sparse_rows_of_every_kind(kind, rng):
    A = patterns.KINDS[kind](150, rng)
    mixes = patterns.scattered(A.shape[0], rng, 40 / A.shape[0]) @ A
    np.testing.assert_allclose(
        leverage_scores(A, at=mixes), by_numpy(A.toarray(), mixes.toarray()), 1e-6
    )
    null = np.linalg.svd(A.toarray(), A.shape[0] < A.shape[1])[2][
        np.linalg.matrix_rank(A.toarray()) :
    ]
    for way in null[:3]:
        assert np.isinf(leverage_scores(A, at=mixes + 1e-3 * way)).all()


def test_a_thin_direction_of_sparse_rows_warns_of_its_error():
    A = patterns.differences(2000, 2)
    with pytest.warns(RuntimeWarning, match="relative errors of up to"):
        np.testing.assert_allclose(leverage_scores(A, at=A[::40]), 1, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3, 64])
def test_centred_float32_rows_under_jit_and_vmap(d, rng, defaults):
    rows = jnp.asarray(rng.normal(size=(3, 900, d)), "f")
    A, B = jnp.split(rows - rows.mean(2, keepdims=True), [500], 1)
    found = jax.jit(jax.vmap(lambda A, B: leverage_scores(A, at=B.at[0].add(0.01))))(A, B)
    assert np.isinf(found[:, 0]).all()
    for i in range(3):
        expected = by_numpy(A[i, :, 1:], B[i, 1:, 1:])
        np.testing.assert_allclose(found[i, 1:], expected, 1e-3, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [4, 3])
def test_derivatives_in_both_and_none_from_an_infinite_score(rank, rng):
    def loss(A, B, basis):
        scores = leverage_scores(A @ basis, at=jnp.r_[B @ basis, np.ones((1, 4))])
        return jnp.where(jnp.isfinite(scores), scores, 0).sum()

    shapes = (30, rank), (6, rank), (rank, 4)
    args, ways = ([rng.normal(size=x) for x in shapes] for _ in range(2))
    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    expected = central_difference(lambda *x: both(*x)[0], args, ways, 1e-6)
    assert_close(sum(map(np.vdot, both(*args)[1], ways)), expected, 1e-6)


@forms
def test_bad_shapes_and_no_rows(form):
    for at in np.ones((2, 4)), np.ones(3), csr_array((0, 3)):
        with pytest.raises(ValueError, match="at must have shape"):
            leverage_scores(form(np.eye(3)), at=at)
    assert leverage_scores(form(np.zeros((3, 2))), at=[[0, 0], [0, 1]]).tolist() == [0, np.inf]
