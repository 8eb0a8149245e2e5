"""Turbulent channel flow at Re_τ = 180. Run it again, and it goes on from its checkpoint."""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import sbp_firedrake as sbp

MODELS = {
    "none": None,
    "wale": sbp.WALE(),
    "vreman": sbp.Vreman(),
    "smagorinsky": sbp.Smagorinsky(),
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=4, help="along each axis")
parser.add_argument("--degree", type=int, default=5)
parser.add_argument("--model", choices=MODELS, default="wale", help="the subgrid model")
parser.add_argument("--start", type=float, default=8.0, help="of the averaging, in h/u_τ")
parser.add_argument("--end", type=float, default=40.0)
parser.add_argument("--dns", type=Path, help="a folder with chan180.means and chan180.reystress")
parser.add_argument("--output", type=Path, default=Path("results/channel"), help="a folder")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc

# The half height, the density and the DNS's friction velocity are 1. Its bulk velocity is imposed.
reynolds, bulk, mach = 178.12, 15.68, 0.25
gas = sbp.NavierStokes(
    gas_constant=(bulk / mach) ** 2 / 1.4, viscosity=1 / reynolds, turbulence=MODELS[options.model]
)
checkpoint = options.output / "state.h5"
if saved := checkpoint.exists() and sbp.load_checkpoint(checkpoint):
    mesh = saved.mesh
else:
    mesh = fd.BoxMesh(*[options.cells] * 3, 4, 2, 2, hexahedral=True)
    heights = mesh.coordinates.dat.data[:, 1]
    heights[:] = np.tanh(1.6 * (heights - 1)) / np.tanh(1.6)
conditions = {1: sbp.Periodic(2), 5: sbp.Periodic(6), (3, 4): sbp.NoSlipWall(temperature=1.0)}
scheme = sbp.Discretization(
    mesh,
    gas,
    degree=options.degree,
    dissipation="balanced",
    boundary_conditions=conditions,
    source=sbp.ConstantMassFlow((bulk, 0, 0)),
)

stepping = {"ts_rtol": 1e-4, "ts_atol": 1e-4}
if saved:
    stepper = saved.resume(scheme, solver_parameters=stepping)
else:
    x, y, z = fd.SpatialCoordinate(mesh)
    # Two oblique waves and a row of streamwise vortices, with no divergence, start the turbulence.
    waves = [fd.sin(fd.pi * (k * x / 2 + m * z) + k * m) for k, m in [(0, 2), (1, 1), (2, -3)]]
    potential = 0.5 * (1 - y**2) ** 2 * fd.as_vector([sum(waves), waves[1] * y, 2 * waves[2]])
    velocity = fd.as_vector([1.25 * bulk * (1 - y**4), 0, 0]) + fd.curl(potential)
    stepper = sbp.TimeStepper(
        scheme, scheme.interpolate([1, *velocity, 1]), solver_parameters=stepping
    )

outputs = [
    sbp.History(options.output / "history.csv", every=0.25),
    sbp.Checkpoint(checkpoint, every=2),
]
average = sbp.Average(options.output / "means.pvd")
stepper.solve(max(stepper.t, options.start), outputs=outputs)
stepper.solve(max(stepper.t, options.end), outputs=[*outputs, average])

wall, profile = scheme.surface(average, (3, 4)), average.profile("y")
density = profile["density"][[0, -1]].mean()
friction = np.sqrt(np.average(wall.shear_stress[:, 0], weights=wall.weights) / density)
PETSc.Sys.Print(
    f"Over {average.duration:.3g} h/u_τ, Re_τ is {density * friction * reynolds:.1f} "
    f"(DNS {reynolds}), and the bulk velocity is {bulk / friction:.2f} u_τ (DNS {bulk})"
)


def folded(values: np.ndarray, parity: int = 1) -> np.ndarray:
    """Average the two halves of the channel."""
    return (values + parity * values[::-1])[: (len(values) + 1) // 2] / 2


figure = Figure(figsize=(9, 3.6), layout="constrained")
mean, stresses = figure.subplots(1, 2)
y_plus = (1 + folded(profile["y"], -1)) * density * friction * reynolds
mean.semilogx(y_plus[1:], folded(profile["velocity"][:, 0])[1:] / friction, "o", label="computed")
for pair in ("xx", "yy", "zz", "xy"):
    stress = folded(profile[f"reynolds_stress_{pair}"], -1 if pair == "xy" else 1) / friction**2
    stresses.plot(y_plus, stress, "o", label=pair)
if options.dns:
    means, moments = (np.loadtxt(options.dns / f"chan180.{x}")[1:] for x in ("means", "reystress"))
    mean.semilogx(means[:, 1], means[:, 2], "k", linewidth=1, label="Moser, Kim and Mansour")
    stresses.plot(moments[:, 1], moments[:, 2:6], "k", linewidth=1)
mean.set(xlabel="y⁺", ylabel="u⁺", xlim=(1, 200), title="mean velocity")
stresses.set(xlabel="y⁺", title="Reynolds stresses, in wall units")
for axes in (mean, stresses):
    axes.legend()
if scheme.comm.rank == 0:
    figure.savefig(options.output / "profiles.png", dpi=100)
    print(f"profiles.png, means.pvd and history.csv are in {options.output}")
