"""Keep old pickles loadable. `_core/public.py` makes new ones name the public classes."""

import sys
import types
from typing import Any

from jaxjohn._ellipsoid.ellipsoid import Axes
from jaxjohn.paper._lazy_rounds import Quadratics
from jaxjohn.paper._sketches import Sample

# The modules that earlier releases wrote into pickles, and what they took from each.
_OLD_PATHS = {
    "_ellipsoid": "Axes Ellipsoid",
    "_kernels.sketches": "Sample",
    "_methods.fixed_point": "FixedPoint",
    "_methods.lazy_updates": "LazyUpdates",
    "_methods.working_set": "WorkingSet",
    "_problems.design": "OptimalDesign optimal_design",
    "_problems.enclosing": "EnclosingSolution enclosing_ellipsoid",
    "_problems.exact": "ExactDesign exact_design",
    "_problems.inscribed": "InscribedSolution inscribed_ellipsoid",
    "_problems.leverage": "approx_leverage_scores leverage_scores",
    "_problems.lewis": "lewis_weights",
    "_problems.solve": "Solution solve",
    "_problems.stream": "StreamSolution solve_stream",
    "_status": "Status",
    "_streams.enclosing": "enclose_stream",
    "paper": "Quadratics",
}


def serve_old_paths(public: dict[str, Any]) -> None:
    """Register the module paths that earlier releases wrote into pickles.

    A stored class that has no public name also keeps its old path in new pickles.
    """
    known = public | {"Axes": Axes, "Quadratics": Quadratics, "Sample": Sample}
    for path, names in _OLD_PATHS.items():
        for name in (f"jaxjohn.{path.partition('.')[0]}", f"jaxjohn.{path}"):
            module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update({name: known[name] for name in names.split()})
        for name in set(names.split()) - set(public):
            known[name].__module__ = module.__name__
