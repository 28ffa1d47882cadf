"""A Firedrake mesh that holds only its vertices, its cells and its outer facets.

A DMPlex has 26 points for each vertex of tetrahedra, and would have 150 with pentatopes. Firedrake
finds a space's tables in the mesh's cache, so this mesh puts them there itself. Asked for more, it
turns into Firedrake's own topology with the same numbering. Pentatopes refuse.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from firedrake import mesh as firedrake_mesh
from firedrake.functionspacedata import get_facet_node_list
from firedrake.petsc import PETSc

from ..errors import InputError
from ..ranks import on_any_rank
from .numbering import Numbers, facets_of
from .pentatope import AXES, refuse, teach
from .petsc_c import copy_section
from .plex import CELL_LABEL, FACET_LABEL, LABELS, plex_strata
from .share import NONE, Halo, Shared, Tables
from .versions import HAS_KNOWN_TABLES, RELEASE, finished
from .whole import OVERLAP, TOPOLOGY_NAME, known_topology, plain_topology

_CELLS = {2: ufl.triangle, 3: ufl.tetrahedron}
_PLEX = "DMPlex, which CheckpointFile, MeshHierarchy and their like need"
_SIMPLICES = "edges, faces or inner facets"


def check_pentatopes(argument: str) -> None:
    """Raise on a Firedrake on which this mesh has not been tested."""
    if not HAS_KNOWN_TABLES:
        raise InputError(
            f"{argument}: d = 3 needs Firedrake 2026.10, the one release on which stcontrol's "
            f"pentatopes have been tested. This is Firedrake {RELEASE}."
        )


def lean_mesh(tables: Tables) -> fd.MeshGeometry:
    """Return the mesh. On other releases of Firedrake it is whole from the start."""
    if tables.axes == AXES:
        teach()
    elif not HAS_KNOWN_TABLES:
        topology = plain_topology(tables)
        return finished(firedrake_mesh.make_mesh_from_mesh_topology(topology, fd.DEFAULT_MESH_NAME))
    space = fd.VectorFunctionSpace(LeanTopology(tables), "Lagrange", 1, dim=tables.axes)
    name = firedrake_mesh._generate_default_mesh_coordinates_name(TOPOLOGY_NAME)
    mesh = fd.MeshGeometry(fd.CoordinatelessFunction(space, val=tables.points.copy(), name=name))
    mesh.name, mesh._tolerance = fd.DEFAULT_MESH_NAME, 0.5
    return mesh


def is_lean(mesh: fd.MeshGeometry) -> bool:
    """Return whether the mesh is one of these, and has not been completed."""
    return isinstance(mesh.topology, LeanTopology)


def is_built_here(mesh: fd.MeshGeometry) -> bool:
    """Return whether it is one of these, completed or not."""
    return "tables" in vars(mesh.topology)


def has_pentatopes(mesh: fd.MeshGeometry) -> bool:
    """Return whether the mesh stays lean."""
    return is_lean(mesh) and bool(mesh.tables.axes == AXES)


class _WhenWhole:
    """A member that only a complete mesh has, since a lean one `lacks` something."""

    def __init__(self, lacks: str) -> None:
        self._lacks = lacks

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, owner: Any, _: type) -> Any:
        return self if owner is None else getattr(owner.completed(self._lacks), self._name)


class LeanTopology(fd.MeshTopology):  # type: ignore[misc]
    """A completed one keeps its `tables`, and has the `first_strata` of its labels."""

    topology_dm = _WhenWhole(_PLEX)
    _dm_renumbering = _WhenWhole(_PLEX)
    _distribution_name = _WhenWhole(_PLEX)
    _permutation_name = _WhenWhole(_PLEX)
    _entity_classes = _WhenWhole(_PLEX)
    _cell_numbering = _WhenWhole(_PLEX)
    _vertex_numbering = _WhenWhole(_PLEX)
    _facet_ordering = _WhenWhole(_PLEX)
    _exterior_facet_numbers_classes_set = _WhenWhole(_PLEX)
    cell_closure = _WhenWhole(_SIMPLICES)
    cell_to_facets = _WhenWhole(_SIMPLICES)
    entity_orientations = _WhenWhole(_SIMPLICES)
    interior_facets = _WhenWhole("inner facets, and so no measure dS")

    def __init__(self, tables: Tables) -> None:
        fd.utils._init()
        self.tables, self.user_comm, self.name = tables, tables.comm, TOPOLOGY_NAME
        self.sfBC = self.sfXB = self.sfBC_orig = None
        self.submesh_parent = self._parallel_compatible = None
        self._grown_halos = self._did_reordering = False
        self._distribution_parameters = {"partition": False, "overlap_type": OVERLAP}
        self._subsets: dict[Any, Any] = {}
        self._ufl_cell = cell = _CELLS.get(tables.axes, ufl.pentatope)
        self._ufl_mesh = ufl.Mesh(finat.ufl.VectorElement("Lagrange", cell, 1, dim=tables.axes))
        sizes = tables.core, tables.cells.owned, tables.cells.total
        self.cell_set = fd.op2.Set(sizes, "Cells", comm=self.comm)
        self.exterior_facets = _Surface(self)
        self._shared_data_cache = _Spaces(self).caches()
        if tables.axes == AXES:
            self.topology_dm = _NoPlex(self)

    def __repr__(self) -> str:
        """Return what it will be once completed. UFL tells spaces and arguments apart by it."""
        return f"<{fd.MeshTopology.__module__}.MeshTopology object at {id(self):#x}>"

    @property
    def dm_cell_types(self) -> tuple[Any]:
        """The shape of the cells."""
        shapes = PETSc.DM.PolytopeType
        return ({2: shapes.TRIANGLE, 3: shapes.TETRAHEDRON}.get(self.tables.axes, "pentatope"),)

    def num_entities(self, d: int) -> int:
        """Return how many simplices of a dimension this rank has, with its halo."""
        if 0 < d < self.tables.axes == AXES:
            refuse(_SIMPLICES)
        return self.tables.count(d)

    def num_vertices(self) -> int:
        """See `num_entities`."""
        return self.num_entities(0)

    def num_edges(self) -> int:
        """See `num_entities`."""
        return self.num_entities(1)

    def num_faces(self) -> int:
        """See `num_entities`."""
        return self.num_entities(2)

    def num_facets(self) -> int:
        """See `num_entities`."""
        return self.num_entities(self.tables.axes - 1)

    def num_cells(self) -> int:
        """See `num_entities`."""
        return self.num_entities(self.tables.axes)

    def cell_subset(self, subdomain_id: Any, all_integer_subdomain_ids: Any = None) -> Any:
        """Return the cells of a measure."""
        choice = subdomain_id, all_integer_subdomain_ids
        return _subset(self._subsets, self.cell_set, self.tables, CELL_LABEL, None, *choice)

    def mark_entities(self, tf: Any, label_value: int, label_name: str | None = None) -> None:
        """Give a marker to the cells or the facets on which a Function is not zero."""
        carrier, tables = tf.function_space().finat_element.formdegree, self.tables
        label = {AXES: CELL_LABEL, AXES - 1: FACET_LABEL}.get(carrier)
        is_own = tf.function_space().mesh() is self and label_name in (None, label)
        if tables.axes < AXES or label is None or not is_own:
            whole = self.completed("markers but those of its own cells and outer facets")
            return whole.mark_entities(tf, label_value, label_name)
        chosen = np.flatnonzero(tf.dat.data_ro.astype(int)).astype(PETSc.IntType)
        if label == FACET_LABEL:
            chosen = tables.surface[chosen[chosen < len(tables.surface)]]
        groups = {**tables.labels[label], int(label_value): chosen}
        self.tables = replace(tables, labels={**tables.labels, label: groups})
        return None

    def completed(self, lacked: str) -> fd.MeshTopology:
        """Turn into Firedrake's own topology, on all ranks at once. All spaces stay valid."""
        if self.tables.axes == AXES:
            refuse(lacked)
        whole = known_topology(self.tables)
        numbers, classes, _ = whole._exterior_facet_numbers_classes_set
        surface = self.exterior_facets.set
        assert tuple(classes) == surface.sizes and whole.cell_set.sizes == self.cell_set.sizes
        for (counts, *_), (section, _) in self._shared_data_cache["get_global_numbering"].items():
            name = "_vertex_numbering" if counts[0] else "_cell_numbering" * counts[-1]
            copy_section(getattr(whole, name) if name else whole.create_section(counts)[0], section)
            if name:  # Each takes a tenth of the DMPlex's memory.
                setattr(whole, name, section)
        self._distribution_parameters |= whole._distribution_parameters
        self._subsets.clear()
        del self.exterior_facets
        own = vars(whole) | vars(self)
        own["_exterior_facet_numbers_classes_set"] = numbers, classes, surface
        own["first_strata"] = {label: plex_strata(whole.topology_dm, label) for label in LABELS}
        self.__dict__, self.__class__ = own, fd.MeshTopology
        return self


