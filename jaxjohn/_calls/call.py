"""One call of a public function, from its checked arguments to its result.

Under a trace this is little more than `jax.jit`. A plain call also does this on the host:

1. It pads the rows to a shared size, and cuts the result back (`padding.py`).
2. It runs a program that is cached for that size (`programs.py`), and can show its progress.
3. It computes float64 and integer data in float64, whatever JAX's setting. The result is then
   rounded to float32 where that keeps the promises (`narrowing.py`), and left in NumPy elsewhere.
4. If float32 data stalls, it solves again in float64, and judges the rank as in float32.
5. It moves to the CPU what its device cannot compute (`devices.py`), and brings the result back.
6. It warns unless the result has converged.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxjohn._calls import arguments, arrays, devices, forks, narrowing, padding, programs, runtime
from jaxjohn._calls.arguments import Digits, Given, Options
from jaxjohn._calls.arrays import DOUBLE, SINGLE, on_host
from jaxjohn._calls.results import Field, warn
from jaxjohn._calls.watch import progress_bar, show
from jaxjohn._core.implicit import NEARLY_SOLVED_GAP
from jaxjohn._core.margins import DEFAULT_EPS
from jaxjohn._core.method import Settings
from jaxjohn._core.status import Status
from jaxjohn._kernels import flatness, selection

# From this many estimated seconds on, no lean program is tried. If its result had to be thrown
# away, that would cost more than compiling the full program does.
_LONGEST_LEAN = 8.0


def run(
    solver: Callable[..., Any],
    *args: Any,
    before: Callable[..., Any] | None = None,
    returns: Field | None = None,
    effort: float = 1,
    fewest: int = 256,
    wide: float = math.inf,
    lean: bool = True,
    long: bool = False,
    light: bool = False,
    host: bool = False,
    numpy: bool = False,
    compiles: bool = True,
    progress: Any = False,
    warns: bool = True,
    repeatable: bool = True,
) -> Any:
    """Call `solver(*args)`, and return the result as the caller of a public function gets it.

    Args:
        args: a `Given` is converted and padded, `Options` become `Settings`, and a `Static` is
            compiled in. Any other argument is passed on as it is.
        before: a function that is compiled by itself. Its result is the solver's last argument.
        returns: how to hand over plain arrays. By default the solver returns a `Result`.
        effort: the work, as a multiple of that of `solve` on the same rows.
        fewest: small problems are padded to this many rows, or to fewer if that is costly.
        wide: the width from which float32 rows seldom get by with a lean program.
        lean: whether a lean program is possible. It is not if the solver calls public functions.
        long: whether it takes long whatever its size.
        light: whether it is a few formulas, and not a solver.
        host: whether it runs on the host, and compiles what it needs by itself.
        numpy: whether to compute in float64, on the CPU if JAX has one, and return NumPy's arrays.
        compiles: whether it uses JAX at all. If not, it leaves JAX's backend unstarted.
        progress: whether to show its steps and gap.
        warns: whether to warn unless it converges.
        repeatable: whether the solver can read its input a second time.
    """
    if compiles:
        forks.require_working_backend()
    with runtime.settings(**runtime.NEUTRAL):
        call = Call(args, effort, fewest, numpy, light)

        def compute(prepared: Sequence[Any]) -> Any:
            seconds = max(call.seconds, long * programs.LONG_SECONDS)
            tries_lean = lean and call.lean and (call.dtype == DOUBLE or call.d < wide)
            how = {"seconds": seconds, "lean": tries_lean, "light": light, "bar": bar}
            if before:
                prepared = [*prepared, programs.run(before, *prepared, **how)]
            return solver(*prepared) if host else programs.run(solver, *prepared, **how)

        with progress_bar(progress, call.plain, unit=" steps") as bar:
            result = call.execute(compute) if compiles else solver(*args)
            if not returns and repeatable and call.gains_from_double(result):
                call.widen()
                result = call.execute(compute)
            if not returns and call.pads and _padding_has_a_share(result, call.n):
                # A design has put weight on a row of padding. Such a row is never better than a
                # real one, but it can tie. So the call is repeated without padding.
                call.pads, call.size = False, call.n
                result = call.execute(compute)
            if bar is not None:
                show(bar, result.steps, result.gap)
        failure = warns and call.plain and not returns and result._failure_message(call.limit)
        result = call.deliver(result, returns)
    if failure:
        warn(failure)
    return result


class Call:
    """The choices of one call: its dtypes, its padded number of rows and its device.

    Attributes:
        plain: whether the call is outside every trace.
        local: whether it is plain, and its arrays are on one device.
        dtype, result_dtype: what it computes in, and what the caller should get.
        narrows: whether those differ, so that the result is rounded to float32 if it can be.
        n, size: the caller's number of rows, and that number after padding.
        seconds: a rough estimate of the solver's time.
        lean: whether a lean program is worth a try.
    """

    def __init__(
        self,
        args: Sequence[Any],
        effort: float = 1,
        fewest: int = 256,
        numpy: bool = False,
        light: bool = False,
    ) -> None:
        given = [x for x in args if isinstance(x, Given) and x.value is not None]
        values = [x.value for x in given]
        data = [x.value for x in given if x.digits is Digits.SET] or [np.empty((1, 1))]
        self.args, self.numpy = args, numpy
        self.table = any(x.labels[0] is not None for x in given)
        self.plain = runtime.is_plain(args)
        self.local = self.plain and runtime.is_local(*values)

        self.dtype = self.result_dtype = DOUBLE if numpy else arrays.float_dtype(*data)
        others = [*data[1:], *(x.value for x in given if x.digits is Digits.KEPT)]
        if self.local and self.dtype == SINGLE and arrays.needs_double(data[0], others):
            self.dtype = DOUBLE
        self.narrows = self.dtype != self.result_dtype
        # The rounding that the rows have been through, by which a solver judges their rank.
        held_as = DOUBLE if numpy or arrays.needs_double(data[0], []) else SINGLE
        self.input_dtype = held_as if self.local and not light else None
        self.eps: Any = None  # the gap that the caller asked for, once `Options` have said

        rows = next((x for x in given if x.axis is not None), Given(data[0]))
        self.n = self.size = rows.value.shape[rows.axis or 0]
        self.d = rows.value.shape[-1]
        self.rows_in_jax = isinstance(rows.value, jax.Array)  # if not, the host cuts the results
        self.pads = self.local and rows.axis is not None and padding.is_padded(rows.value)
        if self.pads and self.n:
            self.size = padding.shared_size(self.n, self.d, effort, fewest)
        work = padding.rough_seconds(self.size, self.d) if self.plain else 0
        methods = (x.method._effort for x in args if isinstance(x, Options))
        self.seconds = work * effort * math.prod(methods)
        # Fewer rows than columns are flat, which no lean program handles.
        self.lean = self.plain and math.prod(data[0].shape[:-1]) >= self.d and work < _LONGEST_LEAN

        self.values = values
        self.sharding = devices.committed_sharding(values) if self.local else None
        self.moved = False  # whether the CPU has stood in for the caller's device

    @property
    def platform(self) -> str:
        """The platform of the caller's device. Asking for it starts JAX's backend."""
        return devices.platform_of(self.values)

    @property
    def coarse(self) -> bool:
        """Whether the input has fewer digits than the call computes with."""
        return self.input_dtype is SINGLE and self.dtype == DOUBLE

    @property
    def limit(self) -> str:
        """The word for what limits the precision, as `advice` takes it, or "" if nothing does."""
        if not self.local:
            return "trace" if self.dtype == SINGLE else ""
        return "float32" if self.input_dtype is SINGLE else ""

    def gains_from_double(self, result: Any) -> bool:
        """Tell whether `result` has stalled in float32, short of a gap that float64 can show."""
        stalled = self.local and self.dtype == SINGLE and on_host(result.status) == Status.STALLED
        wanted = stalled and self.eps > np.finfo(DOUBLE).eps
        return bool(wanted and devices.can_compute(self.platform, DOUBLE))

    def widen(self) -> None:
        """Compute in float64 from now on, with the full program, which input that stalls needs."""
        self.dtype, self.narrows, self.lean = DOUBLE, True, False

    def execute(self, compute: Callable[[Sequence[Any]], Any]) -> Any:
        """Run `compute` on the prepared arguments. Its result is still padded, and not rounded."""
        if not self.local:
            devices.require_able(self.platform, self.dtype)
        args = [self._prepare(x) for x in self.args]
        with flatness.given_as(self.input_dtype):
            return self._on_device(compute, args) if self.plain else compute(args)

    def _on_device(self, compute: Callable[..., Any], args: list[Any]) -> Any:
        device = self.sharding and next(iter(self.sharding.device_set))
        substitute = devices.substitute(self.platform, self.dtype, prefers_host=self.numpy)
        self.moved = substitute is not None
        scope = {"default_device": device} if (device := substitute or device) else {}
        with runtime.settings(enable_x64=self.dtype == DOUBLE, **scope):
            return compute(devices.moved_to(substitute, args) if self.moved else args)

    def _prepare(self, x: Any) -> Any:
        """Convert and pad one argument for the solver."""
        if isinstance(x, Options):
            return self._settings(x)
        if not isinstance(x, Given):
            return x
        if x.value is None and not self.pads:
            return None
        value = np.ones(self.n, bool) if x.value is None else x.value
        dtype = value.dtype if x.fill is False else self.dtype
        if self.narrows or (self.numpy and x.axis is not None):
            value = on_host(value)
        elif self.pads and x.axis is not None:
            value = padding.on_host_if_small(value)
        if x.name and isinstance(value, np.ndarray) and value.itemsize > dtype.itemsize:
            arrays.check_range(value.reshape(-1, value.shape[-1]), dtype, x.name)
        if self.local and x.axis is not None and (self.pads or isinstance(value, np.ndarray)):
            return padding.pad(value, self.size, x.fill, dtype, x.axis)
        return arrays.convert(value, dtype)

    def _settings(self, options: Options) -> Settings:
        """Fill in the defaults. `eps` gets one fixed type, so that a new value never retraces."""
        method, key, eps, lifted = options
        key = arguments.key(key, type(method).__name__ if method._needs_key() else None)
        # passed as plain words, a key of any type and on any device shares one program
        if self.local:
            key = on_host(selection.words_of(key))
        default = method._default_eps or DEFAULT_EPS[self.result_dtype]
        eps = arguments.tolerance(default if eps is None else eps)
        if runtime.is_traced(eps):
            loose, known, eps = True, default, eps.astype(self.dtype)
        else:
            known = self.eps = min(eps, float(np.finfo(self.dtype).max))
            # A plain call is never differentiated, so it is never loose, and one program serves
            # every eps. The factor allows for an eps that the caller has rounded up to float32.
            loose = not self.plain and known * (1 - 1e-6) > NEARLY_SOLVED_GAP
            eps = self.dtype.type(narrowing.working_eps(known) if self.narrows else known)
        method = method._with_sizes(self.size, min(self.size, self.d + lifted), known)
        return Settings(method, not self.plain, loose, key, eps)

    def deliver(self, result: Any, returns: Field | None) -> Any:
        """Cut the padding off `result`, and give it the caller's dtype and device."""
        if not (self.plain or returns):
            return result
        fields = [returns] if returns else list(result._declared.values())
        parts = [result] if returns else vars(result).values()
        parts = list(map(self._cut, parts, fields))
        single = self._narrow(parts, fields, result) if self.narrows else parts
        # results that the host has made share no memory, and may be too large to copy
        if self.numpy:
            parts = jax.tree.map(_writable, parts)
        elif single is None:
            parts = jax.tree.map(np.array, parts)
        else:
            parts = list(map(self._place, single, fields))
        return parts[0] if returns else type(result)(*parts)

    def _cut(self, x: Any, how: Field) -> Any:
        """Cut the padding off one field of the result."""
        if how.axis is None:
            return x
        rows = (self.n,) if how.shape is None else how.shape
        if x.shape[how.axis] != math.prod(rows):
            stays = self.rows_in_jax and not (self.narrows or self.numpy)
            whole = padding.on_host_if_small(x) if stays else on_host(x)
            x = whole[(*(slice(None),) * how.axis, slice(math.prod(rows)))]
        return padding.reshape(x, (*x.shape[: how.axis], *rows, *x.shape[how.axis + 1 :]))

    def _narrow(self, parts: list[Any], fields: list[Field], result: Any) -> list[Any] | None:
        """Round all `parts` of a result to float32, or return None if any of them cannot be."""
        if self.eps is not None and not narrowing.shows(self.eps):
            return None
        # Flat float32 rows lie off their span by their own rounding, which has used up the allowed
        # margin. None is left for rounding the result.
        ranks = (on_host(x) for x, how in zip(parts, fields, strict=True) if how.rank)
        if self.coarse and any(rank < self.d for rank in ranks):
            return None
        pairs = zip(jax.tree.map(on_host, parts), fields, strict=True)
        single = [how.narrow(x, result, self.eps) for x, how in pairs]
        return None if any(x is None for x in single) else single

    def _place(self, tree: Any, how: Field) -> Any:
        """Put one field of the result on the caller's device."""
        if how.selects and self.table:
            return on_host(tree)
        if self.moved:  # from the host, the array is free to follow JAX's default device again
            tree = jax.tree.map(on_host, tree)
        moves = self.sharding or np.ndarray in map(type, jax.tree_util.tree_leaves(tree))
        return jax.device_put(tree, self.sharding) if moves else tree


def _writable(x: Any) -> Any:
    return x if scipy.sparse.issparse(x) else np.require(x, requirements="W")


def _padding_has_a_share(result: Any, n: int) -> bool:
    """Tell whether a field that must sum to its total over the n real rows has some on padding."""
    shares = (getattr(result, name) for name, x in result._declared.items() if x.share)
    return any(on_host(x)[n:].any() for x in shares)
