"""The one derivative rule: an optimum moves so that its optimality conditions keep holding."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.batching import batched
from jaxjohn._core.hessian import solve_symmetric
from jaxjohn._core.method import Settings
from jaxjohn._kernels import selection
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.tracing import for_any_trace, is_traced, scan

# Up to this gap the weights tell the support, which derivatives need.
SUPPORT_GAP = 1e-6
# From this gap it takes Newton's method only a step or two to get there, so it always does.
NEARLY_SOLVED_GAP = 1e-4


class Optimum(NamedTuple):
    """A solved problem. All of it counts as constant."""

    point: Array
    free: Array  # the entries of `point` that no bound holds
    gap: Array
    context: Any = None


class Conditions(NamedTuple):
    """A kind of problem."""

    # `(data, point, context) -> (gradient, aux)`. The gradient's free entries stay constant.
    gradient: Callable[..., tuple[Array, Any]]
    # `(aux, right, tolerance) -> x`, where there is a faster way than the general one.
    solve: Callable[..., Array] | None = None
    costly: bool = False  # whether a gradient reads all rows, so its Jacobian must not be formed


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@for_any_trace
def stationary(conditions: Conditions, data: Any, optimum: Optimum) -> Array:
    """`optimum.point` as a function of `data`. Only its derivative needs computing."""
    return optimum.point


@stationary.defjvp
@for_any_trace
def _stationary_rule(conditions: Conditions, primals: Any, tangents: Any) -> tuple[Array, Array]:
    data, optimum = primals
    point, free = stationary(conditions, data, optimum), optimum.free
    tolerance = jnp.clip(16 * optimum.gap, 1e-12 + 16 * roundoff(point), 1e-4)

    def gradient(data: Any, point: Array) -> tuple[Array, Any]:
        values, aux = conditions.gradient(data, point, optimum.context)
        return jnp.where(free, values, 0), aux

    _, right, aux = jax.jvp(lambda data: gradient(data, point), (data,), tangents[:1], has_aux=True)

    def multiply(x: Array) -> Array:
        return jax.jvp(lambda point: gradient(data, point)[0], (point,), (-x * free,))[1]

    def solve(multiply: Callable[[Array], Array], right: Array) -> Array:
        # The solvers square `right`, whose size is the caller's and may be anything.
        scale = power_of_two(max_of(jnp.abs(jnp.where(free, right, 0))))
        right = jnp.where(free, right, 0) / scale
        if conditions.solve:
            return conditions.solve(aux, right, tolerance) * scale
        return solve_symmetric(multiply, free, right, tolerance, conditions.costly) * scale

    move = lax.custom_linear_solve(multiply, right, solve, symmetric=True)
    return point, jnp.where(free, move, 0)


def constant(tree: Any) -> Any:
    """`tree` with no tangents, and no cost outside a trace."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


@jax.custom_jvp
@for_any_trace
def is_differentiated(data: Any) -> Array:
    """1 if a derivative in `data` is being taken, and else 0.

    A solver is traced before JAX knows which. The value is a constant by the time it is compiled.
    """
    return jnp.zeros((), jnp.float32)


@is_differentiated.defjvp
@for_any_trace
def _differentiated_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.ones((), jnp.float32), jnp.zeros((), jnp.float32)


def with_model(
    model: Callable[..., Any], data: Any, answer: Any, names: str, optimum: Any = None
) -> Any:
    """A solver's `answer`, whose fields of these `names` get derivatives in `data`.

    They are those of `model(data, answer)`, which returns the same fields as a dict. It runs only
    when a derivative is taken, so a plain call pays nothing for it. If there is a more accurate
    answer, the model gets that `optimum` instead.
    """
    if not _any_traced(data):
        return answer
    values = {name: getattr(answer, name) for name in names.split()}
    return answer._replace(**_attach(model, data, values, optimum or answer))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@for_any_trace
def _attach(model: Callable[..., Any], data: Any, values: Any, context: Any) -> Any:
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
    """`solver(*data, seed, eps)` with the derivatives of a `model`, as for `with_model`.

    Newton's method ends sharply on its working set, so only a loose answer is solved again. The
    `groups` are options of `batched`.
    """
    solve = batched(solver, **groups)
    problem = *data, selection.seed_from(settings.key)
    if not (settings.loose and _any_traced(data)):
        return with_model(model, data, solve(*constant((*problem, settings.eps))), names)
    answer, sharp = constant(_loose_and_sharp(solve, problem, settings.eps))
    return with_model(model, data, answer, names, optimum=sharp)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loose_and_sharp(solve: Callable[..., Any], problem: tuple, eps: Array) -> tuple[Any, Any]:
    """The answer at `eps`, and one that tells the support if a derivative is being taken."""
    return (solve(*problem, eps),) * 2


@_loose_and_sharp.defjvp
@for_any_trace
def _both_rule(solve: Callable[..., Any], primals: Any, _: Any) -> tuple[Any, Any]:
    """Both come from one loop, so that the solver is compiled once. Their tangents are zero."""
    problem, eps = constant(primals)
    gap = SUPPORT_GAP if eps.dtype == jnp.float64 else NEARLY_SOLVED_GAP
    targets = jnp.stack([eps, jnp.full_like(eps, gap)])
    stacked = scan(lambda _, eps: (None, solve(*problem, eps)), None, targets)[1]
    both = tuple(jax.tree.map(operator.itemgetter(i), stacked) for i in range(2))
    return jax.jvp(lambda: both, (), ())


def _any_traced(data: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(data)))
