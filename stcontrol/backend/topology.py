"""Firedrake's topology of a mesh that we have built, with its tables found by NumPy.

Firedrake visits the closure of every cell seven times. Here the tables for P1, DG0 and the surface
come from whole arrays, and all others are built at their first use, with no other rank's help.
"""

from collections import defaultdict
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import mesh as firedrake_mesh
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..chunks import chunks
from .cones import Cones
from .labels import CLASS_LABELS, FACET_LABEL, add_label, points_with, values_of
from .numbering import Numbers


class KnownTopology(fd.MeshTopology):  # type: ignore[misc]
    """The topology of a plex of triangles or tetrahedra, which has its halo and its classes.

    The points of each class keep their order.
    """

    def __init__(self, plex: PETSc.DMPlex, comm: MPI.Comm) -> None:
        self._adopt(plex, comm)
        self._cones = cones = Cones(plex)
        markers = np.array(values_of(plex, FACET_LABEL, comm), dtype=PETSc.IntType)
        classes = [points_with(plex, name, 1) for name in CLASS_LABELS]
        self._dm_renumbering = PETSc.IS().createGeneral(np.concatenate(classes), comm=comm)
        self._class_starts = np.cumsum(list(map(len, classes[:-1])))
        counts = [list(map(len, self._by_class(span))) for span in cones.points]
        self._entity_classes = np.cumsum(counts, axis=1)
        outer = self._label_facets(markers)
        self._vertex_numbering, self._cell_numbering = (
            self.create_section(unit)[0] for unit in np.eye(len(cones.rows), dtype=int)[[0, -1]]
        )
        self._nodes, self._keys = self._number_vertices()
        sums = cones.sums(self._keys)
        self._cell_vertices = self._find_cell_vertices(sums)
        self.exterior_facets = self._surface(outer, sums, markers)
        self.interior_facets = _InnerFacets(self, markers)

    @cached_property
    def cell_closure(self) -> Numbers:
        """The points of each cell."""
        return self._cones.ordered_closure(self.cell_points(), self._keys)

    @cached_property
    def entity_orientations(self) -> Numbers:
        """How each point lies in its cell. Firedrake finds that for no subclass."""
        plain = object.__new__(fd.MeshTopology)
        vars(plain).update(vars(self))
        return dmcommon.entity_orientations(plain, self.cell_closure)

    @property
    def dm_cell_types(self) -> tuple[int]:
        """The shape of the cells."""
        shapes = PETSc.DM.PolytopeType
        return (shapes.TRIANGLE if len(self._cones.rows) == 3 else shapes.TETRAHEDRON,)

    def make_cell_node_list(self, global_numbering: PETSc.Section, *arguments: Any) -> Numbers:
        """Return the nodes of each cell."""
        if global_numbering is self._vertex_numbering:
            return self._cell_vertices
        if global_numbering is self._cell_numbering:
            return np.arange(self.num_cells(), dtype=PETSc.IntType)[:, None]
        if global_numbering is vars(self).get("_facet_numbering"):
            return self._find_cell_facets()
        return super().make_cell_node_list(global_numbering, *arguments)

    def know_facets(self) -> None:
        """Prepare the space with one node on each facet, unless Firedrake has built it."""
        nodes = (0,) * (len(self._cones.rows) - 2) + (1, 0)
        if (key := (nodes, False, None)) in (
            cache := self._shared_data_cache["get_global_numbering"]
        ):
            return
        self._facet_numbering, _ = cache[key] = self.create_section(nodes)
        self._offer_forest(-2, "HDiv Trace", 0)

    def cell_points(self) -> Numbers:
        """Return the last column of `cell_closure`."""
        return np.concatenate(self._by_class(self._cones.points[-1]))

    def with_coordinates(self, name: str) -> fd.MeshGeometry:
        """Return the mesh, which has the coordinates of the plex."""
        space = fd.VectorFunctionSpace(self, "Lagrange", 1, dim=len(self._cones.rows) - 1)
        points = np.empty((len(self._nodes), len(self._cones.rows) - 1))
        points[self._nodes] = self.topology_dm.getCoordinatesLocal().array_r.reshape(points.shape)
        label = firedrake_mesh._generate_default_mesh_coordinates_name(self.name)
        mesh = fd.MeshGeometry(fd.CoordinatelessFunction(space, val=points, name=label))
        mesh.name, mesh._tolerance = name, 0.5
        self._offer_forest(0, "P", 1)
        self._offer_forest(-1, "DG", 0)
        return mesh

    @cached_property
    def _facet_ordering(self) -> Numbers:
        return np.concatenate(self._by_class(self._cones.points[-2]))

    def _facet_numbers_classes_set(self, kind: str) -> tuple[Numbers, tuple[int, ...], Any]:
        facets = getattr(self, f"{kind}_facets")
        return facets.facets, facets.classes, facets.set

    def _adopt(self, plex: PETSc.DMPlex, comm: MPI.Comm) -> None:
        """Set all of Firedrake's attributes that are no tables."""
        fd.utils._init()
        self._set_partitioner(plex, False)
        self._distribution_parameters = {
            "partition": False,
            "partitioner_type": self._get_partitioner(plex).getType(),
            "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0),
        }
        plex.distributeSetDefault(False)
        plex.reorderSetDefault(PETSc.DMPlex.ReorderDefaultFlag.FALSE)
        plex.setFromOptions()
        self.topology_dm, self.user_comm, self.name = plex, comm, plex.getName()
        self.sfBC = self.sfXB = self.sfBC_orig = None
        self.submesh_parent = self._parallel_compatible = None
        self._grown_halos = self._did_reordering = False
        self._distribution_name = firedrake_mesh._generate_default_mesh_topology_distribution_name(
            comm.size, self._distribution_parameters
        )
        self._permutation_name = firedrake_mesh._generate_default_mesh_topology_permutation_name(
            False
        )
        self._shared_data_cache: dict[str, Any] = defaultdict(dict)
        self._subsets: dict[Any, Any] = {}

    def _by_class(self, span: slice) -> list[Numbers]:
        """Return the points of a span that are in the core, near the halo, and in the halo."""
        every = np.split(self._dm_renumbering.indices, self._class_starts)
        limits = np.array([span.start, span.stop], dtype=PETSc.IntType)
        return [points[slice(*np.searchsorted(points, limits))] for points in every]

    def _offer_forest(self, dimension: int, family: str, degree: int) -> None:
        """Set the exchange of the space that has one node on each simplex of a dimension."""
        if self.comm.size == 1:
            return
        points = np.concatenate(self._by_class(self._cones.points[dimension]))
        owned, (_, leaves, roots) = (
            self._entity_classes[dimension, 1],
            self.topology_dm.getPointSF().getGraph(),
        )
        nodes = np.empty(self._cones.size, dtype=PETSc.IntType)
        nodes[points] = own = np.arange(len(points), dtype=PETSc.IntType)
        self._cones.share(nodes)
        ranks = roots.reshape(-1, 2)[np.searchsorted(leaves, points[owned:]), 0]
        forest = PETSc.SF().create(self.comm)
        forest.setGraph(len(points), own[owned:], np.column_stack([ranks, nodes[points[owned:]]]))
        forest.setType("basic")
        vars(fd.FunctionSpace(self, family, degree).node_set.halo)["sf"] = forest

    def _label_facets(self, markers: Numbers) -> Numbers:
        """Label all points of the outer, the inner and the marked facets. Return the outer ones."""
        plex, cones, span = self.topology_dm, self._cones, self._cones.points[-2]
        owned = cones.rows[-1].take(self.cell_points()[: self._entity_classes[-1, 1]], axis=0)
        cells = np.zeros(cones.size, dtype=np.int8)
        np.add.at(cells, owned.ravel(), np.int8(1))
        cones.share(cells, MPI.SUM)
        outer, inner = (span.start + np.flatnonzero(cells[span] == k) for k in (1, 2))
        labels = {"exterior_facets": {1: outer}, "interior_facets": {1: inner}}
        labels[FACET_LABEL] = {k: points_with(plex, FACET_LABEL, k) for k in markers.tolist()}
        for name, groups in labels.items():
            for value, facets in groups.items():
                add_label(plex, name, {value: np.flatnonzero(cones.closure(facets))})
        return outer

    def _number_vertices(self) -> tuple[Numbers, Numbers]:
        """Return each vertex's node in P1, and its place here in the order of the global nodes."""
        span, owned = self._cones.points[0], int(self._entity_classes[0, 1])
        nodes = _inverse(np.concatenate(self._by_class(span)) - span.start)
        if self.comm.size == 1:
            return nodes, nodes
        numbers = np.empty(self._cones.size, dtype=PETSc.IntType)
        numbers[span] = self.comm.scan(owned) - owned + nodes
        self._cones.share(numbers)
        return nodes, _inverse(np.argsort(numbers[span], kind="stable"))

    def _find_cell_vertices(self, sums: Numbers) -> Numbers:
        cells, dimension = self.cell_points(), len(self._cones.rows) - 1
        nodes = self._nodes[_inverse(self._keys)]
        table = np.empty((len(cells), dimension + 1), dtype=PETSc.IntType)
        for part in chunks(len(cells)):
            table[part] = nodes.take(np.sort(self._cones.opposite(dimension, cells[part], sums)[1]))
        return table

    def _find_cell_facets(self) -> Numbers:
        cones, cells, first = self._cones, self.cell_points(), self._cones.points[-2].start
        nodes, sums = _inverse(self._facet_ordering - first), cones.sums(self._keys)
        table = np.empty((len(cells), len(cones.rows)), dtype=PETSc.IntType)
        for part in chunks(len(cells)):
            facets, keys = cones.opposite(len(cones.rows) - 1, cells[part], sums)
            places = [sum((key > other).view(np.int8) for other in keys.T) for key in keys.T]
            np.put_along_axis(table[part], np.transpose(places), nodes.take(facets - first), 1)
        return table

    def _surface(self, outer: Numbers, sums: Numbers, markers: Numbers) -> Any:
        cones, is_outer = self._cones, np.zeros(self._cones.size, dtype=bool)
        is_outer[outer] = True
        groups = [points[is_outer[points]] for points in self._by_class(cones.points[-2])]
        facets, width = np.concatenate(groups), len(cones.rows)
        places = np.flatnonzero(is_outer.take(cones.rows[-1]))
        found = cones.rows[-1].ravel()[places]
        order = np.argsort(found)
        cells = places[order[np.searchsorted(found, facets, sorter=order)]] // width
        keys = cones.opposite(width - 1, cells, sums)[1]
        local = np.sum(keys < (sums[cells] - sums[facets])[:, None], axis=1)
        tables = _inverse(self.cell_points())[cells], local.astype(PETSc.IntType)
        return _Surface(self, facets, list(map(len, groups)), markers, tables)


