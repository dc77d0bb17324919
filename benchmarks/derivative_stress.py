"""Differentiate seeded ugly problems in both modes and to second order, against differences.

Problems run in batches whose first member holds NaN, and each cotangent has a scale of its own.
The reference is central differences in float64 at two step sizes. A problem for which those two
disagree is near a kink: its derivatives must be finite, but their values are not judged.
A subject whose kinks are rounded off in float32 names a third, longer step for that test.
"""

import argparse
import collections
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from derivative_subjects import SUBJECTS, Case, Subject
from timing import in_processes, print_header, print_row, require

BATCH, STEP = 36, 4e-4
# The documented bounds on the relative error of first and second derivatives.
BOUNDS = {np.float64: (1e-3, 1e-2), np.float32: (1e-2, 1e-1)}


def masked(subject: Subject, exact: bool, units: Any, *args: Any) -> dict[str, Any]:
    """The outputs, as a caller would mask those of a failed problem."""
    gap, outputs = subject.outputs(args, units, exact)
    return {name: jnp.where(jnp.isfinite(gap), x, 0) for name, x in outputs.items()}


@functools.cache
def programs(subject: Subject) -> tuple[Any, Any]:
    def derivatives(args: Any, ways: Any, units: Any, mix: Any) -> Any:
        def first(*args: Any) -> Any:
            _, forward = jax.linearize(functools.partial(masked, subject, False, units), *args)
            return forward(*ways), jax.linear_transpose(forward, *args)(mix)

        (forward, backward), (second, hessian) = jax.jvp(first, args, ways)
        return forward, backward, second, hessian

    return jax.jit(jax.vmap(functools.partial(masked, subject, True))), jax.jit(
        jax.vmap(derivatives)
    )


def differences(values: Any, batch: Case, blur: float) -> tuple[Any, list[Any], list[Any]]:
    """The outputs, and their first and second differences at one step, at two, and at `blur`."""

    def at(t: float) -> Any:
        moved = (x + t * way for x, way in zip(batch.args, batch.ways, strict=True))
        with jax.enable_x64(True):
            return jax.device_get(values(batch.units, *moved))

    middle, first, second = at(0), [], []
    for h in (STEP, 2 * STEP, blur or 2 * STEP):
        ahead, behind = at(h), at(-h)
        first.append({k: (ahead[k] - behind[k]) / (2 * h) for k in middle})
        second.append({k: (ahead[k] - 2 * middle[k] + behind[k]) / h**2 for k in middle})
    return middle, first, second


def worst(found: Any, expected: Any, size: Any, names: list[str]) -> tuple[float, str]:
    """The largest error of any output, next to its own derivative and its own size."""
    norm = np.linalg.norm
    return max((norm(found[k] - expected[k]) / (norm(expected[k]) + size[k]), k) for k in names)


def judged(
    case: Case, found: Any, middle: Any, first: Any, second: Any, mix: Any, dtype: type
) -> str:
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(found)):
        return "not finite"
    names = [k for k in middle if k not in case.unjudged]
    size = {k: 1 if "log_volume" in k else 0.1 + np.linalg.norm(middle[k]) for k in names}
    changes = [worst(x[0], x[i], size, names)[0] for x in (first, second) for i in (1, 2)]
    if np.greater(changes, [2e-4, np.inf, 4e-3, BOUNDS[dtype][1]]).any():
        return "near a kink"
    forward, backward, curved, hessian = found
    for differenced, tangent, cotangent, bound in zip(
        (first[0], second[0]), (forward, curved), (backward, hessian), BOUNDS[dtype], strict=True
    ):
        error, name = worst(tangent, differenced, size, names)
        along = sum(
            np.vdot(x.astype(float), way) for x, way in zip(cotangent, case.ways, strict=True)
        )
        expected = sum(np.vdot(mix[k], differenced[k]) for k in names)
        reach = sum(
            np.linalg.norm(mix[k]) * (np.linalg.norm(differenced[k]) + size[k]) for k in names
        )
        if error > bound or abs(along - expected) > bound * reach:
            order = "first" if tangent is forward else "second"
            reverse = abs(along - expected) / reach
            return f"wrong: {order} derivative of {name} by {error:.1e}, reverse by {reverse:.1e}"
    return "right"


def outcomes(name: str, dtype: type, batches: int, seed: int) -> Iterator[str]:
    subject = SUBJECTS[name]
    values, derivatives = programs(subject)
    for number in range(seed * batches, (seed + 1) * batches):
        rng = np.random.default_rng(number)
        cases = [subject.case(rng) for _ in range(BATCH)]
        cases[0].args[0][0, 0] = np.nan
        args, ways, units = jax.tree.map(lambda *x: np.array(x), *(case[:3] for case in cases))
        args = tuple(x.astype(dtype).astype(float) for x in args)
        blur = subject.blur * (dtype is np.float32)
        middle, first, second = differences(values, Case(args, ways, units, (), ""), blur)
        # Units take up part of the range, so only problems without them get a scaled cotangent.
        scales = 10.0 ** (rng.choice([0, -12, 12], BATCH) * (units == 1).all(1))
        mix = {}
        for k, x in middle.items():
            judge = np.array([k not in case.unjudged for case in cases])
            mix[k] = (rng.standard_normal(x.shape).T * scales * judge).T
        with jax.enable_x64(dtype is np.float64):
            found = jax.device_get(derivatives(args, ways, units, mix))
        for i, case in enumerate(cases):
            own = jax.tree.map(lambda x, i=i: x[i], (found, middle, first, second, mix))
            failed = (
                "wrong: a failed problem" if any(map(np.any, jax.tree.leaves(own[0]))) else "right"
            )
            outcome = judged(case, *own, dtype) if i else failed
            if outcome not in ("right", "near a kink"):
                print(f"{name} {dtype.__name__} batch {number} member {i} ({case.kind}): {outcome}")
            yield outcome.partition(":")[0]


def tally(options: argparse.Namespace, name: str) -> collections.Counter[str]:
    found = collections.Counter[str]()
    for dtype in BOUNDS:
        found.update(outcomes(name, dtype, options.batches, options.seed))
    print(f"finished {name}: {dict(found)}", flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="of subjects; by default all")
    parser.add_argument(
        "--batches", type=int, default=4, help=f"of {BATCH}, for each subject and dtype"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    options = parser.parse_args()
    names = [name for name in SUBJECTS if name.startswith(tuple(options.prefixes or [""]))]
    with in_processes(options.jobs) as pool:
        total = sum(pool.map(functools.partial(tally, options), names), collections.Counter())
    columns = "right", "near a kink", "wrong", "not finite"
    print_header("Problems", *map(str.capitalize, columns))
    print_row(f"{total.total():,}", *(f"{total[column]:,}" for column in columns))
    require(not total["wrong"] + total["not finite"], "Some derivatives were wrong.")
