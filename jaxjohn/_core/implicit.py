"""The one derivative rule: an optimum moves so that its optimality conditions keep holding.

This is the implicit function theorem. Each problem supplies a model, which is a function that
writes its answer in terms of the data and of `stationary`. `with_model` gives the solver's answer
the derivatives of that model, so no solver is ever differentiated.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.batching import batched
from jaxjohn._core.hessian import solve_constrained, solve_symmetric
from jaxjohn._core.method import Settings
from jaxjohn._kernels import selection
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.tracing import for_any_trace, is_traced, scan

# At this gap or below, the weights show which rows are in the support. Derivatives need that.
SUPPORT_GAP = 1e-6
# From this gap, Newton's method needs only a step or two to reach `SUPPORT_GAP`. So a Newton solver
# that is asked for this gap or less always takes those steps.
NEARLY_SOLVED_GAP = 1e-4


class Optimum(NamedTuple):
    """The solution of a problem, as `stationary` takes it. It has no derivative of its own."""

    point: Array
    free: Array  # marks the entries of `point` that are not held at a bound
    gap: Array
    context: Any = None
    normal: Array | None = None  # if given, a constraint keeps `normal @ point` constant


class Conditions(NamedTuple):
    """The optimality conditions of one kind of problem."""

    # `(data, point, context) -> (gradient, aux)`. The conditions say that the free entries of this
    # gradient stay constant when the data change, up to a multiple of the optimum's `normal`.
    gradient: Callable[..., tuple[Array, Any]]
    # `(aux, right, tolerance) -> x` solves with the negated Hessian, if the problem has a faster
    # way than `solve_symmetric`.
    solve: Callable[..., Array] | None = None
    # `aux -> (x -> H x)` multiplies by the negated Hessian, if that is cheaper than differentiating
    # the gradient.
    hessian: Callable[[Any], Callable[[Array], Array]] | None = None
    costly: bool = False  # whether a gradient reads all rows, so its Jacobian must not be formed


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@for_any_trace
def stationary(conditions: Conditions, data: Any, optimum: Optimum) -> Array:
    """Return `optimum.point`, with the derivative in `data` that keeps the `conditions` true."""
    return optimum.point


@stationary.defjvp
@for_any_trace
def _stationary_rule(conditions: Conditions, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """For the gradient `g`, solve `-(dg/dpoint) move = (dg/ddata) tangent` on the free entries."""
    data, optimum = primals
    point, free = stationary(conditions, data, optimum), optimum.free
    tolerance = jnp.clip(16 * optimum.gap, 1e-12 + 16 * roundoff(point), 1e-4)

    def gradient(data: Any, point: Array) -> tuple[Array, Any]:
        values, aux = conditions.gradient(data, point, optimum.context)
        return jnp.where(free, values, 0), aux

    at_point = functools.partial(gradient, point=point)
    slope, right, aux = jax.jvp(at_point, (data,), tangents[:1], has_aux=True)

    def multiply(x: Array) -> Array:
        return jax.jvp(lambda point: gradient(data, point)[0], (point,), (-x * free,))[1]

    def solve(multiply: Callable[[Array], Array], right: Array) -> Array:
        # The solvers square `right`, whose size comes from the caller's tangent and could overflow.
        scale = power_of_two(max_of(jnp.abs(jnp.where(free, right, 0))))
        right = jnp.where(free, right, 0) / scale
        if conditions.solve:
            return conditions.solve(aux, right, tolerance) * scale
        multiply = conditions.hessian(aux) if conditions.hessian else multiply
        system = multiply, free, right, tolerance, conditions.costly
        if optimum.normal is None:
            return solve_symmetric(*system) * scale
        return solve_constrained(*system, optimum.normal, slope) * scale

    move = lax.custom_linear_solve(multiply, right, solve, symmetric=True)
    return point, jnp.where(free, move, 0)


def constant(tree: Any) -> Any:
    """Apply `stop_gradient` to the traced arrays of `tree`. Outside a trace it costs nothing."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


@jax.custom_jvp
@for_any_trace
def is_differentiated(data: Any) -> Array:
    """Return 1 if a derivative in `data` is being taken, and 0 if not.

    A solver is traced before JAX knows which, so this cannot be a Python boolean. It is a constant
    by the time that the program is compiled, so XLA drops the code that depends on it.
    """
    return jnp.zeros((), jnp.float32)


@is_differentiated.defjvp
@for_any_trace
def _differentiated_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.ones((), jnp.float32), jnp.zeros((), jnp.float32)


def with_model(
    model: Callable[..., Any], data: Any, answer: Any, names: str, optimum: Any = None
) -> Any:
    """Give some fields of a solver's `answer` the derivatives of a `model` in `data`.

    `names` lists those fields, separated by spaces, and `model(data, answer)` returns them in a
    dict. Their values stay the solver's. The model runs only when a derivative is taken, so a plain
    call pays nothing for it. If a more accurate answer is at hand as `optimum`, the model gets that
    instead.
    """
    if not _any_traced(data):
        return answer
    values = {name: getattr(answer, name) for name in names.split()}
    return answer._replace(**_attach(model, data, values, optimum or answer))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@for_any_trace
def _attach(model: Callable[..., Any], data: Any, values: Any, context: Any) -> Any:
    """Return `values`, with the derivatives that `model(data, context)` has in `data`."""
    return values


@_attach.defjvp
@for_any_trace
def _attach_rule(model: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    data, values, context = primals
    fixed = lax.stop_gradient(context)
    _, change = jax.jvp(lambda data: model(data, fixed), (data,), tangents[:1])
    return _attach(model, data, values, context), change


def differentiable_newton(
    solver: Callable[..., Any],
    model: Callable[..., Any],
    names: str,
    data: Any,
    settings: Settings,
    **groups: int,
) -> Any:
    """Call a Newton `solver(*data, seed, eps)`, and give its answer the derivatives of a `model`.

    `model` and `names` are as for `with_model`, and `groups` are options of `batched`. At a small
    `eps`, Newton's last steps reach `SUPPORT_GAP` anyway. Only at a larger one is the problem
    solved a second time, to find the support.
    """
    solve = batched(solver, **groups)
    problem = *data, selection.seed_from(settings.key)
    if not (settings.loose and _any_traced(data)):
        return with_model(model, data, solve(*constant((*problem, settings.eps))), names)
    answer, sharp = constant(_loose_and_sharp(solve, problem, settings.eps))
    return with_model(model, data, answer, names, optimum=sharp)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loose_and_sharp(solve: Callable[..., Any], problem: tuple, eps: Array) -> tuple[Any, Any]:
    """Return the answer at `eps` twice. Under a derivative, the second one shows the support."""
    return (solve(*problem, eps),) * 2


@_loose_and_sharp.defjvp
@for_any_trace
def _both_rule(solve: Callable[..., Any], primals: Any, _: Any) -> tuple[Any, Any]:
    """Solve at both gaps in one loop, so that the solver is compiled once. No tangent results."""
    problem, eps = constant(primals)
    gap = SUPPORT_GAP if eps.dtype == jnp.float64 else NEARLY_SOLVED_GAP
    targets = jnp.stack([eps, jnp.full_like(eps, gap)])
    stacked = scan(lambda _, eps: (None, solve(*problem, eps)), None, targets)[1]
    both = tuple(jax.tree.map(operator.itemgetter(i), stacked) for i in range(2))
    return jax.jvp(lambda: both, (), ())


def _any_traced(data: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(data)))
