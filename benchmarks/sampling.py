"""Time `sample_polytope` against hopsy's walks, in least effective samples per second.

Both get the same rounded polytope and two cores, and ArviZ judges both over the original variables
that vary. Our time includes the warm-up and the diagnostics. hopsy starts from our samples, so it
needs no warm-up, and its time includes only the map back.
"""

import argparse
import functools
import logging
import multiprocessing
from unittest import mock

import arviz
import cobra
import hopsy
import jax
import numpy as np
from timing import figure, once, print_header, print_row, require

import jaxjohn
from jaxjohn._sampling import tuning

HOPSY_SECONDS = 6  # for each walk and setting
# Each walk, with the settings to try for a dimension: thinnings, or the billiard's step sizes.
WALKS = {
    "coordinate hit-and-run": (hopsy.UniformCoordinateHitAndRunProposal, lambda d: (d, d * d // 6)),
    "hit-and-run": (hopsy.UniformHitAndRunProposal, lambda d: (d * d // 6,)),
    "billiard": (hopsy.BilliardWalkProposal, lambda d: (2.5, 2.5 * d**0.5)),
}


def flux_polytope(name: str) -> jaxjohn.RoundedPolytope:
    model = cobra.io.load_model(name)
    S = cobra.util.create_stoichiometric_matrix(model)
    bounds = [reaction.bounds for reaction in model.reactions]
    return jaxjohn.round_polytope(A_eq=S, b_eq=np.zeros(len(S)), bounds=bounds)


def simplex(n: int) -> jaxjohn.RoundedPolytope:
    return jaxjohn.round_polytope(A_eq=np.ones((1, n)), b_eq=[1], bounds=(0, None))


CASES = {
    "E. coli core": (lambda: flux_polytope("textbook"), 102_400),
    "Simplex": (lambda: simplex(101), 51_200),
    "iJO1366": (lambda: flux_polytope("iJO1366"), 4000),
}


def judge(rounded: jaxjohn.RoundedPolytope, by_chain: np.ndarray) -> tuple[float, float]:
    """The least effective size and the largest R-hat."""
    varies = np.linalg.norm(rounded.transform, axis=1) > 1e-9
    columns = np.moveaxis(by_chain, 2, 0)[varies]
    ess = min(float(arviz.ess(x, method="mean")) for x in columns)
    return ess, max(float(arviz.rhat(x, method="split")) for x in columns)


def hopsy_chain(A: np.ndarray, b: np.ndarray, walk: str, setting: float, job: tuple) -> np.ndarray:
    start, seed, draws = job
    problem, (proposal, _) = hopsy.Problem(A, b), WALKS[walk]
    if walk == "billiard":  # whose default step of 1 is short
        most = 1000 + 100 * len(start)
        proposal, setting = proposal(problem, start, max_reflections=most, stepsize=setting), 1
    chain = hopsy.MarkovChain(problem, proposal, starting_point=start)
    return hopsy.sample(chain, hopsy.RandomNumberGenerator(seed), draws, setting)[1][0]


def hopsy_rate(pool, rounded, starts: np.ndarray, walk: str, setting: float) -> tuple[float, float]:
    """Effective samples per second, and R-hat. Short runs first find how many draws fit."""

    def run(draws: int) -> np.ndarray:
        chain = functools.partial(hopsy_chain, rounded.A, rounded.b, walk, setting)
        u = np.array(pool.map(chain, [(start, i, draws) for i, start in enumerate(starts)]))
        return rounded.shift + u @ rounded.transform.T

    draws = 4
    while (seconds := once(functools.partial(run, draws))[0]) < 0.5:
        draws *= 4
    seconds, points = once(functools.partial(run, max(int(draws * HOPSY_SECONDS / seconds), 8)))
    ess, r_hat = judge(rounded, points)
    return ess / seconds, r_hat


def our_rate(rounded: jaxjohn.RoundedPolytope, size: int, seed: int) -> tuple:
    seconds, samples = once(lambda: jaxjohn.sample_polytope(rounded, jax.random.key(seed), size))
    require(samples.converged, f"No answer: {samples}")
    return seconds, *judge(rounded, samples.by_chain), samples


def compare(pool, rounded: jaxjohn.RoundedPolytope, size: int) -> tuple[str, ...]:
    first = our_rate(rounded, size, 0)[0]
    seconds, ess, _, samples = our_rate(rounded, size, 1)
    ends = (samples.by_chain[:2, -1] - rounded.shift).T
    scale = np.maximum(np.linalg.norm(rounded.transform, axis=1, keepdims=True), 1e-6)
    starts = 0.999 * np.linalg.lstsq(rounded.transform / scale, ends / scale)[0].T
    rates = {
        walk: max(hopsy_rate(pool, rounded, starts, walk, k) for k in settings(int(rounded.rank)))
        for walk, (_, settings) in WALKS.items()
    }
    best = max(rates, key=rates.__getitem__)
    times = f"{size:,}", f"{first:.1f} s", f"{seconds:.1f} s"
    shape, speed_up = "{:,} x {}".format(*rounded.A.shape), figure(ess / seconds / rates[best][0])
    return shape, *times, figure(ess / seconds), shown(*rates[best]), best, speed_up


def shown(rate: float, r_hat: float) -> str:
    """An effective size means little unless the chains agree."""
    return figure(rate) if r_hat <= 1.05 else f"{figure(rate)}, but R-hat {r_hat:.2f}"


def sweep_constants(rounded: jaxjohn.RoundedPolytope, size: int) -> list[str]:
    cells = []
    our_rate(rounded, size, 0)
    for name, value in SETTINGS:
        with mock.patch.object(tuning, name, value):
            seconds, ess, *_ = our_rate(rounded, size, 1)
        cells.append(f"{ess / seconds:,.0f} ({ess / size:.2f} a point)")
    return cells


SETTINGS = [("_TIME_PER_SPREAD", x) for x in (1.5, 2.3, 4)] + [
    ("_CORRELATION", x) for x in (0.15, 0.7)
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="try other constants in the warm-up")
    logging.disable(logging.WARNING)
    if parser.parse_args().tuning:
        print_header("Polytope", *(f"{name} = {value}" for name, value in SETTINGS))
        for name, (build, size) in CASES.items():
            print_row(name, *sweep_constants(build(), size))
    else:
        rates = "Effective samples a second", "hopsy", "Its best walk", "Speed-up"
        print_header("Polytope", "Size", "Points", "First call", "Warm", *rates)
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            for name, (build, size) in CASES.items():
                print_row(name, *compare(pool, build(), size))
