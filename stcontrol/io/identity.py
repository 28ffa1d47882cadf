"""Tell whether two runs solve the same problem on the same mesh.

Users' functions cannot be compared, so their effects are: a few weighted sums of the discrete
equations. Those do not depend on the numbering, and so not on the number of MPI ranks.
"""

from typing import Any

import numpy as np

from ..system import Array, System

_PROBES = 4
_ROUND_OFF = 1e-11


def identity(system: System, **settings: object) -> dict[str, Any]:
    """Return JSON values, each under the name of what it depends on."""
    domain, problem = system.domain, system.problem
    points = domain.vertices()[: domain.p1.node_set.size]
    # Waves with unrelated lengths, so that no symmetry of a datum hides it.
    numbers = np.sqrt(np.arange(1, 1 + _PROBES * points.shape[1]) ** 3 + 0.5).reshape(-1, _PROBES)
    waves = np.sin(((points - domain.lower) / domain.lengths) @ numbers + np.arange(1, 1 + _PROBES))

    def sums(values: Array) -> dict[str, list[float]]:
        values = np.nan_to_num(np.column_stack([values]).astype(float), posinf=0, neginf=0)
        sizes = np.repeat(np.abs(values).sum(axis=0), _PROBES)
        both = domain.comm.allreduce(np.array([(values.T @ waves).ravel(), sizes]))
        return {"sums": both[0].tolist(), "sizes": both[1].tolist()}

    responses = []
    for amplitude in (0.1, 3, 100):
        system.move_to(np.column_stack([amplitude * waves[:, 0], np.zeros(len(points))]))
        responses.append(system.residual()[:, 0] + system.load[:, 0])
    system.move_to(system.cold_start)
    return {
        **{name: getattr(problem, name) for name in ("rho", "mu")},
        "bounds": list(problem.bounds),
        "scheme": system.scheme,
        **settings,
        "mesh": [domain.p1.dim(), domain.dg0.dim()],
        "mesh's coordinates": sums(points),
        "target": sums(system.load[:, 1]),
        "source, initial or boundary": sums(
            np.column_stack([system.load[:, 0], system.cold_start[:, 0], system.pinned])
        ),
        "reaction, boundary or the mesh's cells": sums(np.column_stack(responses)),
    }


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """Return the name of the first thing in which two identities differ."""
    for name, value in ours.items():
        other = theirs.get(name)
        if isinstance(value, dict) and isinstance(other, dict):
            sizes = np.maximum(value["sizes"], other["sizes"])
            if np.any(np.abs(np.subtract(value["sums"], other["sums"])) > _ROUND_OFF * sizes):
                return name
        elif value != other:
            return name
    return None
