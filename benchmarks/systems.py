"""What a stage costs with tracers, a mixture, MHD or a subgrid model, and MHD against a peer."""

import argparse
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from harness import CASES, Run, curved_box, in_turns, parse, ratio, time_peer

import sbp_firedrake as sbp

VORTEX = CASES["euler"].solution
EULER: Any = CASES["euler"].equations
VISCOUS: Any = CASES["navier_stokes"].equations


def dyed(x: np.ndarray, t: float) -> np.ndarray:
    return np.column_stack([VORTEX(x, t), 0.5 + 0.4 * np.sin(x[:, 0])])


def mixed(x: np.ndarray, t: float) -> np.ndarray:
    density, *others, fraction = dyed(x, t).T
    return np.column_stack([density * fraction, density * (1 - fraction), *others])


def magnetised(x: np.ndarray, t: float) -> np.ndarray:
    density, *velocity, temperature = VORTEX(x, t).T
    pressure = density * EULER.gas_constant * temperature
    return np.column_stack([density, *velocity, pressure, np.sin(x[:, [1, 2, 0]]), 0 * density])


# Each has its equations, its state, and the system that it is compared with.
SYSTEMS = {
    "Euler": (EULER, VORTEX, "Euler"),
    "Euler, a tracer": (replace(EULER, tracers=("dye",)), dyed, "Euler"),
    "two species": (sbp.GasMixture((1.4, 1.6), [EULER.gas_constant] * 2), mixed, "Euler"),
    "MHD": (sbp.IdealMHD(), magnetised, "Euler"),
    "Navier–Stokes": (VISCOUS, VORTEX, "Navier–Stokes"),
    "Navier–Stokes, a tracer": (replace(VISCOUS, tracers=("dye",)), dyed, "Navier–Stokes"),
    **{
        type(model).__name__: (replace(VISCOUS, turbulence=model), VORTEX, "Navier–Stokes")
        for model in (sbp.Smagorinsky(), sbp.WALE(), sbp.Vreman())
    },
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--degrees", nargs="+", type=int, default=[3, 7])
parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
parser.add_argument("--peer", help="a command that, given a degree, prints its ns for MHD last")
options = parse(parser)

for degree in options.degrees:
    mesh, runs = curved_box(8, degree), dict[str, Any]()
    for name in dict.fromkeys(x for each in options.systems for x in (SYSTEMS[each][2], each)):
        equations, state, _ = SYSTEMS[name]
        scheme = sbp.Discretization(mesh, equations, degree=degree, dissipation="lax_friedrichs")
        runs[name] = Run(scheme, state)
    if options.peer:
        runs["the peer's MHD"] = partial(time_peer, options.peer, degree)
    times = in_turns(runs, options.turns)
    print(f"\np = {degree}: median ns for each node and stage")
    for name, each in times.items():
        other = SYSTEMS[name][2] if name in SYSTEMS else "MHD"
        print(
            f"{name:26}{median(each):8.1f}{ratio(each, times[other]):7.2f} of {other}", flush=True
        )
