"""Problems with bounds on the state. Each J is from a separate code."""

from firedrake import exp, pi, sin

import stcontrol as stc
from problems.further_controls import Known
from problems.real_materials import tissue

TISSUE_J, TISSUE_LIMIT = 0.02523, 314.15


def obstacle() -> Known:
    """Betts and Campbell's rod, whose two ends must keep it above a moving arch."""
    problem = stc.Problem(
        target=0,
        control=stc.WallControl([1, 2]),
        state_bounds=(lambda x, t: sin(x[0]) * sin(pi * t / 5) - 0.7, None),
        rho=1e-3,
    )
    return Known(problem, (pi,), 5, 0.23298)


def capped(d: int = 1) -> Known:
    """A bump of height 2 is wanted, and ½ is allowed. J is that for d = 1."""
    problem = stc.Problem(
        target=lambda x, t: 2 * exp(-20 * (sum((k - 0.5) ** 2 for k in x) + (t - 0.6) ** 2)),
        reaction=lambda u: u * (u - 0.25) * (u + 1),
        state_bounds=(None, 0.5),
        bounds=(-10, 20),
        rho=1e-4,
        mu=4e-3,
    )
    return Known(problem, (1,) * d, 1, 0.06662)


def spared_tissue() -> stc.Problem:
    """The tumour is heated, and all else stays below 41 °C."""
    return tissue().replace(state_bounds=(None, {"muscle": TISSUE_LIMIT, "fat": TISSUE_LIMIT}))
