"""The interface between the driver and a method for the symmetric problem."""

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
    """A symmetric problem as a method sees it: the rows, in the k columns that span them."""

    rows: Rows  # (n, k)
    active: Array  # (k,); the other columns are dependent and must be ignored
    anchors: Array  # indices of rows that have full rank together
    target: Array  # the gap to aim for, a little below eps
    seed: Array  # uint32, drawn from the key


class Certificate(NamedTuple):
    """Some weights and the gap that is proved for them.

    They sum to the rank, or for a design to 1.
    """

    weighting: Weighting
    whitening: Whitening
    gap: Array  # infinite if the weighting is singular
    error: Array  # how far rounding may have moved the gap
    scores: Array | None = None  # of all rows, if they are worth keeping for the margin


class Start(NamedTuple, Generic[State]):
    """A method's first weights and state, and the number of steps that finding them counts as."""

    weighting: Weighting
    state: State
    steps: Array
    solved: bool = False  # whether these weights are usually the answer already
    empty: bool = False  # whether they say nothing yet, so that the loop should begin with a step


class Method(Generic[State], metaclass=Public):
    """An algorithm that proposes ever better weights, of any sum, for the driver to certify.

    A subclass is a frozen dataclass, whose fields are its static options.
    """

    max_steps: int
    _default_eps: ClassVar[float | None] = None  # None stands for the default of the call's dtype
    _effort: ClassVar[float] = 1  # its work, as a multiple of the default method's
    # whether a few more steps reach the gap that a derivative needs
    _polishes: ClassVar[bool] = False

    def _needs_key(self) -> bool:
        return False

    def _with_sizes(self, n: int, d: int, eps: float) -> "Method":
        """Return the method with every size chosen, for n rows in d coordinates."""
        return self

    def _picks_rows(self, problem: Problem) -> bool:
        """Tell whether a step reads only a few rows, so that a cloud need not be copied."""
        return False

    @abc.abstractmethod
    def _init(self, problem: Problem, weights: Array | None) -> Start[State]:
        """Propose the first weights, starting from the caller's `weights` if there are any."""

    @abc.abstractmethod
    def _step(
        self, problem: Problem, state: State, latest: Certificate, scores: Array
    ) -> tuple[Weighting, State]:
        """Propose better weights than those of `latest`, given each row's score under them.

        A score that has overflowed is NaN.
        """


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """The options of one solve, with every default filled in."""

    method: Method = dataclasses.field(metadata={"static": True})
    differentiable: bool = dataclasses.field(metadata={"static": True})  # false in a plain call
    # Whether a derivative may be taken, and `eps` may also be too large for a Newton solver's
    # answer to show the support.
    loose: bool = dataclasses.field(metadata={"static": True})
    key: Array | None
    eps: Array
