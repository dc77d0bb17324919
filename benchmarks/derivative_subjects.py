"""What the stress run for derivatives differentiates, and on which inputs.

A subject maps `(args, units, exact)` to a status and a dict of outputs, with the units taken out
again. Factors appear as `F F'`, since a flat one is defined only up to a rotation. `exact` asks for
the values that are differenced. Each input comes with a direction that keeps its rank and its ties.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxjohn
from jaxjohn import Ellipsoid

TIGHT = 1e-13
UNION_BLUR = 0.03


class Case(NamedTuple):
    args: tuple[np.ndarray, ...]
    ways: tuple[np.ndarray, ...]
    units: np.ndarray
    unjudged: tuple[str, ...]  # outputs that are not unique here, and need only be finite
    kind: str


class Subject(NamedTuple):
    outputs: Callable[[tuple[Any, ...], Any, bool], tuple[Any, dict[str, Any]]]
    case: Callable[[np.random.Generator], Case]
    blur: float = 0  # the distance over which a kink is rounded off in float32


def rows(rng: np.random.Generator, n: int, d: int, kinds: str = "") -> Case:
    kind = str(rng.choice(kinds.split() or ["plain", "dead", "flat", "padding", "ties", "relu"]))
    (X, way), unjudged = rng.standard_normal((2, n, d)), tuple[str, ...]()
    if kind in ("dead", "relu"):
        X, way = (np.maximum(X, 0), way * (X > 0)) if kind == "relu" else (X, way)
        X[:, 1] = way[:, 1] = 0
    if kind == "flat":  # in whole multiples, so that float32 keeps it flat
        X = np.round(8 * X) / 8
        X[:, -1] = X[:, 0] - X[:, 1]
        way = X @ rng.standard_normal((d, d))
    if kind == "padding":
        X[-(n // 3) :], way[-(n // 3) :] = 0, way[-(n // 3) :] * (n > 2 * d)
    if kind == "ties":
        X, way = (x[np.arange(n) % max(2 * n // 3, 2)] for x in (X, way))
    if kind in ("ties", "flat", "relu"):
        unjudged = ("weights",)
    orders = rng.choice([0, 0, 0, 20]) * rng.uniform(-1, 1, d) + rng.choice([0, 0, -30, 30])
    if (kind == "flat" or n < d) and np.ptp(orders) > 8:
        # One rounding of this flat factor can change its volume within its hull many times over.
        unjudged += ("inscribed log_volume",)
    return Case((X,), (way,), 2.0 ** np.round(orders), unjudged, kind)


def with_more(case: Case, rng: np.random.Generator, *more: np.ndarray, size: float = 1) -> Case:
    ways = (size * rng.standard_normal(np.shape(x)) for x in more)
    return case._replace(args=(*case.args, *more), ways=(*case.ways, *ways))


def measures(e: Ellipsoid, units: Any, exact: bool, name: str = "") -> dict[str, Any]:
    """Of a flat ellipsoid, `log_volume` has the derivative of the volume within its hull."""
    F, size = e.factor / units[:, None], e.log_volume
    if exact:  # sorted rows and pivoting keep the QR accurate in any units
        stacked = jnp.vstack([e.factor, jnp.diag(~e.factor.any(0))])
        stacked = stacked[jnp.argsort(-abs(stacked).max(1))]
        size = jnp.log(
            abs(jax.scipy.linalg.qr(stacked, mode="r", pivoting=True)[0].diagonal())
        ).sum()
    F = jnp.where(jnp.isnan(F), 0, F)  # a product of NaN would have NaN for a derivative
    return {name + "shape": F @ F.T, name + "center": e.center / units, name + "log_volume": size}


def solve(args: Any, units: Any, exact: bool) -> Any:
    s = jaxjohn.solve(args[0] * units, eps=TIGHT if exact else None)
    inner, outer = (
        measures(s.inscribed, 1 / units, exact, "inscribed "),
        measures(s.enclosing, units, exact),
    )
    return s.gap, {"Q": s.Q / units / units[:, None], "weights": s.weights, **inner, **outer}


def cloud(args: Any, units: Any, exact: bool) -> Any:
    """Zero rows are masked, and hold NaN."""
    mask, center = args[0].any(1) if len(args) < 2 else None, args[1] * units if args[1:] else None
    points = args[0] * units + (0 if mask is None else jnp.where(mask, 0, jnp.nan)[:, None])
    s = jaxjohn.enclosing_ellipsoid(points, mask=mask, center=center, eps=TIGHT if exact else None)
    return s.gap, {"weights": s.weights, **measures(s.ellipsoid, units, exact)}


def cloud_case(rng: np.random.Generator, n: int, d: int) -> Case:
    case = rows(rng, n, d)
    return case._replace(ways=(case.ways[0] * case.args[0].any(1, keepdims=True),))


def centred_case(rng: np.random.Generator) -> Case:
    return with_more(rows(rng, 14, 3, "plain ties"), rng, rng.standard_normal(3) / 4)


def soft(names: str, args: Any, units: Any, exact: bool) -> Any:
    """Zero rows are masked. A floor depends on the columns' ratios, so they share one unit."""
    options, mask = dict(zip(names.split(), args[1:], strict=True)), args[0].any(1)
    units = units[0] * jnp.ones_like(units) if "min_radius" in options else units
    scales = {"outside": 1, "min_radius": units[0], "center": units}
    options = {name: x * scales[name] for name, x in options.items()}
    points = args[0] * units + jnp.where(mask, 0, jnp.nan)[:, None]
    s = jaxjohn.enclosing_ellipsoid(points, mask=mask, eps=TIGHT if exact else None, **options)
    return s.gap, {"weights": s.weights, **measures(s.ellipsoid, units, exact)}


