"""Solve on however many MPI ranks there are, and print what every rank saw as JSON."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from cases import check_box, check_plex, checked, contents, rod, solve
from fast_paths import galerkin_error, jacobian_error, jumps_error, new_sets_error, numbering_error
from jitter import jitter
from mesh_files import by_hand, sizes
from own_terms import TERMS, OwnTerms

import stcontrol as stc
from stcontrol.backend.versions import REFINES_WITH_A_HALO
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.levels import _refined_on_first_rank
from stcontrol.mesh.parallel.gather import gather
from stcontrol.results import planes
from stcontrol.results.lines import along_line


def error(problem, n=8, **options):
    try:
        solve(problem, stc.box_mesh(n, (1,)), **options)
    except (stc.InputError, stc.ConvergenceError) as raised:
        return type(raised).__name__
    return None


def refusal(work):
    with pytest.raises(stc.InputError) as raised:
        work()
    return raised.typename


def area_of_inner_facets(mesh):
    return fd.assemble(1 * fd.dS(domain=mesh))


def twin():
    """Scotch, the default, cuts the same mesh differently each time."""
    return fd.UnitSquareMesh(9, 9, distribution_parameters={"partitioner_type": "simple"})


for n in ((1, 1), (2, 1), (20, 2), (3, 7), (1, 1, 1), (3, 4, 5), (17, 18, 1)):
    check_box(n)

walls = {1: stc.Dirichlet(), 2: stc.Dirichlet()}
cube, jittered = stc.box_mesh(18), jitter(stc.box_mesh(12, (1,)), 12)
algebraic = jitter(stc.box_mesh(50, (1,)), 50)
multigrid = [
    solve(stc.examples.moving_target(), cube, scheme="paper", rtol=1e-10),
    solve(rod(), algebraic, rtol=1e-10),
]
others = [
    solve(rod(rho=1e-8, boundary=walls), jittered, refinements=1, rtol=1e-10),
    solve(rod(), fd.UnitSquareMesh(18, 18, diagonal="right"), rtol=1e-10),
    solve(rod(), stc.box_mesh(9, (1,)), initial_guess=multigrid[1], rtol=1e-10),
    # These have ranks without a cell, on a coarse level or on the mesh itself.
    solve(rod(), stc.box_mesh(1, (1,)), refinements=3, rtol=1e-10),
    solve(rod(boundary=stc.Neumann(), initial=1), stc.box_mesh(1, (1,)), rtol=1e-10),
]
everything = OwnTerms(1, TERMS)
others += stc.sparsity_path(
    everything.problem(), everything.mesh(48), [0.02, 0.01], rtol=1e-10, progress=False
)
others.insert(0, solve(everything.problem(), everything.mesh(8), refinements=1, rtol=1e-10))
if fd.COMM_WORLD.rank == 0:
    by_hand(Path("two cells.msh"), others=[(1, 1, 1, 4), (1, 2, 2, 3)])
    by_hand(Path("flat.msh"), cells=[(1, 2, 2)])
from_file = stc.read_mesh("two cells.msh")
cylinders = [stc.cylinder_mesh(base, 2, 9) for base in (fd.UnitSquareMesh(3, 4), "two cells.msh")]
adapted = [
    stc.solve_adaptive(problem, mesh, max_vertices=most, scheme=scheme, rtol=1e-10, progress=False)
    for problem, mesh, most, scheme in (
        (rod(boundary=walls), from_file, 300, "consistent"),
        (stc.examples.moving_target(), cylinders[0], 3000, "paper"),
    )
]
own_meshes = [from_file, *cylinders, *(s.state.function_space().mesh() for s in adapted)]
for mesh in own_meshes:
    check_plex(mesh)
groups = [arrays and list(sizes(arrays).values()) for arrays in map(gather, own_meshes)]
refined = _refined_on_first_rank(stc.box_mesh(3, (1,)), 1)
if REFINES_WITH_A_HALO:
    refined.append(fd.MeshHierarchy(stc.box_mesh(3, (1,)), 1)[1])
mixed = rod(boundary={1: stc.Dirichlet(1), 2: stc.Robin(2, 1)})
if fd.COMM_WORLD.size == 2:
    report, gap = stc.verification.verify(mixed, jittered, progress=False), None
else:
    report = checked(mixed, jittered, "derivatives", "control formula", scheme="paper")
    gap = report["paper's gradient"].measured

# Each count of ranks opens the files of the count before, and leaves its own.
loaded = contents(stc.load("adapted.h5")) if fd.COMM_WORLD.size > 1 else None
adapted[1].save("adapted.h5")
adapted[1].save_vtk("adapted.vtu")
adapted[1].plot("adapted.png", times=[0.5])
stc.plotting.animate(others[-3].state, "tiny.gif", frames=2)
steps = []
resumed = solve(rod(), algebraic, rtol=1e-10, checkpoint="run.h5", callback=steps.append)
cuts = [multigrid[0].at_time(t) for t in (0, 0.5, 0.77, 1)]
with pytest.raises((ZeroDivisionError, RuntimeError), match="division"):
    solve(rod(), jittered, callback=lambda _: 1 / fd.COMM_WORLD.rank)
seen = {
    "saved": contents(adapted[1]),
    "loaded": loaded,
    "resumed": [len(steps), len(resumed.history)],
    "cuts": [
        [len(c.cells), c.state @ np.arange(len(c.points)), c.control @ c.cells[:, 0]] for c in cuts
    ],
    "line": along_line(multigrid[0].control, (0, 0, 0.5), (1, 1, 0.5))[1].tolist(),
    "surface": len(planes.surface(Domain.of(cube)).cells),
    "verified": report.passed,
    "gap": gap,
    "objectives": [solution.objective for solution in multigrid + others + adapted],
    "iterations": [sum(step.linear_iterations for step in s.history) for s in multigrid],
    "share of the cells": cube.num_cells() / (6 * 18**3),
    "levels": [[level.vertices for level in solution.levels] for solution in adapted],
    "share of the adapted cells": own_meshes[-1].cell_set.size / adapted[-1].levels[-1].cells,
    "groups": [size for mesh in fd.COMM_WORLD.bcast(groups) for size in mesh],
    "facets": [area_of_inner_facets(mesh) for mesh in refined],
    "fast paths": [
        *map(jacobian_error, [jittered, fd.UnitSquareMesh(9, 9)]),
        *map(new_sets_error, [jittered, fd.UnitSquareMesh(9, 9)]),
        *map(numbering_error, [lambda: stc.box_mesh(4), twin]),
        jumps_error(cube),
        *map(galerkin_error, [stc.box_mesh(50, (1,)), algebraic]),
    ],
    "errors": [
        refusal(lambda: stc.load("flat.msh")),
        refusal(lambda: resumed.save("flat.msh/a.h5")),
        refusal(lambda: solve(rod(mu=0), algebraic, checkpoint="run.h5")),
        refusal(lambda: stc.read_mesh("flat.msh")),
        refusal(lambda: stc.cylinder_mesh("missing.msh", 1, 1)),
        error(rod(target=lambda x, t: fd.sqrt(x[0] + t - 0.1))),  # NaN on one rank alone
        error(rod(boundary={1: stc.Dirichlet()})),
        error(rod(), n=10**6),
        error(rod(target=stc.Sampled(np.ones((2, 2)), ([0, 1], [0, 0.9])))),
        error(rod(bounds=(lambda x, t: t, 0.9))),
        error(rod(), solver_parameters={"pc_type": "magic"}),
        error(rod(), max_iterations=1),
        error(rod(), solver_parameters={"pc_type": "none", "ksp_max_it": 1}),
    ],
}
everyone = fd.COMM_WORLD.gather(seen)
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(everyone))
