"""One pass: the online coreset of Woodruff and Yasuda (2022).

A row is kept if it scores above a threshold under the Gram matrix `G` of those kept before. Each
raises `det G` by a fixed factor, which bounds their number. `G` only grows, so every row that was
dropped scores below the threshold under the final one too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._calls import cached_jit
from jaxjohn._core import loop
from jaxjohn._core.certificate import certify
from jaxjohn._core.method import Problem
from jaxjohn._core.status import Status, select_status
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.span import find_span
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._kernels.whitening import apply_whitening
from jaxjohn._streams.blocks import Block, as_cloud
from jaxjohn._streams.forms import BlockScores, CertifiedForm, Scorer, form_of, record_pass
from jaxjohn._streams.pool import Pool, pool_size, solve_pool
from jaxjohn._streams.source import Source

# The paper's threshold is 1. A lower one keeps more rows, and proves a smaller gap.
_THRESHOLD = 1 / 4
_HUGE = 1e8  # beyond this a score is too large to update


def solve_in_one_pass(source: Source, seed: Array, limits: loop.Limits) -> loop.Outcome:
    """Solve the coreset of `source`, and widen the gap so that it covers the dropped rows too."""
    kept, cover, bound = coreset(source, seed, limits.eps)
    live = kept.any(1)
    pool = Pool(kept, np.full(len(kept), -1), live.astype(kept.dtype), np.zeros(len(kept)))
    span, certificate = jax.device_get(solve_pool(pool, seed, limits.eps, source.origin)[1])
    # A dropped row is a combination of kept ones, with coefficients of squared norm `bound`. So it
    # scores at most that times the squared spectral norm of the whitened kept rows. Each of those
    # is off by half the error of a score, and `bound` by well below the root of the roundoff.
    white = np.asarray(_white_rows(CertifiedForm(span, certificate), kept), float)
    stretch = np.linalg.norm(white, 2) + np.sqrt(live.sum()) * float(certificate.error) / 2
    highest = bound * (1 + roundoff(certificate.gap) ** 0.5) * stretch**2
    gap = np.maximum(certificate.gap, kept.dtype.type(highest - 1))
    span = span._replace(residual=np.maximum(span.residual, 2 * cover.span.residual))
    outcome = record_pass(None, CertifiedForm(span, certificate._replace(gap=gap)), limits)
    source.show_gap(gap)
    converged = outcome.status == Status.CONVERGED.value
    status = select_status(outcome.status, (~converged, Status.ONE_PASS))
    return outcome._replace(steps=jnp.int32(1), status=status)


def coreset(source: Source, seed: Array, eps: Array) -> tuple[np.ndarray, CertifiedForm, float]:
    """Read `source` once, and keep each row that scores high under those kept before it.

    Returns the kept rows padded with zeros, the quadratic form of their Gram matrix, and a bound on
    the score of any row that was dropped.
    """
    kept, count = np.zeros((pool_size(source.width), source.width), source.dtype), 0
    form, share = _certified_form(kept, seed, eps, source.origin)
    scorer, bound, residual = Scorer(form, eps), 0.0, source.dtype.type(0)

    def work(block: Block, rows: Array | None) -> tuple[Array | None, Scorer, BlockScores]:
        return rows, scorer, scorer(block, rows)

    for block, (rows, used, scored) in source.scan(work):
        scored = scored if used is scorer else scorer(block, rows)
        waiting = np.ones(block.rows.shape[0], bool)
        while (scores := np.where(waiting, scored.scores, 0) * float(share)).max() > _THRESHOLD:
            picked = _admitted(block, scores, form, float(share))
            waiting[picked] = False
            if count + len(picked) > len(kept):
                kept = np.concatenate([kept, np.zeros_like(kept)])
            kept[count : count + len(picked)], count = block.dense(picked), count + len(picked)
            form, share = _certified_form(kept.copy(), seed, eps, source.origin)
            scorer = Scorer(form, eps)
            scored = scorer(block, rows)
        bound = max(bound, float(scores.max()) * (1 + float(scored.error)))
        residual = np.maximum(residual, scored.residual)
    return kept, form._replace(span=form.span._replace(residual=residual)), bound


def _admitted(block: Block, scores: np.ndarray, form: CertifiedForm, share: float) -> np.ndarray:
    """Return the indices of the block's rows that join the coreset.

    Rows are taken greedily by score. Each lowers the scores of the others by a rank-one update
    (Sherman and Morrison), so near copies are not all kept.
    """
    d = block.rows.shape[1]
    far = np.flatnonzero(scores > _HUGE)
    if len(far):  # spread out, since neighbours tend to bring the same new direction
        return far[np.unique(np.linspace(0, len(far) - 1, d).astype(int))]
    count = min(len(scores), 256 + 4 * d)
    top = np.argpartition(scores, -count)[-count:]
    white = np.asarray(_white_rows(form, block.dense(top)), float) * share**0.5
    left, admitted = scores[top].astype(float), []
    while left[best := left.argmax()] > _THRESHOLD:
        admitted.append(best)
        overlap, root = white @ white[best], np.sqrt(1 + left[best])
        left -= (overlap / root) ** 2
        left[best] = 0
        white -= np.outer(overlap / (root * (1 + root)), white[best])
    return top[admitted]


@cached_jit
def _certified_form(
    kept: Array, seed: Array, eps: Array, origin: Array | None
) -> tuple[CertifiedForm, Array]:
    """Return the form of the `kept` rows under equal weights that sum to the rank.

    The second result is that common weight. A score under the form, times it, is the score under
    the plain Gram matrix `G`.
    """
    span, live = find_span(as_cloud(kept, origin), seed), (kept != 0).any(1).astype(kept.dtype)
    problem = Problem(kept, span.active, span.anchors, eps, seed)
    share = jnp.maximum(span.active.sum(dtype=kept.dtype), 1) / jnp.maximum(live.sum(), 1)
    return form_of(span, certify(problem, dense_weighting(live), eps)[0]), share


@cached_jit
def _white_rows(form: CertifiedForm, rows: Array) -> Array:
    return apply_whitening(form.certificate.whitening, form.span.active, rows)
