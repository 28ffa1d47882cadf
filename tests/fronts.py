"""Schlögl's front, which has one shape for all times and moves at the speed 1/√8."""

from problems.random_fronts import Front

STANDING = (0, 1, 0, 10, 0, 2**0.5, 0, 0)
MOVING = (0, 1, 0, 10, 8**-0.5, 2**0.5, 0, 0)
SCHLOEGL = Front(
    kind="bistable",
    lengths=(40,),
    duration=50,
    steps=(60, 40),
    diffusion=1,
    cubic=(0.25, -1.25, 1),
    initial=STANDING,
    target=STANDING,
    rho=1,
    mu=0.05,
    bounds=(-0.2, 0.2),
    description="",
)
