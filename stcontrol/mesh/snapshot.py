"""What a mesh was like at one moment. Users may move its vertices and change its markers."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..backend.labels import Markers
from ..backend.versions import finished
from .functions import field
from .markers import marker_names, set_names


class Snapshot:
    """The coordinates of this rank's share of a mesh, and its markers."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.points = np.array(mesh.coordinates.dat.data_ro)
        self._markers = Markers(mesh)
        self._twin: fd.MeshGeometry | None = None

    def shows(self, mesh: fd.MeshGeometry) -> bool:
        """Return whether the mesh is still like this, on all ranks."""
        is_unmoved = np.array_equal(self.points, mesh.coordinates.dat.data_ro)
        is_same = is_unmoved and self._markers.are_those_of(mesh)
        return bool(mesh.comm.allreduce(is_same, op=MPI.LAND))

    def restored(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        """Return the mesh, or if it has changed a twin that is as it was and numbered alike."""
        if self.shows(mesh):
            return mesh
        if self._twin is None or not self.shows(self._twin):
            coordinates = field(self._markers.twin(mesh).coordinates.function_space(), self.points)
            self._twin = finished(fd.Mesh(coordinates, name=mesh.name))
            set_names(self._twin, marker_names(mesh))
        return self._twin


def anchor(function: fd.Function, snapshot: Snapshot) -> fd.Function:
    """Let a field of a result remember the mesh as it was when the field was computed."""
    function.stcontrol_snapshot = snapshot
    return function


def as_computed(function: fd.Function) -> fd.Function:
    """Return an anchored field on its mesh as it was, and any other Function as it is."""
    mesh, snapshot = function.function_space().mesh(), vars(function).get("stcontrol_snapshot")
    if snapshot is None or (twin := snapshot.restored(mesh)) is mesh:
        return function
    space = fd.FunctionSpace(twin, function.ufl_element())
    return field(space, function.dat.data_ro, function.name())
