"""The points follow the uniform law, and the same checks fail for a walk that is slightly off."""

import jax
import numpy as np
import pytest
from laws import LAWS, largest_error
from programs import jit, own_programs, slow

import jaxjohn
from jaxjohn._sampling import billiard

KEY, SIZE = jax.random.key(0), 64_000
# Of 70 Student statistics with 127 degrees of freedom, one exceeds this once in 1,000 runs.
MOST_ERROR = 4.5


@pytest.mark.optimised
@pytest.mark.parametrize("name", [x if x == "simplex" else slow(x) for x in LAWS])
def test_a_known_law(name, defaults):
    samples = jaxjohn.sample_polytope(LAWS[name]()[0], KEY, SIZE)
    assert samples.converged and samples.ess.min() > SIZE / 3
    assert largest_error(name, samples.by_chain) < MOST_ERROR


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simplex", "triangle"])
def test_a_known_law_under_jit(name, precision):
    sample = jit(jaxjohn.sample_polytope, static_argnums=2)
    samples = sample(LAWS[name]()[0], KEY, SIZE)
    assert samples.converged and samples.points.dtype == precision
    assert largest_error(name, samples.by_chain) < MOST_ERROR


@pytest.mark.slow
def test_a_known_law_without_the_walls_products(monkeypatch):
    own_programs(monkeypatch)
    monkeypatch.setattr(billiard, "_MOST_PAIRED", 0)
    monkeypatch.setattr(billiard, "_PAIRED_PER_DIMENSION", 0)
    samples = jaxjohn.sample_polytope(LAWS["order_statistics"]()[0], KEY, SIZE)
    assert largest_error("order_statistics", samples.by_chain) < MOST_ERROR


@pytest.mark.slow
@pytest.mark.optimised
def test_a_known_law_from_the_program_for_long_walks(monkeypatch):
    monkeypatch.setattr("jaxjohn._sampling.threads._HOT_WORK", 0)
    kept = own_programs(monkeypatch)
    samples = jaxjohn.sample_polytope(LAWS["simplex"]()[0], KEY, SIZE)
    assert any(variant.hot for _, variant, *_ in kept)
    assert samples.converged and largest_error("simplex", samples.by_chain) < MOST_ERROR


@pytest.mark.slow
def test_refused_steps_keep_the_law(monkeypatch):
    """A step in the simplex takes about 10 bounces, so this refuses many."""
    own_programs(monkeypatch)
    monkeypatch.setattr(billiard, "_most_bounces", lambda d: 10)
    monkeypatch.setattr("jaxjohn._sampling.tuning._MOST_THINNING", 2)
    draws = jaxjohn.sample_polytope(LAWS["simplex"]()[0], KEY, SIZE).by_chain
    assert (np.diff(draws, axis=1) == 0).all(2).mean() > 0.05
    assert largest_error("simplex", draws) < MOST_ERROR


def soft_walls(bounce):
    """Each bounce loses a fifth of the speed across the wall."""

    def biased(table, old):
        new = bounce(table, old)
        lines, pushes = (a + 0.9 * (b - a) for a, b in zip(old[:2], new[:2], strict=True))
        return new._replace(lines=lines, pushes=pushes)

    return biased


def near_walls(step):
    """Each wall stands 1% too near the centre."""

    def biased(table, u, _, key, time):
        table = table._replace(b=0.99 * table.b)
        return step(table, u, table.b - u @ table.columns, key, time)

    return biased


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("part", "fault"), [("_bounce", soft_walls), ("_step", near_walls)])
def test_the_check_catches_a_biased_walk(name, part, fault, monkeypatch):
    own_programs(monkeypatch)
    monkeypatch.setattr(billiard, part, fault(getattr(billiard, part)))
    samples = jaxjohn.sample_polytope(LAWS[name]()[0], KEY, SIZE)
    assert largest_error(name, samples.by_chain) > MOST_ERROR
