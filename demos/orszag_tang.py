"""The Orszag–Tang vortex, in which a smooth magnetised flow turns into interacting shocks."""

import argparse
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc

import sbp_firedrake as sbp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=64, help="along each side")
parser.add_argument("--output", type=Path, default=Path("results/orszag_tang"), help="a folder")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc

mesh = fd.PeriodicUnitSquareMesh(options.cells, options.cells, quadrilateral=True)
scheme = sbp.Discretization(mesh, sbp.IdealMHD(), degree=3, shock_capturing=True)
x, y = 2 * fd.pi * fd.SpatialCoordinate(mesh)
density, pressure, strength = 25 / (36 * fd.pi), 5 / (12 * fd.pi), (4 * fd.pi) ** -0.5
velocity = [-fd.sin(y), fd.sin(x), 0]
magnetic_field = [-strength * fd.sin(y), strength * fd.sin(2 * x), 0]
q = scheme.interpolate([density, *velocity, pressure, *magnetic_field, 0])

outputs = [
    sbp.Slice(options.output / "density.png", "density"),
    sbp.Slice(options.output / "div_b.png", "div_b"),
    sbp.History(options.output / "history.csv", every=0.05),
]
sbp.TimeStepper(scheme, q).solve(0.5, outputs=outputs)
PETSc.Sys.Print(f"density.png, div_b.png and history.csv are in {options.output}")
