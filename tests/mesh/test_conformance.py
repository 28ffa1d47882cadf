"""Every mesh that we build behaves as the same mesh does when Firedrake builds and shares it."""

import logging

import firedrake as fd
import numpy as np
import pytest
from cases import at_points, check_plex, on_ranks, once, rod, solve
from mesh_files import by_gmsh, by_hand

import stcontrol as stc
from stcontrol.backend.labels import strata
from stcontrol.backend.versions import REFINES_WITH_A_HALO
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.levels import finer_domains
from stcontrol.mesh.parallel.gather import gather
from stcontrol.mesh.refinement.refiner import Refiner, Request
from stcontrol.mesh.shapes.box import find_box

WORLD = fd.COMM_WORLD
CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")


def from_gmsh(folder, d, comm=WORLD):
    path = once(lambda: by_gmsh(folder / "a.msh", d=d, MeshSizeMin=0, MeshSizeMax=0.2 + 0.4 * d))
    return stc.read_mesh(path, comm=comm)


def over_a_disk(comm=WORLD):
    disk = once(lambda: gather(fd.UnitDiskMesh(1, comm=fd.COMM_SELF)))
    return stc.cylinder_mesh(by_firedrake(disk, comm), 1, [0, 0.2, 0.5, 1])


def refined(mesh, times=1):
    return finer_domains(Domain.of(mesh), times)[-1].mesh


def adapted(mesh):
    """Two levels of local refinement, at the upper end of the first axis."""
    refiner = Refiner(Domain.of(mesh))
    for _ in range(2):
        domain = refiner.domain
        metrics = np.tile(np.eye(domain.dimension + 1), (domain.p1.node_set.size, 1, 1))
        refiner.propose(Request(metrics, 2 * (domain.centres()[:, 0] > 0.61 * domain.upper[0])))
        refiner.accept()
    return refiner.domain.mesh


def loaded(folder, mesh):
    solve(rod(), mesh).save(folder / "a.h5", for_firedrake=False)
    return stc.load(folder / "a.h5").state.function_space().mesh()


SOURCES = {
    "box": lambda _: stc.box_mesh((40, 4), (1,)),
    "box of tetrahedra": lambda _: stc.box_mesh((3, 2, 5)),
    "box of one square": lambda _: stc.box_mesh(1, (1,)),
    "box of one cube": lambda _: stc.box_mesh(1),
    "cylinder": lambda _: stc.cylinder_mesh(fd.UnitIntervalMesh(6), 1, 2),
    "cylinder over a disk": lambda _: over_a_disk(),
    "file": lambda folder: from_gmsh(folder, 1),
    "file of tetrahedra": lambda folder: from_gmsh(folder, 2),
    "file of two cells": lambda folder: stc.read_mesh(
        once(lambda: by_hand(folder / "a.msh", others=[(1, 1, 1, 4)]))
    ),
    "refined box": lambda _: refined(stc.box_mesh((2, 1), (1,)), 2),
    "refined file": lambda folder: refined(from_gmsh(folder, 1)),
    "refined cylinder": lambda _: refined(over_a_disk()),
    "adapted file": lambda folder: adapted(from_gmsh(folder, 1)),
    "adapted box": lambda _: adapted(stc.box_mesh(2)),
    "loaded": lambda folder: loaded(folder, adapted(from_gmsh(folder, 1))),
}


def by_firedrake(arrays, comm=WORLD):
    axes, cells = arrays.points.shape[1], len(arrays.cells)
    plex = fd.mesh.plex_from_cell_list(axes, arrays.cells, arrays.points, comm)
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    if comm.rank == 0:
        for marker, facets in arrays.facet_groups.items():
            for facet in facets:
                plex.setLabelValue("Face Sets", plex.getFullJoin(cells + facet)[0], marker)
        for marker, rows in arrays.cell_groups.items():
            for row in rows:
                plex.setLabelValue("Cell Sets", row, marker)
    return fd.Mesh(plex, comm=comm)


def formula(mesh):
    x = fd.SpatialCoordinate(mesh)
    return 3 + fd.sin(3 * x[0] + 2 * x[len(x) - 1])


def field(mesh, family="P", degree=1):
    """Its halo is stale, so that a cell which does not wait for the exchange goes wrong."""
    function = fd.Function(fd.FunctionSpace(mesh, family, degree), name="f")
    return function.interpolate(formula(mesh))


def total(function):
    values = function.dat.data_ro
    return WORLD.allreduce(np.array([len(values), values.sum(), (values**2).sum()]))


def integrals(mesh):
    f, dg = field(mesh), field(mesh, "DG", 0)
    forms = [f * fd.dx, field(mesh) * fd.ds, field(mesh) * fd.ds(1)]
    return [*map(fd.assemble, forms), fd.assemble((fd.avg(f) + fd.jump(dg) ** 2) * fd.dS)]


def marked(mesh, marker):
    return fd.assemble(field(mesh) * fd.dx(marker))


