"""The largest ellipsoid inside `{x : A x <= b}`.

The analytic centre gives an interior point, and coordinates in which the polytope is round. Zhang
and Gao's Newton method then fits a working set of constraints, until a dual bound certifies it.

Read `inscribed.py` first, then `driver.py`.
"""
