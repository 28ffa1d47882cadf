"""What the backend assumes of Firedrake and PETSc. docs/backend.md names the test of each use."""

import logging
import re

import firedrake as fd
import loopy
import numpy as np
import pytest
from cases import values
from conftest import ROOT
from jitter import jitter

import stcontrol as stc
from stcontrol.backend import assembly, kernels, labels, numbering, petsc_c, taping
from stcontrol.backend.versions import HAS_KNOWN_TABLES
from stcontrol.mesh.broken import broken
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.functions import field


@pytest.fixture(
    scope="module", params=[lambda: fd.UnitDiskMesh(2), lambda: jitter(stc.box_mesh(3), 3)]
)
def p1(request):
    return fd.FunctionSpace(request.param(), "P", 1)


def points(p1):
    return p1.mesh().coordinates.dat.data_ro_with_halos


@pytest.mark.ranks
def test_cells_are_numbered_as_dg0_and_owned_things_come_first(p1):
    mesh = p1.mesh()
    space = fd.VectorFunctionSpace(mesh, "DG", 0)
    centres = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro_with_halos
    assert np.allclose(points(p1)[numbering.cell_nodes(p1, with_halo=True)].mean(axis=1), centres)
    assert len(numbering.cell_nodes(p1)) == numbering.owned_cells(mesh)
    assert mesh.comm.allreduce(numbering.owned_cells(mesh)) == fd.FunctionSpace(mesh, "DG", 0).dim()
    assert mesh.comm.allreduce(numbering.owned_nodes(p1)) == p1.dim()
    assert np.array_equal(numbering.with_halo(p1, values(mesh.coordinates)[:, 0]), points(p1)[:, 0])


@pytest.mark.ranks
def test_facets_lie_opposite_their_vertices(p1):
    mesh, nodes = p1.mesh(), numbering.cell_nodes(p1, with_halo=True)
    corners = {}
    for cell, facets in zip(nodes.tolist(), numbering.cell_facets(mesh).tolist(), strict=True):
        for vertex, facet in zip(cell, facets, strict=True):
            assert corners.setdefault(facet, set(cell) - {vertex}) == set(cell) - {vertex}
    facets, cells, has_corner = numbering.surface_facets(mesh)
    for facet, cell, flags in zip(facets, cells, has_corner, strict=True):
        assert corners[facet] == set(nodes[cell, flags])
    count = fd.assemble(1 / fd.FacetArea(mesh) * fd.ds)
    assert mesh.comm.allreduce(len(facets)) == pytest.approx(count)


@pytest.mark.ranks
def test_sums_over_the_halo_reach_the_owner(p1):
    cells, form = numbering.cell_nodes(p1), fd.TestFunction(p1) / fd.CellVolume(p1.mesh()) * fd.dx
    sums = numbering.summed(p1, cells, 1 / cells.shape[1])
    assert sums == pytest.approx(values(fd.assemble(form)))
    assert sums == pytest.approx(assembly.assembler(form)())


@pytest.mark.ranks
def test_labels_hold_the_markers(p1):
    mesh, dg0 = p1.mesh(), fd.FunctionSpace(p1.mesh(), "DG", 0)
    flags = points(p1)[numbering.cell_nodes(p1), 0].mean(axis=1) > 0.3
    marked = fd.RelabeledMesh(mesh, [field(dg0, flags)], [7])
    assert np.array_equal(labels.cells_with(marked, 7), flags)
    assert labels.all_markers(marked, labels.CELL_LABEL) == [7]
    on_the_wall = np.isin(numbering.surface_facets(mesh)[0], labels.facets_with(mesh, 1))
    count = fd.assemble(1 / fd.FacetArea(mesh) * fd.ds(1))
    assert mesh.comm.allreduce(on_the_wall.sum()) == pytest.approx(count)
    assert not labels.has_inner_facets(mesh, 1)
    before = labels.Markers(marked)
    marked.mark_entities(field(fd.FunctionSpace(marked, "DG", 0), 1), 8)
    assert labels.all_markers(before.twin(marked), labels.CELL_LABEL) == [7]


@pytest.mark.ranks
def test_a_condition_holds_on_any_nodes(p1):
    flags, pinned = values(p1.mesh().coordinates)[:, 0] > 0.3, fd.Function(p1)
    (condition,) = taping.pinned_to(field(p1, 2), flags)
    condition.apply(pinned)
    assert np.array_equal(values(pinned), 2 * flags)


