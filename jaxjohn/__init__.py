"""Fast, certified John ellipsoids in JAX."""

from jaxjohn._ellipsoid import Ellipsoid
from jaxjohn._methods.working_set import WorkingSet
from jaxjohn._problems.solve import Solution, solve
from jaxjohn._status import Status

__all__ = ["Ellipsoid", "Solution", "Status", "WorkingSet", "solve"]
