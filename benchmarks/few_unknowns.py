"""Print the figures for a few heaters, and the ratios to the scripts that an expert would write.

Each job has its own process and one rank, and is run once before it is timed. A time is the least
of three, with the mesh and the results. The script exits with status 1 if a figure has regressed.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from harness.goals import Goal, head, row, verdict
from harness.launch import ROOT, Record, environment, export

_RELEASE = "b1d97a9"
_SMALL, _LARGE = 12, 34  # The n of demos/hyperthermia.py, for its mesh of Ω.


def timed(work: Callable[[], Any], times: int = 3) -> Record:
    """Return the least time, with J."""
    seconds = []
    for _ in range(times):
        start = time.perf_counter()
        objective = work()
        seconds.append(time.perf_counter() - start)
    return {"seconds": min(seconds), "objective": objective}


def limb_job(
    n: int, steps: int = 24, intervals: int = 12, ramp: bool = False, times: int = 3
) -> Record:
    """Solve the limb. With a `ramp` its target rises in time."""
    import firedrake as fd
    import hyperthermia as demo

    import stcontrol as stc

    problem = demo.problem.replace(control=stc.Actuators(demo.problem.control.shapes, intervals))
    if ramp:
        problem = problem.replace(target=lambda x, t: demo.WANTED + t / demo.DURATION)

    def mesh(n: int, steps: int = steps) -> Any:
        return stc.cylinder_mesh(_limb_file(n), demo.DURATION, steps, progress=False)

    solve = partial(stc.solve, progress=False)
    solve(problem.replace(control=demo.problem.control), mesh(_SMALL, 12))
    before = _peak()
    record = timed(lambda: solve(problem, mesh(n)).objective, 1)
    record |= {"before": before, "peak": _peak()}
    record |= timed(lambda: solve(problem, mesh(n)).objective, times - 1) if times > 1 else {}
    plan = solve(problem, own := mesh(n)) if (steps, ramp) == (24, False) else None
    if plan is not None:
        space = fd.FunctionSpace(fd.Mesh(str(_limb_file(n))), "P", 1)
        later, guess = problem.replace(initial=plan.state_at(100, space)), plan.shifted(100)
        record["step"] = timed(lambda: solve(later, own, initial_guess=guess).objective)["seconds"]
        record["vertices"] = plan.state.function_space().dim()
    return record


def superposition_job(n: int) -> Record:
    """Solve the limb by the peer."""
    import hyperthermia as demo
    from peers import superposition

    return timed(lambda: superposition.optimise(_limb_file(n), demo, 24)[0], 4)


def rail_job() -> Record:
    """Solve the cooled rail. The release can run this."""
    import cooled_rail as demo

    import stcontrol as stc

    def mesh() -> Any:
        return stc.cylinder_mesh(demo.section(demo.STEPS), demo.DURATION, 8 * demo.STEPS)

    return timed(lambda: stc.solve(demo.problem, mesh(), progress=False).objective, 4)


def cells_job(case: str, n: int) -> Record:
    """Solve one of the paper's problems, and let the peer do so."""
    from peers import proximal_gradient

    import stcontrol as stc

    problem, mesh = getattr(stc.examples, case)(), partial(stc.box_mesh, n, progress=False)
    ours = timed(lambda: stc.solve(problem, mesh(), progress=False).objective, 2)
    proximal_gradient.optimise(problem, 16, limit=0.1)
    run = proximal_gradient.optimise(problem, n, limit=60)
    peer = {"peer": run.seconds[run.arrival()], "least": min(run.objectives)}
    return ours | peer | {"converged": run.converged}


