"""Round a polytope that has equalities and bounds, on the host and in float64.

Each variable gets its own unit. Linear programs find a point, rule out rays, and find the
inequalities that are equalities in disguise. The rest are rewritten in the affine hull, where
`inscribed_ellipsoid` fits them, and its contacts show which are redundant.

Read `rounded.py` first, then `steps.py`.
"""
