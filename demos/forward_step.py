"""A Mach 3 stream in a channel with a step, after Woodward and Colella."""

import argparse
from pathlib import Path

from firedrake.petsc import PETSc

import sbp_firedrake as sbp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--end", type=float, default=4.0)
parser.add_argument("--output", type=Path, default=Path("results/forward_step"), help="a folder")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc

mesh = sbp.read_mesh(Path(__file__).parents[1] / "meshes/forward_step.msh")
stream = (1.4, 3.0, 0.0, 1 / 1.4)  # ρ, u₁, u₂, T
conditions = {
    "inlet": sbp.FarField(stream),
    "outlet": sbp.PressureOutlet(1.0),
    "wall": sbp.SlipWall(),
}
scheme = sbp.Discretization(
    mesh, sbp.Euler(), degree=options.degree, shock_capturing=True, boundary_conditions=conditions
)
outputs = [
    sbp.Slice(options.output / "schlieren.png", "schlieren", limits=(0, 60)),
    sbp.Slice(options.output / "alpha.png", "alpha"),
    sbp.History(options.output / "history.csv", every=0.1),
]
sbp.TimeStepper(scheme, scheme.interpolate(stream)).solve(options.end, outputs=outputs)
PETSc.Sys.Print(f"schlieren.png, alpha.png and history.csv are in {options.output}")