class _Facets(firedrake_mesh._Facets):  # type: ignore[misc]
    """Facets with so many in each class. A subclass gives their `facets` and `_tables`."""

    def __init__(self, mesh: KnownTopology, kind: str, counts: Any, markers: Numbers) -> None:
        self.mesh, self.kind, self._rank = mesh, kind, 1 + (kind == "interior")
        self.classes = tuple(np.cumsum(counts).tolist())
        self.set = fd.op2.Set(self.classes, f"{kind.capitalize()[:3]}Facets", comm=mesh.comm)
        self.unique_markers = markers
        self._subsets: dict[Any, Any] = {}

    @cached_property
    def facet_cell(self) -> Numbers:
        return self._tables[0].reshape(-1, self._rank)

    @cached_property
    def local_facet_dat(self) -> Any:
        name = f"{self.mesh.name}_{self.kind}_local_facet_number"
        return fd.op2.Dat(fd.op2.DataSet(self.set, self._rank), self._tables[1], np.uintc, name)

    @cached_property
    def point2facetnumber(self) -> Numbers:
        numbers = np.full(self.mesh.topology_dm.getChart()[1], -1, dtype=PETSc.IntType)
        numbers[self.facets] = np.arange(len(self.facets))
        return numbers


class _Surface(_Facets):
    def __init__(
        self, mesh: KnownTopology, facets: Numbers, counts: Any, markers: Numbers, tables: Any
    ) -> None:
        super().__init__(mesh, "exterior", counts, markers)
        self.facets, self._tables = facets, tables


class _InnerFacets(_Facets):
    def __init__(self, mesh: KnownTopology, markers: Numbers) -> None:
        counts = np.diff(mesh._entity_classes[-2] - mesh.exterior_facets.classes, prepend=0)
        super().__init__(mesh, "interior", counts, markers)

    @cached_property
    def facets(self) -> Numbers:
        every = self.mesh._facet_ordering
        return every[~np.isin(every, self.mesh.exterior_facets.facets)]

    @cached_property
    def _tables(self) -> tuple[Numbers, Numbers]:
        mesh = self.mesh
        local, cells = dmcommon.facet_numbering(
            mesh.topology_dm, "interior", self.facets, mesh._cell_numbering, mesh.cell_closure
        )
        return cells, local


def _inverse(permutation: Numbers) -> Numbers:
    inverse = np.empty(len(permutation), dtype=PETSc.IntType)
    inverse[permutation] = np.arange(len(permutation), dtype=PETSc.IntType)
    return inverse
