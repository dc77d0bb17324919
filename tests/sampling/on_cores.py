"""Print digests of samples after one Ctrl-C. This has its own process, with its own cores."""

import _thread
import dataclasses
import hashlib
import signal
import threading

import jax
import numpy as np
import pytest

import jaxjohn

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    key, segment = jax.random.key(0), jaxjohn.round_polytope(bounds=[(0, 1)])
    jaxjohn.sample_polytope(segment, key)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        jaxjohn.sample_polytope(segment, key, 10**8, chains=4)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxjohn"):
            thread.join(10)
            assert not thread.is_alive()

    rng = np.random.default_rng(0)
    # A long walk with the walls' products, and a short one without.
    for walls, d, size in ((600, 150, 4000), (20_000, 4, 1000)):
        rows = {"A": rng.standard_normal((walls, d)) / d**0.5, "b": np.ones(walls)}
        rounded = dataclasses.replace(segment, **rows, transform=np.eye(d), shift=np.zeros(d))
        samples = jaxjohn.sample_polytope(rounded, key, size)
        print(hashlib.sha256(b"".join(x.tobytes() for x in jax.tree.leaves(samples))).hexdigest())
