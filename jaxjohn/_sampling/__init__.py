"""Uniform samples of a polytope, by a billiard walk in coordinates where it is round.

`samples.py` is the public function. `billiard.py` moves the chains, `tuning.py` sets how far and
how often during a warm-up, and `diagnostics.py` judges the draws. Under a trace `traced.py` joins
these in one program. A plain call goes to `threads.py`, which gives each core its own chains.
"""
