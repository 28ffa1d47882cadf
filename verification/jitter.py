"""Disturb a box mesh, to try the method where no symmetry helps it."""

import firedrake as fd
import numpy as np


def jitter(mesh: fd.MeshGeometry, n: int, seed: int = 0) -> fd.MeshGeometry:
    """Move the vertices of box_mesh(n) by up to a fifth of a step, keeping the faces flat.

    The result is no box, and is the same on any number of MPI ranks.
    """
    points = mesh.coordinates.dat.data
    step = np.max(mesh.comm.allgather(points.max(axis=0, initial=0)), axis=0) / n
    index = np.rint(points / step).astype(int)
    shifts = np.random.default_rng(seed).uniform(-0.2, 0.2, (n + 1,) * len(step) + step.shape)
    points += shifts[tuple(index.T)] * step * ((index > 0) & (index < n))
    return mesh
