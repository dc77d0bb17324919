"""Lewis weights `w = s^(p/2)`, where `s` are the scores under `Q = A' W^(1 - 2/p) A`.

That `Q` minimises `log det Q + (2 d / p) log sum s^(p/2)`, which is convex along geodesics. In
coordinates where the current `Q` is `I`, the plain iteration moves to `M = sum w u u'`, for unit
rows `u`. It overshoots from p = 4, so this moves to a power of `M` instead, with Barzilai-Borwein
exponents and a non-monotone line search. A large p is reached through a sequence of smaller ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._kernels import lapack
from jaxjohn._kernels.control import tree_where
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import diagonal_matrix, matmul
from jaxjohn._kernels.rows import all_finite, as_array, gram, map_blocks, row_scores
from jaxjohn._kernels.span import find_span, own_columns
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._kernels.whitening import apply_whitening, transform, whiten

_MOST_STEPS = 5000
_PATIENCE = 30
_FIRST_P = 8


class Lewis(NamedTuple):
    weights: Array
    gap: Array  # a bound on the relative error of the defining equation, on every row
    basis: Array  # (d, k); whitens the rows, up to a factor that could overflow for a small p
    p: Array


class _Iterate(NamedTuple):
    whitener: Array
    log_volume: Array  # minus `log det Q`
    p: Array


class _Evaluation(NamedTuple):
    """An iterate, with its matrix `M`, its objective and its gap."""

    iterate: _Iterate
    logs: Array  # the logarithms of the eigenvalues of `M`
    axes: Array
    value: Array
    gap: Array
    error: Array

    def slope(self) -> Array:
        """Return the matrix logarithm of `M`, which is the direction of the next step."""
        return matmul(self.axes * self.logs, self.axes.T)


class _Search(NamedTuple):
    trial: _Iterate
    last: _Evaluation
    power: Array
    ceiling: Array


@for_any_trace
def lewis(A: Array, p: Array, eps: Array) -> Lewis:
    """Find the l_p Lewis weights of `A`. They are NaN if `A` is not finite."""
    span = find_span(A, jnp.uint32(0))
    rows, active = as_array(own_columns(A, span)), span.active
    whitening = whiten(rows, dense_weighting(jnp.ones_like(rows[:, 0])), active, 1e-3)
    rows = map_blocks(lambda block: apply_whitening(whitening, active, block), rows)
    sizes = power_of_two(jnp.abs(rows).max(1))  # divided out, so that no square underflows
    rows, finite = rows / sizes[:, None], all_finite(A)

    def judge(search: _Search) -> loop.Judgement:
        latest = _evaluate(rows, jnp.log(sizes), active, search.trial)
        final = latest.iterate.p == p
        certificate = latest._replace(gap=jnp.where(final, latest.gap, 1e9))
        return loop.Judgement(certificate, latest, final, finite)

    one, identity = jnp.ones_like(p), diagonal_matrix(active.astype(A.dtype))
    first = _Iterate(identity, 0 * one, jnp.minimum(p, _FIRST_P))
    blank = _Evaluation(first, jnp.zeros_like(rows[0]), identity, *[jnp.inf * one] * 3)
    best = loop.iterate(
        judge,
        lambda search, judged: _step(search, judged.scores, p),
        _Search(first, blank, one, jnp.inf * one),
        loop.begin(blank),
        loop.Limits(eps, _MOST_STEPS, 0.0, _PATIENCE),
    ).best
    whitener, gap = best.iterate.whitener, jnp.where(finite & whitening.valid, best.gap, jnp.inf)
    weights = normalised_weights(jnp.log(sizes), row_scores(rows, whitener), p, active)[0]
    basis = jnp.zeros((A.shape[1], len(active)), A.dtype)
    own = jnp.where(active, matmul(transform(whitening, active), whitener), 0)
    basis = basis.at[span.columns].add(own)
    return Lewis(jnp.where(gap < jnp.inf, weights, jnp.nan), gap, basis, p)


def log_weights(log_sizes: Array, squares: Array, p: Array) -> Array:
    """Return `log((sizes^2 * squares)^(p/2))`, with a finite derivative at a zero row."""
    logs = jnp.log(jnp.where(squares > 0, squares, 1))
    return jnp.where(squares > 0, p * (log_sizes + logs / 2), -jnp.inf)


def normalised_weights(
    log_sizes: Array, squares: Array, p: Array, active: Array
) -> tuple[Array, Array]:
    """Scale the weights of `log_weights` to sum to the rank.

    It returns those weights, and the logarithm of the number that they were divided by.
    """
    exponents = log_weights(log_sizes, squares, p)
    rank = active.sum(dtype=squares.dtype)
    excess = jnp.where(rank > 0, jax.nn.logsumexp(exponents) - jnp.log(rank), 0)
    return jnp.exp(exponents - excess), excess


def _evaluate(rows: Array, log_sizes: Array, active: Array, iterate: _Iterate) -> _Evaluation:
    """Compute `M`, the objective and the gap at an `iterate`.

    `M = I` at the optimum, and the error of the defining equation is at most `max(p/2, 1) |log M|`.
    """
    whitener, log_volume, p = iterate
    rank, unit = active.sum(dtype=rows.dtype), roundoff(rows)
    white = matmul(rows, whitener)
    squares = jnp.square(white).sum(1)
    weights, excess = normalised_weights(log_sizes, squares, p, active)
    shares = weights / jnp.where(squares > 0, squares, 1)
    moment = gram(white, shares) + diagonal_matrix((~active).astype(rows.dtype))
    valid = all_finite(moment)
    values, axes = lapack.eigh(jnp.where(valid, moment, 0))
    logs = jnp.log(jnp.maximum(values, unit**0.5))
    amplified = jnp.maximum(p / 2, 1)
    gap = jnp.where(valid, amplified * jnp.abs(logs).max(), jnp.inf)
    value = jnp.where(valid, 2 * rank * excess / p - log_volume, jnp.inf)
    return _Evaluation(iterate, logs, axes, value, gap, 2 * unit * amplified**2)


def _step(search: _Search, latest: _Evaluation, goal: Array) -> _Search:
    """Propose the next iterate, which moves `Q` from `I` to `M^power`.

    The exponent is the secant step `<move, change> / |change|^2`. If the `latest` trial has raised
    the objective, it is refused, and the last step is repeated at a quarter of its length.
    """
    p, unit = latest.iterate.p, roundoff(goal)
    fresh = jnp.isinf(search.ceiling)
    noise = 64 * unit * (len(latest.logs) / jnp.minimum(p, 1) + abs(latest.value))
    accepted = latest.value <= search.ceiling + noise
    move = search.power * search.last.slope()
    change = search.last.slope() - latest.slope()
    shortest, longest = jnp.minimum(2 / p, 1), jnp.maximum(2 / p, 1)
    secant = matmul(move.ravel(), change.ravel()) / matmul(change.ravel(), change.ravel())
    power = jnp.where(fresh | ~(secant > 0), shortest, jnp.clip(secant, shortest, longest))
    power, last = tree_where(accepted, (power, latest), (search.power / 4, search.last))
    power = jnp.minimum(power, 8 / jnp.abs(last.logs).max())
    ceiling = jnp.where(fresh, latest.value, 0.8 * search.ceiling + 0.2 * last.value)

    whitener, log_volume, _ = last.iterate
    turn = matmul(last.axes * jnp.exp(-power * last.logs / 2), last.axes.T)
    onward = (p < goal) & (jnp.abs(last.logs).max() < 0.1)
    next_p = jnp.where(onward, jnp.minimum(2 * p, goal), p)
    trial = _Iterate(matmul(whitener, turn), log_volume - power * last.logs.sum(), next_p)
    return _Search(trial, last, power, jnp.where(onward, jnp.inf, ceiling))
