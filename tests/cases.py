"""Problems that several tests share. Their numbers are Constants, so they share kernels too."""

import hashlib
import json
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from hypothesis import strategies as st
from ufl.core.expr import Expr

import stcontrol as stc
from stcontrol.backend import petsc_c
from stcontrol.io import layout
from stcontrol.mesh.arrays.simplices import MarkerNames
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.markers import set_names
from stcontrol.mesh.parallel.gather import gather
from stcontrol.mesh.parallel.scatter import scatter
from stcontrol.mesh.shapes.kuhn import kuhn_arrays
from stcontrol.ranks import on_first_rank

solve = partial(stc.solve, progress=False)
# Loading one of Firedrake's kernels makes the processor flush subnormal numbers to zero.
floats = partial(st.floats, allow_subnormal=False)


def checked(problem, mesh, *groups, **options):
    """Return the rows of `verify` that a test needs. The default is those of the derivatives."""
    from stcontrol.verification.verify import report_on  # It brings in firedrake.adjoint.

    return report_on(problem, mesh, groups or ["derivatives"], **options)


def fully_checked(problem, mesh, **options):
    """Return all rows of `verify`. Several ranks leave out the optimiser, which is slow on them."""
    groups = ["derivatives", "control formula"] + ["optimiser"] * (mesh.comm.size == 1)
    return checked(problem, mesh, *groups, **options)


def verdicts(report, verdict):
    return {check.name for check in report.checks if check.verdict == verdict}


def cubic(u):
    return u * (u - 0.25) * (u + 1)


def rod(**changes):
    """A problem with d = 1 whose solution has all five sets."""
    settings = {
        "target": lambda x, t: fd.sin(fd.pi * x[0]) * fd.cos(2 * fd.pi * t),
        "reaction": cubic,
        "rho": 1e-3,
        "mu": 5e-3,
        "bounds": (-4, 6),
    }
    return stc.Problem(**settings | changes)


def pair(unit=1.0, **changes):
    """The coupling is not symmetric, and the second component has this unit and no diffusion."""
    s = fd.Constant(unit)
    settings = {
        "components": 2,
        "controlled": [1, 0],
        "reaction": lambda u: [cubic(u[0]) + (2 + u[0]) * u[1] / s, u[1] - 3 * s * u[0]],
        "diffusion": [0.5, 0],
        "initial": [0.3, lambda x: s * x[0]],
        "boundary": [stc.Dirichlet(0.3), None],
        "target": [rod().target, None],
        "rho": [1e-3, 1e-4 / unit**2],
        "mu": [5e-3, 5e-4 / unit],
        "bounds": [(-4, 6), (-5 * unit, None)],
    }
    return stc.Problem(**settings | changes)


def bent(n=8, comm=fd.COMM_WORLD):
    mesh = stc.box_mesh(n, (1,), comm=comm)
    x, t = mesh.coordinates.dat.data.T
    x[:], t[:] = x + 0.1 * np.sin(np.pi * x) * t, t + 0.4 / n * np.sin(9 * x) * np.sin(np.pi * t)
    return mesh


def lump(n=3, d=3, comm=fd.COMM_WORLD):
    """A mesh of Ω that is no box, with a box's wall markers. Its cells left of ⅓ are "core"."""
    base = kuhn_arrays([np.linspace(0, 1, n + 1)] * d)
    is_core = base.points[base.cells, 0].mean(axis=1) < 1 / 3
    x = base.points
    points = x + 0.1 * np.sin(2 * np.roll(x, 1, axis=1) + 1) * x
    groups, names = {7: np.flatnonzero(is_core)}, MarkerNames({"left": 1}, {"core": 7})
    arrays = replace(base, points=points, cell_groups=groups, names=names)
    if d == 1:  # We build no meshes of intervals.
        line = fd.UnitIntervalMesh(n, comm=comm)
        flags = fd.conditional(fd.SpatialCoordinate(line)[0] < 1 / 3, 1, 0)
        core = fd.Function(fd.FunctionSpace(line, "DG", 0)).interpolate(flags)
        line.coordinates.dat.data[:] *= 1 + 0.1 * np.sin(2 * line.coordinates.dat.data_ro + 1)
        line = fd.RelabeledMesh(line, [core], [7])  # Its coordinates are read-only.
        set_names(line, names)
        return line
    return scatter(arrays if comm.rank == 0 else None, comm).mesh


def once(work):
    """Return on all ranks what the first has done."""
    return fd.COMM_WORLD.bcast(on_first_rank(fd.COMM_WORLD, work))


def on_ranks(cases, three=(), two=()):
    """Return the cases of a test, of which these also run on three ranks, and those on two."""
    return [
        pytest.param(
            k, marks=[pytest.mark.ranks] * (k in three) + [pytest.mark.two_ranks] * (k in two)
        )
        for k in cases
    ]


