"""Seeded random problems on meshes that are no boxes, with wall data that are not zero."""

from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from solids import box_with_a_hole, solid_file

import stcontrol as stc
from problems.random_problems import Case, random_case

KINDS = ("cylinder", "Gmsh", "adapted cylinder", "adapted Gmsh", "refined cylinder")


def solve_on_a_random_mesh(seed: int, rtol: float) -> tuple[str, stc.Solution]:
    """Solve the problem of this seed on the kind of mesh whose turn it is, and describe both."""
    case, kind = random_case(seed), KINDS[seed % len(KINDS)]
    points = case.mesh.coordinates.dat.data_ro
    lengths = np.max(case.mesh.comm.allgather(points.max(axis=0, initial=0)), axis=0)
    rng = np.random.default_rng([seed, 1])
    n = int(rng.integers(10, 50) if len(lengths) == 2 else rng.integers(5, 14))
    n = n if kind in KINDS[:2] else max(3, n // 2)
    if "Gmsh" in kind:
        mesh = _with_a_hole(lengths, n, stc.read_mesh)
    else:
        steps = lengths[-1] * rng.dirichlet(np.full(n, 10))

        def extrude(base: Any) -> fd.MeshGeometry:
            return stc.cylinder_mesh(base, lengths[-1], steps)

        is_rod = len(lengths) == 2
        mesh = (
            extrude(fd.IntervalMesh(n, lengths[0]))
            if is_rod
            else _with_a_hole(lengths[:-1], n, extrude)
        )
    options: dict[str, Any] = {"scheme": case.scheme, "rtol": rtol, "progress": False}
    case = replace(case, problem=with_wall_data(case, lengths, rng)).in_random_units(seed)
    problem = case.problem
    description = f"{kind}, {case.description.split(' ', 3)[0]} {case.description.split(' ', 3)[3]}"
    try:
        if "adapted" in kind:
            return description, stc.solve_adaptive(
                problem, mesh, max_levels=3, fraction=0.5, **options
            )
        return description, stc.solve(problem, mesh, refinements=int("refined" in kind), **options)
    except stc.ConvergenceError as error:
        return description, error.solution


def with_wall_data(case: Case, lengths: Any, rng: np.random.Generator) -> stc.Problem:
    """Return the case's problem with values and fluxes that vary along its walls and in time."""
    scale = fd.Constant(lengths)

    def varying(condition: Any) -> Any:
        is_value, side = isinstance(condition, stc.Dirichlet), lengths[:-1].min()
        size = fd.Constant(
            rng.uniform(0.2, 1) * (1 if is_value else min(1 / side, side / lengths[-1]))
        )

        def datum(x: Any, t: Any) -> Any:
            return size * (1 + fd.sin(3 * t / scale[len(x)] + 2 * x[0] / scale[0]) / 2)

        return replace(condition, **{"value" if is_value else "flux": datum})

    walls = case.problem.boundary
    walls = {m: varying(k) for m, k in walls.items()} if isinstance(walls, dict) else varying(walls)
    return replace(case.problem, boundary=walls)


def _with_a_hole(lengths: Any, n: int, read: Any) -> fd.MeshGeometry:
    with solid_file(partial(box_with_a_hole, top=len(lengths)), 1 / n, lengths) as path:
        return read(path)
