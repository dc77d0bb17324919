"""Call LAPACK on batches without waking other threads.

On CPU, jaxlib splits a large batch over XLA's thread pool, and blocks a thread of that same pool
until it is done. As many such calls at once as there are cores then wait for each other forever.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

# jaxlib keeps a batch on one thread below 200,000 operations by its own estimate.
_SERIAL_OPERATIONS = 190_000


def unthreaded(routine: Callable[[Array], Any], cubes: int) -> Callable[[Array], Any]:
    """`routine` in small groups, for matrices that cost at most `cubes * m * n * min(m, n)`.

    The result takes batch axes or `vmap`, but has no derivative.
    """

    @custom_vmap
    def run(matrices: Array) -> Any:
        *batch, m, n = matrices.shape
        group = max(1, _SERIAL_OPERATIONS // (cubes * m * n * min(m, n)))
        symbolic = jax.export.is_symbolic_dim(count := math.prod(batch))
        if not symbolic and count <= group:
            return routine(matrices)

        def in_groups() -> Any:
            step = None if symbolic else group
            results = lax.map(routine, matrices.reshape(-1, m, n), batch_size=step)
            return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

        return lax.platform_dependent(cpu=in_groups, default=lambda: routine(matrices))

    @run.def_vmap
    def rule(size: int, batched: Any, matrices: Array) -> tuple[Any, Any]:
        result = run(matrices)
        return result, jax.tree.map(lambda _: True, result)

    return run


# LAPACK reads by columns, so a symmetric matrix is handed over transposed and need not be copied.
cholesky = unthreaded(lambda x: lax.linalg.cholesky(x.mT, symmetrize_input=False), 1)
qr = unthreaded(jnp.linalg.qr, 4)
triangle_of_qr = unthreaded(lambda x: jnp.linalg.qr(x, mode="r"), 4)
determinant = unthreaded(jnp.linalg.det, 4)
row_order_of_lu = unthreaded(lambda x: lax.linalg.lu(x)[2], 1)
svd = unthreaded(jnp.linalg.svd, 32)
thin_svd = unthreaded(lambda x: jnp.linalg.svd(x, full_matrices=False), 32)
eigh = unthreaded(lambda x: jnp.linalg.eigh(x, symmetrize_input=False), 32)
