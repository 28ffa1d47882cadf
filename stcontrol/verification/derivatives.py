"""The checks of the adjoint, the gradient and the second derivative."""

from dataclasses import replace

import numpy as np

from ..optimality.controls.penalty import Piecewise
from ..optimality.system import System
from ..optimality.unknowns import Array
from .by_hand import Adjoint, second_derivative, solve_adjoint
from .paper_adjoint import WHY_A_GAP, automatic_adjoint
from .report import GAP, Check, at_most, relative
from .taped import Derivatives, Taped
from .taylor import Samples

_EXACT = 1e-10


def at_a_random_control(
    exact: System, paper: System | None, taped: Taped, centre: Array, seed: int
) -> list[Check]:
    """Compare all derivatives at a random control near `centre`, which `taped` was taped at.

    `exact` is the system whose adjoint is a transpose. `paper` is the paper's, if that is checked.
    """
    rng, rho = np.random.default_rng(seed), exact.control.penalty.rho
    offset, direction = (_random_change(exact, taped, centre, rng) for _ in range(2))
    control = centre + offset / 4
    auto = taped.derivatives(control)
    auto_hessian = taped.hessian(direction)
    hand = solve_adjoint(exact, auto.state, control)
    hessian, noise = second_derivative(exact, auto.state, hand.values, control, direction)
    size = taped.norm(auto_hessian)
    samples = Samples(taped, control, auto, direction)
    slope = taped.inner(hand.means + rho * control, direction)
    auto_slope = taped.inner(auto.gradient, direction)
    checks = [
        _adjoint_check("adjoint equation", exact, hand, auto.adjoint),
        gradient_check("gradient at a random control", taped, rho, control, auto, hand),
        at_most(
            "second derivative",
            relative(taped.norm(hessian - auto_hessian), size),
            _EXACT,
            relative(taped.norm(noise), size),
        ),
        samples.test("Taylor, hand-derived gradient", slope),
        samples.test("Taylor, pyadjoint's gradient", auto_slope),
        samples.test("Taylor, Newton's matrix", slope, taped.inner(hessian, direction)),
        samples.test(
            "Taylor, pyadjoint's Hessian", auto_slope, taped.inner(auto_hessian, direction)
        ),
    ]
    if paper is None:
        return checks
    own = solve_adjoint(paper, auto.state, control)
    gradient = own.means + rho * control
    gap = relative(taped.norm(gradient - auto.gradient), taped.norm(auto.gradient))
    taylor = samples.test("Taylor, paper's gradient", taped.inner(gradient, direction))
    automatic = automatic_adjoint(paper.coefficients, auto.state, control)
    return [
        *checks,
        _adjoint_check("paper's adjoint equation", paper, own, automatic),
        Check("paper's gradient", gap, None, GAP, WHY_A_GAP),
        replace(taylor, threshold=None, verdict=GAP, note=WHY_A_GAP),
    ]


def gradient_check(
    name: str, taped: Taped, rho: Piecewise, control: Array, auto: Derivatives, hand: Adjoint
) -> Check:
    """Compare p̄ + ρz with pyadjoint's gradient, relative to its two terms.

    The gradient itself is no yardstick: at an optimum without bounds or sparsity it is zero.
    """
    error = taped.norm(hand.means + rho * control - auto.gradient)
    size = max(taped.norm(hand.means), taped.norm(rho * control))
    noise = taped.norm(hand.noise_of_means)
    return at_most(name, relative(error, size), _EXACT, relative(noise, size))


def _adjoint_check(name: str, system: System, hand: Adjoint, automatic: Array) -> Check:
    arrays = automatic, hand.values - automatic, hand.noise
    size, error, noise = (system.domain.largest(system.forces * k) for k in arrays)
    return at_most(name, relative(error, size), _EXACT, relative(noise, size))


def _random_change(system: System, taped: Taped, centre: Array, rng: np.random.Generator) -> Array:
    """Return a random change of the control that moves the state by about its own size.

    Noise alone would diffuse away and test only the term in ρ, so long waves carry most of it.
    It is a function of position, and so the same on any number of ranks.
    """
    domain, control = system.domain, system.control
    centroids = (control.operator.centres() - domain.lower) / domain.lengths
    waves = rng.normal(size=(centroids.shape[1], 6)) * [2, 2, 4, 4, 500, 500]
    change = 1 + np.cos(centroids @ waves + rng.uniform(0, 2 * np.pi, 6)).sum(axis=1) / 2

    taped.value(centre)
    state, target = taped.state() / system.sizes, system.coefficients.nodal_target / system.sizes
    size = max(domain.largest(state), domain.largest(target[np.isfinite(target)])) or 1
    probe = 1e-3 * size / system.response_time * change * control.units
    taped.value(centre + probe)
    moved = domain.largest(taped.state() / system.sizes - state)
    factor = size / (moved or 1e-3 * size)
    if ranges := system.coefficients.ranges:  # The checks go half of that way to either side.
        u, response = state * system.sizes, taped.state() - state * system.sizes
        while factor > 1 and not all(
            ranges.is_mild(u, k * factor * response, system.coefficients.sizes) for k in (-1, 1)
        ):
            factor /= 2
    return np.asarray(probe * factor)
