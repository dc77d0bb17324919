"""Primal-dual Newton steps, for polytopes and designs. Near ties share their predictor-corrector.

Read `primal_dual.py` for the loop, `systems.py` for its linear algebra, then `allocation.py`.
"""
