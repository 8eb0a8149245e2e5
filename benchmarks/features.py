"""What 2D, sources, hanging faces and shock capturing cost, over the standard problem."""

import argparse
from functools import partial
from statistics import median

import numpy as np
from harness import CASES, Run, flux_differencing, in_turns, parse, ratio, time_peer

import sbp_firedrake as sbp
from sbp_firedrake.meshes.faces import mesh_faces

STREAM = (1, 0, 0, 0, 1)
FEATURES: dict[str, dict] = {
    "Gravity": {"source": sbp.Gravity((0, 0, -0.1))},
    "BodyForce": {"source": sbp.BodyForce((0.1, 0, 0))},
    "Sponge": {"source": sbp.Sponge(STREAM, lambda x, t: np.maximum(x[:, 0] - 2, 0))},
    "ConstantMassFlow": {"source": sbp.ConstantMassFlow((0, 0, 0))},
    "hanging faces": {"marked": lambda x: np.sin(x @ [917, 431, 673]) > 0.973},
    "no cell blended": {"shock_capturing": True},
    # A threshold of zero blends every cell, and still pays for the indicator.
    "all cells blended": {"shock_capturing": sbp.ShockCapturing(alpha_min=0)},
}


def hanging_share(scheme: sbp.Discretization) -> float:
    """Return the share of interior faces that hang, counting a mortar as one face."""
    faces, total = mesh_faces(scheme.mesh), scheme.comm.allreduce
    hanging = total(len(faces.hanging)) / 5
    return hanging / (hanging + total(len(faces.interior.inner) + len(faces.shared.inner) / 2))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--equations", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--degrees", nargs="+", type=int, default=[3, 7])
parser.add_argument("--features", nargs="+", choices=["2D", *FEATURES], default=["2D", *FEATURES])
parser.add_argument("--seconds", type=float, default=0.3, help="of each turn")
parser.add_argument(
    "--peer",
    action="append",
    default=[],
    help="a command that, given the equations, a degree, and 'none' or 'all' for the cells to "
    "blend, prints its nanoseconds for each node and stage last",
)
options = parse(parser)

for equations in options.equations:
    for degree in options.degrees:
        schemes = {"standard": flux_differencing(equations, degree)}
        for name in options.features:
            if name == "2D":
                cells = round((8**3 * (degree + 1)) ** 0.5)  # for as many nodes
                schemes[name] = flux_differencing(equations, degree, cells, dimension=2)
            else:
                schemes[name] = flux_differencing(equations, degree, **FEATURES[name])
        runs = {name: Run(scheme, seconds=options.seconds) for name, scheme in schemes.items()}
        peers = {
            f"peer {number}, {cells} blended": partial(time_peer, command, equations, degree, cells)
            for number, command in enumerate(options.peer, 1)
            for cells in ("none", "all")
        }
        times = in_turns({**runs, **peers}, options.turns)
        print(f"\n{equations}, p = {degree}: median ns, and over the standard problem")
        for name, each in times.items():
            scheme, note = schemes.get(name), ""
            if scheme and scheme.system.captures_shocks:
                note = f"   {np.mean(scheme.cell_blending(runs[name].stepper.q) > 0):.0%} blended"
            if name == "hanging faces":
                note = f"   {hanging_share(schemes[name]):.1%} of the faces"
            print(
                f"{name:24}{median(each):8.1f}{ratio(each, times['standard']):7.2f}{note}",
                flush=True,
            )
