"""Ctrl-C ends a linear program between two of its iterations."""

import subprocess
import sys

import pytest

# The signal comes a moment after HiGHS starts on a program that takes thousands of iterations.
INTERRUPTED = """
import os, signal, threading
import highspy
import numpy as np
from jaxjohn import round_polytope

def watched(highs, run=highspy.Highs.run):
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    run(highs)
    print(highs.getModelStatus().name)

signal.signal(signal.SIGINT, signal.default_int_handler)
highspy.Highs.run = watched
A = np.random.default_rng(0).normal(size=(400, 800))
round_polytope(A_eq=A, b_eq=A.sum(1), bounds=(0, 2))
"""


@pytest.mark.slow
def test_ctrl_c_ends_a_linear_program():
    command = [sys.executable, "-c", INTERRUPTED]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "KeyboardInterrupt" in ended.stderr and ended.stdout == "kInterrupt\n"
