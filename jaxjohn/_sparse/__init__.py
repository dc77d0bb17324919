"""`solve_sparse` and the leverage of sparse rows, on the host and in float64.

A row's score `a' Q^-1 a` needs `Q^-1` only where `Q` has non-zeros, and those entries cost about as
much as a sparse Cholesky factor. So the pattern is analysed once (`ordering.py`, `tree.py`,
`fronts.py`), and each weighting is factorised and partly inverted (`cholesky.py`). A network takes
the same fronts, but a recurrence that cannot cancel (`network.py`). The dense blocks have too many
shapes to compile, so this folder is NumPy.

Read `solve.py` first, then `driver.py` and `scores.py`.
"""
