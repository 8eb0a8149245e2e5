"""A Mach 1.22 shock in air hits a cylinder of helium, as in Haas and Sturtevant's experiment."""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import sbp_firedrake as sbp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32, help="across the upper half of the tube")
parser.add_argument("--output", type=Path, default=Path("results/helium_bubble"), help="a folder")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc

# The units are SI. The helium is 28% air by mass, as Quirk and Karni took it to be.
gas = sbp.GasMixture(gamma=(1.4, 1.648), gas_constant=(287.0, 1578.0))
pressure, temperature, mach = 101325.0, 293.0, 1.22
air, helium = (pressure / (constant * temperature) for constant in gas.gas_constant)
radius, centre, height = 0.025, 0.06, 0.0445

compression, pressure_ratio = 6 * mach**2 / (mach**2 + 5), (7 * mach**2 - 1) / 6
shock_speed = mach * np.sqrt(1.4 * pressure / air)
speed = shock_speed * (1 - 1 / compression)
shocked = (air * compression, 0.0, speed, 0.0, temperature * pressure_ratio / compression)
still = (air, 0.0, 0.0, 0.0, temperature)
lead = 1e-5  # the time in which the shock reaches the bubble


def start(x: np.ndarray, t: float) -> np.ndarray:
    """Return the state just before the shock hits the bubble, whose edge is one cell thick."""
    distance = np.hypot(x[:, :1] - centre, x[:, 1:]) - radius
    inside = np.clip(0.5 - distance * options.cells / height, 0, 1)
    ahead = inside * (0.0, helium, 0.0, 0.0, temperature) + (1 - inside) * still
    return np.where(x[:, :1] < centre - radius - shock_speed * lead, shocked, ahead)


mesh = fd.RectangleMesh(4 * options.cells, options.cells, 4 * height, height, quadrilateral=True)
conditions = {
    1: sbp.FarField(shocked),
    2: sbp.FarField(still),
    (3, 4): sbp.SlipWall(),
}
scheme = sbp.Discretization(
    mesh, gas, degree=3, shock_capturing=True, boundary_conditions=conditions
)
q = scheme.interpolate(start, t=-lead)
stepper = sbp.TimeStepper(scheme, q, t=-lead)
axis = np.linspace(0, 4 * height, 4000)


def edges_at(t: float) -> np.ndarray:
    """Run to `t`, and return where the gas on the axis starts and stops being half helium."""
    stepper.solve(t)
    moles = scheme.sample(q, np.column_stack([axis, 0 * axis]))[:, :2] * gas.gas_constant
    return axis[moles[:, 1] > moles[:, 0]][[0, -1]]


times = np.array([10e-6, 52e-6, 140e-6, 240e-6])
speeds = np.diff([edges_at(t) for t in times], axis=0) / np.diff(times)[:, None]
for name, found, computed, measured in [
    ("upstream edge", speeds[0, 0], 178, 170),
    ("downstream edge", speeds[2, 1], 146, 145),
    ("jet", speeds[2, 0], 227, 230),
]:
    PETSc.Sys.Print(f"{name}: {found:.0f} m/s (Quirk and Karni {computed}, measured {measured})")

window = ((0.07, 0.17), (0, height))
picture = sbp.Slice(options.output / "density.png", "density", window=window)
stepper.solve(427e-6, outputs=picture)
PETSc.Sys.Print(f"density.png is in {options.output}")
