"""Press Ctrl-C during a solve. This has its own process, since an interrupt can land anywhere."""

import _thread
import signal
import threading

import numpy as np
import pytest

import jaxjohn
from jaxjohn._calls import programs, watch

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

    # Without a bar nothing stops the program, but the caller does not wait for it.
    def held_up(self, compiled, args, bar):
        def slowly(*args):
            _thread.interrupt_main()
            raised.wait(60)
            ended.set()
            return compiled(*args)

        return run(self, slowly, args, bar)

    run, raised, ended = watch.Watch.run, threading.Event(), threading.Event()
    watch.Watch.run, programs.LONG_SECONDS = held_up, 0
    with pytest.raises(KeyboardInterrupt):
        jaxjohn.solve(A)
    assert not ended.is_set()
    raised.set()
    assert ended.wait(60)