def assert_as_alone(found, solve_alone, tolerance=1e-9):
    """Hold a solution of several ranks against the one that the first finds on its own."""

    def figures(solution):
        return solution.objective, solution.support

    if fd.COMM_WORLD.size > 1:
        assert figures(found) == pytest.approx(once(lambda: figures(solve_alone())), rel=tolerance)


def values(function):
    return np.array(function.dat.data_ro)


def without_levels(mesh):
    """Move the inner vertices of a mesh a little off their levels of time, and return it."""
    domain = Domain.of(mesh)
    x, *_, t = ((values(mesh.coordinates) - domain.lower) / domain.lengths).T
    mesh.coordinates.dat.data[:, -1] += 1e-4 * domain.lengths[-1] * t * (1 - t) * x * (1 - x)
    return mesh


def cell_means(function):
    space = fd.FunctionSpace(function.function_space().mesh(), "DG", 0)
    means = np.empty(space.dim())
    means[space.cell_node_map().values[:, 0]] = values(function)[
        function.cell_node_map().values
    ].mean(axis=1)
    return means


def unmarked(mesh, keep=lambda centres: slice(None)):
    """The mesh, or those of its cells whose centres are kept, without any markers."""
    points, cells = values(mesh.coordinates), mesh.coordinates.cell_node_map().values
    used, cells = np.unique(cells[keep(points[cells].mean(axis=1))], return_inverse=True)
    cells = cells.reshape(-1, points.shape[1] + 1)
    return fd.Mesh(fd.mesh.plex_from_cell_list(points.shape[1], cells, points[used], mesh.comm))


def check_plex(mesh):
    """PETSc's own checks pass, and integrals over cells and over both kinds of facets agree."""
    plex = petsc_c._handle(mesh.topology_dm)
    for name, *arguments in (
        ("Symmetry",),
        ("Skeleton", 0),
        ("Faces", 0),
        ("Geometry",),
        ("PointSF", None, 1),
        ("InterfaceCones",),
    ):
        petsc_c._call(f"DMPlexCheck{name}", plex, *arguments)
    x, normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    # The divergence theorem on each cell, with a weight that differs from one cell to the next.
    weight = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.dot(x, x))
    flux = weight * fd.dot(x, normal)
    outflow = fd.assemble(flux * fd.ds + (flux("+") + flux("-")) * fd.dS)
    assert outflow == pytest.approx(len(x) * fd.assemble(weight * fd.dx))


def check_box(n):
    mesh, volume = stc.box_mesh(n, n[:-1], n[-1]), np.prod(n)
    check_plex(mesh)
    assert fd.assemble(fd.SpatialCoordinate(mesh)[0] * fd.dx) == pytest.approx(volume * n[0] / 2)
    assert fd.assemble(1 * fd.ds(2 * len(n), domain=mesh)) == pytest.approx(volume / n[-1])


def contents(solution):
    """All that a file must keep, as a digest that no numbering and no partition changes."""
    mesh = solution.state.function_space().mesh()
    arrays, names = gather(mesh), layout.VERTEX_FIELDS + layout.CELL_FIELDS
    shares = [mesh.comm.gather(values(getattr(solution, name))) for name in names]
    digest = hashlib.sha256()
    if arrays is not None:
        order = np.lexsort(arrays.points.T)
        arrays, cell_order = arrays.renumbered(order)
        parts = [arrays.points, arrays.cells.astype(int)]
        for name, share in zip(names, shares, strict=True):
            parts.append(np.concatenate(share)[cell_order if name in layout.CELL_FIELDS else order])
        for groups in (arrays.facet_groups, arrays.cell_groups):
            parts += [np.append(m, np.unique(groups[m], axis=0)) for m in sorted(groups)]
        rest = [value for value in vars(solution).values() if not isinstance(value, Expr)]
        for part in (*(part.tobytes() for part in parts), repr((rest, arrays.names)).encode()):
            digest.update(part)
    return mesh.comm.bcast(digest.hexdigest())


def at_points(field, points):
    """Evaluate with Firedrake's own search."""
    if not hasattr(fd, "PointEvaluator"):
        return np.array(field.at(np.array(points), tolerance=1e-12))
    return fd.PointEvaluator(field.function_space().mesh(), points, tolerance=1e-12).evaluate(field)


def run_script(script, tmp_path, *flags):
    path = tmp_path / "numbers & more.json"
    status = script.main([*flags, "--output", str(tmp_path), "--json", str(path)])
    assert (tmp_path / f"{script.__name__}.png").stat().st_size > 10_000
    document = json.loads(path.read_text())
    assert document["format_version"] == 1
    return status, document
