"""Tests run with x64 on. Those that ask for `dtype` also run in float32, with x64 off."""

import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled solve maps hundreds of memory regions, and a process may hold only so many."""
    yield
    jax.clear_caches()
