"""Estimates that outliers do not move: `robust_covariance` and `robust_ellipsoid`.

Both find the most concentrated subset by concentration steps (Rousseeuw and Van Driessen, 1999),
add the points that it predicts, and flag those beyond a cutoff that is calibrated for their number.

Read `flags.py` first, then `estimate.py`, `classify.py` and `search.py`.
"""
