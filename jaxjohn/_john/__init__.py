"""The John ellipsoid of `{x : |Ax|_inf <= 1}`, to which clouds and D-optimal designs reduce.

It is `x' Q x <= 1` for `Q = A' diag(w) A`, with the weights that maximise `log det Q` and sum to
the rank. A method proposes weights, and `max_i a_i' Q^-1 a_i - 1` certifies them.

Read `solve.py` first, then `driver.py` and `answer.py`. `soft.py` is the variant that lets
points lie outside, and gives the half axes a floor.

docs/architecture.md defines the few words that this package adds to those of the field.
"""
