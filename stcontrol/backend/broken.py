"""P1 with other nodes than the vertices, so that its functions may jump between some cells.

The space has the element and the mesh of P1, so forms take it as they take P1, with all data of
that mesh. It serves `assemble` alone: it has no DM, no DirichletBC and no interpolation.
"""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import functionspaceimpl
from firedrake.petsc import PETSc

from .numbering import Numbers
from .share import Halo, Shared


class Nodes:
    """The `nodes` of this rank, and those at the corners of its `cells`, the halo's too.

    Other nodes in the same form need another `label`. Firedrake keeps a kernel by the form's
    signature, and a kernel knows which of its spaces share their nodes.
    """

    def __init__(self, mesh: fd.MeshGeometry, nodes: Shared, cells: Numbers, label: str) -> None:
        self.label = label
        self._mesh, corners = mesh, cells.shape[1]
        halo = Halo(nodes, mesh.comm)
        self.set = fd.op2.Set((0, nodes.owned, nodes.total), halo=halo, comm=mesh.comm)
        cells = np.ascontiguousarray(cells, dtype=PETSc.IntType)
        self.of_cells = fd.op2.Map(mesh.cell_set, self.set, corners, cells)
        facets = mesh.exterior_facets
        rows = cells[facets.facet_cell_map.values_with_halo[:, 0]]
        self.of_facets = fd.op2.Map(facets.set, self.set, corners, rows)

    def space(self, like: fd.FunctionSpace) -> fd.FunctionSpace:
        """Return the space with these nodes, given a scalar, vector or tensor P1."""
        own = _Space(self._mesh.topology, like.ufl_element(), self)
        return functionspaceimpl.WithGeometry(own, self._mesh)


def nodes_of(space: Any) -> Nodes | None:
    """Return those of a space, unless they are Firedrake's own."""
    return space.topological.nodes if isinstance(space.topological, _Space) else None


class _Space(functionspaceimpl.FunctionSpace):  # type: ignore[misc]
    def __init__(self, topology: Any, element: Any, nodes: Nodes) -> None:
        self.nodes = nodes
        super().__init__(topology, element, name=nodes.label)
        self._label = nodes.label

    def make_dof_dset(self) -> Any:
        return fd.op2.DataSet(self.nodes.set, self.shape or 1)

    def cell_node_map(self) -> Any:
        return self.nodes.of_cells

    def exterior_facet_node_map(self) -> Any:
        return self.nodes.of_facets
