"""The samples as the caller gets them. The arrays here may be NumPy's or JAX's."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxjohn._calls import Result
from jaxjohn._calls.arrays import on_host
from jaxjohn._core.status import Status
from jaxjohn._kernels.floats import roundoff
from jaxjohn._rounding.proofs import RELATIVE

MOST_R_HAT = 1.05
_FEWEST_LEVELS = 100  # of floats across a variable's range, for its samples to count as uniform


class PolytopeSamples(Result):
    """The result of `sample_polytope`. From a plain call the fields are NumPy's, in float64.

    Attributes:
        points: the samples in the polytope's own variables, of shape (size, d); NaN if it has none.
        by_chain: the draws as ArviZ takes them, of shape (chains, draws, d). If they are more than
            `size`, the points are spread evenly over them.
        ess: for each variable, the independent samples that its mean is worth; `size` if fixed.
        r_hat: each variable's split R-hat, which is near 1 if the chains agree; 1 if it is fixed.
        status: a `Status` value: `NOT_MIXED` if an R-hat is above 1.05, or a failed rounding's.
    """

    _arguments = ""

    _messages: ClassVar[dict[Status, str]] = {
        Status.NOT_MIXED: (
            "The chains disagree, so the points may not be uniform. Ask for a larger size, and "
            "leave chains at its default. A polytope that was changed must be rounded again."
        ),
        Status.STALLED: (
            "The dtype cannot resolve the polytope, so the points may miss a constraint or not be "
            "uniform. Sample outside jit or with jax_enable_x64 on, and see the rounding's warning."
        ),
        Status.MAX_STEPS: "The rounding ran out of steps, so nothing was proved about the points.",
        Status.NO_INTERIOR: "The polytope is empty. Under jit, a flat one must come rounded.",
        Status.NONFINITE: "The polytope holds NaN, or its matrix holds infinity.",
        Status.UNBOUNDED: "The polytope is unbounded, so it has no uniform law. Add bounds.",
    }

    points: Any
    by_chain: Any
    ess: Any
    r_hat: Any
    status: Any

    def _outcome(self, status: Status, index: tuple[int, ...]) -> str:
        if status != Status.NOT_MIXED:
            return status.name
        r_hat = on_host(self.r_hat)[index]
        return f"{status.name} with R-hat {r_hat.max():.3f} for variable {r_hat.argmax()}"

    def _details(self, batch: bool) -> list[str]:
        ess, r_hat = on_host(self.ess).min(initial=np.inf), on_host(self.r_hat).max(initial=0)
        return [
            f"size={self.points.shape[-2]}",
            f"least ess={ess:.0f}",
            f"largest r_hat={r_hat:.3f}",
        ]


class Rounded(NamedTuple):
    """The polytope `polar @ u <= 1`, whose variables are `shift + lengths * (directions @ u)`."""

    polar: Any
    directions: Any  # rows of length 1, or 0 for a fixed variable
    lengths: Any
    shift: Any
    status: Any


def normalise(A: Any, b: Any, transform: Any, shift: Any, status: Any) -> Rounded:
    """Bring `A u <= b`, which has the origin inside, and its map into the form of `Rounded`.

    The map's rows get the length 1, so tuning and diagnostics do not depend on units. A zero row
    with `b = 0` is padding. A map that is not finite stands for a failed rounding.
    """
    xp = transform.__array_namespace__()
    polar = A / xp.where(b > 0, b, xp.where(A.any(1) | (b != 0), xp.nan, xp.ones_like(b)))[:, None]
    valid = xp.isfinite(polar).all() & xp.isfinite(transform).all() & xp.isfinite(shift).all()
    polar, transform = (xp.where(valid, x, 0) for x in (polar, transform))
    peaks = xp.abs(transform).max(1, initial=0)
    scaled = transform / xp.where(peaks > 0, peaks, 1)[:, None]
    norms = xp.maximum(xp.linalg.norm(scaled, axis=1), 1)
    status = xp.where(~valid & (status == Status.CONVERGED.value), Status.NONFINITE.value, status)
    shift = xp.where(valid, shift, xp.nan)
    return Rounded(polar, scaled / norms[:, None], peaks * norms, shift, status)


def conclude(rounded: Rounded, by_chain: Any, ess: Any, r_hat: Any, size: int) -> PolytopeSamples:
    """Build the result from the draws and their diagnostics, and decide its status.

    `ess` and `r_hat` are replaced for fixed variables, so they may hold anything there.
    """
    xp, (chains, draws, d) = by_chain.__array_namespace__(), by_chain.shape
    points = by_chain.reshape(-1, d)
    if chains * draws > size:
        points, ess = points[np.arange(size) * (chains * draws) // size], xp.minimum(ess, size)
    lengths, sizes, failed = rounded.lengths, xp.abs(rounded.shift), xp.isnan(rounded.shift)
    ess = xp.where(failed, 0, xp.where(lengths > 0, ess, size))
    r_hat = xp.where(failed, xp.nan, xp.where(lengths > 0, r_hat, 1))
    # A range within the rounding's own tolerance is as good as fixed.
    coarse = (lengths > RELATIVE * sizes) & (lengths < _FEWEST_LEVELS * roundoff(sizes) * sizes)
    status = xp.where((r_hat <= MOST_R_HAT).all(), Status.CONVERGED.value, Status.NOT_MIXED.value)
    status = xp.where(coarse.any(), Status.STALLED.value, status)
    status = xp.where(rounded.status == Status.CONVERGED.value, status, rounded.status)
    return PolytopeSamples(points, by_chain, ess, r_hat, status.astype(xp.int32))
