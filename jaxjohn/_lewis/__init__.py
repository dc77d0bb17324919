"""Lewis weights: `w_i` is the leverage of row i in `diag(w)^(1/2 - 1/p) A`.

They come from the minimum of a function of `Q` that is convex along geodesics, and are found by
steps along those geodesics.

Read `weights.py` first, then `iteration.py`.
"""
