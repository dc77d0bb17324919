"""Algorithm 2 of Woodruff and Yasuda as the paper states it, built from the public steps."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxjohn._calls import Field, Static, arguments, run
from jaxjohn._calls.arrays import on_host
from jaxjohn._calls.limits import positive_integer
from jaxjohn._calls.results import warn
from jaxjohn._calls.runtime import is_local
from jaxjohn._core.implicit import constant, with_model
from jaxjohn._john.solve import solve
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.tracing import varying
from jaxjohn.paper._steps import approx_quadratic, reset, sketch


def algorithm_2(A: Array, key: Array, B: int, T: int, k: int, sample_size: int, m: int) -> Array:
    """JohnEllipsoid, with the paper's letters and line numbers. `R` stands for `Q^(-1/2)`."""
    n, d = A.shape

    def block(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        log_w, total = state
        keys = jax.random.split(key, T + 1)
        # Line 5. Algorithm 1 is a scan over the T rounds.
        R = approx_quadratic(
            A, jnp.exp(log_w), keys[T], rounds=T, sketch_width=k, sample_size=sample_size
        ).whiteners
        # Line 6.
        RG = jax.vmap(lambda R, key: sketch(R, key, m))(R[:T], keys[:T])
        # Lines 7 and 8. One product gives the weights after each of the rounds.
        log_ws = reset(A, log_w, RG)
        # Exact iterates sum to the rank, which is the number of nonzero columns of `R`.
        rank = R[0].any(0).sum(dtype=A.dtype)
        total += rank * jax.nn.softmax(log_ws, axis=1, where=log_ws != -jnp.inf).sum(0)
        return (log_ws[-1], total), None  # line 9

    start = jnp.log(jnp.full(n, d / n, A.dtype)), jnp.zeros(n, A.dtype)  # line 3
    (_, total), _ = lax.scan(block, varying(start), jax.random.split(key, B))  # line 4
    return total / (B * T)  # line 11


def john_ellipsoid(
    A: ArrayLike,
    key: Array,
    *,
    blocks: int,
    rounds: int,
    sketch_width: int,
    sample_size: int,
    reset_width: int,
) -> Array:
    """Algorithm 2: the John weights of `{x : |Ax|_inf <= 1}`, from a fixed number of lazy blocks.

    Each block takes `rounds` fixed-point iterations on samples of the rows, and then resets all
    weights by one sketched product. The result is the average of all iterates. Its gap is about
    `log(n/d) / (blocks * rounds)` if the sample and the reset are large, and more if they are not.

    Nothing certifies it. `solve(A, key, method=LazyUpdates())` chooses the sizes itself, and runs
    until a gap is proved. As there, the derivative is that of the optimal weights. If `A` holds NaN
    or infinity, all weights are NaN. Outside a trace that warns, and names a row.

    Args:
        A: the rows, of shape (n, d). Zero rows get no weight, so they can pad a batch.
        key: a PRNG key for the sketches and the samples.
        blocks: how often all weights are reset; the paper's B.
        rounds: the iterations in each block; the paper's T.
        sketch_width: columns of the sketch that updates the rough weights; the paper's k.
        sample_size: rows in each round's sample. It must be at least `min(n, d)`.
        reset_width: columns for each round in the reset; the paper's m.

    Returns:
        The weights `w`, of shape (n,). They sum to the rank, and the paper's result is
        `A' diag(w) A`.

    >>> import jax
    >>> from jaxjohn import paper
    >>> A = jax.random.normal(jax.random.key(0), (2000, 4))
    >>> sizes = {"sketch_width": 2, "sample_size": 200, "reset_width": 256}
    >>> w = paper.john_ellipsoid(A, jax.random.key(1), blocks=20, rounds=3, **sizes)
    >>> print(paper.scores(A, paper.whitener(A, w)).max() < 1.2)
    True

    Reference: D. P. Woodruff and T. Yasuda, John Ellipsoids via Lazy Updates.
    """
    rows, key = arguments.matrix(A, "A"), arguments.key(key, "john_ellipsoid")
    sizes = {
        "blocks": blocks,
        "rounds": rounds,
        "sketch_width": sketch_width,
        "sample_size": sample_size,
        "reset_width": reset_width,
    }
    checked = [Static(positive_integer(value, name)) for name, value in sizes.items()]
    if sample_size < (fewest := min(rows.value.shape)):
        raise ValueError(
            f"sample_size must be at least {fewest}, so that a sample can span the rows of A, got "
            f"{sample_size}. Several times that many work better."
        )
    effort = blocks * rounds
    weights = run(_weights, rows, key, *checked, returns=Field(axis=0), effort=effort, lean=False)
    explained = arguments.warn_unless_finite(weights, A=rows.value)
    if not explained and is_local(weights) and np.isnan(on_host(weights)).any():
        warn(
            "The weights are NaN, because noise or rounding has made a quadratic singular. Use a "
            "larger sample_size and reset_width, fewer rounds in a block, or float64."
        )
    return weights


class _Estimate(NamedTuple):
    weights: Array


@on_any_mesh
def _weights(A: Array, key: Array, *sizes: int) -> Array:
    """Run `algorithm_2`, and give its result the derivative of the optimal weights."""
    estimate = _Estimate(algorithm_2(constant(A), key, *sizes))
    return with_model(_optimal_weights, A, estimate, "weights").weights


def _optimal_weights(A: Array, estimate: _Estimate) -> dict[str, Array]:
    return {"weights": solve(A, initial_weights=estimate.weights).weights}
