"""Check the arguments of the design functions."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxjohn._calls import Digits, Given, Static, arguments, limits, padding, tables
from jaxjohn._calls.arrays import float_dtype, needs_double, on_host, real_array, require_dense
from jaxjohn._calls.runtime import is_local, is_traced
from jaxjohn._core.margins import MATRIX_NOISE
from jaxjohn._designs.driver import room_for_cap


def experiment(F: Any, prior: Any) -> tuple[Given, Given | None]:
    """Check `F` as rows or as blocks of rows, and `prior` as a semidefinite matrix."""
    require_dense(F, "F")
    if len(getattr(F, "shape", ())) > 1:  # a file or a table is not read yet
        limits.check_shape(F.shape, "F")
    labels, F = tables.labels_of(F), real_array(F, "F")
    if F.ndim not in (2, 3) or 0 in F.shape:
        raise ValueError(f"F must have shape (n, d) or (n, r, d), none of them 0, got {F.shape}.")
    limits.check_shape(F.shape, "F")
    d, candidates = F.shape[-1], Given(F, Digits.SET, 0, name="F", labels=labels)
    if prior is None:
        return candidates, None
    prior = real_array(tables.aligned(prior, "prior", labels[1], labels[1]), "prior")
    if prior.shape != (d, d):
        raise ValueError(f"prior must have shape {(d, d)}, got {prior.shape}.")
    _spectrum(prior)
    return candidates, Given(prior, name="prior")


def _spectrum(prior: Any) -> np.ndarray | None:
    """Raise unless `prior` is semidefinite. Return its eigenvalues at a unit diagonal.

    A prior that is traced or not finite cannot be checked, and gives None.
    """
    if is_traced(prior) or not np.isfinite(on_host(prior)).all():
        return None
    scaled = arguments.scale_symmetric(prior)
    if scaled is None or (values := np.linalg.eigvalsh(scaled))[0] < -MATRIX_NOISE * values[-1]:
        raise ValueError("prior must be symmetric and positive semidefinite.")
    return values


def criterion(name: Any, plain: bool) -> str:
    """Check the criterion's `name`, and return "D", "A" or "I".

    "G" becomes "D", which is right only for a `plain` design with no prior or cap.
    """
    if not isinstance(name, str) or name not in ("D", "G", "A", "I"):
        raise ValueError(f'criterion must be "D", "G", "A" or "I", got {name!r}.')
    if name == "G" and not plain:
        raise ValueError('"G" is the same as "D" only for weights with no prior or cap. Use "D".')
    return "D" if name == "G" else name


def cap(max_weight: Any, F: Any) -> tuple[Given | None, Static]:
    """Check that weights under `max_weight` can sum to 1.

    It returns the cap, and the room that the capped candidates need in a working set.
    """
    if max_weight is None:
        return None, Static(0)
    value, n, dtype = real_array(max_weight, "max_weight"), len(F), float_dtype(F)
    if value.shape:
        raise ValueError(f"max_weight must be a scalar, got shape {value.shape}.")
    if is_traced(value):
        return arguments.number(jnp.minimum(value.astype(dtype), 2)), Static(n)
    value = min(float(on_host(value)), 2)
    if not dtype.type(value) * n >= 1 - np.finfo(dtype).eps:
        raise ValueError(f"max_weight must be at least 1 / {n} for a sum of 1, got {value}.")
    value = max(value, 1 / n)
    return arguments.number(value), Static(room_for_cap(value))


def earlier(value: Any, candidates: Given) -> Given | None:
    """Check the earlier runs, and return them as rows, or None if there are none.

    They may be given as blocks if the candidates are.
    """
    if value is None:
        return None
    value, F = tables.aligned(value, "earlier", None, candidates.labels[1]), candidates.value
    rows, d = real_array(value, "earlier"), F.shape[-1]
    if rows.ndim not in (2, F.ndim) or rows.shape[-1] != d:
        raise ValueError(f"earlier must have shape (m, {d}), like rows of F, got {rows.shape}.")
    limits.check_shape(rows.shape, "earlier")
    rows = padding.reshape(rows, (rows.size // d, d))
    if len(rows) and is_local(F, rows):  # pad with zero rows, so that a new run compiles nothing
        rows = padding.pad(on_host(rows), max(32, 1 << (len(rows) - 1).bit_length()), 0, rows.dtype)
    return Given(rows) if len(rows) else None


def runs(value: Any, F: Any, prior: Given | None, earlier: Given | None, repeats: Any) -> int:
    """Check `value` as a number of runs, and raise if so few cannot identify the model."""
    count, (n, *responses, d) = limits.positive_integer(value, "runs"), F.shape
    if not isinstance(repeats, bool | np.bool_):
        raise TypeError(f"repeats must be True or False, got {repeats!r}.")
    if not repeats and count > n:
        raise ValueError(f"runs must be at most the {n} candidates without repeats, got {count}.")
    values = np.zeros(d) if prior is None else _spectrum(prior.value)
    unknown = 0
    if values is not None:
        given = F if prior is None else prior.value
        resolution = np.finfo(float if needs_double(given, []) else np.float32).eps
        unknown = int((values <= resolution * values[-1]).sum()) - _rank_at_most(earlier)
    needed = -(-unknown // (responses[0] if responses else 1))
    if count < needed:
        raise ValueError(f"Too few runs: {d} parameters need at least {needed} here, got {count}.")
    return count


def _rank_at_most(given: Given | None) -> int:
    """Return the rank of the `given` rows, or an upper bound if it cannot be computed."""
    if given is None:
        return 0
    if is_traced(rows := given.value) or not np.isfinite(values := on_host(rows) * 1.0).all():
        return len(rows) if is_traced(rows) else int(values.any(1).sum())
    peaks = np.abs(values).max(0).astype(float)
    return int(np.linalg.matrix_rank(values / np.where(peaks > 0, peaks, 1)))