def behaviour(mesh, arrays, path):
    seen = {"integrals": integrals(mesh)}
    if 7 in arrays.cell_groups:
        seen["marked cells"] = marked(mesh, 7)
    for element in (("P", 1), ("P", 2), ("DG", 0), ("DG", 1)):
        seen[element] = total(f := field(mesh, *element))
        for wall in ("on_boundary", *arrays.facet_groups) if element[0] == "P" else ():
            pinned = fd.Function(f.function_space())
            fd.DirichletBC(f.function_space(), formula(mesh), wall).apply(pinned)
            seen[element, wall] = total(pinned)
    places = arrays.points[arrays.cells[:: 1 + len(arrays.cells) // 9]].mean(axis=1)
    seen["points"] = at_points(field(mesh, "P", 2), places)

    flags = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    flags.dat.data[:] = field(mesh, "DG", 0).dat.data_ro < 3.9
    relabelled = fd.RelabeledMesh(mesh, [flags], [7])
    seen["relabelled"] = [marked(relabelled, 7), *integrals(relabelled)]
    if REFINES_WITH_A_HALO or WORLD.size == 1:
        fine = fd.MeshHierarchy(mesh, 1)[1]
        carried = fd.prolong(field(mesh), fd.Function(fd.FunctionSpace(fine, "P", 1)))
        seen["hierarchy"] = [*total(carried), fd.assemble(carried * fd.dx), *integrals(fine)[1:3]]
    with fd.CheckpointFile(str(path), "w") as file:
        file.save_function(field(mesh, "P", 2))
    with fd.CheckpointFile(str(path), "r") as file:
        again = file.load_mesh()
        error = file.load_function(again, "f").dat.data_ro - field(again, "P", 2).dat.data_ro
    assert np.abs(error).max(initial=0) < 1e-12
    seen["checkpoint"] = integrals(again)
    for label in CLASSES:  # Firedrake has found these anew, and kept the order of the points.
        assert np.array_equal(*(strata(m, label).get(1, []) for m in (mesh, relabelled)))
    return seen


ON_THREE = {
    "box of one square",
    "box of tetrahedra",
    "cylinder",
    "file",
    "file of two cells",
    "adapted box",
}


@pytest.mark.slow
@pytest.mark.parametrize("source", on_ranks(SOURCES, ON_THREE, two=SOURCES.keys() - ON_THREE))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_mesh_behaves_as_firedrakes_own(folder, source):
    mesh = SOURCES[source](folder)
    check_plex(mesh)
    Domain(mesh)  # It warns of a mesh that is shared wrongly.
    arrays = WORLD.bcast(gather(mesh))
    if WORLD.size == 3 and len(arrays.cells) == 2:
        assert 0 in WORLD.allgather(mesh.num_cells())
    ours = behaviour(mesh, arrays, folder / "ours.h5")
    for name, expected in behaviour(by_firedrake(arrays), arrays, folder / "theirs.h5").items():
        assert ours[name] == pytest.approx(expected, rel=1e-11), name


def canonical(mesh):
    arrays = mesh.comm.bcast(gather(mesh))
    arrays, _ = arrays.renumbered(arrays.by_position())
    groups = {m: np.unique(group, axis=0).tolist() for m, group in arrays.facet_groups.items()}
    return arrays.points.round(10).tolist(), arrays.cells.tolist(), groups


@pytest.mark.two_ranks
@pytest.mark.parametrize("refine", [lambda mesh: refined(mesh, 2), adapted])
def test_refinement_gives_the_same_mesh_on_any_number_of_ranks(folder, refine):
    for build in (over_a_disk, lambda comm: from_gmsh(folder, 2, comm)):
        assert canonical(refine(build(WORLD))) == canonical(refine(build(fd.COMM_SELF)))


@pytest.mark.ranks
def test_a_refined_cylinder_over_a_kuhn_mesh_is_the_next_kuhn_mesh():
    mesh = stc.cylinder_mesh(fd.UnitSquareMesh(2, 2, diagonal="right"), 1, 2)
    mesh.mark_entities(field(mesh, "DG", 0), 7)  # Now PETSc refines it.
    assert find_box(Domain.of(refined(mesh))).divisions == (4, 4, 4)


@pytest.mark.ranks
def test_the_halo_serves_a_smoother_on_the_stars_of_vertices(caplog):
    u = field(mesh := over_a_disk())
    v = fd.TestFunction(u.function_space())
    options = {"ksp_rtol": 1e-12, "pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}
    with caplog.at_level(logging.WARNING):
        logging.getLogger("firedrake").addHandler(caplog.handler)
        fd.solve((u - 1) * v * fd.dx(mesh) == 0, u, solver_parameters=options)
        logging.getLogger("firedrake").removeHandler(caplog.handler)
    assert "overlap" not in caplog.text and u.dat.data_ro == pytest.approx(1)
