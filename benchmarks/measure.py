"""One measurement of run.py, in processes of its own, so that the peak memory is its own.

Usage: [mpiexec -n K] python measure.py JOB, where JOB is a JSON object with the name of a function
of a *_jobs.py under "what" and its arguments. The last line printed is the result as
JSON.
"""

import json
import sys

JOB = sys.argv.pop()  # PETSc reads the command line too.

from firedrake.petsc import PETSc  # noqa: E402
from sections import (  # noqa: E402
    body_jobs,
    control_and_system_jobs,
    goal_jobs,
    paper_case_jobs,
    term_and_path_jobs,
    unstructured_jobs,
)

from stcontrol.backend.world import hold_world  # noqa: E402

if __name__ == "__main__":
    hold_world(PETSc.COMM_WORLD.tompi4py())  # The peer builds no mesh of ours, which would do so.
    arguments = json.loads(JOB)
    modules = (
        body_jobs,
        control_and_system_jobs,
        goal_jobs,
        paper_case_jobs,
        term_and_path_jobs,
        unstructured_jobs,
    )
    jobs = {job.__name__: job for module in modules for job in module.JOBS}
    PETSc.Sys.Print(json.dumps(jobs[arguments.pop("what")](**arguments)))
