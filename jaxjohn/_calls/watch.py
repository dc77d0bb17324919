"""Progress and Ctrl-C for a long plain call.

The program runs on a thread of its own. The caller's thread only waits, so it can take a
`KeyboardInterrupt` at once. A program with a progress bar polls the host between steps, and the
next poll then ends every loop. Any other finishes in the background.
"""

import concurrent.futures
import contextlib
import threading
from typing import Any

import jax
import numpy as np

from jaxjohn._calls import runtime
from jaxjohn._calls.arrays import on_host


def progress_bar(wanted: Any, possible: bool = True, **options: Any) -> Any:
    """Return a context that gives a tqdm bar if one is `wanted` and `possible`, or else None."""
    if not isinstance(wanted, bool | np.bool_):
        raise TypeError(f"progress must be True or False, got {wanted!r}.")
    if not (wanted and possible):
        return contextlib.nullcontext()
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm, from the extra jaxjohn[progress].") from None
    return tqdm(miniters=0, **options)


def show(bar: Any, steps: Any, gap: Any) -> None:
    if bar is not None:
        bar.n = int(on_host(steps))
        bar.set_postfix_str(f"gap {float(on_host(gap)):.1e}", refresh=False)
        bar.update(0)


def wait_for(future: concurrent.futures.Future[Any]) -> Any:
    """Return the future's result.

    It waits in short spells, since on Windows Ctrl-C cannot end one.
    """
    while not concurrent.futures.wait([future], 0.1).done:
        pass
    return future.result()


class Watch:
    """The host's side of one watched program. Calls of that program take turns."""

    def __init__(self) -> None:
        self._turn, self._stop, self._bar = threading.Lock(), threading.Event(), None

    def poll(self, unfinished: Any, *report: Any) -> np.bool_:
        """Tell a loop whether it may go on. The main loop also reports its steps and its gap."""
        if self._stop.is_set():
            return np.False_
        if report:
            show(self._bar, *report)
        elif self._bar is not None:
            self._bar.update(0)  # keeps its clock going
        return np.bool_(np.asarray(unfinished))

    def run(self, compiled: Any, args: tuple[Any, ...], bar: Any) -> Any:
        """Run the program on a new thread, and tell it to stop if this thread is interrupted."""
        stop, future = threading.Event(), concurrent.futures.Future[Any]()
        settings = runtime.current_settings()  # a new thread starts from the global ones

        def work() -> None:
            with self._turn, runtime.settings(**settings):
                self._stop, self._bar = stop, bar
                try:
                    future.set_result(jax.block_until_ready(compiled(*args)))
                except Exception as error:
                    future.set_exception(error)

        try:
            threading.Thread(target=work, name="jaxjohn").start()
            return wait_for(future)
        finally:
            stop.set()
