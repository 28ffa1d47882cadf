"""Compile C that builds on lanes.h, with its rules of quadrature."""

from functools import cache
from pathlib import Path

import numpy as np

from ..backend import native
from ..mesh.domain import Domain

_SAME = 1e-14  # Hats that differ by less are one value, rounded in two ways.


def library(path: Path, domain: Domain, degree: int, **defined: object) -> native.Library:
    """Return the functions of a file, for this mesh's cells and the rule of this degree."""
    axes, header = domain.dimension + 1, Path(__file__).with_suffix(".h")
    return native.Library(
        path, domain.comm, [header], AXES=axes, RULE=nodes(axes, degree), **defined
    )


@cache
def nodes(axes: int, degree: int) -> str:
    """Return a rule as the initialiser of an array of `Node`."""
    rule, rows = native.quadrature(axes, degree), []
    every = np.sort(rule[:, 1:].ravel())
    for weight, *hats in rule.tolist():
        values = every[np.searchsorted(every, np.subtract(hats, _SAME))].tolist()
        base = max(values, key=values.count)
        rows.append(f"{{{weight}, {base}, {{{', '.join(str(k - base) for k in values)}}}}}")
    return f"{{{', '.join(rows)}}}"
