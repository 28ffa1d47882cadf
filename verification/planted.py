"""Faults to plant in the hand-derived parts, which `verify` must catch.

Each takes a function like `setattr`, whose caller undoes the change.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd

from stcontrol.backend.numbering import cell_nodes, with_halo
from stcontrol.mesh.calculus import time_derivative
from stcontrol.optimality import equations, stored_heat, system
from stcontrol.optimality.coefficients import Coefficients
from stcontrol.optimality.constraints.state_bounds import StateBounds
from stcontrol.optimality.controls import forms
from stcontrol.optimality.controls.cells import Cells
from stcontrol.optimality.controls.penalty import Penalty
from stcontrol.optimality.costs import objective
from stcontrol.optimality.laws import Expansion, Laws

Patch = Callable[[Any, str, Any], Any]


def wrong_sign_of_time_derivative(patch: Patch) -> None:
    """The adjoint runs forwards."""
    _add_to_adjoint(patch, lambda k, u, p, q: 2 * time_derivative(p) * q * k.components[0].dx)


def missing_first_derivative(patch: Patch) -> None:
    """The adjoint lacks R′."""

    def term(k: Coefficients, u: Any, p: Any, q: Any) -> Any:
        return -k.reaction(u).jacobian[0][0] * p * q * k.components[0].dx_reaction

    _add_to_adjoint(patch, term)


def missing_second_derivative(patch: Patch) -> None:
    """Newton's matrix lacks R″."""
    right = Coefficients.whole_reaction
    patch(
        Coefficients, "whole_reaction", lambda k, u: right(k, u)._replace(hessian=[[[1e-300 * u]]])
    )


def wrong_end_condition(patch: Patch) -> None:
    """The consistent scheme pins p at the last time, and the paper's does not."""
    right, swap = system.adjoint_pins, {"consistent": "paper", "paper": "consistent"}
    patch(system, "adjoint_pins", lambda k, scheme: right(k, swap.get(scheme, scheme)))


def vertex_value_for_cell_mean(patch: Patch) -> None:
    """p̄ is p at a cell's first corner."""
    patch(Cells, "means", lambda k, p: with_halo(k.domain.p1, p)[cell_nodes(k.domain.p1)[:, 0]])


def missing_mu(patch: Patch) -> None:
    """The projection lacks μ."""
    right = Penalty.unconstrained
    patch(Penalty, "unconstrained", lambda own, p: right(replace(own, mu=0.0), p))


def missing_derivative_of_a_law(patch: Patch, law: str, order: int) -> None:
    """The first or the second derivative of the "capacity", "velocity" or "diffusion" is missing.

    With "start" it is that of the mean capacity at the first time. All these share their kernels.
    """
    names, right = (*Laws._fields, "start"), Expansion.of
    factors = {(k, n): fd.Constant(float((k, n) != (law, order))) for k in names for n in (1, 2)}

    def expansion(laws: Any, u: Any) -> Expansion:
        def scaled(own: Laws, n: int) -> Laws:
            is_start = isinstance(laws, partial)
            return Laws(**{k: factors["start" if is_start else k, n] * v for k, v in own.present()})

        values, first, second = right(laws, u)
        return Expansion(
            values, [scaled(k, 1) for k in first], [[scaled(k, 2) for k in row] for row in second]
        )

    patch(Expansion, "of", expansion)


def missing_derivative_of_the_gain(patch: Patch) -> None:
    """The adjoint lacks (B′(u) q) z p."""
    right = equations.adjoint_form

    def adjoint_form(k: Coefficients, u: Any, p: Any, z: Any, q: Any) -> Any:
        return right(k, u, p, z, q) + forms.force_by_state(k.control.operator, u, z, q, p)

    patch(equations, "adjoint_form", adjoint_form)


def wrong_slope_of_a_cost(patch: Patch, given: Any) -> None:
    """The derivative of one of a problem's `costs` is a tenth too large."""
    right = objective.cost_of

    def cost_of(own: Any, components: Any) -> Any:
        cost, factor = right(own, components), 1 + 0.1 * (own is given)
        derivative, gradient, constant = cost.derivative, cost.gradient_at, fd.Constant(factor)
        patch(cost, "derivative", lambda u, q: constant * derivative(u, q))
        patch(cost, "gradient_at", lambda u: factor * gradient(u))
        return cost

    patch(objective, "cost_of", cost_of)


def misplaced_bound(patch: Patch, shift: float) -> None:
    """The solver holds the state against bounds that lie so far beyond the stated ones."""
    right = StateBounds.excess
    patch(StateBounds, "excess", lambda self, u: right(self, u) - shift)


def pulling_bound(patch: Patch) -> None:
    """The multiplier of the state's bounds is reported with the wrong sign."""
    right = StateBounds.density
    patch(StateBounds, "density", lambda self, u: -right(self, u))


def weak_jump(patch: Patch) -> None:
    """The jump between the slabs has nine tenths of its weight."""
    right = stored_heat.jump_factors
    patch(stored_heat, "jump_factors", lambda domain: 0.9 * right(domain))


def jump_not_transposed(patch: Patch) -> None:
    """The derivative of the stored heat is its own transpose, so the adjoint runs forwards."""
    right = stored_heat.StoredHeat.derivative

    def derivative(heat: Any, u: Any, slab: int | None = None) -> Any:
        for block in right(heat, u, slab):
            yield (
                block._replace(entries=block.entries.transpose(0, 2, 1)) if slab is None else block
            )

    patch(stored_heat.StoredHeat, "derivative", derivative)


def flat_enthalpy(patch: Patch) -> None:
    """Newton's matrix lacks c′ in the scheme "causal"."""
    patch(stored_heat.StoredHeat, "curvature", lambda *_: ())


FAULTS = (
    wrong_sign_of_time_derivative,
    missing_first_derivative,
    missing_second_derivative,
    wrong_end_condition,
    vertex_value_for_cell_mean,
    missing_mu,
)


def _add_to_adjoint(patch: Patch, term: Callable[..., Any]) -> None:
    right = equations.adjoint_form
    patch(equations, "adjoint_form", lambda k, u, p, z, q: right(k, u, p, z, q) + term(k, u, p, q))
