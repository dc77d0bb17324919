"""Time, detection and false alarms of `robust_covariance`, with `MinCovDet` in brackets."""

import argparse
import functools
import warnings
from collections.abc import Callable

import numpy as np
from cases import gaussian
from scipy.stats import chi2
from sklearn import datasets
from sklearn.covariance import MinCovDet
from timing import in_turns, print_header, print_row

import jaxjohn

Rule = Callable[[np.ndarray], np.ndarray]  # which of some points it flags
DISTANCES = 1.25, 1.5, 2, 4  # of a cluster, as multiples of the cutoff's in a large table
# A table's rows and columns, and the cluster's share of it.
CLUSTERS = (20, 5, 0.1), (50, 5, 0.3), (200, 20, 0.3), (1000, 2, 0.4), (500, 50, 0.4)


def ours(points: np.ndarray) -> Rule:
    ellipsoid = jaxjohn.robust_covariance(points).ellipsoid
    return lambda x: ~np.asarray(ellipsoid.contains(x))


def theirs(points: np.ndarray) -> Rule:
    fit = MinCovDet(random_state=0).fit(points)
    return lambda x: fit.mahalanobis(x) > chi2.ppf(0.975, x.shape[1])


def with_cluster(n: int, d: int) -> np.ndarray:
    points = gaussian(n, d)
    points[: 3 * n // 10] = points[: 3 * n // 10] / 2 + 10
    return points


def speed() -> None:
    points = with_cluster(10_000, 10)
    calls = [functools.partial(f, points) for f in (jaxjohn.robust_covariance, theirs)]
    first, later = in_turns(*calls, turns=5)
    print_header("Solver", "First call", "Warm", "Speed-up", "Cluster flagged", "Others flagged")
    for i, (name, fit) in enumerate({"robust_covariance": ours, "MinCovDet": theirs}.items()):
        shares = (f"{part.mean():.1%}" for part in np.split(fit(points)(points), [3000]))
        times = f"{first[i]:.1f} s", f"{1e3 * later[i]:,.0f} ms", f"{later[-1] / later[i]:.0f}"
        print_row(f"`{name}`", *times, *shares)


def detection() -> None:
    """Each cell has clusters of three spreads, in tables whose columns are mixed at random."""
    rng = np.random.default_rng(0)
    print_header("Table", "Cluster", *(f"At {far:g}" for far in DISTANCES))
    for n, d, share in CLUSTERS:
        k, cells = round(share * n), []
        for far in DISTANCES:
            found = []
            for spread in [0.1, 0.5, 1] * (10 if n < 100 else 2):
                points, way = rng.normal(size=(n, d)), rng.normal(size=d)
                way *= far * chi2.ppf(0.975, d) ** 0.5 / np.linalg.norm(way)
                points[:k] = points[:k] * spread + way
                points = points @ rng.normal(size=(d, d))
                found.append([fit(points)(points[:k]).mean() for fit in (ours, theirs)])
            cells.append("{:.0%} ({:.0%})".format(*np.mean(found, 0)))
        print_row(f"{n:,} x {d}", f"{share:.0%}", *cells)


def false_alarms() -> None:
    rng = np.random.default_rng(0)
    print_header("Table", "Its own points", "New points")
    for n, d in (20, 5), (60, 40), (100, 5), (1000, 5):
        rates = []
        for points, new in rng.normal(size=(20_000 // n, 2, n, d)):
            rules = [fit(points) for fit in (ours, theirs)]
            rates.append([[rule(x).mean() for rule in rules] for x in (points, new)])
        print_row(f"{n:,} x {d}", *("{:.1%} ({:.1%})".format(*x) for x in np.mean(rates, 0)))


def real_tables() -> None:
    """The logarithms are those of the columns that are positive."""
    print_header("Real table", "Size", "Flagged", "After logarithms")
    tables = {
        "Diabetes": datasets.load_diabetes(scaled=False).data,
        "Wines": datasets.load_wine().data,
        "Breast cancer": datasets.load_breast_cancer().data,
    }
    for name, points in tables.items():
        logs = np.log(points, out=points.copy(), where=(points > 0).all(0))
        shares = ([fit(x)(x).mean() for fit in (ours, theirs)] for x in (points, logs))
        cells = ("{:.0%} ({:.0%})".format(*x) for x in shares)
        print_row(name, "{} x {}".format(*points.shape), *cells)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, detection, false_alarms, real_tables)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    warnings.filterwarnings("ignore", module="sklearn")
    for name in parser.parse_args().parts or parts:
        parts[name]()
