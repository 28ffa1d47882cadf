"""The measurements on adaptivity with a goal."""

from harness.launch import Record
from manufactured import Manufactured
from problems.field_problems import PUBLISHED
from problems.known_objective import known_objective
from problems.moving_layer import MovingLayer

import stcontrol as stc


def effectivity(name: str, d: int, max_vertices: int) -> Record:
    """List the vertices, the estimate for J and its true error on each level."""
    case = MovingLayer(d) if name == "moving layer" else Manufactured(d, "Dirichlet")
    options = {"goal": "objective", "max_vertices": max_vertices, "progress": False}
    found = stc.solve_adaptive(case.problem(), stc.box_mesh(8, (1,) * d), **options)
    exact = known_objective(case)
    return {"levels": [(k.vertices, k.estimate, abs(k.objective - exact)) for k in found.levels]}


def front() -> Record:
    """List the vertices and the relative error in J for Front: on boxes, and in adaptive runs.

    The boxes have three shapes. The true J is extrapolated from two fine ones.
    """
    case = PUBLISHED["Front"]

    def objective(steps: tuple[int, int]) -> float:
        mesh = stc.box_mesh(steps, case.lengths, case.duration)
        return stc.solve(case.problem, mesh, progress=False).objective

    exact = (4 * objective((800, 400)) - objective((400, 200))) / 3
    boxes = {}
    for shape in (1, 2, 4):
        row = [(round(n * shape**0.5), round(n / shape**0.5)) for n in range(28, 100, 4)]
        boxes[shape] = [((x + 1) * (t + 1), objective((x, t)) / exact - 1) for x, t in row]
    first, adapted = stc.box_mesh(8, case.lengths, case.duration), []
    for limit in (200, 250, 300, 350, 400, 450, 500, 600, 700, 850, 1000, 1500):
        found = stc.solve_adaptive(
            case.problem, first, goal="objective", max_vertices=limit, progress=False
        )
        adapted.append((found.levels[-1].vertices, found.objective / exact - 1))
    return {"exact": exact, "boxes": list(boxes.values()), "adapted": adapted}


JOBS = effectivity, front