def measured(job: Callable[..., Record], root: Path = ROOT, **arguments: object) -> Record:
    """Return the record of a job by the checkout at `root`."""
    command = [sys.executable, __file__, "--job", json.dumps([job.__name__, arguments])]
    run = subprocess.run(command, env=environment(1, root), capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{job.__name__} {arguments} failed:\n{run.stderr[-2000:]}")
    return dict(json.loads(run.stdout.splitlines()[-1]))


def limb() -> Iterator[Goal]:
    """The limb with 24 steps, in `causal`, beside the peer that superposes."""
    head(
        "Vertices",
        "J",
        "Peer's J",
        "Ours, s",
        "Peer, s",
        "Ratio",
        "Predictive step, s",
        "Peak, GiB",
    )
    for n in _SMALL, _LARGE:
        peer, ours = measured(superposition_job, n=n), measured(limb_job, n=n)
        ratio, size = ours["seconds"] / peer["seconds"], f"{ours['vertices']:,}"
        both = (k[name] for name in ("objective", "seconds") for k in (ours, peer))
        row(size, *both, ratio, ours["step"], ours["peak"] / 2**30)
        yield Goal(f"Our time over the peer's, on {size} vertices", ratio, "≤", 6)
        yield Goal(
            "A predictive step over the first solve", ours["step"] / ours["seconds"], "≤", 0.35
        )
    growth = (ours["peak"] - ours["before"]) / ours["vertices"] / 1000
    yield Goal("kB a vertex, beyond the process after a small solve", growth, "≤", 2.5)


def growth() -> Iterator[Goal]:
    """The small limb with more steps and more amplitudes. With a ramp all of Q is assembled."""
    head("Steps", "Amplitudes", "Steady data, s", "With a ramp, s")
    seconds = {}
    for steps, intervals in (24, 12), (96, 12), (120, 12), (120, 120), (400, 400):
        job = partial(measured, limb_job, n=_SMALL, steps=steps, intervals=intervals)
        times = 1 if steps > 120 else 2
        seconds[steps, intervals] = [job(ramp=k, times=times)["seconds"] for k in (False, True)]
        row(steps, 5 * intervals, *seconds[steps, intervals])
    for i, kind in enumerate(("steady data", "a ramp")):
        yield Goal(
            f"4 times the steps, with {kind}", seconds[96, 12][i] / seconds[24, 12][i], "≤", 5
        )
        more = seconds[120, 120][i] / seconds[120, 12][i]
        yield Goal(f"10 times the amplitudes, with {kind}", more, "≤", 10)


def rail() -> Iterator[Goal]:
    """The cooled rail in the default scheme, which the release has as `consistent`."""
    head("Version", "Solve, s", "J")
    with tempfile.TemporaryDirectory() as folder:
        export(_RELEASE, Path(folder))
        before, now = (measured(rail_job, root) for root in (Path(folder), ROOT))
    row("Release", *before.values())
    row("This", *now.values())
    yield Goal("Our time over the release's", now["seconds"] / before["seconds"], "≤", 0.9)


def cells() -> Iterator[Goal]:
    """The paper's sparse cases at n = 64, in `causal`, beside the proximal gradient."""
    head("Case", "J", "Peer's J", "Ours, s", "Peer, s", "Ratio")
    for case in "moving_target", "turning_wave":
        k = measured(cells_job, case=case, n=64)
        peer = f"{'' if k['converged'] else '≥ '}{k['peer']:.3g}"
        row(
            case,
            f"{k['objective']:.5g}",
            f"{k['least']:.5g}",
            k["seconds"],
            peer,
            k["seconds"] / k["peer"],
        )
    yield from ()


def _limb_file(n: int) -> Path:
    """Return Gmsh's mesh, which is made once."""
    import hyperthermia as demo
    from common import write_solid

    path = ROOT / "output" / f"limb_{n}.msh"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        write_solid(path, partial(demo.limb, size=0.16 / n), 0.16 / n, 0)
    return path


def _peak() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> int:
    """Run the parts, or one job."""
    parts = {part.__name__: part for part in (limb, growth, rail, cells)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=list(parts), help="parts to run"
    )
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        del sys.argv[1:]  # PETSc reads the command line too.
        print(json.dumps(globals()[args.job[0]](**args.job[1])))
        return 0
    goals: list[Goal] = []
    for name in args.only:
        print(f"{parts[name].__doc__}\n", flush=True)
        goals += parts[name]()
        print()
    return verdict(goals)


if __name__ == "__main__":
    sys.exit(main())
