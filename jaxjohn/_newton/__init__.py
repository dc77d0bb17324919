"""Primal-dual Newton steps, which solve the working sets of polytopes and designs.

Read `primal_dual.py` for the loop, `systems.py` for its linear algebra, then `allocation.py`.
"""
