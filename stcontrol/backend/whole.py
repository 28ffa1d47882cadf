"""Firedrake's own topology, on a DMPlex that has its halo, with its points in a given order."""

from collections import defaultdict

import FIAT
import firedrake as fd
import numpy as np
from firedrake import mesh as firedrake_mesh
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc

from .numbering import Numbers
from .options import without_mesh_options
from .plex import add_label, plex_strata
from .share import NONE, Tables
from .versions import finished

TOPOLOGY_NAME = f"{fd.DEFAULT_MESH_NAME}_topology"
# Patch smoothers read here which halo the mesh has, and MeshHierarchy which one to give.
OVERLAP = fd.DistributedMeshOverlapType.VERTEX, 1
_AS_IT_IS = {"partition": False, "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
_CLASS_LABELS = "pyop2_core", "pyop2_owned", "pyop2_ghost"


@without_mesh_options()
def plain_topology(tables: Tables) -> fd.MeshTopology:
    """Return it as Firedrake builds it, which visits the closure of each cell several times."""
    plex, order, _ = tables.plex()
    plex.setName(TOPOLOGY_NAME)
    order = PETSc.IS().createGeneral(order, comm=tables.comm)
    topology = fd.MeshTopology(
        plex, TOPOLOGY_NAME, False, dict(_AS_IT_IS), perm_is=order, comm=tables.comm
    )
    finished(topology)._distribution_parameters["overlap_type"] = OVERLAP
    PETSc.garbage_cleanup(tables.comm)
    return topology


@without_mesh_options()
def known_topology(tables: Tables) -> fd.MeshTopology:
    """Return the same in a quarter of the time, with its labels and closures from whole arrays."""
    (plex, order, closure), comm = tables.plex(), tables.comm
    plex.setName(TOPOLOGY_NAME)
    plex.distributeSetDefault(False)
    plex.reorderSetDefault(PETSc.DMPlex.ReorderDefaultFlag.FALSE)
    parameters = _AS_IT_IS | {"partitioner_type": plex.getPartitioner().getType()}
    plex.setFromOptions()
    _label_facets(plex, closure, tables.axes)
    in_halo, is_near = np.zeros((2, len(order)), dtype=bool)
    in_halo[plex.getPointSF().getGraph()[1] if comm.size > 1 else NONE] = True
    is_near[closure[tables.core :]] = True
    classes = np.array([~is_near, is_near & ~in_halo, in_halo])
    for name, flags in zip(_CLASS_LABELS, classes, strict=True):
        add_label(plex, name, {1: np.flatnonzero(flags)})
    strata = (slice(*plex.getDepthStratum(k)) for k in range(tables.axes + 1))

    topology, (first, stop) = object.__new__(fd.MeshTopology), plex.getHeightStratum(1)
    vars(topology).update(
        dict.fromkeys(("sfBC", "sfXB", "sfBC_orig", "submesh_parent", "_parallel_compatible")),
        topology_dm=plex,
        user_comm=comm,
        name=TOPOLOGY_NAME,
        cell_closure=closure,
        _grown_halos=False,
        _did_reordering=False,
        _entity_classes=np.cumsum([classes[:, k].sum(axis=1) for k in strata], axis=1),
        _dm_renumbering=PETSc.IS().createGeneral(order, comm=comm),
        _facet_ordering=order[(first <= order) & (order < stop)],
        _distribution_parameters=parameters | {"overlap_type": OVERLAP},
        _distribution_name=firedrake_mesh._generate_default_mesh_topology_distribution_name(
            comm.size, parameters
        ),
        _permutation_name=firedrake_mesh._generate_default_mesh_topology_permutation_name(False),
        _shared_data_cache=defaultdict(dict),
        _subsets={},
    )
    topology._vertex_numbering, topology._cell_numbering = (
        topology.create_section(unit)[0] for unit in np.eye(tables.axes + 1, dtype=int)[[0, -1]]
    )
    PETSc.garbage_cleanup(comm)
    return topology


def _label_facets(plex: PETSc.DMPlex, closure: Numbers, axes: int) -> None:
    """Label all points of the outer, the marked and the inner facets."""
    plex.createLabel("exterior_facets")
    plex.markBoundaryFaces("exterior_facets")
    dmcommon.complete_facet_labels(plex)
    is_outer, is_inner = np.zeros((2, plex.getChart()[1]), dtype=bool)
    is_outer[plex_strata(plex, "exterior_facets").get(1, NONE)] = True
    cell = FIAT.ufc_simplex(axes)
    firsts = np.cumsum([0, *map(len, cell.get_topology().values())])
    for facet, parts in cell.sub_entities[axes - 1].items():
        rows = ~is_outer[closure[:, firsts[axes - 1] + facet]]
        for dimension, number in parts:
            is_inner[closure[rows, firsts[dimension] + number]] = True
    add_label(plex, "interior_facets", {1: np.flatnonzero(is_inner)})
