"""Check the arguments of the design functions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxjohn._core.arrays import positive_integer, real_array
from jaxjohn._designs.candidates import set_size
from jaxjohn._john import inputs


def experiment(F: Any, prior: Any) -> tuple[Any, Any]:
    """`F` as rows or blocks, and `prior` as a matrix in the same dtype."""
    F = real_array(F, "F")
    if F.ndim not in (2, 3) or 0 in F.shape:
        raise ValueError(f"F must have shape (n, d) or (n, r, d), none of them 0, got {F.shape}.")
    d = F.shape[-1]
    F = (
        inputs.matrix(F, "F")
        if F.ndim == 2
        else inputs.matrix(F.reshape(-1, d), "F").reshape(F.shape)
    )
    if prior is None:
        return F, None
    prior = real_array(prior, "prior")
    if prior.shape != (d, d):
        raise ValueError(f"prior must have shape {(d, d)}, got {prior.shape}.")
    _spectrum(prior)
    return F, inputs.matrix(prior, "prior", dtype=F.dtype)


def _spectrum(prior: Any) -> np.ndarray | None:
    """The eigenvalues of a concrete, finite prior scaled to a unit diagonal, once it is checked."""
    if (
        isinstance(prior, jax.core.Tracer)
        or not np.isfinite(matrix := np.asarray(prior, float)).all()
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


def cap(max_weight: Any, F: Any) -> tuple[Any, int]:
    """The cap in the dtype of `F`, and the size of the working set that it calls for."""
    n, d = F.shape[0], F.shape[-1]
    if max_weight is None:
        return None, set_size(n, d, None)
    value = real_array(max_weight, "max_weight")
    if value.shape:
        raise ValueError(f"max_weight must be a scalar, got shape {value.shape}.")
    if isinstance(value, jax.core.Tracer):
        return jnp.minimum(value.astype(F.dtype), 2), n
    if not F.dtype.type(min(float(value), 2)) * n >= 1 - np.finfo(F.dtype).eps:
        raise ValueError(
            f"max_weight must be at least 1 / {n} for weights to sum to 1, got {value}."
        )
    return F.dtype.type(min(float(value), 2)), set_size(n, d, min(float(value), 2))


def runs(value: Any, F: Any, prior: Any, repeats: Any) -> int:
    """A number of runs that could identify the model."""
    count, (n, *responses, d) = positive_integer(value, "runs"), F.shape
    if not isinstance(repeats, bool | np.bool_):
        raise TypeError(f"repeats must be True or False, got {repeats!r}.")
    if not repeats and count > n:
        raise ValueError(f"runs must be at most the {n} candidates without repeats, got {count}.")
    values = np.zeros(d) if prior is None else _spectrum(prior)
    unknown = 0 if values is None else int((values <= np.finfo(F.dtype).eps * values[-1]).sum())
    needed = -(-unknown // (responses[0] if responses else 1))
    if count < needed:
        raise ValueError(f"Too few runs: {d} parameters need at least {needed} here, got {count}.")
    return count
