"""The default method for John's weights, of which at most d(d+1)/2 need to be positive.

It looks for them at three levels, so that most of the work touches few rows: one pass scores all
rows, the best form a pool, and the pool is solved one working set at a time.

Read `route.py` first, then `method.py` and `pool.py`. `capped.py` takes the same gradient steps
for weights with a cap, on all rows at once.
"""
