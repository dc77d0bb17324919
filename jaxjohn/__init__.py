"""Fast, certified John ellipsoids in JAX.

For points, start with `enclosing_ellipsoid` or `robust_covariance`. For a polytope, start with
`inscribed_ellipsoid` or `sample_polytope`, and for an experiment with `exact_design`. `help()` on
any function gives its arguments, its result and an example.
"""

import importlib as _importlib
from typing import Any as _Any

from jaxjohn import paper
from jaxjohn._core.status import Status
from jaxjohn._designs.exact import ExactDesign, exact_design
from jaxjohn._designs.optimal import OptimalDesign, optimal_design
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.enclosing import EnclosingSolution, enclosing_ellipsoid
from jaxjohn._john.solve import Solution, solve
from jaxjohn._lewis.weights import lewis_weights
from jaxjohn._pickles import serve_old_paths as _serve_old_paths
from jaxjohn._polytopes.inscribed import InscribedSolution, inscribed_ellipsoid
from jaxjohn._robust.covariance import RobustCovariance, robust_covariance
from jaxjohn._robust.robust import RobustSolution, robust_ellipsoid
from jaxjohn._rounding.rounded import RoundedPolytope, round_polytope
from jaxjohn._sampling.result import PolytopeSamples
from jaxjohn._sampling.samples import sample_polytope
from jaxjohn._sparse.solve import SparseSolution, solve_sparse
from jaxjohn._streams.stream import (
    EnclosingStreamSolution,
    StreamSolution,
    enclose_stream,
    solve_stream,
)
from jaxjohn._working_set.method import WorkingSet
from jaxjohn.paper._fixed_point import FixedPoint
from jaxjohn.paper._lazy_updates import LazyUpdates
from jaxjohn.paper._leverage import approx_leverage_scores, leverage_scores

__version__ = "0.3.0"

__all__ = [
    "Ellipsoid",
    "EnclosingSolution",
    "EnclosingStreamSolution",
    "ExactDesign",
    "FixedPoint",
    "InscribedSolution",
    "LazyUpdates",
    "OptimalDesign",
    "PolytopeSamples",
    "RobustCovariance",
    "RobustSolution",
    "RoundedPolytope",
    "Solution",
    "SparseSolution",
    "Status",
    "StreamSolution",
    "WorkingSet",
    "approx_leverage_scores",
    "enclose_stream",
    "enclosing_ellipsoid",
    "exact_design",
    "inscribed_ellipsoid",
    "leverage_scores",
    "lewis_weights",
    "optimal_design",
    "paper",
    "robust_covariance",
    "robust_ellipsoid",
    "round_polytope",
    "sample_polytope",
    "solve",
    "solve_sparse",
    "solve_stream",
]

_serve_old_paths({name: globals()[name] for name in __all__})


def __getattr__(name: str) -> _Any:
    """`jaxjohn.plot` needs an extra, so it is imported only when it is asked for."""
    if name == "plot":
        return _importlib.import_module("jaxjohn.plot")
    raise AttributeError(f"module 'jaxjohn' has no attribute {name!r}")
