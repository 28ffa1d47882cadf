"""The seeded random problems, with bounds on the state that some control meets, or none."""

import warnings
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc
from problems.random_controls import with_a_control
from problems.random_kinds import with_further_controls
from problems.random_problems import Case, random_case
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.pins import first_scheme
from stcontrol.problem.problem import controls

SHAPES = "level", "band", "one side"


def with_state_bounds(seed: int) -> Case:
    """Return the case with this seed. The kinds of control take turns, and one in 20 has d = 3.

    The state of the control nearest to zero keeps the bounds, and they cut into the optimal one.
    They are a level, or follow that first state.
    """
    rng, d = np.random.default_rng([seed, 9]), 3 * (seed % 20 == 19)
    for _ in range(100):  # Until the control does something.
        number = int(rng.integers(10**6))
        if seed % 3 == 2 and not d:
            case = with_further_controls(number)
        else:
            case = (
                with_a_control(number, d)
                if seed % 3
                else random_case(number, False, seed % 9 == 0, d)
            )
        try:
            free, best = _state(case, at_rest(case.problem)), _state(case, case.problem)
        except stc.ConvergenceError:
            continue
        u, moved = free.dat.data_ro, best.dat.data_ro - free.dat.data_ro
        if np.abs(moved).max() > 0.05 * np.ptp(best.dat.data_ro):
            break
    share, shape = rng.uniform(0.1, 0.8), str(rng.choice(SHAPES))
    sign = 1 if moved.max() > -moved.min() else -1
    most, wanted = (sign * u).max(), (sign * (u + moved)).max()
    given = sign * Domain.of(case.mesh).at_vertices(_initial(case))
    most = max(most, given.max())
    bounds: list[Any] = [None, None]
    if shape == "level" and wanted > most + 0.05 * np.abs(moved).max():
        bounds[sign > 0] = float(sign * (most + share * (wanted - most)))
    else:
        shape = "one side" if shape == "level" else shape
        is_first = Domain.of(case.mesh).facets("start")[1]
        for side in (-1, 1) if shape == "band" else (sign,):
            bound = side * u + share * np.abs(moved).max()
            bound[is_first] = np.maximum(bound, side * sign * given)[is_first]
            bounds[side > 0] = _as_a_datum(free, side * bound)
    problem = case.problem.replace(state_bounds=tuple(bounds))
    description = f"{shape} {share:.1f}: {case.description.replace(' paper ', ' auto ')}"
    return replace(case, problem=problem, scheme="auto", description=description)


def out_of_reach(seed: int) -> Case:
    """Return a case whose lower bound has a hill above the state of the largest control."""
    rng = np.random.default_rng([seed, 10])
    for _ in range(100):
        number, d = int(rng.integers(10**6)), 3 * (seed % 10 == 9)
        case = with_a_control(number, d) if seed % 2 else random_case(number, d=d)
        if None not in case.problem.bounds and "Allen" not in case.description:
            break
    most = _state(case, case.problem.replace(bounds=2 * case.problem.bounds[1:]))
    domain, u = Domain.of(case.mesh), most.dat.data_ro
    centre = np.append(rng.uniform(0.4, 0.6, domain.dimension), rng.uniform(0.6, 1))
    squares = np.sum((domain.owned_vertices() / domain.lengths - centre) ** 2, axis=1)
    size = np.abs(u).max() + case.sizes[0]
    lower = np.where(
        squares < 0.3**2,
        u + size * (rng.uniform(0.1, 0.5) - 4 * (squares - squares.min())),
        -10 * size,
    )
    problem = case.problem.replace(state_bounds=(_as_a_datum(most, lower), None))
    return replace(case, problem=problem, scheme="auto")


def at_rest(problem: stc.Problem) -> stc.Problem:
    """Return the problem that admits only the control nearest to zero. Its bounds are numbers."""

    def fixed(bounds: Any) -> tuple[float, ...]:
        ends = (
            k if k is not None else side * np.inf for k, side in zip(bounds, (-1, 1), strict=True)
        )
        return 2 * (float(np.clip(0, *ends)),)

    idle = [replace(k, bounds=fixed(k.bounds or problem.bounds)) for k in controls(problem)]
    return problem.replace(control=idle, state_bounds=None)


def _initial(case: Case) -> Any:
    return case.problem.initial(Domain.of(case.mesh).x)


def _state(case: Case, problem: stc.Problem) -> fd.Function:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        # Bounds around the state of another scheme would follow its errors, and be out of reach.
        scheme = first_scheme("auto", Domain.of(case.mesh))
        return stc.solve(
            problem, case.mesh, scheme=scheme, max_iterations=100, progress=False
        ).state


def _as_a_datum(like: fd.Function, values: Any) -> Any:
    function = fd.Function(like.function_space(), val=values)
    return lambda x, t: function
