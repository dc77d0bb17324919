"""Time whole scripts as most people write them: NumPy's float64, changing sizes, JAX's defaults.

Each runs in a fresh process, plainly and then under `jax.jit`, where every new shape compiles.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from timing import print_header, print_row, require

_SIZES = np.geomspace(5, 299_500, 500).astype(int) + range(500)
# The solver, and the shapes that it is given in turn.
SCRIPTS = {
    "One cloud of 200 x 3": ("enclosing_ellipsoid", [(200, 3)]),
    "One polytope of 30 x 3": ("inscribed_ellipsoid", [(30, 3)]),
    "11 clouds of 30 to 230 x 2": ("enclosing_ellipsoid", [(n, 2) for n in range(30, 250, 20)]),
    "500 clouds of 5 to 300,000 x 3": (
        "enclosing_ellipsoid",
        [(n, 3) for n in np.random.default_rng(0).permutation(_SIZES)],
    ),
}
_MOST_TRACED = 50  # shapes; hundreds would run out of memory maps


def script(name: str, traced: bool) -> None:
    """Prints the seconds that all answers take."""
    import jax

    import jaxjohn

    solver, shapes = SCRIPTS[name]
    solve = jax.jit(getattr(jaxjohn, solver)) if traced else getattr(jaxjohn, solver)
    rng, seconds = np.random.default_rng(1), 0.0
    for n, d in shapes:
        X, start = rng.standard_normal((n, d)), time.perf_counter()
        if solver == "inscribed_ellipsoid":
            X[: 2 * d] = np.vstack([np.eye(d), -np.eye(d)])
            result = solve(X, np.ones(n))
            ellipsoid = result.ellipsoid
            reach = np.linalg.norm(X @ np.asarray(ellipsoid.factor), axis=1)
            right = X @ np.asarray(ellipsoid.center) + reach <= 1
        else:
            result = solve(X)
            right = result.ellipsoid.contains(X)
        require(np.asarray(right).all() and not np.asarray(result.status), f"{name}: {result}")
        seconds += time.perf_counter() - start
    print(seconds)


def cells(name: str, traced: bool) -> tuple[str, str]:
    """The time of all answers, and of the whole process."""
    command = [sys.executable, "-c", f"import scripts; scripts.script({name!r}, {traced})"]
    start = time.perf_counter()
    printed = subprocess.check_output(command, cwd=Path(__file__).parent)
    return f"{float(printed):.1f} s", f"{time.perf_counter() - start:.1f} s"


if __name__ == "__main__":
    print_header("Script", "Plain calls", "Whole process", "Under `jit`")
    for name, (_, shapes) in SCRIPTS.items():
        traced = cells(name, True)[0] if len(shapes) <= _MOST_TRACED else ""
        print_row(name, *cells(name, False), traced)