@pytest.mark.ranks
def test_a_matrix_lends_its_entries(p1):
    space, comm = fd.VectorFunctionSpace(p1.mesh(), "P", 1, dim=2), p1.mesh().comm
    form = fd.TrialFunction(space)[0].dx(0) * fd.TestFunction(space)[1] * fd.dx
    matrix = fd.assemble(form, mat_type="baij").petscmat
    first, stop = (k // 2 for k in matrix.getOwnershipRange())
    vector, product = matrix.createVecs()
    vector.array[:] = np.sin(np.repeat(np.arange(first, stop), 2))
    matrix.mult(vector, product)
    numbers, sums = (np.arange(first, stop), petsc_c.other_columns(matrix)), np.zeros(stop - first)
    with petsc_c.compressed_rows(matrix) as parts:
        assert len(parts) == min(comm.size, 2)
        for (starts, columns, blocks), named in zip(parts, numbers, strict=False):
            rows = np.repeat(np.arange(stop - first), np.diff(starts))
            np.add.at(sums, rows, blocks[:, 1] * np.sin(named[columns]))
    assert sums == pytest.approx(product.array_r[1::2])


@pytest.mark.ranks
def test_a_broken_space_jumps_at_the_levels_alone():
    mesh = stc.cylinder_mesh(fd.UnitDiskMesh(1), 3, 3)
    domain, (x, _, t) = broken(Domain.of(mesh)), fd.SpatialCoordinate(mesh)
    assert domain.p1.dim() == 2 * 3 * Domain.of(mesh).p1.dim() // 4
    u = fd.Function(domain.p1)
    u.dat.data[:] = domain.layer[: domain.owned] // 2 + domain.owned_vertices()[:, 0]
    exact = fd.conditional(t > 1, 1, 0) + fd.conditional(t > 2, 1, 0) + x
    assert fd.assemble((u - exact) ** 2 * fd.dx(degree=2)) < 1e-24
    load = values(fd.assemble(u * fd.TestFunction(domain.p1) * fd.dx))
    assert mesh.comm.allreduce(load.sum()) == pytest.approx(fd.assemble(exact * fd.dx(degree=2)))


@pytest.mark.ranks
def test_a_form_follows_a_selection_of_cells(p1):
    dg0, v = fd.FunctionSpace(p1.mesh(), "DG", 0), fd.TestFunction(p1)
    selection, mask = assembly.Selection(dg0), fd.Function(dg0)

    def form(weight):
        return weight * v * (fd.dx(degree=1) + fd.dx(degree=2) + fd.ds)

    restricted = assembly.assembler(form(1), selection)
    for share in (0.3, 0, 0.8):
        flags = np.random.default_rng(p1.comm.rank).random(len(values(mask))) < share
        selection.choose(np.flatnonzero(flags))
        mask.dat.data[:] = flags
        assert restricted() == pytest.approx(values(fd.assemble(form(mask))))


def test_pyop2_logs_each_compilation_and_its_log_stays_as_it_was(caplog):
    form = fd.SpatialCoordinate(stc.box_mesh(1, (1,)))[0] * np.random.default_rng().random() * fd.dx
    calls, logger = [], logging.getLogger("pyop2")
    before = logger.level, list(logger.filters)
    with kernels.on_compilation(lambda: calls.append(1)):
        fd.assemble(form)
        compiled = len(calls)
        fd.assemble(form)
    assert 0 < compiled == len(calls) and (logger.level, logger.filters) == before
    assert "Compiling" not in caplog.text


def test_a_kernel_is_the_same_without_loopys_checks():
    def code(last):
        arguments = [loopy.GlobalArg("a", float, shape=3)]
        options = {"target": loopy.CTarget(), "lang_version": (2018, 2)}
        kernel = loopy.make_kernel(f"{{[i]: 0 <= i <= {last}}}", "a[i] = i", arguments, **options)
        with loopy.CacheMode(False):
            return loopy.generate_code_v2(kernel).device_code()

    with kernels.on_compilation(lambda: None):
        unchecked = code(2)
        assert not HAS_KNOWN_TABLES or code(3)
    assert unchecked == code(2)
    with pytest.raises(loopy.diagnostic.LoopyIndexError):
        code(3)


@pytest.mark.ranks
@pytest.mark.skipif(not HAS_KNOWN_TABLES, reason="this release makes each kernel as a whole")
def test_a_kernel_in_a_shared_loop_gives_what_firedrakes_own_does(monkeypatch):
    mesh, bodies, body = jitter(stc.box_mesh(4, (1,)), 4), [], kernels._body()
    space = fd.VectorFunctionSpace(mesh, "P", 1)
    f = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))
    monkeypatch.setattr(kernels, "_body", lambda: lambda *k: bodies.append(k) or body(*k))

    def norms(factor):
        v, w = fd.TestFunction(space), fd.TrialFunction(space)
        row = factor * (f[0] ** 2 * v[1] * fd.dx + fd.sin(f[1]) * v[0] * fd.ds(2))
        matrix = fd.assemble(fd.derivative(row, f, w)).petscmat
        return np.array([fd.assemble(row).dat.norm, matrix.norm()]) / factor

    with kernels.on_compilation(lambda: None):
        ours = norms(1.25)
    assert ours == pytest.approx(norms(1.75), rel=1e-13) and len(bodies) == 4


def test_nothing_else_reaches_inside():
    inside = re.compile(
        r"\.(node_set|cell_set|cell_node_map|\w+terior_facets|cell_closure|topology_dm|dof_dset"
        r"|block_variable|boundary_set|boundary_nodes|topological|dm)\b"
        r"|get_assembler|[gs]et_level|pyop2|ctypes|firedrake\.(?!petsc|adjoint|Mesh)\w+ import"
    )
    files = [path for path in (ROOT / "stcontrol").rglob("*.py") if path.parent.name != "backend"]
    found = {path.name: inside.findall(path.read_text(encoding="utf-8")) for path in files}
    assert len(found) > 80 and not {name for name, uses in found.items() if uses}
    assert inside.search((ROOT / "stcontrol/backend/numbering.py").read_text(encoding="utf-8"))
