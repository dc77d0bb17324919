"""What the driver and a method exchange."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

from jax import Array

from jaxjohn._core.arrays import positive_integer
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import Whitening

State = TypeVar("State")


class Problem(NamedTuple):
    """The rows in the coordinates of their span."""

    rows: Rows  # (n, k)
    active: Array  # (k,); the other columns are dependent and must be ignored
    anchors: Array  # indices of rows that have full rank together
    target: Array  # the gap to aim for, a little below eps
    seed: Array  # uint32, drawn from the key


class Certificate(NamedTuple):
    """A weighting whose weights sum to the rank, and what is proven about it."""

    weighting: Weighting
    whitening: Whitening
    gap: Array  # infinite if the weighting is singular
    error: Array  # how far rounding may have moved the gap


class Start(NamedTuple, Generic[State]):
    """A method's first weighting, and the steps that it already stands for."""

    weighting: Weighting
    state: State
    steps: Array
    solved: bool = False  # whether it is the answer as a rule
    empty: bool = False  # whether it has no weight at all, so that judging it would be a waste


def pass_seconds(n: int, d: int) -> float:
    """Roughly how long two CPU cores take to score n rows."""
    return n * d * (1.2e-9 + 4e-11 * min(n, d))


class Method(abc.ABC, Generic[State]):
    """A frozen dataclass of static options that proposes ever better weightings, of any sum."""

    max_steps: int
    _default_eps: ClassVar[float | None] = None  # None stands for the dtype's own

    def __post_init__(self) -> None:
        """Every option is a positive integer, or None where that is its default."""
        for name, value in vars(self).items():
            if value is not None or getattr(type(self), name) is not None:
                positive_integer(value, name)

    def _needs_key(self) -> bool:
        return False

    def _fitted(self, n: int, d: int, eps: float) -> "Method":
        """The method with every option settled for n rows in d coordinates."""
        return self

    def _picks_rows(self, problem: Problem) -> bool:
        """Whether the method reads only a few rows, so that a cloud need not be written out."""
        return False

    @abc.abstractmethod
    def _seconds(self, n: int, d: int, eps: float) -> float:
        """Roughly how long a solve takes. It decides how a plain call is padded and watched."""

    @abc.abstractmethod
    def _init(self, problem: Problem, weights: Array | None) -> Start[State]:
        """The first weighting, from the caller's weights if there are any."""

    @abc.abstractmethod
    def _step(
        self, problem: Problem, state: State, latest: Certificate, scores: Array
    ) -> tuple[Weighting, State]:
        """Better weights than `latest`, given `a' Q^-1 a` under it; NaN where that overflows."""
