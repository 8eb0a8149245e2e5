"""Steady inviscid flow around a NACA0012, from its .geo file to a Cp plot and a lift polar."""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from meshing import mesh_from_geo

import sbp_firedrake as sbp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--mach", type=float, default=0.5, help="from 0.6, shocks are captured")
parser.add_argument("--angles", nargs="+", type=float, default=[0, 1.25, 2.5, 3.75], help="degrees")
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--around", type=int, default=48, help="cells around the aerofoil")
parser.add_argument("--output", type=Path, default=Path("results/aerofoil"), help="a folder")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc

# The chord and the stream's density and speed of sound are all 1.
mach, angle = options.mach, fd.Constant(np.radians(options.angles[0]))
stream = (1, mach * fd.cos(angle), mach * fd.sin(angle), 1 / 1.4)
reference = sbp.Reference(stream, about=(0.25, 0))
scheme = sbp.Discretization(
    mesh_from_geo("naca0012", around=options.around, radial=options.around // 3),
    sbp.Euler(),
    degree=options.degree,
    boundary_conditions={"aerofoil": sbp.SlipWall(), "far field": sbp.FarField(stream)},
    shock_capturing=mach >= 0.6,
)
solver = sbp.SteadySolver(scheme, q := scheme.interpolate(stream))
outputs = [
    sbp.Surface(options.output / "wall.csv", "aerofoil", reference=reference),
    sbp.Slice(options.output / "mach.png", "mach", window=((-0.5, 1.5), (-0.7, 0.9))),
]

figure = Figure(figsize=(9, 3.6), layout="constrained")
pressures, polar = figure.subplots(1, 2)
lifts = []
for degrees in options.angles:
    angle.assign(np.radians(degrees))  # Each angle starts from the flow at the last.
    solver.solve(outputs=outputs)
    loads = scheme.loads(q, "aerofoil", reference)
    PETSc.Sys.Print(f"{degrees:g}°: cl {loads.cl:.4f}, cd {loads.cd:.5f}, cm {loads.cm:.4f}\n")
    wall = scheme.surface(q, "aerofoil", reference=reference)
    pressures.plot(wall.positions[:, 0], wall.cp, linewidth=1, label=f"{degrees:g}°")
    lifts.append(loads.cl)

polar.plot(options.angles, lifts, "o-")
polar.set(xlabel="angle of attack, degrees", ylabel="lift coefficient")
pressures.set(xlabel="x over the chord", ylabel="Cp", title=f"NACA0012 at Mach {mach:g}")
pressures.invert_yaxis()
pressures.legend()
if scheme.comm.rank == 0:
    figure.savefig(options.output / "polar.png", dpi=100)
    print(
        "Published at 1.25° (Vassberg and Jameson 2010): cl 0.1798 to 0.1804 at Mach 0.5, and at "
        "Mach 0.8 cl 0.348 to 0.356, cd 0.02245 to 0.02269\n"
        f"polar.png, mach.png and wall.csv are in {options.output}"
    )
