"""Find where a spill enters a stream, from the readings of a few sensors further down.

The CSV file has a row for each reading, under a header with the names x, y, t and value. An empty
value marks a gap. The sample's source has the mass 1, and its centre at (0.3, 0.55).
"""

import argparse
import csv
import math
from pathlib import Path

import numpy as np
from common import checked_output, say
from firedrake import SpatialCoordinate, assemble, dx

import stcontrol as stc

COLUMNS = "x", "y", "t", "value"


def read_sensors(path: Path) -> stc.Sensors:
    """Return the sensors of a file, in which each may have its own times."""
    series: dict[tuple[float, float], dict[float, float]] = {}
    with path.open(newline="", encoding="utf-8-sig") as file:
        delimiter = max(",;\t", key=file.readline().count)
        file.seek(0)
        rows = csv.reader(file, delimiter=delimiter, strict=True)
        header = [name.strip().lower() for name in next(rows, [])]
        if any(header.count(name) != 1 for name in COLUMNS):
            raise ValueError(f"line 1 must name {', '.join(COLUMNS)} once each")
        for row in (row for row in rows if any(map(str.strip, row))):
            try:
                if len(row) != len(header):
                    raise ValueError(f"it has {len(row)} fields, and the header {len(header)}")
                x, y, t, value = (float(row[header.index(k)].strip() or "nan") for k in COLUMNS)
                if not math.isfinite(x + y + t):
                    raise ValueError("only the value may be missing")
                if t in series.setdefault((x, y), {}):
                    raise ValueError("this sensor has a reading at that time already")
            except ValueError as error:
                raise ValueError(f"line {rows.line_num}: {error}") from None
            series[x, y][t] = value
    times, points = sorted({t for own in series.values() for t in own}), sorted(series)
    tables = (np.transpose(sorted(series[point].items())) for point in points)
    values = [np.interp(times, *table, left=np.nan, right=np.nan) for table in tables]
    return stc.Sensors(points, times, np.transpose(values))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("readings", nargs="?", type=Path, default=Path(__file__).with_suffix(".csv"))
parser.add_argument("--n", type=int, default=32, help="steps along each axis (default 32)")
args = checked_output(parser, "find_source")
if args.n < 1:
    parser.error(f"--n {args.n}: must be at least 1")
try:
    sensors = read_sensors(args.readings)
except (OSError, ValueError, csv.Error) as error:
    parser.error(f"{args.readings}: {error}")

problem = stc.Problem(
    diffusion=0.02,
    velocity=(1, 0),
    boundary={1: stc.Dirichlet(), 2: stc.Neumann(), 3: stc.Neumann(), 4: stc.Neumann()},
    costs=[sensors],
    control=stc.CellControl(steady=True),
    bounds=(0, None),
    rho=1e-3,
)
mesh = stc.box_mesh(args.n)
mu = 0.01 * stc.critical_mu(problem, mesh) * stc.sensitivity(problem, mesh)
solution = stc.solve(problem.replace(mu=mu), mesh)
say(solution)
mass, x, y = [assemble(k * solution.control * dx) for k in (1, *SpatialCoordinate(mesh))][:3]
say(
    f"The source has the mass {mass:.3f}"
    + (f" and the centre ({x / mass:.3f}, {y / mass:.3f})" if mass else "")
)
solution.plot(args.output)
say(f"The picture is {args.output}")
