"""Constraints, sizes, failures and transformations."""

import dataclasses
import os
import subprocess
import sys
import threading
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from laws import LAWS
from programs import assert_exports, compilations, jit, member

import jaxjohn
from jaxjohn import Status, sample_polytope
from jaxjohn._sampling import billiard, layout, threads

KEY, BOX = jax.random.key(0), np.r_[np.eye(2), -np.eye(2)]


def assert_inside(A, b, points, share=1e-12):
    points = np.asarray(points, float)
    allowed = 1e-8 * abs(A).max(1) + share * abs(A) @ abs(points).max(0)
    assert (points @ A.T <= b + allowed).all()


@pytest.mark.slow
@pytest.mark.optimised
@given(st.integers(0, 2**32 - 1), st.floats(0, 100), st.floats(0, 9))
def test_any_units_and_origin(seed, spread, distance):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-spread, spread, 2)
    A = np.r_[BOX, rng.standard_normal((rng.integers(20), 2))] / units
    b = rng.uniform(0.1, 1, len(A)) + A @ (units * 10**distance)
    samples = sample_polytope((A, b), jax.random.key(seed))
    assert samples.converged and samples.ess.min() > 200
    # In a convex body, the share of the way from any inner point to the rim has the law of U^(1/d).
    inner = units * 10**distance
    shares = ((samples.points - inner) @ A.T / (b - A @ inner)).max(1)
    assert shares.max() <= 1 + 1e-13 * 10**distance and abs(np.mean(shares**2) - 0.5) < 0.05


def test_equalities_bounds_and_fixed_variables(rng, defaults):
    S = rng.integers(-2, 3, (3, 8))
    bounds = np.array([[-1e-6, 1e-6], [0, 0], [5, 5], *[[-1e3, 1e3]] * 5])
    samples = sample_polytope(jaxjohn.round_polytope(A_eq=S, b_eq=[0] * 3, bounds=bounds), KEY)
    assert type(samples.points) is np.ndarray and samples.points.dtype == np.float64
    rows = np.r_[S, -S, -np.eye(8), np.eye(8)]
    assert_inside(rows, np.r_[np.zeros(6), -bounds[:, 0], bounds[:, 1]], samples.points)
    assert samples.converged and samples.points[:, 0].std() > 5e-7
    assert (samples.ess[1:3] == 1000).all() and (samples.r_hat[1:3] == 1).all()


