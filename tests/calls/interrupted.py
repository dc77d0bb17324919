"""Press Ctrl-C during a solve. This has its own process, since an interrupt can land anywhere."""

import _thread
import signal
import threading

import numpy as np
import pytest

import jaxjohn
from jaxjohn._calls import watch

steps, raised = [], threading.Event()


def show(bar, step, gap):
    steps.append(int(step))
    if steps == [0, 1, 2, 3]:
        _thread.interrupt_main()
        raised.wait(60)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    watch.show = show
    A = np.random.default_rng(0).standard_normal((500, 4))
    options = {"method": jaxjohn.FixedPoint(), "eps": 1e-4, "progress": True}
    with pytest.raises(KeyboardInterrupt):
        jaxjohn.solve(A, **options)
    raised.set()
    for thread in threading.enumerate():
        if thread.name == "jaxjohn":
            thread.join(60)
    assert steps == [0, 1, 2, 3]
    assert jaxjohn.solve(A, **options).converged and len(steps) > 20
