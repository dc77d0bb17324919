"""Scores of rows in SciPy's CSR format, on the host, without reading their zeros."""

from typing import Any

import numpy as np

# What one pair of non-zeros costs, in multiply-adds of a dense product.
_PAIR_COST = 400


def worthwhile(rows: Any) -> bool:
    """Whether `quadratic_forms` beats writing the rows out and multiplying them."""
    (n, d), counts = rows.shape, np.diff(rows.indptr).astype(float)
    return (counts @ (counts + 1) / 2 + n) * _PAIR_COST < n * d * (d + 64)


def quadratic_forms(rows: Any, scale: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`a' matrix a` for each row `a` of `rows / scale`, in float64, from its pairs of non-zeros."""
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    columns, ends = rows.indices, rows.indptr[1:][owner]
    with np.errstate(over="ignore", invalid="ignore"):  # such rows are violators, and NaN says so
        values = rows.data / scale.astype(float)[columns]
        partial = values * matrix.diagonal()[columns]
        first, distance = np.arange(len(values)), 1
        while len(first := first[first + distance < ends[first]]):
            second = first + distance
            partial[first] += 2 * values[second] * matrix[columns[first], columns[second]]
            distance += 1
        return np.bincount(owner, values * partial, rows.shape[0])


def squared_norms(rows: Any, transform: np.ndarray) -> np.ndarray:
    """Of each row of `rows @ transform`, for a transform with few columns."""
    image = rows @ transform.astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.einsum("ij,ij->i", image, image)
