"""Under mpiexec: the speed-up over one rank, the halo's size, and a model of many more ranks."""

import argparse
import math
import time
from statistics import median

import numpy as np
from firedrake.petsc import PETSc
from harness import CASES, Run, curved_box, flux_differencing, in_turns, parse, ratio
from mpi4py import MPI

from sbp_firedrake.meshes.grid import MeshGrid

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=16, help="along each edge")
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--model", action="store_true", help="time nothing, so any ranks will do")
parser.add_argument("--cost", type=float, default=55, help="of the model: ns for a node and stage")
parser.add_argument("--latency", type=float, default=2e-6, help="of the model: s for a message")
parser.add_argument("--bandwidth", type=float, default=1e9, help="of the model: bytes/s for a rank")
options = parse(parser)
world, show = MPI.COMM_WORLD, PETSc.Sys.Print


def speed_up(equations: str) -> None:
    shared = Run(flux_differencing(equations, options.degree, options.cells), seconds=1.5)
    alone = Run(
        flux_differencing(equations, options.degree, options.cells, MPI.COMM_SELF), seconds=1.5
    )

    def one_rank() -> float:
        cost = alone() if world.rank == 0 else 0.0
        # A rank that waits in MPI spins, and could slow the one at work.
        done = world.Ibarrier()
        while not done.Test():
            time.sleep(0.005)
        return world.bcast(cost)

    def copies() -> float:
        return max(world.allgather(alone())) / world.size

    times = in_turns({"one": one_rank, "all": shared, "copies": copies}, options.turns)
    show(
        f"{equations:15} {median(times['one']):.1f} ns on 1 rank, {median(times['all']):.1f} on "
        f"{world.size}: {ratio(times['one'], times['all']):.2f} times as fast "
        f"(best turns: {min(times['one']) / min(times['all']):.2f}). "
        f"That is {ratio(times['copies'], times['all']):.0%} of what independent copies reach."
    )


def model() -> None:
    """Model Navier–Stokes with no overlap: two exchanges per stage, and two reductions in five."""
    ranks = MeshGrid(curved_box(options.cells, 1)).contacts.rank
    ranks = ranks[ranks != world.rank]
    most = np.max(world.allgather([len(ranks), len(set(ranks))]), axis=0)
    surface = most[0] / (options.cells**3 / world.size) ** (2 / 3)
    show(
        f"Measured on {world.size} ranks: at most {most[0]} shared faces, "
        f"which is {surface:.1f} × cells^(2/3), and {most[1]} neighbours."
    )
    # Among thousands, a rank has more neighbours than among a few.
    neighbours, size, counts = max(most[1], 15), options.degree + 1, [64, 1024, 16384]
    show(
        f"Modelled efficiency\n{'cells a rank':>14}"
        + "".join(f"{count:8} ranks" for count in counts)
    )
    for cells in (4096, 512, 64, 8):
        work = 1e-9 * options.cost * cells * size**3
        halo = surface * cells ** (2 / 3) * size**2 * (5 + 4) * 8 / options.bandwidth
        messages = [2 * neighbours + 2 / 5 * math.log2(count) for count in counts]
        show(
            f"{cells:14}"
            + "".join(f"{work / (work + halo + n * options.latency):14.0%}" for n in messages)
        )


if options.model:
    model()
else:
    for name in CASES:
        speed_up(name)
