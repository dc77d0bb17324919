"""Input that is too large is refused from its shape, before any of it is copied."""

import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxjohn
from jaxjohn import Ellipsoid, paper

KEY = jax.random.key(0)
TALL, WIDE = (np.broadcast_to(np.float32(1), x) for x in ((2**31 + 5, 2), (3, 2_000_000)))
IN_MEMORY = [
    jaxjohn.solve,
    jaxjohn.enclosing_ellipsoid,
    jaxjohn.robust_ellipsoid,
    jaxjohn.robust_covariance,
    jaxjohn.optimal_design,
    lambda A: jaxjohn.inscribed_ellipsoid(A, A[:, 0]),
    lambda A: jaxjohn.exact_design(A, 9, KEY),
    lambda A: jaxjohn.lewis_weights(A, 1),
    lambda A: jaxjohn.round_polytope(A, A[:, 0]),
    lambda A: paper.whitener(A, A[:, 0]),
]
TOO_TALL = [
    jaxjohn.solve_sparse,
    lambda A: jaxjohn.leverage_scores(scipy.sparse.coo_array(A.shape)),
    jaxjohn.leverage_scores,
    lambda A: jaxjohn.round_polytope(bounds=A),
    lambda A: jaxjohn.optimal_design(A[: 2**31].reshape(2**16, 2**15, 2)),
    lambda A: jaxjohn.exact_design(np.eye(2), 2, KEY, earlier=A),
    lambda A: paper.sample(A[:, 0], KEY, 1),
    lambda A: Ellipsoid([0, 0], np.eye(2)).contains(A),
    lambda A: Ellipsoid([0, 0], np.eye(2)).sample(KEY, A.shape),
]
TOO_WIDE = [
    jaxjohn.solve_stream,
    jaxjohn.enclose_stream,
    lambda A: jaxjohn.solve_stream(iter([A])),
    lambda A: jaxjohn.enclose_stream(scipy.sparse.coo_array(A.shape)),
]


@pytest.mark.parametrize(
    ("function", "A"),
    [(f, TALL) for f in IN_MEMORY + TOO_TALL] + [(f, WIDE) for f in IN_MEMORY + TOO_WIDE],
)
def test_a_shape_beyond_the_limits_allocates_nothing(function, A):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"at most 2,147|limited to|too many"):
            function(A)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_a_file_is_not_read_to_be_refused():
    class File:
        shape = 2**31, 2

    for function in (jaxjohn.solve, jaxjohn.optimal_design):
        with pytest.raises(ValueError, match="solve_stream"):
            function(File())


@pytest.mark.cpu
def test_a_program_whose_arrays_cannot_fit_is_not_started():
    with pytest.raises(ValueError, match="GiB of memory"):
        paper.sketch(np.broadcast_to(1.0, (2**15, 1)), KEY, 2**30)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's limit on memory")
@pytest.mark.cpu
def test_what_needs_more_than_the_process_may_have_is_refused():
    code = """if True:
        import resource, jax, jaxjohn, numpy as np, pytest
        jax.devices()
        resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
        table = np.random.default_rng(0).normal(size=(100, 5000))
        for call in (
            lambda: jaxjohn.solve(np.tile(table, 3)),
            lambda: jaxjohn.enclose_stream(table),
            lambda: jaxjohn.solve_stream(table[:, :1500], method=jaxjohn.FixedPoint()),
            lambda: jaxjohn.solve(np.broadcast_to(np.ones(2, "f"), (2**31 - 5, 2))),
            lambda: jaxjohn.enclosing_ellipsoid(np.broadcast_to(np.ones(2, "i1"), (2**30, 2))),
        ):
            with pytest.raises(ValueError, match="GiB of memory"):
                call()
    """
    subprocess.run([sys.executable, "-c", code], check=True)
