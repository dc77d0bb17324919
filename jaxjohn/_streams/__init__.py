"""The John ellipsoid of rows that do not fit in memory, or are sparse.

A host loop reads blocks of one size, keeps a pool of the rows that score highest, and solves the
pool with the ordinary driver. Each later pass certifies that answer or refills the pool.

Read `driver.py` first, then `pool.py`.
"""
