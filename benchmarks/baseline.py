"""The classic solver in NumPy, and an independent check of any solver's weights."""

import numpy as np


def gap(A: np.ndarray, weights: np.ndarray) -> float:
    """`max a' Q^-1 a - 1`, with the weights scaled to sum to d."""
    weights = np.asarray(weights, float) * A.shape[1] / np.sum(weights)
    used = np.flatnonzero(weights)
    triangle = np.linalg.cholesky(A[used].T * weights[used] @ A[used]).T
    return float(np.square(A @ np.linalg.inv(triangle)).sum(1).max() - 1)


def wolfe_atwood(A: np.ndarray, eps: float) -> np.ndarray:
    """Coordinate steps towards the worst row or away from the least useful one.

    As in Todd's "Minimum-Volume Ellipsoids": a Kumar-Yildirim start, rank-one updates, and
    Harman and Pronzato's test for rows that can never hold weight. Here `Q` has weights summing
    to d, so the optimum's scores are at most 1.
    """
    n, d = A.shape
    weights = np.zeros(n)
    weights[_spanning_rows(A)] = 1
    inverse = np.linalg.inv(A[weights > 0].T @ A[weights > 0])
    alive, scores, step = np.arange(n), (A @ inverse * A).sum(1), 0
    while (excess := scores.max() - 1) > eps:
        if step % 20 == 0:
            needed = (weights > 0) | (scores >= _least_useful_score(excess, d))
            if needed.sum() < 0.9 * len(A):
                A, alive, scores, weights = (
                    A[needed],
                    alive[needed],
                    scores[needed],
                    weights[needed],
                )
        held = weights.nonzero()[0]
        weakest = held[scores[held].argmin()]
        row = weakest if 1 - scores[weakest] > excess else scores.argmax()
        change = max(d * (scores[row] - 1) / ((d - 1) * scores[row]), -weights[row])
        direction = inverse @ A[row]
        pull, growth = change / (1 + change * scores[row]), 1 + change / d
        scores = growth * (scores - pull * np.square(A @ direction))
        inverse = growth * (inverse - pull * direction[:, None] * direction)
        weights[row] += change
        weights /= growth
        step += 1
    return np.bincount(alive, weights, n)


def _spanning_rows(A: np.ndarray) -> list[int]:
    """d rows, each the farthest along a direction orthogonal to those before."""
    projector, chosen = np.eye(A.shape[1]), []
    for _ in projector:
        chosen.append(np.abs(A @ projector[projector.diagonal().argmax()]).argmax())
        new = projector @ A[chosen[-1]]
        projector = projector - np.outer(new, new / (new @ new))
    return chosen


def _least_useful_score(excess: float, d: int) -> float:
    total = d * excess
    return 1 + (total - np.sqrt(total * (4 + total - 4 / d))) / 2
