"""Time the default method with one part of its route switched off, on input that suits it."""

import functools
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np
from cases import gaussian
from kinds import chebyshev, grid
from sklearn.datasets import load_sample_image
from timing import figure, in_turns, print_header, print_row, require

import jaxjohn
from jaxjohn._working_set import method, rounds
from jaxjohn._working_set.route import Route, route_for


def wide_patches() -> np.ndarray:
    """Colour patches of 11 x 11 pixels from a photograph."""
    windows = np.lib.stride_tricks.sliding_window_view(load_sample_image("china.jpg"), (11, 11, 3))
    return windows[::7, ::7].reshape(-1, 363).astype("f") / 255


def clusters() -> np.ndarray:
    """Five near copies of each row, as embeddings of similar texts are."""
    rows = np.repeat(gaussian(820, 384), 5, 0)
    return (rows + 0.3 * np.random.default_rng(2).standard_normal(rows.shape)).astype("f")


def changed(change: Callable[[Route, int], Route]) -> dict:
    def route(n: int, d: int, anchors: int) -> Route:
        return change(route_for(n, d, anchors), n)

    return {"target": method, "route_for": route}


PARTS = {
    "The pool": (
        "Gaussian 1e6 x 20",
        lambda: gaussian(10**6, 20),
        changed(lambda route, n: route._replace(pool=0)),
    ),
    "Rounds without a pool": (
        "Gaussian 40,000 x 256, float32",
        lambda: gaussian(40_000, 256).astype("f"),
        changed(lambda route, n: route._replace(pool=n)),
    ),
    "Newton steps on the support": (
        "Gaussian 200 x 4",
        lambda: gaussian(200, 4),
        changed(lambda x, n: x._replace(narrow=False, capacity=32, length=32, chunk=32, tied=32)),
    ),
    "Starting without a sample": (
        "Grid 924 x 483",
        lambda: grid(22)[0],
        changed(lambda route, n: route._replace(sample=n)),
    ),
    "The quadratic model": (
        "Photo patches 5,400 x 363, float32",
        wide_patches,
        changed(lambda route, n: route._replace(model=0)),
    ),
    "The same": (
        "Clusters 4,100 x 384, float32",
        clusters,
        changed(lambda route, n: route._replace(model=0)),
    ),
    "Coarse rounds in float32": (
        "Gaussian 20,000 x 256",
        lambda: gaussian(20_000, 256),
        changed(lambda route, n: route._replace(single=False)),
    ),
    "Interior-point steps": (
        "Chebyshev basis 2,001 x 12",
        lambda: chebyshev(2001, 12)[0],
        {"target": rounds, "interior_point": lambda rows, weights, *_: weights},
    ),
}


def compiled(A: jax.Array) -> jax.stages.Compiled:
    jax.clear_caches()  # which know nothing of a changed route
    return jax.jit(jaxjohn.solve).lower(A).compile()


if __name__ == "__main__":
    print_header("Part", "Input", "Warm", "Speed-up", "Memory saved")
    for part, (name, build, patch) in PARTS.items():
        A = jax.device_put(build())
        programs = [compiled(A)]
        with mock.patch.multiple(**patch):
            programs.append(compiled(A))
        require(all(x(A).converged for x in programs), f"{part}: no convergence")
        _, (usual, without) = in_turns(*(functools.partial(x, A) for x in programs), turns=5)
        needs = [x.memory_analysis().temp_size_in_bytes for x in programs]
        saved = f"{round((needs[1] - needs[0]) / 1e6)} MB"
        print_row(part, name, f"{figure(1e3 * usual)} ms", figure(without / usual), saved)
