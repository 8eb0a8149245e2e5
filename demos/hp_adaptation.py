"""Adapting the degree with the mesh, beside adapting the mesh alone.

Both flows are steady convection and diffusion with an exact solution. One is smooth, and the other
has thin boundary layers that meet in a corner.
"""

import argparse
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import sbp_firedrake as sbp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("results/hp_adaptation"), help="a folder")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc

mesh, diffusivity = fd.UnitSquareMesh(4, 4, quadrilateral=True), 0.01
equations = sbp.ConvectionDiffusion(velocity=(1, 1), diffusivity=diffusivity)
x, y = fd.SpatialCoordinate(mesh)
flows = {
    "smooth": 2 + fd.exp(-20 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)),
    "boundary layers": 2
    + (1 - fd.exp((x - 1) / diffusivity)) * (1 - fd.exp((y - 1) / diffusivity)),
}


def solve(exact: Any, threshold: float, degrees: Any, outputs: Any = ()) -> tuple[int, float]:
    """Return the number of nodes and the error, once no cell's indicator is above `threshold`."""
    source = exact.dx(0) + exact.dx(1) - diffusivity * fd.div(fd.grad(exact))
    conditions = {"on_boundary": sbp.FarField(exact)}
    scheme = sbp.Discretization(
        mesh, equations, degree=3, boundary_conditions=conditions, source=source
    )
    adaptivity = sbp.Adaptivity(levels=8, refine=threshold, coarsen=0, degrees=degrees)
    solver = sbp.SteadySolver(scheme, scheme.interpolate(2.0), adaptivity=adaptivity)
    solver.solve(outputs=outputs(solver) if outputs else (), progress=False)
    nodes = mesh.comm.allreduce(int(((solver.scheme.degrees.dat.data_ro + 1) ** 2).sum()))
    return nodes, solver.scheme.errors(solver.q, exact)["u"]


def picture(solver: sbp.SteadySolver) -> sbp.Slice:
    degree = {"degree": lambda fields: solver.scheme.degrees}
    return sbp.Slice(options.output / "mesh.png", degree, mesh=True)


figure = Figure(figsize=(9, 3.8), layout="constrained")
for axes, (name, exact) in zip(figure.subplots(1, 2), flows.items(), strict=True):
    for label, degrees, powers in [("h", None, (4, 5, 6, 7)), ("hp", (3, 6), (4, 6, 8, 10))]:
        found = [solve(exact, 10.0**-power, degrees) for power in powers]
        for nodes, error in found:
            PETSc.Sys.Print(f"{name}, {label}: error {error:.2e} on {nodes} nodes")
        nodes, errors = np.transpose(found)
        axes.semilogy(np.cbrt(nodes), errors, "o-", label=label)
    axes.set(title=name, xlabel="cube root of the number of nodes", ylabel="L² error")
    axes.legend()
solve(flows["boundary layers"], 1e-6, (3, 6), picture)
if mesh.comm.rank == 0:
    figure.savefig(options.output / "convergence.png", dpi=100)
