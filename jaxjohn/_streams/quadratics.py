"""The paper's streaming algorithm: keep every `Q`, and recompute each row's weight from them.

The weights start at rank / n and not at 1, so that every `Q` is a weighting and can be averaged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._calls import cached_jit
from jaxjohn._core import loop
from jaxjohn._core.status import RUNNING
from jaxjohn._kernels.linalg import diagonal_matrix, inverse_cholesky, matmul
from jaxjohn._kernels.rows import all_finite, gram, row_scores
from jaxjohn._kernels.tracing import fori_loop
from jaxjohn._kernels.whitening import apply_whitening
from jaxjohn._streams.blocks import Block
from jaxjohn._streams.coreset import coreset
from jaxjohn._streams.forms import CertifiedForm, Scorer, add_block, record_pass
from jaxjohn._streams.source import Source

FIRST_WHITENERS = 256  # the stack doubles when it is full, which compiles again


class Quadratic(NamedTuple):
    """A weighted Gram matrix `A' W A` in two bases, and the sum of its weights.

    `white` is in a well-conditioned basis, for factorising. `plain` is in the scaled columns.
    """

    white: Any
    plain: Any
    mass: Any


def solve_by_quadratics(source: Source, seed: Array, limits: loop.Limits) -> loop.Outcome:
    """Run the fixed-point iteration with one pass for each step.

    A pass builds the next `Q`. It also certifies the last `Q` and the average of all so far.
    """
    # Forming `A'A` directly would square its condition number and blur its rank.
    base = coreset(source, seed, limits.eps)[1]
    rank, d = int(np.count_nonzero(base.span.active)), source.width
    whiteners = np.zeros((FIRST_WHITENERS, d, d), source.dtype)
    latest, _ = sweep(source, base, whiteners, 0, [], limits.eps)
    total, count, outcome = None, 0, None
    while outcome is None or outcome.status == RUNNING:
        total = latest if count <= 1 else Quadratic(*map(np.add, total or latest, latest))
        if count == len(whiteners):
            whiteners = np.concatenate([whiteners, np.zeros_like(whiteners)])
        weightings = [_narrowed(x, rank, source) for x in (latest, total)]
        whiteners[count], count = _whitener(base, weightings[0]), count + 1
        forms = [_certified_form(base, weighting) for weighting in weightings]
        latest, judged = sweep(source, base, whiteners, count, forms, limits.eps)
        outcome = record_pass(outcome, min(judged, key=lambda form: form.gap), limits)
        source.show_gap(outcome.best.gap)
    return outcome


def sweep(
    source: Source, base: CertifiedForm, whiteners: np.ndarray, count: int, forms: list, eps: Array
) -> tuple[Quadratic, list[CertifiedForm]]:
    """Make one pass, which computes the next Gram matrix and the gap of each of `forms`.

    A row's weight is the product of its scores under the first `count` whiteners.
    """
    stack, judged = jax.device_put(whiteners.copy()), jax.device_get(forms)
    scorers = [Scorer(form, eps) for form in forms]
    total = Quadratic(np.zeros(whiteners.shape[1:]), np.zeros(whiteners.shape[1:]), np.zeros(()))

    def work(block: Block, rows: Array | None) -> tuple[tuple[Array, ...], list]:
        rows = jax.device_put(block.dense()) if rows is None else rows
        return _quadratic(base, rows, stack, count), [read(block, rows) for read in scorers]

    for _, (part, all_scored) in source.scan(work):
        total = Quadratic(*map(np.add, total, jax.device_get(part)))
        judged = list(map(add_block, judged, all_scored))
    return total, judged


def _narrowed(quadratic: Quadratic, rank: int, source: Source) -> Quadratic:
    """Scale a Gram matrix so that its weights sum to `rank`, in the stream's dtype."""
    share = rank / max(float(quadratic.mass), np.finfo(float).tiny) if rank else 0
    return Quadratic(*((share * x).astype(source.dtype) for x in quadratic))


@cached_jit
def _quadratic(
    base: CertifiedForm, rows: Array, whiteners: Array, count: Array
) -> tuple[Array, ...]:
    """Return one block's terms of the next `Quadratic`, under the first `count` whiteners."""
    whitening = base.certificate.whitening
    white = apply_whitening(whitening, base.span.active, rows)

    def reweight(t: Array, log_weights: Array) -> Array:
        return log_weights + jnp.log(row_scores(white, whiteners[t]))

    start = jnp.where((white != 0).any(1), jnp.zeros_like(rows[:, 0]), -jnp.inf)
    weights = jnp.exp(fori_loop(0, count, reweight, start))
    return gram(white, weights), gram(rows / whitening.scale, weights), weights.sum()


@cached_jit
def _whitener(base: CertifiedForm, quadratic: Quadratic) -> Array:
    spare = diagonal_matrix((~base.span.active).astype(quadratic.white.dtype))
    return inverse_cholesky(quadratic.white + spare)


@cached_jit
def _certified_form(base: CertifiedForm, quadratic: Quadratic) -> CertifiedForm:
    whitening = base.certificate.whitening
    fine = matmul(whitening.fine, _whitener(base, quadratic))
    whitening = whitening._replace(gram=quadratic.plain, fine=fine, valid=all_finite(fine))
    gap = jnp.where(whitening.valid, jnp.zeros_like(base.gap), jnp.inf)
    return CertifiedForm(base.span, base.certificate._replace(whitening=whitening, gap=gap))
