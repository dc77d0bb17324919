"""Ellipsoids as `{center + factor @ u : |u| <= 1}`, and what can be asked of them.

Every operation works on the factor, so that flat and very thin ellipsoids stay accurate.

Read `ellipsoid.py` first. The formulas for one ellipsoid are in `geometry.py`, and each question
that needs a root has a file of its own.
"""
