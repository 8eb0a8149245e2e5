"""The double Mach reflection of Woodward and Colella, on a mesh that follows the shocks.

A shock at Mach 10 meets a wall at an angle of 60°.
"""

import argparse
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import sbp_firedrake as sbp

END, WEDGE = 0.2, 1 / 6
BEHIND = (8.0, 8.25 * np.cos(np.pi / 6), -8.25 / 2, 116.5 / 8)  # ρ, u₁, u₂, T
AHEAD = (1.4, 0.0, 0.0, 1 / 1.4)


def incident_shock(x: np.ndarray, t: float) -> np.ndarray:
    is_behind = x[:, 0] < WEDGE + (x[:, 1] + 20 * t) / np.sqrt(3)
    return np.where(is_behind[:, None], BEHIND, AHEAD)


def scheme_on(rows: int) -> sbp.Discretization:
    """Return the scheme on so many rows of square cells, which must be a multiple of 6."""
    mesh = fd.RectangleMesh(4 * rows, rows, 4, 1, quadrilateral=True)
    mesh = sbp.name_boundaries(mesh, {"wall": lambda x: (x[:, 1] < 1e-9) & (x[:, 0] > WEDGE)})
    conditions = {
        "wall": sbp.SlipWall(),
        (1, 3): sbp.FarField(BEHIND),
        2: sbp.FarField(AHEAD),
        4: sbp.FarField(incident_shock),
    }
    return sbp.Discretization(
        mesh, sbp.Euler(), degree=3, shock_capturing=True, boundary_conditions=conditions
    )


def adaptive_stepper(levels: int, **options: Any) -> sbp.TimeStepper:
    scheme = scheme_on(6)
    adaptivity = sbp.Adaptivity(
        levels=levels,
        indicator="lohner",
        refine=0.15,
        coarsen=0.08,
        every_steps=20,
        initial=incident_shock,
    )
    q = scheme.interpolate(incident_shock)
    return sbp.TimeStepper(scheme, q, adaptivity=adaptivity, **options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=4)
    parser.add_argument("--output", type=Path, default=Path("results/double_mach"), help="a folder")
    options = parser.parse_args()
    PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc

    stepper, window = adaptive_stepper(options.levels), ((0, 3.2), (0, 1))
    outputs = [
        sbp.Slice(options.output / "density.png", window=window, limits=(0, 22)),
        sbp.Slice(options.output / "mesh.png", window=window, limits=(0, 22), mesh=True),
    ]
    stepper.solve(END, outputs=outputs)

    scheme, x = stepper.scheme, np.linspace(2, 3.5, 3001)
    density = scheme.sample(stepper.q, np.column_stack([x, 0 * x + 0.8]))[:, 0]
    PETSc.Sys.Print(
        f"{scheme.comm.allreduce(scheme.mesh.cell_set.size)} cells, where a uniform mesh has "
        f"{144 * 4**options.levels}. At y = 0.8 the incident shock is at x = "
        f"{x[density > (BEHIND[0] + AHEAD[0]) / 2].max():.3f}, and the exact one at "
        f"{WEDGE + (0.8 + 20 * END) / np.sqrt(3):.3f}.\n"
        f"density.png and mesh.png are in {options.output}"
    )