def soft_subject(names: str, n: int, d: int) -> Subject:
    def case(rng: np.random.Generator) -> Case:
        values = {
            "outside": np.array(rng.uniform(0.02, 0.7)),
            "min_radius": np.array(10 ** rng.uniform(-1.5, 0.3)),
            "center": rng.standard_normal(d) / 4,
        }
        more = (values[name] for name in names.split())
        return with_more(cloud_case(rng, n, d), rng, *more, size=0.05)

    return Subject(functools.partial(soft, names), case)


def polytope(args: Any, units: Any, exact: bool) -> Any:
    center, eps = args[2] * units if args[2:] else None, TIGHT if exact else None
    s = jaxjohn.inscribed_ellipsoid(args[0] / units, args[1], center=center, eps=eps)
    return s.gap, {"weights": s.weights, **measures(s.ellipsoid, units, exact)}


def polytope_case(rng: np.random.Generator, fixed: bool, d: int = 3) -> Case:
    case = with_more(rows(rng, 6 * d, d, "plain padding ties"), rng, rng.uniform(1, 2, 6 * d))
    (A, b), (_, way) = case.args, case.ways
    A[: d + 1] = np.vstack([-np.eye(d), np.ones(d)]) / 2
    if case.kind == "ties":
        for x in A, b, way:
            x[4 * d :] = x[: 2 * d]
    if case.kind == "padding":
        b[-3:] = np.inf
    return with_more(case, rng, rng.standard_normal(d) / 20) if fixed else case


def design(criterion: str, args: Any, units: Any, exact: bool) -> Any:
    """The A criterion depends on the columns' ratios, so there they share one unit."""
    units = units[:1] if criterion == "A" else units
    F, half, eps = args[0] * units, args[1] * units, TIGHT if exact else None
    options = {"criterion": criterion, "prior": half.T @ half, "max_weight": args[2]}
    s = jaxjohn.optimal_design(F, eps=eps, **options)
    return s.gap, {"weights": s.weights, "information": s.information / units / units[:, None]}


def design_case(rng: np.random.Generator, n: int = 30, d: int = 4) -> Case:
    case = with_more(rows(rng, n, d, "plain padding ties"), rng, rng.standard_normal((2, d)) / 3)
    return with_more(case, rng, np.array(rng.choice([0.9, 0.23, 0.07])), size=0.02)


