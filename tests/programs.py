"""Checks on JAX programs that several test files share."""

import contextlib
import functools
import re
import threading
import warnings

import cachetools
import jax
import numpy as np
import pytest

from jaxjohn._calls import programs

ENTRY_POINTS = [
    "solve", "enclosing_ellipsoid", "inscribed_ellipsoid", "robust_ellipsoid", "optimal_design",
    "exact_design", "lewis_weights", "leverage_scores", "robust_covariance",
]  # fmt: skip


ALL_PASSES = {"xla_disable_hlo_passes": ""}  # which undoes a flag of conftest.py


def slow(*values):
    """One case of a test, which compiles a program of its own and so runs with the slow tests."""
    return pytest.param(*values, marks=pytest.mark.slow)


slow_in_float64 = pytest.mark.parametrize(
    "precision", [slow(np.float64), np.float32], indirect=True
)


def jit(function, **options):
    """`jax.jit`, with all of XLA's passes if the test is optimised."""
    optimised = not jax.config.read("jax_disable_most_optimizations")
    return jax.jit(function, compiler_options=ALL_PASSES if optimised else None, **options)


@functools.cache
def under_jit(function):
    """`function` inside a real `jax.jit` of its arrays and `eps`. It warns as a plain call does."""

    @functools.partial(jit, static_argnums=0)
    def traced(static, arrays):
        given = dict(static) | {int(x) if x.isdigit() else x: y for x, y in arrays.items()}
        positional = [given.pop(i) for i in range(len(given)) if i in given]
        return function(*positional, **given)

    def call(*args, **options):
        given = dict(enumerate(args)) | options
        dynamic = {x for x, y in given.items() if x == "eps" or np.ndim(y) or hasattr(y, "dtype")}
        static = tuple((x, y) for x, y in given.items() if x not in dynamic)
        result = traced(static, {str(x): given[x] for x in dynamic})
        try:
            getattr(result, "raise_for_status", list)()
        except RuntimeError as error:
            warnings.warn(f"jaxjohn: {error}", RuntimeWarning, stacklevel=2)
        return result

    return call


@contextlib.contextmanager
def compilations():
    """Gives a list that gets the name of every program that is made meanwhile."""

    def note(event, _, fun_name=None, **__):
        if "jaxpr_to_mlir" in event:
            names.append(fun_name)

    names = []
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def placed(values, offset=0):
    """A copy that starts `offset` bytes after a multiple of 64. At 0, XLA reads it in place."""
    raw = np.zeros(values.nbytes + 128, np.uint8)
    copy = np.ndarray(values.shape, values.dtype, raw.data, -raw.ctypes.data % 64 + offset)
    copy[...] = values
    return copy


def member(batch, index):
    return jax.tree.map(lambda x: x[index], batch)


def assert_exports(function, *shapes):
    """It lowers for GPU and TPU in float32 throughout, with no rounded product and no host call."""
    with jax.enable_x64(False):
        args = [jax.ShapeDtypeStruct(x, np.float32) if isinstance(x, tuple) else x for x in shapes]
        export = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
        text = export(*args).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", text)
    assert not re.search(r"[<x](bf16|f16|f64)>", text)


def flat(tree):
    return jax.numpy.concatenate([x.ravel() for x in jax.tree.leaves(tree)])


def assert_close(actual, expected, tolerance):
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def central_difference(function, args, ways, h=1e-5):
    ahead, behind = (
        np.asarray(function(*(x + step * way for x, way in zip(args, ways, strict=True))))
        for step in (h, -h)
    )
    return (ahead - behind) / (2 * h)


def assert_derivatives(function, problems, rng, tolerance, exact=None):
    """Both modes agree with central differences: of `exact` if given, and then in float32."""

    @jax.jit
    def both(args, ways, mix):
        _, forward = jax.linearize(function, *args)
        return forward(*ways), jax.linear_transpose(forward, *args)(mix)

    single = exact is not None
    for args in problems:
        ways = tuple(rng.standard_normal(np.shape(x)) for x in args)
        expected = central_difference(exact or function, args, ways)
        mix = expected / np.linalg.norm(expected)
        with jax.enable_x64(not single):
            forward, backward = jax.tree.map(np.asarray, both(tuple(args), ways, mix))
        assert_close(forward, expected, tolerance)
        assert_close(sum(map(np.vdot, backward, ways)), mix @ expected, tolerance)


def own_programs(monkeypatch, maps=programs._MOST_MAPS):
    """An empty cache of plain calls' programs, for the rest of one test."""
    cache = cachetools.LRUCache(maps, programs._programs.getsizeof)
    cached = cachetools.cached(cache, programs._key, threading.Lock())
    monkeypatch.setattr(programs, "_program", cached(programs._program.__wrapped__))
    return cache


def recorded_calls(monkeypatch, module, name):
    """A list that gets the arguments of each call of this function, to show that a route is taken.

    A kept program is not traced again, so a function that JAX traces also needs `own_programs`.
    """

    def noted(*args, **options):
        calls.append(args)
        return function(*args, **options)

    function, calls = getattr(module, name), []
    monkeypatch.setattr(module, name, noted)
    return calls
