"""Leave out the zero columns of a flat factor, so that a query costs `d rank^2` and not `d^3`.

The formulas that gain from this take a factor of shape (..., d, k) for any k <= d.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._calls.arrays import on_host
from jaxjohn._calls.runtime import is_traced
from jaxjohn._kernels import selection
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.tracing import for_any_trace, varying

# The least width at which zero columns are left out. Below the first, a whole SVD takes under 1 ms,
# and below the second under 20 ms. A trace has to compile the query for several widths, so it needs
# the larger gain.
_WIDE, _WIDE_IF_TRACED = 64, 256
_FEWEST = 8


def used_columns(factor: Any) -> Any:
    """Return the factor's non-zero columns, padded to a power of two so that few programs compile.

    It returns the whole factor if that would save little, or if its values cannot be read.
    """
    d = factor.shape[-1]
    if d < _WIDE or is_traced(factor) or not getattr(factor, "is_fully_addressable", True):
        return factor
    values = on_host(factor)
    used = (values != 0).reshape(-1, d).any(0)
    width = max(_FEWEST, 1 << (int(used.sum()) - 1).bit_length())
    return values[..., np.argsort(~used, kind="stable")[:width]] if width < d else factor


def by_rank(query: Callable[..., Any], factor: Any) -> Callable[..., Any]:
    """Wrap `query` so that it skips the zero columns of a wide, traced `factor` at run time."""
    return _switched(query) if is_traced(factor) and factor.shape[-1] >= _WIDE_IF_TRACED else query


@functools.cache
def _switched(query: Callable[..., Any]) -> Callable[..., Any]:
    """Build a form of `query` that switches among three widths, by the factor's used columns.

    The query takes either the factor alone, or the centre, the factor and some points.
    """

    @jax.custom_jvp
    @for_any_trace
    def switched(*args: Array) -> Any:
        place = min(1, len(args) - 1)
        factor, d = args[place], args[place].shape[-1]
        used, widths = (factor != 0).reshape(-1, d).any(0), (d // 16, d // 4, d)

        def at(width: int) -> Any:
            few = factor[..., selection.largest(used, width)] if width < d else factor
            return varying(query(*args[:place], few, *args[place + 1 :]))

        index = batch_max((used.sum() > jnp.array(widths[:-1])).sum())
        return lax.switch(index, [functools.partial(at, width) for width in widths])

    # A zero column can have a derivative, so those are taken with the whole factor.
    switched.defjvp(for_any_trace(functools.partial(jax.jvp, query)))
    return switched
