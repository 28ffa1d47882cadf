"""Heaters in a ball of tissue, of which only a tumour is observed. All units are SI."""

from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc

RADIUS, DURATION = 0.05, 1800
_CAPACITY, _TUMOUR, _WIDTH = 3.6e6, (0.012, 0.005), 0.012


def heated_tumour(rho: float, heaters: int = 5) -> stc.Problem:
    """Return the problem, for d = 2 or 3. Over five heaters cover the disc, and are narrower."""
    if heaters == 5:
        places = [*(0.018 * np.exp(0.3j) * 1j ** np.arange(4) + 0.006 + 0.002j), complex(*_TUMOUR)]
    else:
        turns = np.arange(heaters)
        places = list(0.04 * np.sqrt((turns + 0.5) / heaters) * np.exp(2.39996j * turns))
    variance = _WIDTH**2 * (5 / heaters) ** 0.5

    def heater(place: complex) -> Any:
        centre = float(place.real), float(place.imag)
        return lambda x: 2.2e4 / _CAPACITY * fd.exp(-_squared_distance(x, centre) / (2 * variance))

    return stc.Problem(
        diffusion=0.5 / _CAPACITY,
        reaction=lambda u: 2000 / _CAPACITY * (u - 37),
        initial=37,
        boundary=stc.Dirichlet(37),
        target=43,
        observation_region=lambda x, t: _squared_distance(x, _TUMOUR) < _WIDTH**2,
        control=stc.Actuators(list(map(heater, places))),
        bounds=(0, 10),
        rho=rho,
    )


def disc_mesh(refinements: int, steps: int) -> fd.MeshGeometry:
    """Return the cylinder over the disc."""
    disc = fd.UnitDiskMesh(refinements)
    disc.coordinates.dat.data[:] *= RADIUS
    return stc.cylinder_mesh(disc, DURATION, steps, progress=False)


def _squared_distance(x: Any, centre: tuple[float, float]) -> Any:
    return (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2 + (x[2] ** 2 if len(x) > 2 else 0)