def scores(args: Any, units: Any, exact: bool) -> Any:
    A, eps = args[0] * units, TIGHT if exact else None
    found = {f"p = {p}": jaxjohn.lewis_weights(A, p, eps=eps) for p in (1, 2, 3)}
    return sum(found.values()).sum(), found


def scores_case(rng: np.random.Generator) -> Case:
    """At p = 1, a weight has a kink where its row is zero."""
    case = rows(rng, 24, 4)
    return case._replace(unjudged=("p = 1",) * (case.kind == "padding"))


def operations(args: Any, units: Any, exact: bool) -> Any:
    factor, center, matrix, u = args
    e, plain = Ellipsoid(center * units, factor * units[:, None]), Ellipsoid(center, factor)
    sound = jnp.where(jnp.isnan(factor), 0, factor)
    points, directions = (center + u @ sound.T) * units, u.at[0].set(0) / units
    return factor.sum(), {
        "volume": plain.volume,
        "matrix": plain.matrix,
        "lengths": plain.axes.lengths,
        "spectrum": jnp.log(1 + jnp.nan_to_num(plain.axes.lengths) ** 2).sum(),
        "directions": jnp.nan_to_num(plain.axes.directions) ** 2,
        "mahalanobis": e.squared_mahalanobis(points),
        "support": e.support(directions),
        "sample": plain.sample(jax.random.key(0), 2),
        "shadow": measures(e.affine(matrix / units, u[0, :2]), jnp.ones(2), exact)["shape"],
        "polar": measures(Ellipsoid(sound @ center, factor).polar(), jnp.ones(3), exact)["shape"],
        "inflated": plain.inflated(0.1 + u[0, 0] ** 2).factor,
        **measures(e, units, exact),
    }


def operations_case(rng: np.random.Generator) -> Case:
    kind = str(rng.choice(["plain", "thin", "flat", "ball"]))
    lengths = {"thin": [2, 1, 0.02], "flat": [2, 1, 0], "ball": [1, 1, 1]}.get(kind, [3, 2, 1])
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    way = rng.standard_normal((3, 3)) * lengths
    units = 2.0 ** np.round(rng.uniform(-20, 20, 3) * rng.integers(2))
    # Samples have other random bits in float32 than in float64.
    unjudged = ("sample", *("lengths", "directions") * (kind == "ball"))
    case = Case((turn * lengths,), (way,), units, unjudged, kind)
    return with_more(
        case, rng, rng.uniform(-0.3, 0.3, 3), *map(rng.standard_normal, [(2, 3), (3, 3)])
    )


