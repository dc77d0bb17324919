"""Exact experimental designs: whole numbers of runs."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.arrays import positive_integer
from jaxjohn._core.batching import batched
from jaxjohn._core.call import Call
from jaxjohn._core.implicit import constant
from jaxjohn._core.status import Certified, describe, warn_unless_converged
from jaxjohn._designs import design_inputs
from jaxjohn._designs.derivative import Data
from jaxjohn._designs.optimal import optimal_weights, weights_seconds
from jaxjohn._designs.runs import Plan, exact_answer
from jaxjohn._john import inputs
from jaxjohn._john.results import delivered, solved
from jaxjohn._john.support import Polish
from jaxjohn._kernels.portable import portable
from jaxjohn._kernels.rows import block_gram
from jaxjohn._kernels.shards import on_any_mesh


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ExactDesign(Certified):
    """The result of `exact_design`. It has converged if the optimal weights have, whatever its gap.

    Attributes:
        counts: integers, one per candidate, that sum to `runs`.
        information: `prior + sum_i counts_i F_i' F_i`, of shape (d, d).
        efficiency: a proven lower bound against the optimal weights, `1 / (1 + gap)`.
        gap: includes what no whole numbers can avoid losing.
        rank: the numerical rank of the candidates and the prior together.
        steps: how many starts were searched.
        status: a `Status` value.
    """

    counts: Array
    information: Array
    efficiency: Array
    gap: Array
    rank: Array
    steps: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, efficiency=self.efficiency, rank=self.rank)


def exact_design(
    F: Any,
    runs: int,
    key: Array,
    *,
    criterion: str = "D",
    prior: Any = None,
    repeats: bool = True,
    starts: int = 64,
    progress: bool = False,
) -> ExactDesign:
    """How often to run each candidate in an experiment of `runs` runs.

    It rounds the optimal weights, and improves that and other starts by exchanging runs. The
    search is a heuristic; the efficiency that it reports is proven.

    Args:
        F, criterion: as for `optimal_design`.
        runs: the number of runs.
        key: a PRNG key for the starts.
        prior: information to add to that of all the runs, such as `X' X` of earlier ones.
        repeats: whether a candidate may be run more than once.
        starts: the most starts to search from.
        progress: whether a plain call shows its steps and gap in a tqdm bar.

    Returns:
        An `ExactDesign`. Outside a JAX trace, one that did not converge also warns.

    >>> quadratic = [[1, x, x * x] for x in (-1, -0.5, 0, 0.5, 1)]
    >>> exact_design(quadratic, 6, jax.random.key(0)).counts.tolist()
    [2, 0, 2, 0, 2]
    """
    F, prior = design_inputs.experiment(F, prior)
    name = design_inputs.criterion(criterion, plain=False)
    runs = design_inputs.runs(runs, F, prior, repeats)
    plan = Plan(name, runs, bool(repeats), positive_integer(starts, "starts"))
    cap, key = None if repeats else 1 / runs, inputs.required_key(key, "exact_design")
    weighing = weights_seconds(name, F, prior, cap)
    call = Call([F], lambda n: weighing(n) + plan.seconds(n, F.shape[1:]), others=[prior])
    eps = inputs.tolerance(None, call)

    def attempt(call: Call) -> ExactDesign:
        data, size = design_inputs.data(call, F, prior, cap)
        return solved(call, _exact, (plan, size), data, key, call.eps(eps), progress=progress)

    result = delivered(*design_inputs.without_strays(call, attempt, "counts"), eps)
    warn_unless_converged(result)
    return result


@portable
def _exact(plan: Plan, size: int, data: Data, key: Array, eps: Array) -> ExactDesign:
    F, prior, cap = data
    blocks = F.reshape(len(F), -1, F.shape[-1])
    each = constant(Data(blocks, None if prior is None else prior / plan.runs, cap))
    optimum = optimal_weights(plan.criterion, size, Polish.NONE, each, key, eps)
    search = batched(functools.partial(exact_answer, plan=plan))
    counts, gap, starts, status = search(each.F, optimum, key)
    used = jnp.where(counts[:, None, None] > 0, blocks, 0)
    information = on_any_mesh(block_gram)(used, counts.astype(F.dtype))
    information = jnp.where(gap < jnp.inf, information + (0 if prior is None else prior), jnp.nan)
    return ExactDesign(counts, information, 1 / (1 + gap), gap, optimum.rank, starts, status)
