"""Time whole scripts as most people write them: NumPy's float64, changing sizes, JAX's defaults.

Each runs in a fresh process, plainly and then under `jax.jit`, where every new shape compiles.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from timing import print_header, print_row, require

# The solver, and the shapes that it is given in turn.
SCRIPTS = {
    "One cloud of 200 x 3": ("enclosing_ellipsoid", [(200, 3)]),
    "One polytope of 30 x 3": ("inscribed_ellipsoid", [(30, 3)]),
    "`solve`, 200,000 x 12": ("solve", [(200_000, 12)]),
    "11 clouds of 30 to 230 x 2": ("enclosing_ellipsoid", [(n, 2) for n in range(30, 250, 20)]),
    "11 polytopes of 30 to 50 x 7": ("inscribed_ellipsoid", [(n, 7) for n in range(30, 52, 2)]),
}
# Under `jax.jit` these would run out of memory maps.
_SIZES = np.random.default_rng(0).permutation(
    np.geomspace(5, 299_500, 500).astype(int) + range(500)
)
LONG_SCRIPTS = {
    "500 clouds of 5 to 300,000 x 3": ("enclosing_ellipsoid", [(n, 3) for n in _SIZES]),
    "150 clouds of 400 x 1 to 150": ("enclosing_ellipsoid", [(400, d) for d in range(1, 151)]),
}


def script(name: str, traced: bool) -> None:
    """Prints the seconds of the first answer and of all, and the most memory maps in use."""
    import jax

    import jaxjohn

    solver, shapes = (SCRIPTS | LONG_SCRIPTS)[name]
    solve = jax.jit(getattr(jaxjohn, solver)) if traced else getattr(jaxjohn, solver)
    rng, times, maps = np.random.default_rng(1), [], 0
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
            right = (result.enclosing if solver == "solve" else result.ellipsoid).contains(X)
        require(np.asarray(right).all() and not np.asarray(result.status), f"{name}: {result}")
        times.append(time.perf_counter() - start)
        if (listing := Path("/proc/self/maps")).exists():
            maps = max(maps, listing.read_text().count("\n"))
    print(times[0], sum(times), maps)


def measured(name: str, traced: bool) -> tuple[float, ...]:
    command = [sys.executable, "-c", f"import scripts; scripts.script({name!r}, {traced})"]
    start = time.perf_counter()
    printed = subprocess.check_output(command, cwd=Path(__file__).parent)
    return *map(float, printed.split()), time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="the loops that take minutes")
    if parser.parse_args().long:
        print_header("Script", "All answers", "Most memory maps")
        for name in LONG_SCRIPTS:
            _, total, maps, _ = measured(name, False)
            print_row(name, f"{total:.0f} s", f"{maps:,.0f}")
    else:
        print_header(
            "Script", "First answer", "All answers", "Whole process", "All under `jit`", "Speed-up"
        )
        for name in SCRIPTS:
            (first, total, _, process), traced = measured(name, False), measured(name, True)[1]
            times = (f"{x:.1f} s" for x in (first, total, process, traced))
            print_row(name, *times, f"{traced / total:.1f}")
