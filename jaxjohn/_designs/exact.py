"""Exact experimental designs: whole numbers of runs."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Options, Static, arguments, field, narrowing, run
from jaxjohn._calls.limits import positive_integer
from jaxjohn._core.batching import batched
from jaxjohn._core.implicit import constant
from jaxjohn._core.method import Settings
from jaxjohn._designs import design_inputs
from jaxjohn._designs.derivative import Data
from jaxjohn._designs.driver import DesignAnswer, room_for_cap
from jaxjohn._designs.optimal import EFFORT, optimal_weights
from jaxjohn._designs.search import SearchPlan, exact_answer
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import block_gram
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._working_set.method import DEFAULT_METHOD


class ExactDesign(Certified):
    """The result of `exact_design`. It has converged if the optimal weights have, whatever its gap.

    Attributes:
        counts: integers, one per candidate, that sum to `runs`.
        information: `prior + X' X` for the table `X` of all runs, earlier ones included.
        efficiency: a proven lower bound against the optimal weights, `1 / (1 + gap)`.
        gap: includes what no whole numbers can avoid losing.
        rank: the numerical rank of the candidates and the prior together.
        steps: how many starts were searched.
        status: a `Status` value.
    """

    _arguments = "F runs"

    counts: Array = field(axis=0, share=True)
    information: Array = field(narrowing.information)
    efficiency: Array = field(narrowing.efficiency, shown=True)
    gap: Array = field(narrowing.gap)
    rank: Array = field(shown=True, rank=True)
    steps: Array
    status: Array


def exact_design(
    F: ArrayLike,
    runs: int,
    key: Array,
    *,
    criterion: str = "D",
    prior: ArrayLike | None = None,
    repeats: bool = True,
    starts: int = 64,
    progress: bool = False,
    earlier: ArrayLike | None = None,
) -> ExactDesign:
    """How often to run each candidate in an experiment of `runs` runs.

    It rounds the optimal weights, and improves that and greedy starts by a tabu search. The
    search is a heuristic; the efficiency that it reports is proven.

    Args:
        F: the candidates' regressors, of shape (n, d), or (n, r, d) if each gives r responses.
        runs: the number of runs.
        key: a PRNG key for the starts.
        criterion: "D", "A" or "I", as for `optimal_design`.
        prior: information to add to that of all the runs, of shape (d, d).
        repeats: whether a candidate may be run more than once.
        starts: the effort: the most starts to search from. Very large problems get fewer.
        progress: whether a plain call shows its steps and gap in a tqdm bar.
        earlier: the regressors of runs already made, shaped like rows of `F`. They count in
            `information` and `efficiency`, but not in `runs` or `counts`.

    Returns:
        An `ExactDesign`, with `counts` of shape (n,) and their `efficiency`. Outside a JAX trace,
        one that did not converge also warns.

    >>> import jax, jaxjohn
    >>> quadratic = [[1, x, x * x] for x in (-1, -0.5, 0, 0.5, 1)]
    >>> print(jaxjohn.exact_design(quadratic, 6, jax.random.key(0)).counts)
    [2 0 2 0 2]
    """
    rows, known = design_inputs.experiment(F, prior)
    name = design_inputs.criterion(criterion, plain=False)
    done = design_inputs.earlier(earlier, rows)
    runs = design_inputs.runs(runs, rows.value, known, done, repeats)
    plan = SearchPlan(name, runs, bool(repeats), positive_integer(starts, "starts"))
    options = Options(DEFAULT_METHOD, arguments.key(key, "exact_design"), None)
    args = Static(plan), rows, known, done, options
    # The weights and the search are two programs. So if ties make the weights need a full program,
    # the search is not compiled or run twice.
    return run(_exact, *args, before=_weights, effort=EFFORT, long=plan.is_long, progress=progress)


def _weights(
    plan: SearchPlan, F: Array, prior: Array | None, earlier: Array | None, settings: Settings
) -> DesignAnswer:
    """Find the optimal weights, after scaling the prior and the earlier runs to a single run."""
    cap: Any = None if plan.repeats else F.dtype.type(1 / plan.runs)
    prior = None if prior is None else prior / plan.runs
    earlier = None if earlier is None else earlier / plan.runs**0.5
    each = Data(F.reshape(len(F), -1, F.shape[-1]), prior, cap, earlier)
    return optimal_weights(plan.criterion, room_for_cap(cap), constant(each), settings)


def _exact(
    plan: SearchPlan, F: Array, prior: Any, earlier: Any, settings: Settings, optimum: DesignAnswer
) -> ExactDesign:
    """Search for whole numbers of runs near the `optimum`, and build the result."""
    blocks = F.reshape(len(F), -1, F.shape[-1])
    search = batched(functools.partial(exact_answer, plan=plan))
    counts, gap, starts, status = search(constant(blocks), optimum, settings.key)
    used = jnp.where(counts[:, None, None] > 0, blocks, 0)
    information = on_any_mesh(block_gram)(used, counts.astype(F.dtype))
    if earlier is not None:
        earlier = jnp.where(gap < jnp.inf, earlier, 0)
        information += matmul(earlier.T, earlier)
    information = jnp.where(gap < jnp.inf, information + (0 if prior is None else prior), jnp.nan)
    return ExactDesign(counts, information, 1 / (1 + gap), gap, optimum.rank, starts, status)
