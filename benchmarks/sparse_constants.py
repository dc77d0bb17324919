"""Time `solve_sparse` with each of its tuned constants at a third and at three times its value.

A constant is well chosen if neither change is clearly faster. Steps are exact, and times are not.
"""

import argparse
import statistics
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from timing import once, print_header, print_row, require

import jaxjohn
from jaxjohn._sparse import descent, driver, fronts, products, tree

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import patterns

CONSTANTS = {
    descent: "_FAR _OWN_SHARE _DAMPING _VALLEY _PROBE _MEMORY",
    driver: "_PER_COLUMN _FREE _LIGHT _WORTH_DROPPING _FIRST_WEIGHT",
    tree: "_PER_FRONT _PER_PIVOT_ENTRY _PER_LEVEL",
    fronts: "_STACK_COST _STACK_ENTRIES",
    products: "_PIECE",
}
rng = np.random.default_rng(0)
INPUTS = {
    "banded": patterns.banded(2000, rng),
    "spline": patterns.spline(2000, rng),
    "fine spline": patterns.spline(200, rng, rows=1000),
    "mesh": patterns.mesh(2000, rng),
    "road": patterns.road(5000, rng),
    "tall": patterns.scattered(100, rng, rows=2000, entries=2),
    "factors": patterns.factors(300, rng, rows=100),
}


def report(label: str) -> None:
    times, results = zip(
        *(once(lambda A=A: jaxjohn.solve_sparse(A)) for A in INPUTS.values()), strict=True
    )
    require(all(x.converged for x in results), f"No answer with {label}.")
    cells = (f"{x.steps} in {t:.2f} s" for x, t in zip(results, times, strict=True))
    print_row(label, *cells, f"{statistics.geometric_mean(times):.3f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="constants; by default all")
    wanted = parser.parse_args().names
    print_header("Steps with", *INPUTS, "Geometric mean")
    report("no change")
    for module, names in CONSTANTS.items():
        for name in (x for x in names.split() if x in wanted or not wanted):
            value = getattr(module, name)
            for other in type(value)(value / 3), value * 3:
                with mock.patch.object(module, name, other):
                    report(f"{name} = {other:g}")
    report("no change")
