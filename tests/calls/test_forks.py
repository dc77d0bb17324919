"""A forked worker answers, or says why it cannot. It never hangs."""

import multiprocessing
import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
]

PROGRAM = """
import multiprocessing, jax, numpy as np, scipy.sparse
X = np.random.default_rng(0).normal(size=(100, 3))
sparse = scipy.sparse.csr_array(X)

def job(_):
    import jaxjohn
    jaxjohn._calls.forks._PATIENCE = {patience}
    assert jaxjohn.solve_sparse(sparse).converged
    try:
        return bool(jaxjohn.enclosing_ellipsoid(X).converged)
    except RuntimeError as error:
        return str(error)

{before}
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(job, [0]).get(120))
"""


@pytest.mark.parametrize(
    ("before", "patience", "outcome"),
    [
        ("import jaxjohn; jaxjohn.solve_sparse(X); jaxjohn.leverage_scores(sparse)", 60, "True"),
        ("import jaxjohn; jaxjohn.leverage_scores(X)", 2, '"spawn"'),
        ("jax.numpy.ones(3).sum().block_until_ready()", 2, '"spawn"'),
    ],
    ids=["only sparse calls", "a dense call", "other work in JAX"],
)
@pytest.mark.cpu
def test_a_worker_after(before, patience, outcome):
    command = [sys.executable, "-c", PROGRAM.format(before=before, patience=patience)]
    assert outcome in subprocess.run(command, capture_output=True, text=True, timeout=300).stdout
