"""The steps of Woodruff and Yasuda's "John Ellipsoids via Lazy Updates", one function each.

A quadratic `Q` is passed as a whitener: a matrix `R` with `|a' R|^2 = a' Q^+ a`, which plays the
part of the paper's `Q^(-1/2)`. All functions are pure, and work under `jit` and `vmap`.

The paper speeds up the iteration `w_i <- w_i a_i' Q^-1 a_i` by building each `Q` from a sample of
rows, and updating all weights only once in a while. To follow it in the source, read
`_john_ellipsoid.py` (Algorithm 2) first, then `_lazy_rounds.py` (Algorithm 1). `_lazy_updates.py`
turns them into a method that chooses its sizes and proves its gap.
"""

from jaxjohn.paper._john_ellipsoid import john_ellipsoid
from jaxjohn.paper._steps import approx_quadratic, reset, sample, scores, sketch, whitener

__all__ = ["approx_quadratic", "john_ellipsoid", "reset", "sample", "scores", "sketch", "whitener"]
