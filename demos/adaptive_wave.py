"""The paper's adaptive experiment: the sparse turning wave, from a mesh of 729 vertices."""

import argparse

from common import add_scheme, checked_output, draw_comparison, say

import stcontrol as stc

parser = argparse.ArgumentParser(description=__doc__)
size = parser.add_mutually_exclusive_group()
size.add_argument("--max-vertices", type=int, default=50_000, help="(default 50000)")
size.add_argument(
    "--million",
    dest="max_vertices",
    action="store_const",
    const=1_053_443,
    help="go as far as the paper did, to 1,053,443 vertices",
)
add_scheme(parser)
args = checked_output(parser, "adaptive_wave")
if args.max_vertices < 729:
    parser.error(f"--max-vertices {args.max_vertices}: the first mesh has 729")

problem = stc.examples.turning_wave()
solution = stc.solve_adaptive(
    problem, stc.box_mesh(8), max_vertices=args.max_vertices, scheme=args.scheme
)
say(solution)
say("\n  vertices             J   estimate  steps  seconds")
for level in solution.levels:
    work = f"{len(level.history):6} {sum(level.seconds.values()):8.1f}"
    say(f"{level.vertices:10,}  {level.objective:.6e}   {level.estimate:.2e} {work}")

title = f"Turning wave, {solution.levels[-1].vertices:,} vertices"
draw_comparison(args.output, title, {"sparse": solution}, with_mesh=True)