class _Spaces:
    """The tables of P1, of DG0 and of the space with one node on each facet.

    For any other space it completes the mesh, and leaves the work to Firedrake.
    """

    def __init__(self, mesh: LeanTopology) -> None:
        self._mesh, self._surface = mesh, mesh.exterior_facets

    def caches(self) -> dict[str, Any]:
        finders = {
            "get_global_numbering": self._section,
            "get_node_set": self._node_set,
            "get_map_cache": lambda _: defaultdict(lambda: None),
            "get_entity_node_lists": self._node_lists,
            "get_facet_closure_nodes": self._nodes_on_facets,
        }
        return _Found(lambda k: _Found(finders[k]) if k in finders else {})

    @cached_property
    def _facets(self) -> tuple[Shared, Numbers]:
        return self._mesh.tables.facets()

    def _require(self, is_known: object, lacked: str = _SIMPLICES) -> None:
        """Raise as a cache that lacks the key, unless the lean mesh can answer."""
        if is_lean(self._mesh) and not is_known:
            self._mesh.completed(lacked)
        if not is_lean(self._mesh):
            raise KeyError(lacked)

    def _nodes(self, key: Any) -> Shared:
        """Return the nodes of the space that has so many on a simplex of each dimension."""
        counts, tables = key[0], self._mesh.tables
        self._require(not key[2], "restricted spaces")
        self._require(sum(counts) == 1 and not any(counts[1:-2]))
        return tables.vertices if counts[0] else tables.cells if counts[-1] else self._facets[0]

    def _section(self, key: Any) -> tuple[PETSc.Section, int]:
        nodes, section = self._nodes(key), PETSc.Section().create(self._mesh.comm)
        section.setChart(0, 1)
        section.setDof(0, nodes.total)
        section.setUp()
        return section, 0

    def _node_set(self, key: Any) -> Any:
        nodes, comm = self._nodes(key), self._mesh.comm
        return fd.op2.Set((0, nodes.owned, nodes.total), halo=Halo(nodes, comm), comm=comm)

    def _node_lists(self, key: Any) -> Any:
        mesh, dofs = self._mesh, [dof for part in key[0] for k in part[1:] for dof in k]
        self._require(dofs == sorted(dofs))
        rows = mesh.tables.corners
        if key[0][-1][1]:
            rows = np.arange(len(rows), dtype=PETSc.IntType)[:, None]
        elif not key[0][0][1]:
            rows = self._facets[1]

        def find(things: Any) -> Numbers:
            if things is self._surface.set:
                return rows[self._surface.facet_cell[:, 0]]
            if things is mesh.interior_facets.set:
                return get_facet_node_list(mesh, "interior_facets", rows, None)
            raise KeyError(things)

        lists = _Found(find)
        lists[mesh.cell_set] = rows
        return lists

    def _nodes_on_facets(self, key: Any) -> Numbers:
        """Return the nodes of a DirichletBC."""
        self._require(key[0][0][1], "DirichletBC but in P1")
        tables, known = self._mesh.tables, self._surface.unique_markers
        if key[1] != "on_boundary" and not set(key[1]) <= set(known):
            raise LookupError(f"BC construction got invalid markers {key[1]}. Valid are {known}")
        sides = tables.surface if key[1] == "on_boundary" else tables.marked(FACET_LABEL, key[1])
        flags = fd.op2.Dat(fd.FunctionSpace(self._mesh, "Lagrange", 1).dof_dset)
        flags.data_wo_with_halos[facets_of(tables.corners, sides)] = 1
        flags.local_to_global_begin(fd.op2.MAX)
        flags.local_to_global_end(fd.op2.MAX)
        flags.halo_valid = False
        return np.flatnonzero(flags.data_ro_with_halos).astype(PETSc.IntType)


