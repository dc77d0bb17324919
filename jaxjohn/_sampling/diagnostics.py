"""Split R-hat and the effective sample size of a mean (Vehtari et al., Bayesian Analysis, 2021).

They are ArviZ's `rhat(method="split")` and `ess(method="mean")`. Its defaults first replace draws
by their ranks, to cope with heavy tails. A polytope has none, and sorting would outlast the walk.
The arrays may be NumPy's or JAX's.
"""

import math
from typing import Any

FEWEST_DRAWS = 4  # two in each half of a chain


def diagnose(draws: Any) -> tuple[Any, Any]:
    """Return each variable's effective size and R-hat, for draws of shape (variables, chains, n).

    Each chain counts as its two halves, of length `h`. With `W` their mean variance and `B` the
    variance of their means, `V = W (h - 1) / h + B` and `R = sqrt(V / W)`. The autocorrelation at a
    lag is `1 - (W - C) / V`, for their mean autocovariance `C`. Stuck chains get 0 and inf.
    """
    xp, h = draws.__array_namespace__(), draws.shape[-1] // 2
    halves = xp.concat([draws[..., :h], draws[..., -h:]], axis=1)
    means = halves.mean(-1, keepdims=True)
    covariances = _autocovariances(halves - means)
    within = covariances[:, :1] * (h / (h - 1))
    moves = within > 0
    total = xp.where(moves, covariances[:, :1] + means.var(1, ddof=1), 1)
    correlations = xp.where(xp.arange(h) == 0, 1, 1 - (within - covariances) / total)
    count = halves.shape[1] * h
    ess = count / xp.maximum(_correlation_time(correlations), 1 / math.log10(count))
    r_hat = xp.sqrt(total / xp.where(moves, within, 1))[:, 0]
    return xp.where(moves[:, 0], ess, 0), xp.where(moves[:, 0], r_hat, xp.inf)


def _autocovariances(centred: Any) -> Any:
    """Return the autocovariance at every lag, averaged over the chains, by an FFT.

    Padding to twice the length stops the lags from wrapping around.
    """
    xp, h = centred.__array_namespace__(), centred.shape[-1]
    step = 1 << max((2 * h).bit_length() - 3, 0)
    length = -(-2 * h // step) * step  # up to 8 times a power of two, which is quick to transform
    # NumPy is twice as fast if it need not pad, and if a norm lets it stay in float32.
    padded = xp.pad(centred, ((0, 0), (0, 0), (0, length - h)))
    spectrum = xp.fft.rfft(padded, norm="ortho")
    power = (xp.square(spectrum.real) + xp.square(spectrum.imag)).mean(1)
    return xp.fft.irfft(power, length)[:, :h] * (length / h)


def _correlation_time(correlations: Any) -> Any:
    """Return the integrated autocorrelation time `1 + 2 sum rho`, by Geyer's monotone rule.

    Sums of two consecutive lags count while they are positive, and must not rise. The even lag of
    the pair that ends the sum is added once, which helps chains that alternate.
    """
    xp, last = correlations.__array_namespace__(), max((correlations.shape[1] - 3) // 2, 0)
    even, odd = correlations[:, : 2 * last + 2 : 2], correlations[:, 1 : 2 * last + 2 : 2]
    pairs, places = even + odd, xp.arange(last + 1)
    end = xp.where(pairs > 0, last, places).min(1, keepdims=True)
    counted = xp.where(places < end, xp.minimum.accumulate(pairs, axis=1), 0)
    closing = xp.where((places == end) & ((even > 0) | (pairs >= 0)), even, 0)
    return (2 * counted + closing).sum(1) - 1
