"""What the driver and a method exchange."""

import abc
import numbers
from typing import Generic, NamedTuple, TypeVar

from jax import Array

from jaxjohn._kernels.designs import Design
from jaxjohn._kernels.whitening import Frame

State = TypeVar("State")


class Problem(NamedTuple):
    """The rows in the coordinates of their span."""

    rows: Array  # (n, k)
    active: Array  # (k,); the other columns are dependent and must be ignored
    anchors: Array  # indices of rows that have full rank together
    target: Array  # the gap to aim for, a little below eps
    seed: Array  # uint32, drawn from the key


class Certificate(NamedTuple):
    """A design whose weights sum to the rank, and what is proven about it."""

    design: Design
    frame: Frame
    gap: Array  # infinite if the design is singular
    error: Array  # how far rounding may have moved the gap


class Start(NamedTuple, Generic[State]):
    """A method's first design, and the steps that it already stands for."""

    design: Design
    state: State
    steps: Array


class Method(abc.ABC, Generic[State]):
    """A frozen dataclass of static options that proposes ever better designs, of any sum."""

    max_steps: int

    def __post_init__(self) -> None:
        if isinstance(self.max_steps, bool) or not isinstance(self.max_steps, numbers.Integral):
            raise TypeError(f"max_steps must be an integer, got {self.max_steps!r}.")
        if not 1 <= self.max_steps < 2**31:
            raise ValueError(f"max_steps must be from 1 to 2**31 - 1, got {self.max_steps}.")

    @abc.abstractmethod
    def _init(self, problem: Problem, weights: Array | None) -> Start[State]:
        """The first design, from the caller's weights if there are any."""

    @abc.abstractmethod
    def _step(
        self, problem: Problem, state: State, latest: Certificate, scores: Array
    ) -> tuple[Design, State]:
        """A better design than `latest`, given `a' Q^-1 a` under it; NaN where that overflows."""
