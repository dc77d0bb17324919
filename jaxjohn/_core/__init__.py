"""What all problems share: one loop, one certificate for weighted rows, one derivative rule.

Each problem hands `loop.iterate` a way to judge a proposal and a way to improve it, and hands
`implicit.stationary` the conditions that hold at its optimum.

Read `loop.py` first, then `certificate.py` and `implicit.py`.
"""