def test_a_point_and_a_segment(call, dtype):
    point, segment = (jaxjohn.round_polytope(BOX, [1, top, -1, -2]) for top in (2, 3))
    samples = call(sample_polytope)(point, KEY)
    assert samples.converged and np.array_equal(samples.points, np.tile([1, 2], (1000, 1)))
    samples = call(sample_polytope)(segment, KEY)
    assert samples.converged and (samples.points[:, 0] == 1).all()
    quartiles = np.quantile(samples.points[:, 1], [0, 0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(quartiles, np.linspace(2, 3, 5), atol=0.07)


def test_a_plain_pair_may_be_flat_or_sparse():
    samples = sample_polytope([scipy.sparse.csr_array(BOX), [1, 3, -1, -2]], KEY)
    assert samples.converged and (samples.points[:, 0] == 1).all()


FAILURES = {
    Status.NO_INTERIOR: [1, 1, -2, 1],
    Status.UNBOUNDED: [1, 1, 1, np.inf],
    Status.NONFINITE: [1, np.nan, 1, 1],
}


@pytest.mark.parametrize("status", FAILURES)
def test_a_failed_rounding_keeps_its_status(status):
    with pytest.warns(RuntimeWarning, match=status.name) as caught:
        rounded = jaxjohn.round_polytope(BOX, FAILURES[status])
        results = [sample_polytope(x, KEY) for x in (rounded, (BOX, FAILURES[status]))]
    assert len(caught) == 3
    for samples in [*results, jax.jit(sample_polytope)(rounded, KEY)]:
        assert samples.status == status and samples.points.shape == (1000, 2)
        assert np.isnan(samples.points).all() and not samples.ess.any()


def test_an_unconverged_rounding_is_sampled_but_not_converged():
    stalled = dataclasses.replace(LAWS["triangle"]()[0], status=np.int32(Status.STALLED))
    with pytest.warns(RuntimeWarning, match="STALLED"):
        samples = sample_polytope(stalled, KEY)
    assert samples.status == Status.STALLED and samples.r_hat.max() < 1.05


def test_float32_cannot_resolve_a_distant_polytope(defaults):
    near = LAWS["triangle"]()[0]
    far = dataclasses.replace(near, shift=near.shift + 1e7)
    assert jit(sample_polytope)(far, KEY).status == Status.STALLED
    assert sample_polytope(far, KEY).converged


def test_a_batch_of_pairs_with_padding_and_failures(defaults):
    A = np.r_[BOX, [[1, 1], [0, 0]]]
    sound = [[1, 1, 1, 1, np.inf, 0], [1, 2, 3, 4, 0, 1]]
    b = np.array(sound + [[*x, np.inf, 1] for x in FAILURES.values()])
    batch = jit(jax.vmap(lambda b: sample_polytope((A, b), KEY)))(b)
    assert batch.status.tolist() == [0, 0, *FAILURES] and "converged=2/5" in repr(batch)
    for i in range(2):
        assert_inside(A, b[i], batch.points[i], 1e-6)
    np.testing.assert_allclose(batch.points[0].var(0), 1 / 3, 0.15)


def test_keys_under_vmap():
    rounded, keys = LAWS["triangle"]()[0], jax.random.split(KEY, 2)
    batch = jax.vmap(lambda key: sample_polytope(rounded, key))(keys[np.array([0, 1, 0])])
    chex.assert_trees_all_equal(member(batch, 0), member(batch, 2))
    assert batch.converged.all() and not np.isin(batch.points[0], batch.points[1]).any()


def test_a_derivative_is_refused():
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda b: sample_polytope((BOX, b), KEY).points.sum())(np.ones(4))


@pytest.mark.slow
def test_it_lowers_for_accelerators():
    def sample(A, b):
        return sample_polytope((A, b), jax.random.key(0))

    assert_exports(sample, (30, 3), (30,))
    assert_exports(sample, (3000, 3), (3000,))


@pytest.mark.parametrize(
    ("size", "chains"), [(1, None), (77, None), (1003, None), (1001, 3), (600, 1)]
)
def test_any_size(size, chains):
    samples = sample_polytope(LAWS["triangle"]()[0], KEY, size, chains=chains)
    assert samples.converged and len(np.unique(samples.points, axis=0)) == size == len(
        samples.points
    )
    assert np.isin(samples.points, samples.by_chain).all() and samples.ess.max() <= size
    assert len(samples.by_chain) == (chains or 4)


@given(st.integers(1, 10**7), st.integers(0, 10**7))
def test_a_default_layout_wastes_little(size, walls):
    _, chains, draws = layout.choose_layout(size, None, walls)
    assert size <= chains * draws < max(size, 1000) + chains and draws >= 250
    assert np.prod(layout.batches(chains, walls)) == chains


def test_new_sizes_compile_nothing():
    rounded = LAWS["triangle"]()[0]
    sample_polytope(rounded, KEY)
    with compilations() as names:
        for size in (5, 999, 1234, 1900):
            sample_polytope(rounded, KEY, size)
    assert not names


def test_the_pieces_and_the_bar_change_no_bit(monkeypatch, capsys):
    rounded = LAWS["simplex"]()[0]
    expected = sample_polytope(rounded, KEY)
    monkeypatch.setattr(threads, "_PIECE_SECONDS", 0)
    chex.assert_trees_all_equal(sample_polytope(rounded, KEY, progress=True), expected)
    assert "100%" in capsys.readouterr().err


def test_a_failure_on_one_thread_stops_the_others(monkeypatch):
    """Ctrl-C takes the same way out."""
    advance, pieces = threads._Chains._advance, []

    def failing(self, batch, pace, first, count):
        pieces.append(first)
        if batch == 0 and first > 100:
            raise OSError("on a thread")
        return advance(self, batch, pace, first, count)

    monkeypatch.setattr(threads._Chains, "_advance", failing)
    with pytest.raises(OSError, match="on a thread"):
        sample_polytope(LAWS["triangle"]()[0], KEY, 10**6, chains=4)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxjohn"):
            thread.join(60)
    assert max(pieces) < 200_000


@pytest.mark.cpu
def test_memory_follows_the_rows():
    def needs(walls):
        polar, u = jax.ShapeDtypeStruct((walls, 3), float), np.zeros((2, 3))

        def run(polar):
            table = billiard.prepare_polytope(polar, np.eye(3))
            return billiard.walk(table, u, KEY, billiard.Pace(1.0, 1), 0, 4, 4)

        return jax.jit(run).lower(polar).compile().memory_analysis().temp_size_in_bytes

    assert needs(10**6) < 400 * 10**6


@pytest.mark.slow
@pytest.mark.optimised
def test_a_polygon_of_many_sides_is_a_disc():
    angles = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    samples = sample_polytope((np.c_[np.cos(angles), np.sin(angles)], np.ones(100_000)), KEY)
    squares = np.square(samples.points).sum(1)
    assert samples.converged and squares.max() < 1 + 1e-9 and abs(squares.mean() - 0.5) < 0.04


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs to choose its cores")
@pytest.mark.cpu
def test_cores_change_no_bit_and_ctrl_c_is_answered():
    script = Path(__file__).with_name("on_cores.py")
    settings = {
        **os.environ,
        "XLA_FLAGS": "",
        "OPENBLAS_NUM_THREADS": "2",
        "PYTHONPATH": str(Path(jaxjohn.__path__[0]).parent),
    }
    cores = sorted(os.sched_getaffinity(0))

    def digests(count):
        code = f"import os, runpy; os.sched_setaffinity(0, {cores[:count]}); "
        code += f"runpy.run_path({str(script)!r}, run_name='__main__')"
        return subprocess.check_output([sys.executable, "-c", code], env=settings)

    one, two = digests(1), digests(2)
    assert one == two and len(one) > 64


@pytest.mark.parametrize(
    ("args", "options", "error", "words"),
    [
        ((BOX, KEY), {}, TypeError, "round_polytope, or a pair"),
        (((BOX, [1] * 4), None), {}, ValueError, "needs a PRNG key"),
        (((BOX, [1] * 4), 1000), {}, TypeError, "key must be a PRNG key"),
        (((BOX, [1] * 3), KEY), {}, ValueError, "b must have shape"),
        (((BOX, [1] * 4), KEY, 0), {}, ValueError, "size must be from 1"),
        (((BOX, [1] * 4), KEY, 1e3), {}, TypeError, "size must be an integer"),
        (((BOX, [1] * 4), KEY), {"chains": 0}, ValueError, "chains must be from 1"),
        (((BOX, [1] * 4), KEY), {"progress": "yes"}, TypeError, "progress must be"),
    ],
)
def test_bad_arguments(args, options, error, words):
    with pytest.raises(error, match=words):
        sample_polytope(*args, **options)


def test_a_batch_of_roundings_needs_vmap():
    batch = jax.tree.map(lambda x: np.stack([x, x]), LAWS["triangle"]()[0])
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        sample_polytope(batch, KEY)
    assert jax.vmap(sample_polytope, (0, None))(batch, KEY).converged.all()
