"""The seeded random problems, with a capacity, a diffusion and a velocity that depend on u."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc
from problems.random_controls import with_a_control
from problems.random_problems import Case, random_case
from problems.random_systems import random_system
from stcontrol.mesh.domain import Domain

FEATURES = (
    "cells",
    "slow",
    "materials",
    "control",
    "cells",
    "slow",
    "control",
    "materials",
    "system",
)


def with_materials(seed: int) -> Case:
    """Return the case with this seed, for the default scheme.

    Each law is on by chance, and one in twenty has d = 3.
    c has a peak of up to 20 times its base. κ and c's base each vary up to tenfold over the range
    of u, and as much between materials. β reaches a cell's Péclet number of up to 5.
    """
    rng, feature = np.random.default_rng([seed, 6]), FEATURES[seed % len(FEATURES)]
    d = 3 * (seed % 20 == 19)
    if feature == "system":
        case = random_system(seed // len(FEATURES), d)
    elif feature == "control":
        case = with_a_control(int(rng.integers(10**6)), d)
    else:
        case = random_case(seed, is_slow=feature == "slow", d=d)
    problem, domain = case.problem, Domain.of(case.mesh)
    on = rng.random(4) < 0.6
    on[rng.integers(4)] = True
    rise, fall = on[:2] * rng.uniform(-1, 1, 2) * np.log(10) / 2
    peak, centre, width = on[2] * rng.uniform(0, 19), rng.uniform(-1, 1), rng.uniform(0.1, 0.4)
    first = problem.diffusion[0] if feature == "system" else problem.diffusion
    peclet = on[3] * 10 ** rng.uniform(-1, 0.7)
    steps = domain.cell_extents(range(domain.dimension)).max(axis=0)
    speeds = fd.Constant(2 * peclet * first * rng.uniform(-1, 1, len(steps)) / steps / len(steps))
    numbers = fd.Constant([rise, fall, peak, centre, width, *case.sizes])

    def level(u: Any) -> Any:
        return u[0] / numbers[5] - u[1] / numbers[6] / 4 if u.ufl_shape else u / numbers[5]

    def capacity(u: Any) -> Any:
        latent = numbers[2] * fd.exp(-(((level(u) - numbers[3]) / numbers[4]) ** 2))
        return fd.exp(numbers[0] * fd.tanh(level(u))) + latent

    def diffusion(size: float) -> Any:
        base = fd.Constant(size)
        return (lambda u: base * fd.exp(numbers[1] * fd.tanh(level(u)))) if size else 0

    def velocity(u: Any) -> Any:
        return [speed * level(u) for speed in speeds]

    laws, mesh = (
        {"capacity": capacity, "diffusion": diffusion(first), "velocity": velocity},
        case.mesh,
    )
    if feature == "system":
        laws |= {"diffusion": list(map(diffusion, problem.diffusion)), "velocity": [velocity, None]}
    if not peclet:
        del laws["velocity"]
    if feature == "materials":
        mesh, (c, kappa) = _two_materials(domain), 10 ** rng.uniform(-1, 1, 2)
        laws["capacity"] = {1: laws["capacity"], 2: c}
        laws["diffusion"] = {1: laws["diffusion"], 2: diffusion(kappa * first)}
    description = (
        f"{feature}: c×{np.exp(2 * rise):.2g} peak={peak:.0f} at {centre:.1f}±{width:.1f} "
        f"kappa×{np.exp(2 * fall):.2g} Pe={peclet:.2g} {case.description}"
    ).replace(" paper ", " auto ")
    changes = {"mesh": mesh, "description": description, "energy": 10 ** rng.uniform(-3, 7)}
    return replace(case, problem=problem.replace(**laws), scheme="auto", **changes)


def _two_materials(domain: Domain) -> fd.MeshGeometry:
    """Return a cylinder of about the same box and steps, whose cells have the markers 1 and 2."""
    *sides, duration = domain.lengths
    n = round(domain.p1.dim() ** (1 / (len(sides) + 1))) - 1
    build = (fd.IntervalMesh, fd.RectangleMesh, fd.BoxMesh)[len(sides) - 1]
    base = build(*[n] * len(sides), *sides)
    space, x = fd.FunctionSpace(base, "DG", 0), fd.SpatialCoordinate(base)
    is_left = fd.conditional(x[0] < fd.Constant(sides[0] * (2 * n // 3) / n), 1, 0)
    flags = [fd.Function(space).interpolate(k) for k in (is_left, 1 - is_left)]
    return stc.cylinder_mesh(fd.RelabeledMesh(base, flags, [1, 2]), duration, n, progress=False)