def factors(rng: np.random.Generator, n: int, d: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Factors of a `kind`, and a direction that keeps their ranks."""
    F, way = rng.standard_normal((2, n, d, d)) / d**0.5
    F = F / 3 + np.eye(d) * (kind != "small") * 0.7
    columns = {"thin": [*[1] * (d - 1), 0.05], "flat": np.arange(d) < d - 1, "small": 0.1}
    return F * columns.get(kind, 1), way * columns.get(kind, 1)


def union(args: Any, units: Any, exact: bool) -> Any:
    """Members with a zero centre are masked, and hold NaN."""
    centers, F, mask = args[0], args[1], args[0].any(1)
    members = Ellipsoid(jnp.where(mask[:, None], centers, jnp.nan) * units, F * units[:, None])
    center, eps = args[2] * units if args[2:] else None, TIGHT if exact else None
    s = jaxjohn.enclosing_ellipsoid(members, mask=mask, center=center, eps=eps)
    return s.gap, {"weights": s.weights, **measures(s.ellipsoid, units, exact)}


def union_case(rng: np.random.Generator, n: int, d: int, fixed: bool = False) -> Case:
    case = rows(rng, n, d, "plain padding ties" if fixed else "plain plain dead flat padding ties")
    kind = str(rng.choice(["plain", "thin", "flat", "small"]))
    (F, way), (X,), (moves,) = factors(rng, n, d, kind), case.args, case.ways
    if case.kind == "ties":
        F, way = (x[np.arange(n) % max(2 * n // 3, 2)] for x in (F, way))
    if case.kind == "dead":
        F[:, 1] = way[:, 1] = 0
    if case.kind == "flat":
        F, turn = np.round(64 * F) / 64, rng.standard_normal((d, d))
        F[:, -1] = F[:, 0] - F[:, 1]
        moves, way = X @ turn.T, turn @ F
    ways = moves * X.any(1, keepdims=True), way
    case = case._replace(args=(X, F), ways=ways, kind=f"{case.kind}, {kind}")
    return with_more(case, rng, rng.standard_normal(d) / 4) if fixed else case


def pair(args: Any, units: Any, exact: bool) -> Any:
    """The two share a point, and are then moved apart for their distance."""
    first, second, center, u, far = args
    sound = jnp.where(jnp.isnan(first), 0, first)
    centers = center, center + sound @ u[0] - second @ u[1]
    one, other = (
        Ellipsoid(c * units, F * units[:, None]) for c, F in zip(centers, args, strict=False)
    )
    return first.sum(), {
        **measures(one.outer_sum(other), units, exact, "sum "),
        **measures(one.outer_intersection(other), units, exact, "intersection "),
        "distance": Ellipsoid(center, first).distance(Ellipsoid(center + far, second)),
        "wide": measures(Ellipsoid(center, jnp.hstack([first, second])), units**0, exact)["shape"],
    }


def pair_case(rng: np.random.Generator) -> Case:
    kinds = rng.choice(["plain", "plain", "thin", "flat"], 2)
    turns = np.linalg.qr(rng.standard_normal((2, 3, 3)))[0] * rng.uniform(0.5, 2, (2, 1, 3))
    made = [
        [turn @ x[0] for x in factors(rng, 1, 3, k)] for turn, k in zip(turns, kinds, strict=True)
    ]
    units = 2.0 ** np.round(rng.uniform(-20, 20, 3) * rng.integers(2))
    # In other units, a flat result has another volume within its hull, and a zero one as well.
    unjudged = ("intersection log_volume",) * ("flat" in kinds)
    case = Case(*zip(*made, strict=True), units, unjudged, " and ".join(kinds))
    more = rng.standard_normal(3), rng.uniform(-0.4, 0.4, (2, 3)), 3 * rng.standard_normal(3)
    return with_more(case, rng, *more)


SUBJECTS = {
    "solve, 20 x 4": Subject(solve, lambda rng: rows(rng, 20, 4)),
    "solve, 40 x 10": Subject(solve, lambda rng: rows(rng, 40, 10)),
    "solve, 4 x 6": Subject(solve, lambda rng: rows(rng, 4, 6, "plain dead padding ties")),
    "cloud": Subject(cloud, lambda rng: cloud_case(rng, 16, 3)),
    "cloud, fixed centre": Subject(cloud, centred_case),
    "soft": soft_subject("outside min_radius", 40, 4),
    "soft, no floor": soft_subject("outside", 24, 3),
    "soft, fixed centre": soft_subject("min_radius center", 16, 3),
    "polytope": Subject(polytope, lambda rng: polytope_case(rng, False)),
    "polytope, fixed centre": Subject(polytope, lambda rng: polytope_case(rng, True)),
    **{f"design {c}": Subject(functools.partial(design, c), design_case) for c in "DAI"},
    "Lewis weights and leverage": Subject(scores, scores_case),
    "Ellipsoid": Subject(operations, operations_case),
    "two ellipsoids": Subject(pair, pair_case),
    "union of 3": Subject(union, lambda rng: union_case(rng, 3, 4), UNION_BLUR),
    "union of 45": Subject(union, lambda rng: union_case(rng, 45, 3), UNION_BLUR),
    "union, fixed centre": Subject(union, lambda rng: union_case(rng, 6, 3, True), UNION_BLUR),
    "wide solve": Subject(solve, lambda rng: rows(rng, 64, 24)),
    "wide cloud": Subject(cloud, lambda rng: cloud_case(rng, 80, 32)),
    "wide soft": soft_subject("outside min_radius", 96, 32),
    "wide polytope": Subject(polytope, lambda rng: polytope_case(rng, False, 24)),
    "wide design": Subject(functools.partial(design, "A"), lambda rng: design_case(rng, 60, 24)),
}
