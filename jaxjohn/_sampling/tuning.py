"""The warm-up: short runs from the centre, each of which sets the pace of the next.

The draws that count all use the last pace, so they come from a fixed Markov chain. The arrays may
be NumPy's or JAX's. `benchmarks/sampling.py --tuning` times other values of the two constants.
"""

import math
from typing import Any

from jaxjohn._sampling.billiard import Pace

STAGES, STAGE_DRAWS = 3, 16
FIRST_PACE = Pace(1.0, 1)  # the polytope holds the unit ball, and seldom spreads much farther
_TIME_PER_SPREAD = 2.3
_CORRELATION = 0.35  # the most that is wanted between two draws in a row
# These bound the time that a polytope which is not round can take.
_LONGEST_TIME, _MOST_THINNING = 8.0, 16


def retune(pace: Pace, draws: Any) -> Pace:
    """Return the pace for the next stage, from this stage's draws of shape (variables, chains, n).

    The duration of a step follows the draws' spread, in a mean that leans to the widest variables.
    The thinning follows the slowest variable. If `J` is a variable's mean squared jump between
    draws, its autocorrelation is `1 - J / (2 variance)`.
    """
    xp, (variables, chains, n) = draws.__array_namespace__(), draws.shape
    variances = draws.var((1, 2))
    moves = variances > 0
    jumps = xp.square(draws[..., 1:] - draws[..., :-1]).mean((1, 2))
    spread = xp.sqrt(xp.square(variances).sum() / xp.where(moves.any(), variances.sum(), 1))
    time = xp.where(moves.any(), _TIME_PER_SPREAD * spread, pace.time / 4)
    time = xp.minimum(time, _LONGEST_TIME).astype(draws.dtype)

    correlations = xp.clip(
        xp.where(moves, 1 - jumps / xp.where(moves, 2 * variances, 1), 0), 0, 0.99
    )
    # In Fisher's `atanh`, the greatest of many estimates is too high by up to this much.
    luck = math.sqrt(2 * math.log(variables) / (chains * n))
    typical = correlations.sum() / xp.maximum(moves.sum(dtype=draws.dtype), 1)
    slowest = xp.maximum(xp.tanh(xp.atanh(correlations.max()) - luck), typical)
    steps = pace.thinning * (math.log(_CORRELATION) / xp.log(xp.maximum(slowest, 1e-9)))
    steps *= xp.minimum(pace.time / time, 1)  # longer steps will go farther
    thinning = xp.clip(xp.ceil(steps), 1, _MOST_THINNING).astype(xp.int32)
    return Pace(time, thinning)