class _Surface(firedrake_mesh._Facets):  # type: ignore[misc]
    """The outer facets, by their `sides`."""

    facets = _WhenWhole(_PLEX)
    point2facetnumber = _WhenWhole(_PLEX)

    def __init__(self, mesh: LeanTopology) -> None:
        tables = mesh.tables
        self.sides = np.concatenate([tables.surface, tables.halo_surface]).astype(PETSc.IntType)
        cells, lacking = np.divmod(self.sides[:, None], tables.axes + 1)
        sizes = int(np.sum(cells < tables.core)), len(tables.surface), len(self.sides)
        own = fd.op2.Set(sizes, "ExtFacets", comm=mesh.comm)
        found = (marker for marker, sides in tables.labels[FACET_LABEL].items() if len(sides))
        markers = np.array(on_any_rank(found, mesh.comm), dtype=PETSc.IntType)
        super().__init__(mesh, None, sizes, own, "exterior", cells, lacking, markers)
        del self.facets

    def completed(self, lacked: str) -> Any:
        """Return Firedrake's own."""
        return (self.mesh.completed(lacked) if is_lean(self.mesh) else self.mesh).exterior_facets

    def subset(self, markers: Any) -> Any:
        """Return the facets that have one of these markers."""
        return self.measure_set("exterior_facet", markers)

    def measure_set(self, _type: str, chosen: Any, others: Any = None) -> Any:
        """Return the facets of a measure."""
        known = {firedrake_mesh.UNMARKED, *self.unique_markers}
        if not isinstance(chosen, str) and not set(np.ravel(chosen)) <= known:
            raise LookupError(f"{chosen} is no valid marker (not in {self.unique_markers})")
        tables = self.mesh.tables
        return _subset(self._subsets, self.set, tables, FACET_LABEL, self.sides, chosen, others)


