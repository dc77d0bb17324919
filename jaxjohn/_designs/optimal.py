"""Optimal experimental designs: the share of the runs for each candidate."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Options, Static, field, narrowing, run
from jaxjohn._core.method import Settings
from jaxjohn._core.status import Status, select_status
from jaxjohn._designs import design_inputs
from jaxjohn._designs.derivative import Data, differentiable_design
from jaxjohn._designs.driver import DesignAnswer
from jaxjohn._john.derivative import differentiable_answer
from jaxjohn._working_set.method import DEFAULT_METHOD

EFFORT = 50  # several rounds, each of some tens of Newton steps


class OptimalDesign(Certified):
    """The result of `optimal_design`. Under `vmap` every field gains the batch axes.

    Attributes:
        weights: one per candidate, non-negative and summing to 1.
        information: `prior + sum_i w_i F_i' F_i`, of shape (d, d).
        efficiency: a proven lower bound, `1 / (1 + gap)`.
        gap: the certificate of the equivalence theorem.
        rank: the numerical rank of the candidates and the prior together.
        steps: how many steps the method took.
        status: a `Status` value.
    """

    _arguments = "F eps max_weight"

    weights: Array = field(axis=0, share=True)
    information: Array = field(narrowing.information)
    efficiency: Array = field(narrowing.efficiency, shown=True)
    gap: Array = field(narrowing.gap)
    rank: Array = field(shown=True, rank=True)
    steps: Array
    status: Array


def optimal_design(
    F: ArrayLike,
    key: Array | None = None,
    *,
    criterion: str = "D",
    prior: ArrayLike | None = None,
    max_weight: float | Array | None = None,
    eps: float | Array | None = None,
    progress: bool = False,
) -> OptimalDesign:
    """The shares of an experiment's runs that estimate a linear model best.

    The information is `M = prior + sum_i w_i F_i' F_i`. Candidates that cannot make it invertible
    end in `Status.SINGULAR`. The weights and `M` are differentiable in `F`, `prior` and
    `max_weight`.

    Args:
        F: the candidates' regressors, of shape (n, d), or (n, r, d) if each gives r responses.
        key: a PRNG key for the starting sample. Without one the sample is fixed.
        criterion: "D" maximises `det M`. "A" minimises `tr M^-1`, and "I" the mean variance of the
            predictions at the candidates. "G" minimises the largest, and is the same as "D".
        prior: a positive semidefinite matrix of shape (d, d), on the scale of one run.
        max_weight: a cap on every weight, at least 1 / n.
        eps: the gap to reach: by default 1e-4, or 1e-6 for float64 with x64 on.
        progress: whether a plain call shows its steps and gap in a tqdm bar.

    Returns:
        An `OptimalDesign`, with `weights` of shape (n,) and their `efficiency`. Outside a JAX
        trace, one that did not converge also warns.

    >>> import jaxjohn
    >>> quadratic = [[1, x, x * x] for x in (-1, -0.5, 0, 0.5, 1)]
    >>> print(jaxjohn.optimal_design(quadratic, criterion="A").weights.round(2))
    [0.25 0.   0.5  0.   0.25]

    Reference: F. Pukelsheim, Optimal Design of Experiments, SIAM, 2006.
    """
    rows, known = design_inputs.experiment(F, prior)
    name = design_inputs.criterion(criterion, plain=prior is None and max_weight is None)
    cap, room = design_inputs.cap(max_weight, rows.value)
    effort = 1 if _is_john(name, rows.value, prior, max_weight) else EFFORT
    args = Static(name), room, rows, known, cap, Options(DEFAULT_METHOD, key, eps)
    return run(_optimal, *args, effort=effort, progress=progress)


def _is_john(name: str, F: Any, *extras: Any) -> bool:
    """Tell whether this design is a plain D-optimal one, which is a John ellipsoid."""
    return name == "D" and all(x is None for x in extras) and F.shape[1:-1] in ((), (1,))


def optimal_weights(name: str, room: int, data: Data, settings: Settings) -> DesignAnswer:
    """Solve any design. A plain D-optimal one goes to the faster solver of John ellipsoids."""
    F = data.F
    if not _is_john(name, *data):
        data = data._replace(F=F.reshape(len(F), -1, F.shape[-1]))
        return differentiable_design(name, room, data, settings)
    d = F.shape[-1]
    answer = differentiable_answer(F.reshape(-1, d), None, settings)
    singular = (answer.rank < d) & (answer.status != Status.NONFINITE.value)
    return DesignAnswer(
        weights=jnp.where(singular, 0, answer.weights / d),
        information=jnp.where(singular, jnp.nan, answer.Q / d),
        gap=jnp.where(singular, jnp.inf, answer.gap),
        rank=answer.rank,
        steps=answer.steps,
        status=select_status(answer.status, (singular, Status.SINGULAR)),
        weighting=answer.weighting._replace(weights=answer.weighting.weights / d),
        whitener=answer.whitener * d**0.5,
    )


def _optimal(
    name: str, room: int, F: Array, prior: Array | None, cap: Array | None, settings: Settings
) -> OptimalDesign:
    answer = optimal_weights(name, room, Data(F, prior, cap), settings)
    weights, information, gap, rank, steps, status, *_ = answer
    return OptimalDesign(weights, information, 1 / (1 + gap), gap, rank, steps, status)
