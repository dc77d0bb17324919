"""Solve many seeded random problems of the hard kinds, and fail on any wrong answer or hang."""

import argparse
import collections
import faulthandler
import traceback
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from stress_trials import SETTINGS, TRIALS, Setting, reference
from timing import print_header, print_row, require

LONGEST = 120  # seconds that one problem may take, compiling included


def outcomes(name: str, setting: Setting, count: int, seed: int) -> Iterator[str]:
    trial, _, shapes = TRIALS[name]
    for number in range(seed * count, (seed + 1) * count):
        shape = shapes[number % len(shapes)]
        label = f"{name} {setting.name} {shape} number {number}"
        faulthandler.dump_traceback_later(LONGEST, exit=True)
        try:
            kind, well_posed, converged = trial(np.random.default_rng(number), *shape, setting)
        except AssertionError as error:
            print(
                f"WRONG {label}: {error} in `{traceback.extract_tb(error.__traceback__)[-1].line}`"
            )
            yield "wrong"
            continue
        if well_posed and not converged:
            print(f"unconverged {label}: {kind}")
        yield "other" if not well_posed else "converged" if converged else "unconverged"
    faulthandler.cancel_dump_traceback_later()
    jax.clear_caches()  # JAX keeps every traced program, and a process can hold only so many


def cells(tally: collections.Counter[str]) -> list[str]:
    posed = tally["converged"] + tally["unconverged"]
    share = f"{tally['converged'] / max(posed, 1):.2%}"
    return [f"{tally.total():,}", f"{posed:,}", share, str(tally["wrong"])]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="entry points; by default all")
    parser.add_argument("--problems", type=int, default=10_000, help="for each setting")
    parser.add_argument("--setting", choices=SETTINGS, help="by default all")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "jaxjohn")
    table, wrong = [], 0
    for setting in [SETTINGS[options.setting]] if options.setting else SETTINGS.values():
        jax.config.update("jax_enable_x64", setting.name == "x64")
        reference.AS_GIVEN = setting.name == "default"
        total = collections.Counter[str]()
        for name in options.names or TRIALS:
            count = options.problems * TRIALS[name][1] // sum(x[1] for x in TRIALS.values())
            total += (tally := collections.Counter(outcomes(name, setting, count, options.seed)))
            table.append([name, setting.name, *cells(tally)])
        table.append(["all", setting.name, *cells(total)])
        wrong += total["wrong"]
    print_header("Entry point", "Setting", "Problems", "Well posed", "Of those, converged", "Wrong")
    for row in table:
        print_row(*row)
    require(not wrong, f"{wrong} answers were wrong.")
