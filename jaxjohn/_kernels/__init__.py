"""Array routines that know nothing of problems, methods or results.

They compute Gram matrices, scores, spans and whitenings at the dtype's full precision, in forms
that XLA compiles to few kernels.

Read `rows.py` first, then `whitening.py`.
"""
