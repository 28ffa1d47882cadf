"""The result of a solve."""

from dataclasses import dataclass

import firedrake as fd


@dataclass(frozen=True)
class Step:
    """One Newton step.

    `residual` is the relative residual after it. `length` is the share of the full step that was
    taken. `kind` is "semismooth", or "barrier" for a step on the smoothed system.
    """

    residual: float
    linear_iterations: int
    length: float
    kind: str


@dataclass(frozen=True)
class AdaptiveLevel:
    """One mesh of an adaptive run. `estimate` is the L² sum of the error indicator.

    `seconds` has the keys "refine", "mesh", "transfer", "solve" and "estimate": the steps that lead
    from the level before to this record. Marking counts as refining.
    """

    vertices: int
    cells: int
    objective: float
    estimate: float
    history: tuple[Step, ...]
    seconds: dict[str, float]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution:
    """The optimal state and control on one mesh. Printing it needs no communication.

    `state` and `adjoint` are P1 Functions, `control` and `subgradient` are DG0. `objective` is J,
    `residual` the relative residual, and `support` the share of Q where the control is not zero.
    `history` has one record for each Newton step on this mesh, and `levels` one for each mesh of an
    adaptive run.
    """

    state: fd.Function
    adjoint: fd.Function
    control: fd.Function
    subgradient: fd.Function
    objective: float
    converged: bool
    residual: float
    support: float
    scheme: str
    history: tuple[Step, ...]
    levels: tuple[AdaptiveLevel, ...] = ()

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return f"<Solution: {verdict}, J = {self.objective:.6e}>"

    def __str__(self) -> str:
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        iterations = sum(step.linear_iterations for step in self.history)
        rows = {
            "objective J": f"{self.objective:.6e}",
            "control is not zero on": f"{self.support:.1%} of Q",
            "relative residual": f"{self.residual:.1e}",
            "Newton steps": f"{len(self.history)}, with {iterations} linear iterations in all",
        }
        if self.levels:
            rows["adaptive levels"] = (
                f"{len(self.levels)}, from {self.levels[0].vertices:,} vertices"
            )
            rows["error estimate"] = f"{self.levels[-1].estimate:.2e}"
        vertices = self.state.function_space().dim()
        title = f"{verdict} on {vertices:,} vertices in the {self.scheme} scheme"
        return "\n".join([title, *(f"  {name:<24}{value}" for name, value in rows.items())])
