"""Check the arguments of the design functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxjohn._core.arrays import on_host, positive_integer, real_array
from jaxjohn._core.call import Call
from jaxjohn._designs.candidates import set_size
from jaxjohn._designs.derivative import Data
from jaxjohn._john import inputs


def experiment(F: Any, prior: Any) -> tuple[Any, Any]:
    """`F` as rows or blocks, and `prior` as a matrix."""
    F = real_array(F, "F")
    if F.ndim not in (2, 3) or 0 in F.shape:
        raise ValueError(f"F must have shape (n, d) or (n, r, d), none of them 0, got {F.shape}.")
    d = F.shape[-1]
    inputs.fixed_size(F, "F")
    if prior is None:
        return F, None
    prior = real_array(prior, "prior")
    if prior.shape != (d, d):
        raise ValueError(f"prior must have shape {(d, d)}, got {prior.shape}.")
    _spectrum(prior)
    return F, prior


def _spectrum(prior: Any) -> np.ndarray | None:
    """The eigenvalues of a concrete, finite prior scaled to a unit diagonal, once it is checked."""
    if (
        isinstance(prior, jax.core.Tracer)
        or not np.isfinite(matrix := on_host(prior).astype(float)).all()
    ):
        return None
    scale = np.sqrt(np.where(matrix.diagonal() != 0, abs(matrix.diagonal()), 1))
    scaled = matrix / scale / scale[:, None]
    values = np.linalg.eigvalsh(scaled)
    if abs(scaled - scaled.T).max() > 1e-3 or values[0] < -1e-4 * values[-1]:
        raise ValueError("prior must be symmetric and positive semidefinite.")
    return values


def criterion(name: Any, plain: bool) -> str:
    """One of "D", "A" and "I"."""
    if not isinstance(name, str) or name not in ("D", "G", "A", "I"):
        raise ValueError(f'criterion must be "D", "G", "A" or "I", got {name!r}.')
    if name == "G" and not plain:
        raise ValueError('"G" is the same as "D" only for weights with no prior or cap. Use "D".')
    return "D" if name == "G" else name


def cap(max_weight: Any, n: int, dtype: np.dtype) -> Any:
    """None, or a cap that leaves room for weights on n candidates to sum to 1 in `dtype`."""
    if max_weight is None:
        return None
    value = real_array(max_weight, "max_weight")
    if value.shape:
        raise ValueError(f"max_weight must be a scalar, got shape {value.shape}.")
    if isinstance(value, jax.core.Tracer):
        return jnp.minimum(value.astype(dtype), 2)
    if not dtype.type(min(float(value), 2)) * n >= 1 - np.finfo(dtype).eps:
        raise ValueError(
            f"max_weight must be at least 1 / {n} for weights to sum to 1, got {value}."
        )
    return max(min(float(value), 2), 1 / n)


def data(call: Call, F: Any, prior: Any, cap: Any) -> tuple[Data, int]:
    """The arrays as the solver takes them, and the size of the working set that they call for."""
    traced = isinstance(cap, jax.core.Tracer)
    size = call.size if traced else set_size(call.size, F.shape[-1], cap)
    cap = cap if traced or cap is None else call.dtype.type(cap)
    return Data(call.rows(F, name="F"), call.array(prior, "prior"), cap), size


def without_strays(call: Call, attempt: Callable[[Call], Any], field: str) -> tuple[Call, Any]:
    """`attempt(call)`, or the same with no padding if any of it was chosen.

    A zero candidate is never better than another, but it can tie when the others are zero too.
    """
    result = attempt(call)
    if call.size > call.n and on_host(getattr(result, field))[call.n :].any():
        call = call.unpadded()
        result = attempt(call)
    return call, result


def runs(value: Any, F: Any, prior: Any, repeats: Any) -> int:
    """A number of runs that could identify the model."""
    count, (n, *responses, d) = positive_integer(value, "runs"), F.shape
    if not isinstance(repeats, bool | np.bool_):
        raise TypeError(f"repeats must be True or False, got {repeats!r}.")
    if not repeats and count > n:
        raise ValueError(f"runs must be at most the {n} candidates without repeats, got {count}.")
    values = np.zeros(d) if prior is None else _spectrum(prior)
    unknown = 0 if values is None else int((values <= np.finfo(float).eps * values[-1]).sum())
    needed = -(-unknown // (responses[0] if responses else 1))
    if count < needed:
        raise ValueError(f"Too few runs: {d} parameters need at least {needed} here, got {count}.")
    return count
