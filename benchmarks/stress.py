"""Solve many seeded random problems of the hard kinds, and fail on any wrong answer or hang."""

import argparse
import collections
import faulthandler
import functools
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from stress_printed import PRINTED
from stress_settings import BATCH, SETTINGS, WIDE_SETTINGS, Setting, in_batches
from stress_solids import BATCHED_SOLIDS, SOLIDS, WIDE_SOLIDS
from stress_trials import BATCHED, ON_THE_HOST, TRIALS, Trial, reference
from stress_wide import WIDE
from timing import in_processes, print_header, print_row, require

LONGEST, LONGEST_BATCH = 120, 180  # seconds that one problem or batch may take, compiling included
ALL_SETTINGS = WIDE_SETTINGS | SETTINGS
NARROW, ALL_WIDE = TRIALS | PRINTED | SOLIDS, WIDE | WIDE_SOLIDS
ALL_BATCHED = BATCHED | BATCHED_SOLIDS
Tally = collections.Counter[str]


def attempt(trial: Any, shape: tuple[int, ...], number: int, setting: Setting) -> Trial:
    """A problem follows from its number, so that a failure can be repeated alone."""
    return trial(np.random.default_rng(number), *shape, setting)


def one_by_one(setting: Setting, trials: list[Callable[[Setting], Trial]]) -> Iterator[Any]:
    for trial in trials:
        try:
            yield trial(setting)
        except AssertionError as error:
            yield error


def verdict(outcome: Trial | AssertionError, label: str) -> str:
    if isinstance(outcome, AssertionError):
        line = traceback.extract_tb(outcome.__traceback__)[-1].line
        print(f"WRONG {label}: {outcome} in `{line}`", flush=True)
        return "wrong"
    if outcome.well_posed and not outcome.converged:
        print(f"unconverged {label}: {outcome.kind}", flush=True)
        return "unconverged"
    return "converged" if outcome.well_posed else "other"


def tally(name: str, setting: str, count: int, seed: int) -> Tally:
    """How many problems got each verdict, and the `seconds` that all took."""
    began = time.perf_counter()
    warnings.filterwarnings("ignore", "jaxjohn")
    jax.config.update("jax_enable_x64", ALL_SETTINGS[setting].name == "x64")
    reference.AS_GIVEN = setting == "default"
    batched = setting == "batch"
    trial, _, shapes = (ALL_WIDE if setting in WIDE_SETTINGS else NARROW)[name]
    shapes, size = (ALL_BATCHED[name][1], BATCH) if batched else (shapes, 1)
    judge = in_batches if batched else functools.partial(one_by_one, ALL_SETTINGS[setting])
    numbers, found = range(seed * count, (seed + 1) * count), Tally()
    for start in range(0, count, size):
        chunk = numbers[start : start + size]
        shape = shapes[chunk[0] // size % len(shapes)]
        faulthandler.dump_traceback_later(LONGEST_BATCH if batched else LONGEST, exit=True)
        outcomes = judge([functools.partial(attempt, trial, shape, number) for number in chunk])
        for number, outcome in zip(chunk, outcomes, strict=True):
            found[verdict(outcome, f"{name} {setting} {shape} number {number}")] += 1
    faulthandler.cancel_dump_traceback_later()
    return found + Tally(seconds=round(time.perf_counter() - began))


def plan(options: argparse.Namespace) -> Iterator[tuple[str, str, int]]:
    """Each entry point and setting, with its share of the problems."""
    for setting in options.settings:
        shares = {name: x[1] for name, x in NARROW.items()}
        total = options.problems
        if setting == "batch":
            shares, total = {name: x[0] for name, x in ALL_BATCHED.items()}, options.batched
        if setting in WIDE_SETTINGS:
            shares, total = {name: x[1] for name, x in ALL_WIDE.items()}, options.wide
        for name, share in shares.items():
            untraceable = ALL_SETTINGS[setting].traced and name in ON_THE_HOST
            if name in (options.names or shares) and not untraceable:
                yield name, setting, total * share // sum(shares.values())


def report(heading: str, tallies: dict[str, Tally]) -> None:
    total = sum(tallies.values(), Tally())
    print_header(heading, "Problems", "Well posed", "Of those, not converged", "Wrong", "Time")
    for label, x in (tallies | {"all": total}).items():
        well_posed = x["converged"] + x["unconverged"]
        counts = well_posed + x["other"] + x["wrong"], well_posed, x["unconverged"], x["wrong"]
        print_row(label, *(f"{n:,}" for n in counts), f"{x['seconds'] / total['seconds']:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="entry points; by default all")
    parser.add_argument("--problems", type=int, default=2000, help="for each setting")
    parser.add_argument("--batched", type=int, default=300_000, help="for the setting `batch`")
    parser.add_argument("--wide", type=int, default=700, help="for each wide setting")
    settings = [*ALL_SETTINGS][::-1]
    parser.add_argument("--settings", nargs="+", choices=settings, default=settings)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--details", action="store_true", help="add a table of the entry points")
    options = parser.parse_args()
    known = list(NARROW | ALL_WIDE)
    require(set(options.names) <= set(known), f"The entry points are {known}.")
    by_name, by_setting = collections.defaultdict(Tally), collections.defaultdict(Tally)
    with in_processes(options.jobs) as pool:
        tasks = {task[:2]: pool.submit(tally, *task, options.seed) for task in plan(options)}
        for (name, setting), task in tasks.items():
            by_name[name] += task.result()
            by_setting[setting] += task.result()
            print(f"finished {name} {setting}: {dict(task.result())}", flush=True)
    if options.details:
        report("Entry point", by_name)
    report("Setting", by_setting)
    wrong = sum(x["wrong"] for x in by_setting.values())
    require(not wrong, f"{wrong} answers were wrong.")
