"""A Firedrake mesh that holds only its vertices, its cells and its outer facets.

A DMPlex of pentatopes would have 150 points for each vertex. Firedrake finds a space's tables in
the mesh's cache, so this mesh puts them there itself. A facet is named by a `side` of an owned
cell: five times the cell's number, plus the corner that the facet lacks.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from firedrake.halo import Halo
from firedrake.mesh import _Facets
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..errors import InputError
from ..ranks import on_any_rank
from .numbering import Numbers, facets_of
from .pentatope import AXES, CORNERS, refuse, teach
from .versions import HAS_KNOWN_TABLES, RELEASE

LABELS = FACET_LABEL, CELL_LABEL = "Face Sets", "Cell Sets"
_NONE = np.empty(0, dtype=PETSc.IntType)


class Shared(NamedTuple):
    """So many things are `owned`. Each later one has its owner and its number there in `links`."""

    owned: int
    links: Numbers

    @property
    def total(self) -> int:
        """How many this rank has."""
        return self.owned + len(self.links)


@dataclass(frozen=True)
class Tables:
    """One rank's share of a mesh. The halo has every cell that touches an owned one.

    `surface` lists the outer sides, rising. `labels` has the sides and the owned cells that carry
    each marker, rising too. The owner of a vertex owns a cell that holds it.
    """

    corners: Numbers
    vertices: Shared
    cells: Shared
    surface: Numbers
    labels: Mapping[str, Mapping[int, Numbers]]


def check_pentatopes(argument: str) -> None:
    """Raise on a Firedrake on which this mesh has not been tested."""
    if not HAS_KNOWN_TABLES:
        raise InputError(
            f"{argument}: d = 3 needs Firedrake 2026.10, the one release on which stcontrol's "
            f"pentatopes have been tested. This is Firedrake {RELEASE}."
        )


def lean_mesh(tables: Tables, points: NDArray[np.float64], comm: MPI.Comm) -> fd.MeshGeometry:
    """Return the mesh with these coordinates, which include those of the halo."""
    teach()
    space = fd.VectorFunctionSpace(LeanTopology(tables, comm), "Lagrange", 1, dim=AXES)
    mesh = fd.MeshGeometry(fd.CoordinatelessFunction(space, val=points, name="coordinates"))
    mesh.name, mesh._tolerance = fd.DEFAULT_MESH_NAME, 0.5
    return mesh


def is_lean(mesh: fd.MeshGeometry) -> bool:
    """Return whether the mesh is one of these."""
    return isinstance(mesh.topology, LeanTopology)


def _lacking(what: str) -> property:
    return property(lambda _: refuse(what))


class LeanTopology(fd.MeshTopology):  # type: ignore[misc]
    """The space on the facets has a node for each outer one, and one more that all others share."""

    cell_closure = entity_orientations = cell_to_facets = _lacking("edges, faces or inner facets")
    dm_cell_types = ("pentatope",)

    def __init__(self, tables: Tables, comm: MPI.Comm) -> None:
        fd.utils._init()
        self.tables, self.user_comm = tables, comm
        self.name, forest = f"{fd.DEFAULT_MESH_NAME}_topology", PETSc.SF().create(comm)
        forest.setGraph(1, _NONE, _NONE)
        self.topology_dm = _Stub(
            "DMPlex, which CheckpointFile, MeshHierarchy and their like need",
            getPointSF=lambda: forest,
        )
        self.submesh_parent = self._parallel_compatible = None
        self._did_reordering = False
        self._distribution_parameters: dict[str, Any] = {}
        self._subsets: dict[Any, Any] = {}
        self._ufl_cell = ufl.pentatope
        self._ufl_mesh = ufl.Mesh(finat.ufl.VectorElement("Lagrange", ufl.pentatope, 1, dim=AXES))
        # No cell is in the core, so each loop waits for the halo.
        self.cell_set = fd.op2.Set((0, tables.cells.owned, tables.cells.total), "Cells", comm=comm)
        self.exterior_facets = _Surface(self)
        self.interior_facets = _Stub(
            "inner facets, and so no measure dS",
            set=fd.op2.Set(0, "IntFacets", comm=comm),
            unique_markers=[],
        )
        finders = {
            "get_global_numbering": self._section,
            "get_node_set": self._node_set,
            "get_entity_node_lists": self._node_lists,
            "get_facet_closure_nodes": self._nodes_on_facets,
        }
        self._shared_data_cache = _Found(lambda k: _Found(finders[k]) if k in finders else {})

    def num_cells(self) -> int:
        """Return how many this rank has, with its halo."""
        return self.tables.cells.total

    def num_vertices(self) -> int:
        """Return how many this rank has, with its halo."""
        return self.tables.vertices.total

    def marked(self, label: str, markers: Any) -> Numbers:
        """Return the sides or the cells that have one of these markers."""
        groups = self.tables.labels[label]
        return np.unique(np.concatenate([_NONE, *(groups.get(k, _NONE) for k in markers)]))

    def cell_subset(self, subdomain_id: Any, all_integer_subdomain_ids: Any = None) -> Any:
        """Return the cells of a measure."""
        cells = np.arange(self.cell_set.size if subdomain_id != "everywhere" else 0)
        return self._subset(
            CELL_LABEL, self.cell_set, cells, subdomain_id, all_integer_subdomain_ids
        )

    def mark_entities(self, tf: Any, label_value: int, label_name: str | None = None) -> None:
        """Give a marker to the cells or the outer facets on which a Function is not zero."""
        carrier, tables = tf.function_space().finat_element.formdegree, self.tables
        label = {AXES: CELL_LABEL, AXES - 1: FACET_LABEL}.get(carrier)
        if (
            label is None
            or label_name not in (None, label)
            or tf.function_space().mesh() is not self
        ):
            refuse("markers but those of its own cells and outer facets")
        chosen = np.flatnonzero(tf.dat.data_ro.astype(int)).astype(PETSc.IntType)
        if label == FACET_LABEL:
            chosen = tables.surface[chosen[chosen < len(tables.surface)]]
        groups = {**tables.labels[label], int(label_value): chosen}
        self.tables = replace(tables, labels={**tables.labels, label: groups})

    def _subset(self, label: str, whole: Any, names: Numbers, chosen: Any, others: Any) -> Any:
        if chosen == "everywhere" or (chosen == "otherwise" and others is None):
            return whole
        markers = tuple(np.ravel(others if chosen == "otherwise" else chosen).tolist())
        if (key := (label, chosen == "otherwise", markers)) not in self._subsets:
            flags = np.isin(names, self.marked(label, markers), invert=chosen == "otherwise")
            self._subsets[key] = fd.op2.Subset(whole, np.flatnonzero(flags))
        return self._subsets[key]

    def _nodes(self, counts: tuple[int, ...]) -> Shared:
        """Return the nodes of the space that has so many on a simplex of each dimension."""
        tables = self.tables
        on_facets = Shared(len(tables.surface) + 1, _NONE.reshape(0, 2))
        return {0: tables.vertices, AXES - 1: on_facets, AXES: tables.cells}[counts.index(1)]

    def _section(self, key: Any) -> tuple[PETSc.Section, int]:
        if key[2]:
            refuse("restricted spaces")
        section = PETSc.Section().create(self.comm)
        section.setChart(0, 1)
        section.setDof(0, self._nodes(key[0]).total)
        section.setUp()
        return section, 0

    def _node_set(self, key: Any) -> Any:
        nodes = self._nodes(key[0])
        sizes = 0, nodes.owned, nodes.total
        return fd.op2.Set(sizes, halo=_Halo(nodes, self.comm), comm=self.comm)

    def _node_lists(self, key: Any) -> Any:
        tables, counts = self.tables, [len(part[1]) for part in key[0]]
        cells = {
            self.cell_set: slice(None),
            self.exterior_facets.set: self.exterior_facets.facet_cell[:, 0],
            self.interior_facets.set: slice(0),
        }

        def rows() -> Numbers:
            if counts[0]:
                return tables.corners
            if counts[AXES]:
                return np.arange(tables.cells.total, dtype=PETSc.IntType)[:, None]
            table = np.full(tables.corners.shape, len(tables.surface), dtype=PETSc.IntType)
            table.reshape(-1)[tables.surface] = np.arange(len(tables.surface))
            return table

        return _Found(lambda things: rows()[cells[things]])

    def _nodes_on_facets(self, key: Any) -> Numbers:
        """Return the nodes of a DirichletBC."""
        if not key[0][0][1]:
            refuse("DirichletBC but in P1")
        known = self.exterior_facets.unique_markers
        if key[1] != "on_boundary" and not set(key[1]) <= set(known):
            raise LookupError(f"BC construction got invalid markers {key[1]}. Valid are {known}")
        sides = self.tables.surface if key[1] == "on_boundary" else self.marked(FACET_LABEL, key[1])
        flags = fd.op2.Dat(fd.FunctionSpace(self, "Lagrange", 1).dof_dset)
        flags.data_wo_with_halos[facets_of(self.tables.corners, sides)] = 1
        flags.local_to_global_begin(fd.op2.MAX)
        flags.local_to_global_end(fd.op2.MAX)
        flags.halo_valid = False
        return np.flatnonzero(flags.data_ro_with_halos).astype(PETSc.IntType)


class _Surface(_Facets):  # type: ignore[misc]
    """The outer facets of the owned cells."""

    def __init__(self, mesh: LeanTopology) -> None:
        sides = mesh.tables.surface
        sizes, (cells, lacking) = (0, len(sides), len(sides)), np.divmod(sides[:, None], CORNERS)
        own = fd.op2.Set(sizes, "ExtFacets", comm=mesh.comm)
        markers = on_any_rank(mesh.tables.labels[FACET_LABEL], mesh.comm)
        super().__init__(mesh, sides, sizes, own, "exterior", cells, lacking, markers)

    def measure_set(self, _type: str, chosen: Any, others: Any = None) -> Any:
        """Return the facets of a measure."""
        if not isinstance(chosen, str) and not set(np.ravel(chosen)) <= set(self.unique_markers):
            raise LookupError(f"{chosen} is no valid marker (not in {self.unique_markers})")
        return self.mesh._subset(FACET_LABEL, self.set, self.facets, chosen, others)


class _Halo(Halo):  # type: ignore[misc]
    """Firedrake's exchange, with no DM behind it."""

    def __init__(self, nodes: Shared, comm: MPI.Comm) -> None:
        self.comm, self._nodes = comm, nodes

    @cached_property
    def sf(self) -> PETSc.SF:
        nodes, forest = self._nodes, PETSc.SF().create(self.comm)
        leaves = np.arange(nodes.owned, nodes.total, dtype=PETSc.IntType)
        forest.setGraph(nodes.total, leaves, nodes.links.astype(PETSc.IntType).ravel())
        forest.setType("basic")
        return forest

    @cached_property
    def local_to_global_numbering(self) -> Numbers:
        owned, (ranks, numbers) = self._nodes.owned, self._nodes.links.T
        firsts = np.cumsum([0, *self.comm.allgather(owned)])
        own = firsts[self.comm.rank] + np.arange(owned)
        return np.concatenate([own, firsts[ranks] + numbers]).astype(PETSc.IntType)


class _Stub:
    """The `members` that every space asks of what the mesh `lacks`. Asking for more is an error."""

    def __init__(self, lacks: str, **members: Any) -> None:
        self._lacks = lacks
        vars(self).update(members)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        refuse(self._lacks)


class _Found(defaultdict[Any, Any]):
    """A cache that finds what it lacks."""

    def __init__(self, find: Callable[[Any], Any]) -> None:
        super().__init__()
        self._find = find

    def __missing__(self, key: Any) -> Any:
        return self.setdefault(key, self._find(key))
