"""The smallest ellipsoid around a union of ellipsoids, which are called its members.

Read `driver.py` first. It solves working sets of members by `semidefinite.py`.
"""