def _subset(
    kept: dict[Any, Any],
    whole: Any,
    tables: Tables,
    label: str,
    names: Numbers | None,
    chosen: Any,
    others: Any,
) -> Any:
    """Return the part of a set that a measure has `chosen`. Cells have their numbers as `names`."""
    is_rest = isinstance(chosen, str)
    if is_rest and (chosen == "everywhere" or others is None):
        return whole
    markers = tuple(np.ravel(others if is_rest else chosen).tolist())
    if (key := (is_rest, markers)) not in kept:
        names = np.arange(whole.size) if names is None else names[: whole.size]
        flags = np.isin(names, tables.marked(label, markers), invert=is_rest)
        if label == FACET_LABEL and firedrake_mesh.UNMARKED in markers and not is_rest:
            flags |= ~np.isin(names, tables.marked(label, tuple(tables.labels[label])))
        kept[key] = fd.op2.Subset(whole, np.flatnonzero(flags))
    return kept[key]


class _NoPlex:
    """What every solver asks of the DMPlex. Asking for more is an error."""

    def __init__(self, mesh: LeanTopology) -> None:
        forest = PETSc.SF().create(mesh.comm)
        forest.setGraph(1, NONE, NONE)
        self.getPointSF = lambda: forest

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        refuse(_PLEX)


class _Found(dict[Any, Any]):
    """A cache that finds what it lacks."""

    def __init__(self, find: Callable[[Any], Any]) -> None:
        super().__init__()
        self._find = find

    def __missing__(self, key: Any) -> Any:
        return self.setdefault(key, self._find(key))
