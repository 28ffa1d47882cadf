"""XDMF through meshio, with mixed topologies decoded here.

meshio cannot read back those that it writes with points or second-order cells among them.
"""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import meshio
import numpy as np
from meshio.xdmf import main
from numpy.typing import NDArray

from ...errors import InputError
from .contents import OTHER_CELLS

# By XDMF's number for it, the name of a simplex and its count of nodes.
_KINDS = {
    1: ("vertex", 1),
    2: ("line", 2),
    4: ("triangle", 3),
    6: ("tetra", 4),
    34: ("line3", 3),
    36: ("triangle6", 6),
    38: ("tetra10", 10),
}
_COUNTED = (1, 2)  # These repeat their count of nodes in the file.


def read(path: str) -> meshio.Mesh:
    """Return what the file holds."""
    theirs, main.translate_mixed_cells = main.translate_mixed_cells, _blocks
    try:
        return main.read(path)
    finally:
        main.translate_mixed_cells = theirs


def _blocks(numbers: NDArray[np.integer]) -> list[meshio.CellBlock]:
    numbers, blocks = np.ravel(numbers), []
    for code, run in groupby(_cells(numbers.tolist()), key=itemgetter(0)):
        kind, nodes = _KINDS[code]
        starts = np.array([start for _, start in run])
        blocks.append(meshio.CellBlock(kind, numbers[starts[:, None] + np.arange(nodes)]))
    return blocks


def _cells(numbers: list[int]) -> Iterator[tuple[int, int]]:
    """Yield each cell's kind, and where its nodes start."""
    at = 0
    while at < len(numbers):
        code = numbers[at]
        if code not in _KINDS or (code in _COUNTED and numbers[at + 1] != _KINDS[code][1]):
            raise InputError(OTHER_CELLS)
        at += 1 + (code in _COUNTED)
        yield code, at
        at += _KINDS[code][1]
