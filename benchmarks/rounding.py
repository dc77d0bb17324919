"""Time `round_polytope` against PolyRound's whole pipeline, on the models that cobra ships."""

import argparse
import logging

import cobra
import numpy as np
from PolyRound.api import PolyRoundApi
from PolyRound.mutable_classes.polytope import Polytope
from timing import figure, once, print_header, print_row, require

import jaxjohn


def log_det(transform: np.ndarray) -> float:
    return np.log(np.linalg.svd(transform, compute_uv=False)).sum()


def size(A: np.ndarray) -> str:
    return "{:,} x {}".format(*A.shape)


def polyround(polytope: Polytope) -> Polytope | None:
    """None if its Newton steps reach NaN, which depends on the CPU's rounding."""
    try:
        return PolyRoundApi.simplify_transform_and_round(polytope)
    except ValueError:
        return None


def cells(name: str) -> list[str]:
    """Each model has a width of its own, so our time includes compiling."""
    model = cobra.io.load_model(name)
    S = cobra.util.create_stoichiometric_matrix(model)
    bounds, zeros = np.array([reaction.bounds for reaction in model.reactions]), np.zeros(len(S))
    ours, result = once(lambda: jaxjohn.round_polytope(A_eq=S, b_eq=zeros, bounds=bounds))
    require(result.converged and abs(S @ result.transform).max() < 1e-8, f"No answer: {result}")

    identity = np.eye(len(bounds))
    polytope = Polytope(np.r_[identity, -identity], np.r_[bounds[:, 1], -bounds[:, 0]], S, zeros)
    own = [f"{len(S):,} x {len(bounds):,}", f"{ours:.1f} s", size(result.A)]
    own.append(f"{log_det(result.transform):.4f}")
    theirs, other = once(lambda: polyround(polytope))
    if other is None:
        return [*own, f"fails after {theirs:.0f} s", "", "", ""]
    inside = (other.b / np.linalg.norm(other.A, axis=1)).min()  # the radius of its ball
    their_log_det = log_det(inside * other.transformation.to_numpy())
    return [*own, f"{theirs:.1f} s", size(other.A), f"{their_log_det:.4f}", figure(theirs / ours)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["textbook", "iJO1366"])
    logging.disable(logging.WARNING)
    ours, theirs = ["First call", "Result", "log det"], ["PolyRound", "Its result", "Its log det"]
    print_header("Model", "S", *ours, *theirs, "Speed-up")
    for name in parser.parse_args().models:
        print_row(name, *cells(name))
