"""A linear program that outlasts its wait moves to a process of its own, which Ctrl-C ends."""

import subprocess
import sys

import numpy as np
import pytest

from jaxjohn import round_polytope
from jaxjohn._rounding import linear_programs

pytestmark = pytest.mark.slow

# The processor time of the waiting process shows whether HiGHS held it after the signal.
INTERRUPTED = """
import os, signal, threading, time
import numpy as np
from jaxjohn import round_polytope
from jaxjohn._rounding import linear_programs

def watched(program, own_process=linear_programs._in_own_process):
    global sent
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    sent = time.process_time()
    own_process(program)
    raise SystemExit("the program ran to its end")

linear_programs._in_own_process = watched
A = np.random.default_rng(0).normal(size=(600, 1200))
try:
    round_polytope(A_eq=A, b_eq=A.sum(1), bounds=(0, 2))
except KeyboardInterrupt:
    print(time.process_time() - sent)
"""


def test_ctrl_c_ends_a_linear_program():
    command = [sys.executable, "-c", INTERRUPTED]
    assert float(subprocess.check_output(command, text=True, timeout=300)) < 1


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
