"""Tables as people hold them, printed and discrete, for the tests and the stress run."""

import numpy as np


def printed(values, form):
    """As read back from a file in this format, such as ".4f" or ".6g", or from float32."""
    if form == "float32":
        return np.float64(np.float32(values))
    return np.vectorize(lambda x: float(format(x, form)))(values)


def redundant_equalities(rng, m, d, extra):
    """Of rank m, with a point well within the unit cube."""
    E = rng.random((m, d)) if rng.random() < 0.5 else rng.normal(size=(m, d))
    E = rng.permutation(np.r_[E, rng.uniform(0.2, 1, (extra, m)) @ E])
    return E, E @ rng.uniform(0.3, 0.7, d)


# Each clean table has 5 columns, of which the last is Gaussian. It comes with its rank.


def dummies(rng, n):
    levels = rng.choice(3, n, p=rng.permutation([0.45, 0.3, 0.25]))
    return np.c_[np.eye(3)[levels], rng.normal(size=(n, 2))], 4


def a_binary_column_twice(rng, n):
    return np.c_[np.tile(rng.random((n, 1)) < rng.uniform(0.3, 0.7), 2), rng.normal(size=(n, 3))], 4


def percentages(rng, n):
    shares = 100 * rng.dirichlet(np.full(4, 50), n)
    return np.c_[shares.round(rng.integers(4)), rng.normal(size=n)], 5


def a_total(rng, n):
    parts = rng.normal([20, 40, 0], [10, 13, 1], (n, 3))
    form = rng.choice([".0f", ".2f", ".5f", ".4g", ".6g"])
    return np.c_[printed(np.c_[parts, parts[:, :2].sum(1)], form), rng.normal(size=n)], 5


def a_total_that_was_standardised(rng, n):
    parts = rng.normal([20, 40, 0], [10, 13, 1], (n, 3))
    table = np.c_[np.c_[parts, parts[:, :2].sum(1)].round(rng.integers(2)), rng.normal(size=n)]
    return (table - table.mean(0)) / table.std(0), 5


def a_total_that_was_in_float32(rng, n):
    parts = rng.normal([20, 40, 0], [10, 13, 1], (n, 3))
    return np.c_[printed(np.c_[parts, parts[:, :2].sum(1)], "float32"), rng.normal(size=n)], 5


def two_readings(rng, n):
    """They differ by less than a digit, so that most rows show them equal."""
    first = rng.normal(20, 3, n)
    second = first + rng.normal(0, rng.uniform(0.02, 0.05), n)
    return np.c_[np.c_[first, second].round(1), rng.normal(size=(n, 3))], 5


def counts_and_their_total(rng, n):
    counts = rng.poisson([3, 8, 20], (n, 3))
    return np.c_[counts, counts.sum(1), rng.normal(size=n)], 4


def ratings(rng, n):
    """Four answers from 1 to 5, which agree more often than not."""
    answers = 3 + rng.normal(size=(n, 1)) + rng.normal(0, 0.4, (n, 4))
    return np.c_[answers.round().clip(1, 5), rng.normal(size=n)], 5


def a_detection_limit(rng, n):
    table = rng.normal(size=(n, 5))
    table[:, 0] = np.maximum(table[:, 0], np.quantile(table[:, 0], rng.uniform(0.2, 0.45)))
    return table, 5


def a_column_that_is_often_zero(rng, n):
    table = rng.normal(size=(n, 5))
    table[:, 0] *= rng.random(n) > rng.uniform(0.2, 0.5)
    return table, 5


KINDS = {
    kind.__name__: kind
    for kind in (
        *(dummies, a_binary_column_twice, percentages, a_total, a_total_that_was_standardised),
        *(a_total_that_was_in_float32, two_readings, counts_and_their_total, ratings),
        *(a_detection_limit, a_column_that_is_often_zero),
    )
}
