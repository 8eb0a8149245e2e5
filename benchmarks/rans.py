"""Turbulent steady flows from a uniform stream, and how linear iterations grow with the mesh."""

import argparse
import time
from functools import partial

from firedrake.petsc import PETSc
from rans_cases import Case, aerofoil, bump, plate, swept_bump

import sbp_firedrake as sbp

FLOWS = {
    "plate": partial(plate, 3, 17, 12),
    "fine-plate": partial(plate, 3, 34, 24),
    "bump": partial(bump, 3),
    "bump-4": partial(bump, 4),
    "aerofoil": partial(aerofoil, 4, 48, 20),
    "fine-aerofoil": partial(aerofoil, 4, 64, 24),
    "transonic": partial(aerofoil, 3, 48, 20, "transonic"),
    "swept-bump": partial(swept_bump, 2),
}
# Each has its case for a mesh that is so many times finer along each axis.
FAMILIES = {
    "laminar-plate": lambda n: plate(3, 17 * n, 12 * n, turbulent=False),
    "laminar-aerofoil": lambda n: aerofoil(3, 24 * n, 8 * n, "laminar"),
    "turbulent-plate": lambda n: plate(3, 17 * n, 12 * n),
    "turbulent-aerofoil": lambda n: aerofoil(3, 24 * n, 10 * n),
}


def solve(name: str, case: Case) -> None:
    scheme, stream = case.scheme, case.stream
    for _ in range(options.repeats):
        start = time.perf_counter()
        solver = sbp.SteadySolver(scheme, q := scheme.interpolate(stream))
        solver.solve(progress=options.progress)
        seconds = time.perf_counter() - start
    loads, nodes = case.loads(q), scheme.weights.function_space().dim()
    PETSc.Sys.Print(
        f"{name}: {nodes} nodes, {solver.lower_steps} + {solver.steps} steps, {seconds:.1f} s, "
        f"lift {loads.cl:.6f}, drag {loads.cd:.7f}"
    )


def count_iterations(name: str, case: Case) -> None:
    """Print the iterations of one Newton step at an infinite CFL number, near the solution."""
    scheme = case.scheme
    sbp.SteadySolver(scheme, q := scheme.interpolate(case.stream)).solve(rtol=1e-6, progress=False)
    solver = sbp.SteadySolver(scheme, q, solver_parameters={"pseudo_cfl": 1e14})
    stop = sbp.StopWhen(lambda run: run.steps > 0)
    solver.solve(outputs=stop, progress=False)
    cells = scheme.comm.allreduce(scheme.mesh.cell_set.size)
    PETSc.Sys.Print(f"{name}: {cells} cells, {solver.snes.ksp.its} iterations")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--flows", nargs="*", choices=FLOWS, default=list(FLOWS))
parser.add_argument("--families", nargs="*", choices=FAMILIES, default=[])
parser.add_argument("--refinements", nargs="+", type=int, default=[1, 2, 4])
parser.add_argument("--repeats", type=int, default=2, help="the first solve includes compiling")
parser.add_argument("--progress", action="store_true")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc
for name in options.flows:
    solve(name, FLOWS[name]())
for name in options.families:
    for n in options.refinements:
        count_iterations(name, FAMILIES[name](n))
