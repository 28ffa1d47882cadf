"""What the controls add to J and to the equations, as UFL. `feedback` explains g, h, m and ζ.

    state      − ∫ ζ g v
    adjoint    − ∫ ζ m′ q
    control    δz = −slope (g δp̄ + m′ δū),     with m′ = g′ p̄ + h′

z and its slope have an entry for each part. ∫ takes the points of each simplex's rule.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ufl import Form
from ufl.classes import Zero
from ufl.core.expr import Expr

from ...mesh.calculus import apart
from ..unknowns import Unknowns
from .initial import FirstFacets
from .joined import Joined, Placed


def force(operator: Joined, u: Expr, z: Expr, v: Expr) -> Form:
    """Return B(u) z."""
    return _sum(
        k.operator.form(z_k * _gain(k, u), apart(v)[k.component])
        for k, z_k in zip(operator.parts, apart(z), strict=True)
    )


def linear_cost(operator: Joined, u: Expr, z: Expr) -> Form:
    """Return ∫ ζ h."""
    return _sum(_over(k, z_k * at.values[1]) for k, at, z_k in _with_feedback(operator, u, z))


def initial_values(operator: Joined, u: Expr, z: Expr) -> Iterator[tuple[int, Expr]]:
    """Yield each component whose initial value a control changes, and by how much."""
    return _added(operator, u, z, lambda carrier: isinstance(carrier, FirstFacets))


def wall_values(operator: Joined, u: Expr, z: Expr) -> Iterator[tuple[int, Expr]]:
    """Likewise for the values on Dirichlet walls."""
    return _added(operator, u, z, lambda carrier: getattr(carrier, "sets_the_value", False))


def force_by_state(operator: Joined, u: Expr, z: Expr, du: Expr, v: Expr) -> Form:
    """Return (B′(u) δu) z."""
    return _sum(
        _over(k, z_k * _along(at.jacobian[0], du) * _tested(k, v))
        for k, at, z_k in _with_feedback(operator, u, z)
    )


def cost_by_state(operator: Joined, u: Expr, z: Expr, du: Expr) -> Form:
    """Return ∫ ζ h′ δu."""
    return _sum(
        _over(k, z_k * _along(at.jacobian[1], du)) for k, at, z_k in _with_feedback(operator, u, z)
    )


def block(operator: Joined, u: Expr, slope: Expr, dp: Expr, v: Expr) -> Form:
    """Return what is sparse of B (slope / w) Bᵀ δp."""
    return _sum(
        k.operator.block(s, apart(dp)[k.component], apart(v)[k.component], _gain(k, u))
        for k, s in zip(operator.parts, apart(slope), strict=True)
    )


def mixed(
    operator: Joined,
    at: Unknowns,
    z: Expr,
    slope: Expr,
    trial: Unknowns,
    test: Unknowns,
    kept: Expr,
) -> Form:
    """Return the sparse terms of Newton's matrix with m′ or m″, of which this share is `kept`."""
    (u, p), (du, dp), (v, q), forms = at, trial, test, []
    for k, laws, z_k, s in _with_feedback(operator, u, z, slope):
        g, p_mean = laws.values[0], _tested(k, p)
        first = [kept * (a * p_mean + b) for a, b in zip(*laws.jacobian, strict=True)]
        second = [
            kept * (_along(a, du) * p_mean + _along(b, du))
            for a, b in zip(*laws.hessian, strict=True)
        ]
        forms.append(_over(k, -z_k * _along(second, q)))
        if k.is_local:
            carrier = k.operator.carrier
            by_state, by_adjoint, of_v, of_q = map(
                carrier.mean,
                (_along(first, du), g * _tested(k, dp), g * _tested(k, v), _along(first, q)),
            )
            products = s * of_v * by_state, s * of_q * (by_adjoint + by_state)
            forms += [carrier.integral(own) for own in products if not isinstance(own, Zero)]
    return _sum(forms)


def _added(
    operator: Joined, u: Expr, z: Expr, test: Callable[[Any], bool]
) -> Iterator[tuple[int, Expr]]:
    for k, z_k in zip(operator.parts, apart(z), strict=True):
        carrier: Any = getattr(k.operator, "carrier", None)
        if test(carrier):
            yield k.component, carrier.gain_field / carrier.scale * _gain(k, u) * z_k


def _with_feedback(operator: Joined, u: Expr, *fields: Expr) -> Iterator[Any]:
    for k, *entries in zip(operator.parts, *map(apart, fields), strict=True):
        if k.feedback is not None:
            yield k, k.feedback(u), *entries


def _gain(k: Placed, u: Expr) -> Expr:
    return 1 if k.feedback is None else k.feedback(u).values[0]


def _tested(k: Placed, v: Expr) -> Expr:
    return k.operator.carrier.tested(apart(v)[k.component])


def _along(derivatives: Sequence[Expr], step: Expr) -> Expr:
    return sum((a * b for a, b in zip(derivatives, apart(step), strict=True)), Zero())


def _over(k: Placed, integrand: Expr) -> Form:
    carrier = k.operator.carrier
    return Form([]) if isinstance(integrand, Zero) else carrier.integral(carrier.mean(integrand))


def _sum(forms: Iterable[Form]) -> Form:
    return sum(forms, Form([]))
