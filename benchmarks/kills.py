"""Kill a run with SIGKILL at random moments, resume it each time, and compare J with a whole run.

Every other kill waits for a save to begin. The script exits with status 1 if a run does not resume,
or ends at another J.
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness.goals import head, row

RUN = """
import sys
function, n, path = sys.argv.pop(1), int(sys.argv.pop(1)), sys.argv.pop(1)
import stcontrol as stc
options = {"max_vertices": n**3 // 2} if function == "solve_adaptive" else {}
mesh = stc.box_mesh(6 if options else n)
wave = stc.examples.turning_wave()
print(repr(getattr(stc, function)(wave, mesh, rtol=1e-10, checkpoint=path, **options).objective))
"""
AGREEMENT = 1e-9


def start(function: str, n: int, path: Path) -> subprocess.Popen[str]:
    """Start a run."""
    command = [sys.executable, "-c", RUN, function, str(n), str(path)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def finish(run: subprocess.Popen[str]) -> tuple[float, bool]:
    """Return the J of a run, which is NaN if it fails, and whether it has resumed."""
    output, _ = run.communicate()
    return float("nan" if run.returncode else output.split()[-1]), "Resuming" in output


def wait_for(run: subprocess.Popen[str], path: Path) -> None:
    """Return once the file exists, or the run has ended."""
    while not path.exists() and run.poll() is None:
        time.sleep(2e-4)


def main() -> int:
    """Kill and resume, in turns for `solve` and `solve_adaptive`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20, help="(default 20)")
    parser.add_argument("--n", type=int, default=16, help="the size of the mesh (default 16)")
    parser.add_argument("--seed", type=int, default=0, help="(default 0)")
    args = parser.parse_args()
    chance, whole, passed = random.Random(args.seed), {}, True
    head("Function", "Killed after, s", "During a save", "Resumed", "J, relative to a whole run")
    with tempfile.TemporaryDirectory() as folder:
        for kill in range(args.kills):
            function = ("solve", "solve_adaptive")[kill // 2 % 2]
            path, draft = Path(folder, f"{kill}.h5"), Path(folder, f"{kill}.h5.part")
            if function not in whole:
                run = start(function, args.n, path)
                wait_for(run, path)
                began, (objective, _) = time.time(), finish(run)
                whole[function] = objective, path.stat().st_mtime - began
                path.unlink()
            objective, span = whole[function]
            delay, was_killed = chance.uniform(0, span), False
            while not was_killed:  # The run that was timed may have been slower.
                path.unlink(missing_ok=True)
                run = start(function, args.n, path)
                wait_for(run, path)
                time.sleep(delay)
                if kill % 2 == 0:
                    wait_for(run, draft)
                    time.sleep(chance.uniform(0, 2e-3))
                run.kill()
                output, _ = run.communicate()
                was_killed = (
                    run.returncode < 0
                    and output.endswith("\n")
                    and " s  " in output.splitlines()[-1]
                )
                if run.returncode > 0:
                    return 1
                delay *= 1 if was_killed else 0.5
            in_save = draft.exists()
            result, resumed = finish(start(function, args.n, path))
            distance = abs(result / objective - 1)
            passed &= resumed and distance <= AGREEMENT
            row(function, delay, *(["no", "yes"][k] for k in (in_save, resumed)), f"{distance:.0e}")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
