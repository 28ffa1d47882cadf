"""Seeded small problems with d = 3. The seeds take the features of all other sweeps in turn."""

from dataclasses import replace
from typing import Any

import numpy as np
from solids import box_with_a_hole, solid_file

import stcontrol as stc
from problems.random_controls import with_a_control
from problems.random_fronts import random_front
from problems.random_meshes import with_wall_data
from problems.random_problems import Case, random_case
from problems.random_systems import random_system
from stcontrol.mesh.domain import Domain

FEATURES = "control", "control", "terms", "system", "front", "slow", "Gmsh", "moving", "adapted"


def random_body(seed: int) -> Case:
    """Return the case with this seed."""
    feature, rng = FEATURES[seed % len(FEATURES)], np.random.default_rng([seed, 5])
    if feature == "control":
        case = with_a_control(int(rng.integers(10**6)), d=3)
    elif feature == "system":
        case = random_system(int(rng.integers(10**6)), d=3)
    elif feature == "front":
        case = random_front(int(rng.integers(10**6)), d=3).case()
    else:
        case = random_case(seed, feature == "terms", feature == "slow", d=3)
    if feature in ("Gmsh", "moving", "adapted"):
        case = _on_a_solid(case, feature, rng)
    return replace(case, description=f"{feature}: {case.description}")


def _on_a_solid(case: Case, feature: str, rng: Any) -> Case:
    """Take a box with a hole, and wall data that vary."""
    lengths, steps = Domain.of(case.mesh).lengths, int(rng.integers(4, 10))
    size = 0.3 if feature == "adapted" else rng.uniform(0.1, 0.2)
    with solid_file(box_with_a_hole, size) as path:
        mesh = stc.cylinder_mesh(path, 1, rng.dirichlet(np.full(steps, 10)), progress=False)
    points = mesh.coordinates.dat.data
    if feature == "moving":
        points[:, :3] *= 1 + points[:, 3:] ** 2 * rng.uniform(-0.3, 0.5, 3)
    points *= lengths
    options = {}
    if feature == "adapted":
        options = {"max_vertices": 8000, "goal": str(rng.choice(["energy", "state", "objective"]))}
    return replace(case, problem=with_wall_data(case, lengths, rng), mesh=mesh, adaptive=options)
