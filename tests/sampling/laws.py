"""Polytopes whose uniform law is known. Each gives statistics of a point with their exact means."""

import functools

import numpy as np
import scipy.special
import scipy.stats

import jaxjohn

LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


def below_quantiles(uniform):
    """For columns that should each be uniform on [0, 1]: one by one, and pooled."""
    below = uniform[..., None] < LEVELS
    each, ends = (
        below.reshape(*uniform.shape[:-1], -1),
        abs(2 * uniform - 1).mean(-1, keepdims=True),
    )
    exact = np.r_[np.tile(LEVELS, uniform.shape[-1] + 1), 0.5]
    return np.concatenate([each, below.mean(-2), ends], -1), exact


def simplex(n=12):
    """Each share is Beta(1, n - 1)."""
    rounded = jaxjohn.round_polytope(A_eq=np.ones((1, n)), b_eq=[1], bounds=(0, None))
    return rounded, lambda x: below_quantiles(1 - (1 - x) ** (n - 1))


def long_box(d=5):
    """Its sides run from 1e-3 to 1e3, along no axis."""
    turn = scipy.stats.ortho_group.rvs(d, random_state=0)
    sides = np.geomspace(1e-3, 1e3, d)
    rounded = jaxjohn.round_polytope(np.r_[turn, -turn], np.r_[sides + 2, np.full(d, -2)])
    return rounded, lambda x: below_quantiles((x @ turn.T - 2) / sides)


def triangle():
    """With corners (0, 0), (3, 0) and (0, 1), `E (x/3)^i y^j = 2 i! j! / (i + j + 2)!`."""
    i, j = np.array([(i, j) for i in range(5) for j in range(5) if 0 < i + j <= 4]).T
    exact = 2 * scipy.special.factorial([i, j]).prod(0) / scipy.special.factorial(i + j + 2)

    def statistics(x):
        """The least barycentric coordinate is Beta(1, 2) / 3, and tells most about the rim."""
        a, b = x[..., :1] / 3, x[..., 1:]
        least = np.minimum(np.minimum(a, b), 1 - a - b)
        rim, levels = below_quantiles(1 - (1 - 3 * least) ** 2)
        return np.concatenate([a**i * b**j, rim], -1), np.r_[exact, levels]

    return jaxjohn.round_polytope([[1, 3]], [3], bounds=(0, None)), statistics


def order_statistics(n=6):
    """The k-th smallest of n uniform numbers is Beta(k, n + 1 - k)."""
    rounded = jaxjohn.round_polytope(-np.diff(np.eye(n), axis=0), np.zeros(n - 1), bounds=(0, 1))
    k = np.arange(1, n + 1)
    return rounded, lambda x: below_quantiles(scipy.special.betainc(k, n + 1 - k, x))


def birkhoff(n=3):
    """Doubly stochastic matrices. The means are 1 / n by symmetry, which most faults would keep.

    So the mean squares are checked too, against 400,000 matrices that were drawn by rejection.
    """
    sums = np.r_[np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))]
    rounded = jaxjohn.round_polytope(A_eq=sums, b_eq=np.ones(2 * n), bounds=(0, None))
    rows = np.random.default_rng(0).dirichlet(np.ones(n), (800_000, n - 1))
    rows = np.concatenate([rows, 1 - rows.sum(1, keepdims=True)], 1)
    exact = np.r_[np.full(n * n, 1 / n), np.square(rows[(rows >= 0).all((1, 2))]).mean()]
    return rounded, lambda x: (np.concatenate([x, np.square(x).mean(-1, keepdims=True)], -1), exact)


LAWS = {
    law.__name__: functools.cache(law)
    for law in (simplex, long_box, triangle, order_statistics, birkhoff)
}


def largest_error(name, by_chain):
    """In standard errors, which come from the scatter of the chains' own means."""
    values, exact = LAWS[name]()[1](np.asarray(by_chain, float))
    means = values.mean(1)
    with np.errstate(divide="ignore"):  # a biased walk may never reach a tail
        return (abs(means.mean(0) - exact) / scipy.stats.sem(means)).max()
