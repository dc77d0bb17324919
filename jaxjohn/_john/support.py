"""Find the rows that hold the optimum, accurately enough to differentiate.

That takes a smaller gap than most answers have. So while a derivative is taken, the driver's loop
goes on after it has found the answer. This is called polishing, and leaves the answer as it is.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._core.implicit import SUPPORT_GAP
from jaxjohn._core.method import Certificate
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.weightings import Weighting

# Each step solves a pool, so one is the rule. A loose answer on wide rows can take ten.
_MOST_STEPS = 30


class Support(NamedTuple):
    """The weighting that derivatives are taken at."""

    weighting: Weighting
    gap: Array  # as far as rounding cannot explain it, and no less than the dtype can show
    error: Array  # zero, since a polish proves nothing


def polishing_target(rows: Rows) -> float:
    """The gap that a polishing step aims for. Near ties need two digits more than most rows."""
    return max(SUPPORT_GAP / 200, loop.precision_floor(rows))


def polish_for(rows: Rows, blank: Certificate, wanted: Array) -> loop.Polish:
    """A polish that ends at `SUPPORT_GAP`, or where rounding hides the gap that is left."""
    floor = loop.precision_floor(rows)
    eps = jnp.asarray(max(SUPPORT_GAP, 2 * floor), rows.dtype)
    limits = loop.Limits(eps, _MOST_STEPS, floor, patience=0)
    nothing = Support(
        blank.weighting.only_if(jnp.array(False)), blank.gap, jnp.zeros_like(blank.gap)
    )
    return loop.Polish(wanted, limits, functools.partial(_support_of, floor), loop.begin(nothing))


def _support_of(floor: float, judged: loop.Judgement) -> loop.Judgement:
    """At an optimum a row's weight or its slack `1 - score` is zero, so the larger tells which."""
    weighting, _, gap, error, _ = judged.certificate
    touching = weighting.only_if(weighting.weights > 1 - weighting.own(judged.scores))
    support = Support(touching, jnp.maximum(gap - error, 2 * floor), jnp.zeros_like(error))
    return judged._replace(certificate=support)
