"""From an estimate to the metric in which the next mesh has edges of length 1.

The error's density is about tr(S C), where S comes from the estimate and C from the cells' edges.
For so many vertices its Lᵖ norm is least for the metric S / det(S)^(1 / (2p + d + 1)). So cells get
short only in the directions in which the error lies.
"""

import itertools

import numpy as np

from ..backend.numbering import cell_nodes
from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from .goals import Estimate
from .recovery import Recovery

# From one mesh to the next a length changes by a factor between these.
_FACTORS = 0.3, 1.6
# The most that S may favour one direction over another, in lengths of the present cells.
_MOST_TURN = 4
# For d = 2 the multigrid needs these bounds: on the proportions of a cell's cut at one time, and on
# how much flatter in time it is than those of the first mesh.
_MOST_IN_SPACE, _FLATTEST = 8, 500


def metrics(
    domain: Domain, found: Estimate, units: Array, least: float, most: float
) -> tuple[Array, float]:
    """Return a matrix for each owned vertex, and about how many vertices they ask for in all.

    That is `most`, unless half the error lies in cells that cannot shrink further in one level.
    `units` are the extents of a cell of the first mesh.
    """
    recovery = Recovery(domain)
    masses = recovery.masses
    axes = domain.dimension + 1
    frame = np.linalg.cholesky(_edges(domain))
    inverse, density = np.linalg.inv(frame), np.zeros(frame.shape)
    sizes = [recovery.smoothed(np.abs(part) / masses) for part, _ in found.sources]
    scale = np.maximum(sum(sizes), 1e-300) ** (1 / found.power - 1)
    for size, (_, matrix) in zip(sizes, found.sources, strict=True):
        values, directions = np.linalg.eigh(_turned(matrix, frame))
        values = np.abs(values) + 1e-3 * np.abs(values).max(axis=1, keepdims=True) + 1e-300
        values *= (scale * size / values.sum(axis=1))[:, None]
        density += (directions * values[:, None]) @ directions.swapaxes(1, 2)
    density = recovery.smoothed(_turned(density, inverse))
    in_space = density[:, :-1, :-1]
    in_time = density[:, -1, -1] * (units[-1] / units[:-1].max()) ** 2
    floor = np.trace(in_space, axis1=1, axis2=2) / _MOST_IN_SPACE**2 + in_time / _FLATTEST**2
    in_space += (axes > 2) * floor[:, None, None] * np.eye(axes - 1)

    values, directions = np.linalg.eigh(_turned(density, frame))
    values = np.maximum(
        values, values[:, -1:] / _MOST_TURN**2 + 1e-30 * (domain.largest(values) or 1)
    )
    volume = np.linalg.det(frame) ** 2
    logs = np.log(values) - (np.log(values).sum(axis=1) - np.log(volume))[:, None] / (
        2 * found.power + axes
    )
    errors = sum(sizes) * masses
    errors /= domain.comm.allreduce(errors.sum()) or 1
    low, high = -500.0, 500.0
    for _ in range(40):
        middle = (low + high) / 2
        wanted = middle - logs / 2
        # Where the shortest direction can shrink no more, the others must not catch up with it.
        wanted += np.maximum(np.log(_FACTORS[0]) - wanted[:, -1:], 0)
        factors = np.exp(np.clip(wanted, *np.log(_FACTORS)))
        held = errors @ (middle - logs[:, -1] / 2 < np.log(_FACTORS[0]))
        count, held = domain.comm.allreduce(np.array([np.sum(1 / factors.prod(axis=1)), held]))
        low, high = (middle, high) if count > (least if held > 0.5 else most) else (low, middle)
    matrices = (directions / factors[:, None] ** 2) @ directions.swapaxes(1, 2)
    return _turned(matrices, inverse), float(count)


def _edges(domain: Domain) -> Array:
    """Return C at each owned vertex: its inverse gives the edges around the length 1."""
    corners, axes = cell_nodes(domain.p1), domain.dimension + 1
    offsets = [axis[corners] for axis in domain.vertices().T]
    offsets = [k - k.mean(axis=1, keepdims=True) for k in offsets]
    weights = 1 / domain.cell_volumes()
    result, counts = np.empty((domain.owned, axes, axes)), domain.cell_load(weights)
    for i, j in itertools.combinations_with_replacement(range(axes), 2):
        products = 2 * np.einsum("ck,ck->c", offsets[i], offsets[j])
        result[:, i, j] = result[:, j, i] = domain.cell_load(weights * products) / counts
    return result


def _turned(matrices: Array, by: Array) -> Array:
    return np.asarray(by.swapaxes(1, 2) @ matrices @ by)
