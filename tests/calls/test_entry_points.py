"""What the one door promises, for every entry point that goes through it."""

import concurrent.futures
import contextlib
import inspect
import re

import chex
import jax
import numpy as np
import pytest
from entry_points import CALLS
from programs import compilations, own_programs, placed

import jaxjohn
from jaxjohn import Status
from jaxjohn._calls import programs

pytestmark = pytest.mark.usefixtures("defaults")
every = pytest.mark.parametrize("name", CALLS)
X = np.random.default_rng(0).standard_normal((40, 3))


@pytest.fixture(autouse=True, scope="module")
def _nothing_compiled_yet():
    programs._programs.clear()


@contextlib.contextmanager
def strict_settings():
    with (
        jax.disable_jit(),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
    ):
        yield


def test_the_table_is_complete():
    functions = {x for x in jaxjohn.__all__ if inspect.isfunction(getattr(jaxjohn, x))}
    others = {"Ellipsoid", "paper", "Algorithm 2", "sparse leverage", "leverage at", "soft"}
    assert set(CALLS) == functions | others | {"union", "pairs"}


@every
def test_strict_settings_change_no_bit_and_new_sizes_compile_nothing(name):
    with strict_settings():
        result = CALLS[name](X)
        with jax.transfer_guard_device_to_host("allow"):  # for this reading, and not the call
            assert getattr(result, "converged", True) and repr(result)
        assert jax.config.jax_debug_nans and not jax.config.jax_enable_x64
    with compilations() as later:
        again, *_ = [CALLS[name](np.resize(X, (n, 3))) for n in (40, 35, 41, 64)]
    assert not later
    chex.assert_trees_all_equal(result, again)


@every
def test_a_result_owns_its_arrays_and_ignores_the_inputs_address(name):
    """256 rows need no padding, so nothing else would copy an aligned array."""
    A = np.resize(X, (256, 3)) * np.linspace(1, 2, 256)[:, None]
    with jax.enable_x64(True):
        expected, buffer = jax.device_get(CALLS[name](placed(A, 16))), placed(A)
        result = CALLS[name](buffer)
        buffer[:] = 9
    for leaf in jax.tree.leaves(result):
        assert not np.shares_memory(np.asarray(leaf), buffer)
    chex.assert_trees_all_equal(jax.device_get(result), expected)


def test_concurrent_calls_get_their_own_answers_and_settings():
    def work(job):
        name, n, x64 = job
        with jax.enable_x64(x64):
            result = jax.device_get(CALLS[name](X[:n]))
            assert jax.config.jax_enable_x64 == x64
        return result

    jobs = [(name, n, x64) for n in (30, 40) for x64 in (False, True) for name in CALLS]
    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        together = list(threads.map(work, jobs))
    for job, result in zip(jobs, together, strict=True):
        chex.assert_trees_all_equal(result, work(job), strict=True)


def test_concurrent_first_calls_while_programs_are_dropped(monkeypatch):
    def reach(d):
        return float(jaxjohn.Ellipsoid(np.zeros(d), np.diag([3.0] * d)).support(np.eye(d)[0]))

    kept = own_programs(monkeypatch, 130)
    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        assert list(threads.map(reach, [2, 2, 2, 3, 4, 5] * 3)) == [3] * 18
    assert len(kept) == 2


def test_concurrent_calls_of_one_watched_program():
    def work(n):
        with jax.enable_x64(False):
            return jaxjohn.solve(X[:n], progress=True)

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        together = list(threads.map(work, range(30, 38)))
    chex.assert_trees_all_equal(together, [work(n) for n in range(30, 38)])


@pytest.mark.filterwarnings("ignore:jaxjohn. NONFINITE")
def test_flat_and_faulty_input_under_strict_settings():
    with strict_settings():
        flat = jaxjohn.enclosing_ellipsoid(X * [1, 1, 0])
        failed = jaxjohn.enclosing_ellipsoid(np.r_[X, [[np.nan, 0, 0]]])
        sizes = flat.ellipsoid.log_volume, failed.ellipsoid.volume
    assert flat.converged and flat.rank == 2 and failed.status == Status.NONFINITE
    np.testing.assert_equal(jax.device_get(sizes), (-np.inf, np.nan))


def test_an_eager_gradient_under_strict_settings():
    A = jax.device_put(X.astype(np.float32))
    with strict_settings():
        scores, backward = jax.vjp(jaxjohn.leverage_scores, A)
        with jax.transfer_guard("allow"):  # as for any eager backward pass
            (gradient,) = backward(scores)
    # The scores ignore every change of columns.
    assert gradient.any() and abs(X.T @ gradient).max() < 1e-4


RESULTS = {
    "solve": "Solution",
    "enclosing_ellipsoid": "EnclosingSolution",
    "inscribed_ellipsoid": "InscribedSolution",
    "robust_ellipsoid": "RobustSolution",
    "robust_covariance": "RobustCovariance",
    "optimal_design": "OptimalDesign",
    "exact_design": "ExactDesign",
    "solve_stream": "StreamSolution",
    "solve_sparse": "SparseSolution",
    "enclose_stream": "EnclosingStreamSolution",
    "round_polytope": "RoundedPolytope",
    "sample_polytope": "PolytopeSamples",
}


@pytest.mark.parametrize("name", RESULTS)
def test_advice_names_only_arguments_that_the_function_has(name):
    kind, own = getattr(jaxjohn, RESULTS[name]), inspect.signature(getattr(jaxjohn, name))
    options = [
        "eps",
        "mask",
        "center",
        "initial_weights",
        "max_weight",
        "max_steps",
        "runs",
        "prior",
        "b",
    ]
    allowed = {*own.parameters, *["max_steps"] * ("method" in own.parameters)}
    for status in list(Status)[1:]:
        fields = inspect.signature(kind).parameters
        known = {"gap": np.ones(()), "r_hat": np.ones(1), "status": np.array(status)}
        result = kind(**{name: known.get(name) for name in fields})
        with pytest.raises(RuntimeError, match=status.name) as caught:
            result.raise_for_status()
        words = set(re.findall(r"\w+", str(caught.value)))
        assert words & set(options) <= allowed
        assert "round_polytope" not in words or name == "inscribed_ellipsoid"


def test_a_traced_cap_that_is_too_low_is_named():
    design = jax.jit(lambda cap: jaxjohn.optimal_design(X[:9], max_weight=cap))(0.01)
    with pytest.raises(RuntimeError, match="max_weight must be at least"):
        design.raise_for_status()


def test_lewis_weights_at_infinity_warn_at_the_callers_line_in_their_own_terms():
    with pytest.warns(RuntimeWarning, match="Lewis weights .* larger eps") as caught:
        jaxjohn.lewis_weights(X, np.inf, eps=1e-30)
    assert [warning.filename for warning in caught] == [__file__]


def test_editors_find_the_source_of_every_public_name():
    for name in set(jaxjohn.__all__) - {"paper"}:
        assert re.search(rf"^(class|def) {name}\(", inspect.getsource(getattr(jaxjohn, name)), re.M)
