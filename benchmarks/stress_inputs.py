"""Random inputs that mix the hard kinds, with what is true of them by construction."""

from typing import NamedTuple

import numpy as np


class Rows(NamedTuple):
    """`values` is `plain @ change`, except where `live` is false or a NaN has been planted."""

    values: np.ndarray
    plain: np.ndarray
    change: np.ndarray
    live: np.ndarray
    condition: float  # of `values` within its span, after scaling the columns
    finite: bool
    kind: str

    def rank(self, lifted: bool = False) -> int:
        rows = self.plain[self.live]
        return int(np.linalg.matrix_rank(rows - rows[0] * lifted, 1e-11 * abs(rows).max()))


def key(rng: np.random.Generator) -> np.ndarray:
    """A raw PRNG key. Making a typed one would take longer than most of these solves."""
    return np.array([0, rng.integers(2**31)], np.uint32)


def unit_rows(X: np.ndarray) -> np.ndarray:
    return X / np.linalg.norm(X, axis=1, keepdims=True)


def lone_row(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    X[np.arange(len(X)) != rng.integers(len(X)), 0] = 0
    return X


KINDS = {
    "gaussian": lambda X, rng: X,
    "heavy": lambda X, rng: X / np.maximum(abs(rng.standard_normal((len(X), 1))), 1e-3),
    "sphere": lambda X, rng: unit_rows(X),
    "shell": lambda X, rng: unit_rows(X) * (1 + 1e-3 * rng.random((len(X), 1))),
    "grid": lambda X, rng: rng.integers(-1, 2, X.shape) * 1.0,
    "repeated": lambda X, rng: X[np.arange(len(X)) // rng.choice([2, 10, 100])],
    "sparse": lambda X, rng: X * (rng.random(X.shape) < 0.2),
    "lone": lone_row,
    "sorted": lambda X, rng: X[np.argsort(X[:, 0])] * np.linspace(0.1, 1, len(X))[:, None],
    "curve": lambda X, rng: np.cos(np.outer(np.linspace(0, np.pi, len(X)), range(X.shape[1]))),
}


def rotation(rng: np.random.Generator, d: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((d, d)))[0]


def change_of_columns(rng: np.random.Generator, d: int, dtype: type) -> tuple[np.ndarray, float]:
    """A matrix that may turn, squeeze and rescale, and how much it squeezes."""
    digits, change, thin = -np.log10(np.finfo(dtype).eps), np.eye(d), 0.0
    if rng.random() < 0.4:
        thin = rng.choice([0, 0.55, 1.1], p=[0.3, 0.6, 0.1]) * rng.random() * digits
        change = np.logspace(0, -thin, d)[:, None] * rotation(rng, d)
    if rng.random() < 0.4:
        change = change * 10 ** (rng.uniform(-8, 8, d) * rng.integers(2) + rng.uniform(-8, 8))
    return change, 10**thin


def rows(rng: np.random.Generator, n: int, d: int, dtype: type) -> Rows:
    kind = str(rng.choice(list(KINDS)))
    count = rng.choice(
        [n, rng.integers(1, n + 1), min(n, rng.integers(1, d + 3))], p=[0.6, 0.3, 0.1]
    )
    live, plain = np.isin(np.arange(n), rng.permutation(n)[:count]), np.zeros((n, d))
    plain[live] = KINDS[kind](rng.standard_normal((count, d)), rng)
    if rng.random() < 0.15:
        plain[:, rng.random(d) < 0.3] = 0
    change, squeeze = change_of_columns(rng, d, dtype)
    values, finite = plain @ change, rng.random() > 0.02
    if not finite:
        values[rng.choice(np.flatnonzero(live)), rng.integers(d)] = rng.choice([np.nan, np.inf])
    sizes = np.linalg.svd(plain, compute_uv=False)
    spread = sizes[0] / sizes[sizes > 1e-11 * sizes[0]][-1] if plain.any() else 1
    return Rows(values, plain, change, live, squeeze * spread, finite, kind)


class Polytope(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    inside: np.ndarray
    expected: str  # the name of a status
    condition: float
    kind: str


def polytope(rng: np.random.Generator, n: int, d: int, dtype: type) -> Polytope:
    """Some hard kind of normals inside a simplex, then perhaps spoiled, moved and rescaled."""
    kind, count = str(rng.choice(list(KINDS))), rng.choice([n, rng.integers(d + 3, n + 1)])
    A, b = np.zeros((n, d)), np.full(n, np.inf)
    A[:count] = KINDS[kind](rng.standard_normal((count, d)), rng)
    b[:count] = 1 + rng.random(count) * rng.choice([0, 1, 100])
    A[: d + 1], b[: d + 1] = np.vstack([-np.eye(d), np.ones(d)]), 10
    expected = str(rng.choice(["CONVERGED", "NO_INTERIOR", "UNBOUNDED"], p=[0.8, 0.1, 0.1]))
    if expected == "UNBOUNDED":
        A[:, 0] = abs(A[:, 0]) * (rng.random(n) < rng.choice([0, 0.5, 1]))
    if expected == "NO_INTERIOR":
        A[d + 1 : d + 3], b[d + 1 : d + 3] = [A[0], -A[0]], [0, -rng.choice([0, 1e-6, 1])]
    change, squeeze = change_of_columns(rng, d, dtype)
    far = 10 ** (rng.random() * rng.choice([0, 0.4]) * -np.log10(np.finfo(dtype).eps))
    shift = far * rng.standard_normal(d) * (rng.random() < 0.7)
    scale = 10 ** (rng.uniform(-12, 11, n) * rng.integers(2))
    order, condition = rng.permutation(n), squeeze * far * max(1, abs(A).max())
    scaled = (A @ change * scale[:, None])[order], ((b + A @ shift) * scale)[order]
    return Polytope(*scaled, np.linalg.solve(change, shift), expected, condition, kind)
