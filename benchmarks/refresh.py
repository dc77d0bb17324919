"""Run the benchmarks one after another, and put their tables into docs/benchmarks.md.

A table replaces the one that has the same header. The whole run takes about 80 minutes on
two cores, and nothing else should use them meanwhile.
"""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path

from timing import require

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
TABLE = re.compile(r"^(\|.*\|)\n\| ---.*\n(?:\|.*\n)*", re.MULTILINE)
SCRIPTS = [
    *("stress", "derivative_stress", "scripts", "run", "kinds", "derivatives", "clouds", "layer"),
    *("unions", "polytopes", "polytope_batches", "rounding", "sampling", "outliers", "designs"),
    *("exact_designs", "streams", "sparse", "methods"),
]


def with_tables(page: str, printed: str) -> str:
    fresh = {table[1]: table[0] for table in TABLE.finditer(printed)}
    headers = [table[1] for table in TABLE.finditer(page)]
    for header in fresh:
        require(headers.count(header) == 1, f"The page must have one table that starts {header}")
    return TABLE.sub(lambda table: fresh.get(table[1], table[0]), page)


def refresh(script: str, files: list[str]) -> None:
    start = time.perf_counter()
    command = [sys.executable, str(HERE / f"{script}.py"), *files]
    run = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    print(f"{run.stdout}\n{script} took {time.perf_counter() - start:.0f} s", flush=True)
    require(not run.returncode, f"{script} failed.")
    PAGE.write_text(with_tables(PAGE.read_text(), run.stdout))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of scripts; by default all")
    parser.add_argument("--polytopes", nargs="*", default=[], help=".ine files for that script")
    given = parser.parse_args()
    for script in SCRIPTS:
        if not given.names or script in given.names:
            refresh(script, vars(given).get(script, []))
