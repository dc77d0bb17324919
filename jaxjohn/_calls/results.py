"""What all results share, and how each field says what a plain call does with it."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import numpy as np
from jax import Array

from jaxjohn._calls import narrowing, runtime
from jaxjohn._calls.arrays import SINGLE, on_host
from jaxjohn._calls.runtime import is_traced
from jaxjohn._core.records import Record, register_with_flax
from jaxjohn._core.status import Status, advice


class Field(NamedTuple):
    """How a plain call hands over one field of a result, or all that a function returns."""

    narrow: Callable[..., Any] = narrowing.values
    axis: int | None = None  # along which it has one entry for each row
    shape: tuple[int, ...] | None = None  # the shape to give that axis, if it is not (n,)
    share: bool = False  # whether it shares a total among the rows, of which padding must get none
    selects: bool = False  # whether it stays NumPy's for a DataFrame, which JAX's cannot index
    shown: bool = False  # whether the repr shows it
    rank: bool = False  # whether it counts dimensions, and so tells whether the rows are flat


def field(*args: Any, **options: Any) -> Any:
    """Declare a `Field`. One that is left undeclared gets the defaults."""
    return dataclasses.field(metadata={"how": Field(*args, **options)})


@dataclass_transform(field_specifiers=(field,))
class Result(Record):
    """A result with one status per problem.

    A subclass that names its `_arguments` becomes a frozen pytree. Checkpoints rely on the order
    and the names of its fields.
    """

    _declared: ClassVar[dict[str, Field]]
    _arguments: ClassVar[str]  # the arguments of its function that a warning may advise changing
    _unchecked: ClassVar[str] = ""  # those whose range only a plain call can check
    _messages: ClassVar[dict[Status, str]] = {}  # these replace the usual messages

    status: Array

    def __init_subclass__(cls: Any) -> None:
        if "_arguments" in vars(cls):
            dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
            cls._declared = {
                x.name: x.metadata.get("how", Field()) for x in dataclasses.fields(cls)
            }
            jax.tree_util.register_dataclass(cls)
            register_with_flax(cls)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`: a gap, if there is one, is at most eps."""
        with runtime.settings(**runtime.NEUTRAL):  # the 0 is a transfer
            return self.status == Status.CONVERGED.value

    def raise_for_status(self) -> None:
        """Raise `RuntimeError`, naming the cause, unless every problem converged."""
        if is_traced(self.status):
            raise TypeError(
                "raise_for_status needs concrete values: call it outside jit and vmap, "
                "or use `converged` inside them."
            )
        single = any(x.dtype == SINGLE for x in jax.tree.leaves(self))  # so perhaps from a trace
        if failure := self._failure_message("trace" if single else "", self._unchecked):
            raise RuntimeError(failure)

    def _failure_message(self, limit: str = "", unchecked: str = "") -> str:
        """Describe the first problem that has not converged, or return "" if all have.

        `limit` says what limits the precision, as `advice` explains. `unchecked` names arguments
        that may have been out of range.
        """
        codes = on_host(self.status)
        if not (codes.any() if codes.ndim else codes):
            return ""
        first = tuple(np.argwhere(codes)[0].tolist())
        status = Status(int(codes[first]))
        names = f"{self._arguments} {unchecked} {limit}".split()
        message = self._messages.get(status) or advice(status, names)
        text = f"{self._outcome(status, first)}. {message}"
        count = f"{np.count_nonzero(codes)} of {codes.size} problems failed; at index {first}, "
        return count + text if codes.ndim else text

    def _outcome(self, status: Status, index: tuple[int, ...]) -> str:
        return status.name

    def _shown(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name, x in self._declared.items() if x.shown}

    def __repr__(self) -> str:
        """Summarise the result in one line, even for a batch, tracers or leaves of other types."""
        name = type(self).__name__
        if is_traced(self.status) or not isinstance(self.status, Array | np.ndarray):
            return f"{name}(status={self.status!r})"
        if (status := on_host(self.status)).ndim:
            head = f"batch={status.shape}, converged={(status == 0).sum()}/{status.size}"
        else:
            head = Status(int(status)).name
        return f"{name}({', '.join([head, *self._details(status.ndim > 0)])})"

    def _details(self, batch: bool) -> list[str]:
        return [] if batch else [f"{label}={on_host(x):.7g}" for label, x in self._shown().items()]


class Certified(Result):
    """A result that also has the fields `gap` and `steps`."""

    def _outcome(self: Any, status: Status, index: tuple[int, ...]) -> str:
        return f"{status.name} with gap {on_host(self.gap)[index]:.2e}"

    def _details(self: Any, batch: bool) -> list[str]:
        gap = on_host(self.gap)
        if batch:
            return [f"largest gap={gap.max(initial=0):.1e}"]
        return [f"gap={gap:.1e}", *super()._details(batch), f"steps={on_host(self.steps)}"]


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxjohn."):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"jaxjohn: {message}", category, level)
