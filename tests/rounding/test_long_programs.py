"""A linear program that outlasts its wait moves to a process of its own, which Ctrl-C ends."""

import subprocess
import sys

import numpy as np
import pytest

from jaxjohn import round_polytope
from jaxjohn._rounding import linear_programs

pytestmark = pytest.mark.slow

# The signal comes while the second Python starts, which takes longer than that on any machine.
INTERRUPTED = """
import os, signal, threading
import numpy as np
from jaxjohn import round_polytope
from jaxjohn._rounding import linear_programs

def watched(program, own_process=linear_programs._in_own_process):
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
    return own_process(program)

signal.signal(signal.SIGINT, signal.default_int_handler)
linear_programs._in_own_process, linear_programs._LONGEST_WAIT = watched, 0.01
A = np.random.default_rng(0).normal(size=(400, 800))
round_polytope(A_eq=A, b_eq=A.sum(1), bounds=(0, 2))
"""


def test_ctrl_c_ends_the_wait_for_a_linear_program():
    command = [sys.executable, "-c", INTERRUPTED]
    trace = subprocess.run(command, capture_output=True, text=True, timeout=300).stderr
    assert "KeyboardInterrupt" in trace and "in _in_own_process" in trace


@pytest.mark.parametrize(
    "python", [sys.executable, "", "no-such-python"], ids=["this", "none", "lost"]
)
def test_the_answer_is_the_same_wherever_a_program_runs(python, monkeypatch, rng):
    A, starts = rng.normal(size=(3, 6)), []
    problem = {"A_eq": A, "b_eq": A.sum(1), "bounds": (0, 2)}
    own_process = linear_programs._in_own_process

    def counted(program):
        starts.append(own_process(program))
        return starts[-1]

    monkeypatch.setattr(linear_programs, "_LONGEST_WAIT", 0.0)
    monkeypatch.setattr(linear_programs, "_in_own_process", counted)
    monkeypatch.setattr(sys, "executable", python)
    np.testing.assert_allclose(round_polytope(**problem).shift, 1, rtol=1e-6)
    assert starts and all((x is None) == (python in ("", "no-such-python")) for x in starts)
