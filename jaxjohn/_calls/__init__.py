"""The wrapper between every public function and its solver, and what a plain call does on the host.

A call is plain if it is outside every JAX trace. An entry point checks its arguments with
`arguments.py`, and hands them to `call.run`. The fields of its result declare how their padding is
cut off, and how they are rounded to float32.

Read `call.py` first, then `arguments.py` and `results.py`.
"""

from jaxjohn._calls.arguments import Digits, Given, Options
from jaxjohn._calls.call import run
from jaxjohn._calls.programs import Static, cached_jit
from jaxjohn._calls.results import Certified, Field, Result, field
