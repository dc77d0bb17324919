"""What the driver and a method exchange."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
from jax import Array

from jaxjohn._core.public import Public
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
    """A weighting that sums to the rank, or for a design to 1, and what is proven about it."""

    weighting: Weighting
    whitening: Whitening
    gap: Array  # infinite if the weighting is singular
    error: Array  # how far rounding may have moved the gap
    scores: Array | None = None  # of all rows, if they are worth keeping for the margin


class Start(NamedTuple, Generic[State]):
    """A method's first weighting, and the steps that it already stands for."""

    weighting: Weighting
    state: State
    steps: Array
    solved: bool = False  # whether it is the answer as a rule
    empty: bool = False  # whether it has no weight at all, so that judging it would be a waste


class Method(Generic[State], metaclass=Public):
    """A frozen dataclass of static options that proposes ever better weightings, of any sum."""

    max_steps: int
    _default_eps: ClassVar[float | None] = None  # None stands for the dtype's own
    _effort: ClassVar[float] = 1  # its work, as a multiple of the default method's
    _polishes: ClassVar[bool] = False  # whether a few more steps reach the gap of a derivative

    def _needs_key(self) -> bool:
        return False

    def _with_sizes(self, n: int, d: int, eps: float) -> "Method":
        """The method with every option settled for n rows in d coordinates."""
        return self

    def _picks_rows(self, problem: Problem) -> bool:
        """Whether the method reads only a few rows, so that a cloud need not be written out."""
        return False

    @abc.abstractmethod
    def _init(self, problem: Problem, weights: Array | None) -> Start[State]:
        """The first weighting, from the caller's weights if there are any."""

    @abc.abstractmethod
    def _step(
        self, problem: Problem, state: State, latest: Certificate, scores: Array
    ) -> tuple[Weighting, State]:
        """Better weights than `latest`, given `a' Q^-1 a` under it; NaN where that overflows."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """How to solve a problem, with every default filled in."""

    method: Method = dataclasses.field(metadata={"static": True})
    differentiable: bool = dataclasses.field(metadata={"static": True})  # false in a plain call
    # Whether, besides, `eps` may be too large for Newton's method to end sharply.
    loose: bool = dataclasses.field(metadata={"static": True})
    key: Array | None
    eps: Array
