"""An experiment's information: its prior, its criterion, and the scores under a design."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.certificate import score, whitening_accuracy
from jaxjohn._core.factors import outer_factor
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import diagonal, diagonal_matrix, matmul
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.span import find_span, own_columns
from jaxjohn._kernels.weightings import Weighting, dense_weighting
from jaxjohn._kernels.whitening import Whitening, apply_whitening, scaled_transform, whiten
from jaxjohn._newton.criteria import Criterion, Experiment


def with_prior(rows: Array, root: Array | None) -> Array:
    """Append the rows whose Gram matrix is the prior, if there is one."""
    return rows if root is None else jnp.concatenate([rows, root])


def whitening_of(F: Array, root: Array | None, weighting: Weighting, eps: Array) -> Whitening:
    """Return the whitening of a design's information, prior included."""
    _, responses, d = F.shape
    rows = with_prior(take(F, weighting.indices).reshape(-1, d), root)
    weights = jnp.repeat(weighting.weights, responses)
    weights = jnp.pad(weights, (0, len(rows) - len(weights)), constant_values=1)
    return whiten(rows, dense_weighting(weights), jnp.ones(d, bool), whitening_accuracy(F, eps))


def criterion_of(name: str, F: Array, eps: Array) -> Criterion:
    """Build the criterion "D", "A" or "I".

    The targets of "A" are the parameters, and those of "I" are the predictions at all candidates.
    """
    d = F.shape[-1]
    if name != "I":
        return Criterion(jnp.eye(d, dtype=F.dtype)[None] if name == "A" else None)
    span = find_span(F.reshape(-1, d), jnp.uint32(0))
    rows = own_columns(F.reshape(-1, d), span)
    even = dense_weighting(jnp.ones(len(rows), F.dtype))
    whitening = whiten(rows, even, span.active, whitening_accuracy(F, eps))
    root = outer_factor(span, whitening).T
    # For thin candidates, rounding the root would change the criterion. A second term undoes it.
    image = apply_whitening(whitening, span.active, root[:, span.columns])
    correction = matmul(diagonal_matrix(span.active.astype(F.dtype)) - image, root)
    # Candidates that are all zero predict nothing, and any criterion then serves.
    return Criterion(jnp.stack([root + ~span.active.any(), correction]))


def whitened_candidates(experiment: Experiment, indices: Array, whitening: Whitening) -> Experiment:
    """Return the experiment with only the candidates at `indices`, in whitened coordinates."""
    active = jnp.ones(len(whitening.scale), bool)
    chosen = experiment._replace(blocks=take(experiment.blocks, indices))
    whiten_rows = functools.partial(apply_whitening, whitening, active)
    return jax.tree.map(lambda x: whiten_rows(x.reshape(-1, len(active))).reshape(x.shape), chosen)


def all_scores(
    experiment: Experiment, whitening: Whitening, eps: Array
) -> tuple[Array, Array, Array]:
    """Return every candidate's score, the prior's score, and the rounding error of a score."""
    n, _, d = experiment.blocks.shape
    white = whitened_candidates(experiment, jnp.zeros(1, jnp.int32), whitening)
    cost_root = white.criterion.cost_root(white.blocks)
    focus = whitening._replace(fine=matmul(whitening.fine, cost_root))
    scores, error = score(experiment.blocks.reshape(-1, d), jnp.ones(d, bool), focus, eps)
    fixed = 0 * error if white.prior is None else jnp.square(matmul(white.prior, cost_root)).sum()
    return scores.reshape(n, -1).sum(1), fixed, error


def criterion_margin(experiment: Experiment, prior: Array | None, whitening: Whitening) -> Array:
    """Bound the share by which rounding the input, or the prior's root, moves the criterion.

    In whitened coordinates it moves by `tr(L dM)`, for `L = cost_root cost_root'`. With the
    whitener `W` and the roots `n` of `diag M`, rounding the candidates gives at most `2 u sum_j n_j
    |(W L)_j|`. The prior gives `sum |W L W'| |dP|`, where `dP` is its rounding and the misfit of
    its root.
    """
    whitener, scale, unit = scaled_transform(whitening), whitening.scale, roundoff(whitening.scale)
    white = jax.tree.map(lambda x: matmul(x / scale, whitener), experiment.criterion)
    cost_root = white.cost_root(whitener)
    solved = matmul(whitener, cost_root)
    lengths = jnp.linalg.norm(matmul(solved, cost_root.T), axis=1)
    margin = 2 * unit * white.order * matmul(jnp.sqrt(diagonal(whitening.gram)), lengths)
    if prior is None or experiment.prior is None:
        return margin
    root = experiment.prior[: len(prior)] / scale
    scaled = (prior + prior.T) / 2 / scale / scale[:, None]
    sizes = jnp.sqrt(jnp.abs(diagonal(scaled)))
    change = jnp.abs(scaled - matmul(root.T, root)) + 2 * unit * sizes * sizes[:, None]
    return margin + (jnp.abs(matmul(solved, solved.T)) * change).sum()
