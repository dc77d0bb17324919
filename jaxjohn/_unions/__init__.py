"""The smallest ellipsoid around a union of ellipsoids, which are called its members.

Read `driver.py` first. Its rounds solve working sets of members by `semidefinite.py`.
"""
