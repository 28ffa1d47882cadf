"""Pictures of solutions, on Matplotlib.

Each function draws on the axes `ax`, or on new ones, and returns them. Under MPI all ranks call it
and all get the whole picture. Titles and labels are plain text.
"""

from .animation import animate
from .colours import common_limits
from .curves import history, line, trade_off
from .fields import active_sets, cut
from .meshes import mesh_cut, mesh_surface
from .schedules import schedule

__all__ = [
    "active_sets",
    "animate",
    "common_limits",
    "cut",
    "history",
    "line",
    "mesh_cut",
    "mesh_surface",
    "schedule",
    "trade_off",
]
