"""Sod's shock tube, against its exact solution."""

from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import sbp_firedrake as sbp

case, mesh = sbp.cases.ShockTube(), fd.UnitIntervalMesh(64)
conditions = {"on_boundary": sbp.SlipWall()}
scheme = sbp.Discretization(
    mesh, case.equations, degree=3, shock_capturing=True, boundary_conditions=conditions
)
q = scheme.interpolate(case.solution)
sbp.TimeStepper(scheme, q).solve(case.final_time)

errors = scheme.errors(q, case.solution)
x, found = (
    np.concatenate(mesh.comm.allgather(f.dat.data_ro)) for f in (scheme.nodes, scheme.primitives(q))
)
if mesh.comm.rank == 0:
    line = np.linspace(0, 1, 1000)
    exact = case.solution(line[:, None], case.final_time)
    figure = Figure(figsize=(10, 3), layout="constrained")
    for k, name in enumerate(["density", "velocity", "temperature"]):
        axes = figure.add_subplot(1, 3, k + 1, title=name, xlabel="x")
        axes.plot(line, exact[:, k], "k", linewidth=1, label="exact")
        axes.plot(x, found[:, k], ".", markersize=3, label="64 cells, p = 3")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/shock_tube.png", dpi=100)
    print(f"The error in density is {errors['rho']:.2e}. The picture is results/shock_tube.png")
