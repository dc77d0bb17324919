"""The ways in which the stress run calls a solver: plainly, under `jit`, and in batches."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np


class Setting(NamedTuple):
    """How the solver is called. Its input is NumPy's float64, but wide rows come in `dtype`."""

    name: str
    dtype: type  # that it computes in
    eps: float  # its default
    call: Callable[..., Callable[..., Any]]  # from a function and its static options

    @property
    def traced(self) -> bool:
        return self.call is not functools.partial

    def hardness(self, rng: np.random.Generator) -> type:
        """The dtype whose limits the input explores. With x64 off, it is either one."""
        return np.float64 if self.name == "x64" or rng.random() < 0.5 else np.float32

    def given(self, x: np.ndarray) -> np.ndarray:
        """A trace rounds float64 by itself, but a plain call is in float32 only if its input is."""
        return x.astype(np.float32) if self.name == "single" else x

    def affords(self, condition: float) -> bool:
        return condition <= (1e10 if self.dtype is np.float64 else 1e3)

    def promise(self, result: Any, d: int, rank: int) -> float:
        """The logarithm of the most volume that a converged result may lose, per axis."""
        return np.log1p(float(result.gap)) / 2 + max(d, 100) * np.log1p(self.eps) / max(rank, 1)

    def margin(self, condition: float) -> float:
        """What the gap and the arithmetic should cost at most, per axis."""
        if self.name == "default":  # a result that was rounded to float32 has only the promise
            return np.inf
        return 2 * self.eps + 64 * np.finfo(self.dtype).eps * condition


@functools.cache
def _jitted(function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    return jax.jit(functools.partial(function, **static))


@functools.cache
def _batched(function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    return jax.jit(jax.vmap(functools.partial(function, **static)))


SETTINGS = {
    "x64": Setting("x64", np.float64, 1e-6, functools.partial),
    "default": Setting("default", np.float64, 1e-4, functools.partial),
    "jit": Setting("jit", np.float32, 1e-4, _jitted),
    "batch": Setting("batch", np.float32, 1e-4, _batched),
}
# Both dtypes, plain and traced. Only the last has x64 on.
WIDE_SETTINGS = {
    "wide-plain-float32": Setting("single", np.float32, 1e-4, functools.partial),
    "wide-plain-float64": SETTINGS["default"],
    "wide-jit-float32": SETTINGS["jit"],
    "wide-jit-float64": Setting("x64", np.float64, 1e-6, _jitted),
}
BATCH = 250  # no multiple of a group's size, so that the last group is padded


class _Unanswered(Exception):
    """Stops a trial at a call whose answer has yet to be computed."""


def in_batches(trials: list[Callable[[Setting], Any]]) -> Iterator[Any]:
    """What each trial returns or fails with, when their calls are made under `jit(vmap(...))`.

    A trial is run until it makes a new call. All such calls are solved together, and the trials
    start again with those answers. So each must make the same calls every time.
    """
    answers: list[list[Any]] = [[] for _ in trials]
    outcomes, waiting = {}, range(len(trials))
    while waiting:
        calls = collections.defaultdict(dict)
        for i in waiting:
            replay = functools.partial(_replay, iter(answers[i]))
            try:
                outcomes[i] = trials[i](SETTINGS["batch"]._replace(call=replay))
            except _Unanswered as stop:
                solver, arguments = stop.args
                calls[solver][i] = arguments
            except AssertionError as error:
                outcomes[i] = error
        for solver, members in calls.items():
            for i, answer in zip(members, _solve_all(solver, [*members.values()]), strict=False):
                answers[i].append(answer)
        waiting = [i for members in calls.values() for i in members]
    return (outcomes[i] for i in range(len(trials)))


def _replay(known: Iterator[Any], function: Callable[..., Any], **static: Any) -> Any:
    def call(*args: Any, **options: Any) -> Any:
        for answer in known:
            return answer
        raise _Unanswered(SETTINGS["batch"].call(function, **static), (args, options))

    return call


def _solve_all(solver: Callable[..., Any], calls: list[Any]) -> Iterator[Any]:
    """Every batch has one size, so that it compiles once. Copies of a member fill a short one."""
    members = calls + [calls[0]] * (BATCH - len(calls))
    args, options = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    leaves, structure = jax.tree.flatten(jax.device_get(solver(*args, **options)))
    return map(structure.unflatten, zip(*leaves, strict=True))
