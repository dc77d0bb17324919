"""How many chains there are and how long, from the sizes alone."""

from typing import NamedTuple

from jaxjohn._sampling.diagnostics import FEWEST_DRAWS

# For halves of length h and a correlation time of 2.5, `R^2 = 1 + (2.5 F - 1) / h`. With 8 halves
# the F statistic exceeds 5.5 for one variable in 400,000, so R-hat then passes by default.
_FEWEST_CHAINS, _USUAL_DRAWS = 4, 250
# A batch in lockstep is fastest with about this many chains times walls, which fit the L2 cache.
_BATCH_ENTRIES, _WIDEST_BATCH = 8192, 64


class Layout(NamedTuple):
    """The number of chains and their length. The `size` points are spread evenly over all draws."""

    size: int
    chains: int
    draws: int


def choose_layout(size: int, chains: int | None, walls: int) -> Layout:
    """Return the layout for `size` points, choosing the number of chains unless it is given."""
    if chains is not None:
        return Layout(size, chains, max(-(-size // chains), FEWEST_DRAWS))
    most = min(2 * _widest_batch(walls), max(size // _USUAL_DRAWS, _FEWEST_CHAINS))
    chains = 1 << most.bit_length() - 1  # powers of two, so that few programs serve all sizes
    if (divisor := min(size & -size, chains)) >= max(chains // 4, _FEWEST_CHAINS):
        chains = divisor
    return Layout(size, chains, max(-(-size // chains), _USUAL_DRAWS))


def batches(chains: int, walls: int) -> tuple[int, int]:
    """Return how many batches a plain call splits its chains into, and the chains in each.

    This ignores the number of cores, so that a key gives the same samples on any machine.
    """
    count = min(max(-(-chains // _widest_batch(walls)), 2), chains)
    return count, -(-chains // count)


def shared_walls(walls: int, d: int) -> int:
    """Round the number of walls up, so that plain calls of similar sizes share a program.

    It grows by an eighth at most. Narrow polytopes take few bounces, so all small ones share one.
    """
    step = max(1 << max(walls.bit_length() - 4, 0), 64 if d <= 8 else 8)
    return -(-walls // step) * step


def _widest_batch(walls: int) -> int:
    return min(max(_BATCH_ENTRIES // max(walls, 1), _FEWEST_CHAINS // 2), _WIDEST_BATCH)
