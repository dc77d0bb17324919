"""How a solve ended, and what to do about it."""

import enum
from collections.abc import Collection

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxjohn._core.public import PublicEnum


class Status(enum.IntEnum, metaclass=PublicEnum):
    """How one problem ended. A result's `status` is an integer array that compares with these.

    Attributes:
        CONVERGED: the gap is at most `eps`, so the answer is proved to be that near the best.
        MAX_STEPS: the method ran out of steps. The best answer so far is returned, with its gap.
        STALLED: the precision is spent. The best answer so far is returned, with its gap, or NaN
            if none was found.
        NONFINITE: the input holds NaN or infinity, or a traced option is out of its range. There is
            no answer.
        NO_INTERIOR: the polytope is empty or flat, or a fixed centre is not inside it. For a
            design, no weights fit under the cap. There is no answer.
        UNBOUNDED: the polytope holds ever larger ellipsoids. There is no answer.
        SINGULAR: no design identifies the model, or a mask leaves no point. From
            the robust functions, it means that ties decide the flags, or the points are too few.
        ONE_PASS: a stream could be read only once, so the gap is proved but loose.
        NOT_MIXED: the sampler's chains disagree, so the points may not be uniform.

    >>> from jaxjohn import Status
    >>> Status(1)
    <Status.MAX_STEPS: 1>
    >>> Status.NONFINITE.message
    'The input holds NaN or infinity. Remove those rows.'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    NO_INTERIOR = 4
    UNBOUNDED = 5
    SINGULAR = 6
    ONE_PASS = 7
    NOT_MIXED = 8

    @property
    def message(self) -> str:
        """What happened. A result's warning adds what its own function can do about it."""
        return _MESSAGES[self]


RUNNING = -1  # the status inside a loop; no result ever holds it


def select_status(status: Array | int, *rules: tuple[ArrayLike, Status]) -> Array:
    """Return the status of the last `(condition, status)` rule that holds, or else `status`."""
    result = jnp.int32(status)
    for condition, outcome in rules:
        result = jnp.where(condition, outcome.value, result)
    return result


def advice(status: Status, arguments: Collection[str]) -> str:
    """Return the status's message, and the remedies that a function with these `arguments` offers.

    `arguments` may also hold one of two words that say what limits the precision: "float32" for
    input that has only that dtype's digits, and "trace" for a call that cannot turn to float64 by
    itself.
    """
    remedies = (text for name, text in _REMEDIES.get(status, {}).items() if name in arguments)
    return " ".join([status.message, *remedies])


_MESSAGES = {
    Status.CONVERGED: "The gap is as small as was asked for.",
    Status.MAX_STEPS: "The method ran out of steps. The gap that it reports still holds.",
    Status.STALLED: "The numbers have too few digits for this input. Accept the gap as it is.",
    Status.NONFINITE: "The input holds NaN or infinity. Remove those rows.",
    Status.NO_INTERIOR: "Nothing lies strictly within the constraints, to within rounding.",
    Status.UNBOUNDED: (
        "The polytope is unbounded, to within rounding. Add constraints, such as a bounding box."
    ),
    Status.SINGULAR: "There are too few independent rows.",
    Status.ONE_PASS: (
        "An iterator can be read only once, so the gap is a coreset's looser bound. Accept it, "
        "or pass a function that returns a fresh iterator."
    ),
    Status.NOT_MIXED: "The Markov chains disagree, so their samples may not be uniform.",
}
_MORE_DIGITS = {
    "float32": "Or start from data that was never rounded to float32.",
    "trace": (
        "Under jit, vmap or grad, or on several devices, a call stays in float32. To change that, "
        'run `jax.config.update("jax_enable_x64", True)` first, and keep the data as precise.'
    ),
}
# For each status, the advice to give if the function has an argument of that name.
_REMEDIES = {
    Status.MAX_STEPS: {
        "method": "For a smaller one, give a method with a larger max_steps.",
        "max_steps": "For a smaller one, give a larger max_steps.",
        "initial_weights": "Or continue from the weights, as initial_weights.",
        "eps": "A larger eps needs fewer steps.",
    },
    Status.STALLED: {"eps": "Or use a larger eps.", **_MORE_DIGITS},
    Status.NONFINITE: {
        "A": "To keep the shape, set them to zero.",
        "F": "To keep the shape, set them to zero.",
        "mask": "To keep the shape, pass `mask=np.isfinite(points).all(1)`.",
        "outside": "A traced `outside` or `min_radius` that is out of range has this status too.",
        "b": "To keep the shape, set their `b` to `np.inf`.",
    },
    Status.NO_INTERIOR: {
        "b": (
            "The polytope is empty or flat. Check it. If it holds equalities, stated or hidden, "
            "use `round_polytope`."
        ),
        "center": "A given center must be inside it.",
        "max_weight": "For n weights to sum to 1, max_weight must be at least 1 / n.",
    },
    Status.SINGULAR: {
        "mask": "The mask leaves no point.",
        "F": (
            "No design makes the information matrix invertible. Add candidates, or drop dependent "
            "columns. For a design within the span of the rows, such as bandit arms, use `solve`: "
            "its `weights / rank` are D- and G-optimal there."
        ),
        "runs": "If the candidates do span, allow more runs.",
    },
}
