"""The command line: ``python -m sbp_firedrake check MESH [--degree P] [--split]``."""

import argparse
import signal
import sys

from firedrake.petsc import PETSc
from mpi4py import MPI

from sbp_firedrake.meshes.readers.read import read_mesh
from sbp_firedrake.operators import require_degree
from sbp_firedrake.report import mesh_report


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m sbp_firedrake")
    check = parser.add_subparsers(dest="command", required=True).add_parser(
        "check", help="describe a mesh, and measure its metric terms"
    )
    check.add_argument("mesh", help="a mesh file")
    check.add_argument("--degree", type=int, help="of the scheme; by default the mesh's order")
    check.add_argument("--split", action="store_true", help="cut triangles, tetrahedra and prisms")
    arguments = parser.parse_args()
    # PETSc has read these arguments too, and would warn that it had no use for them.
    PETSc.Options().setValue("options_left", False)
    # PETSc would take a closed pipe for a crash.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        if arguments.degree is not None:
            require_degree(arguments.degree)
        mesh = read_mesh(arguments.mesh, split=arguments.split)
        for line in mesh_report(mesh, arguments.degree):
            if MPI.COMM_WORLD.rank == 0:
                print(line, flush=True)
    except (ValueError, ImportError) as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"{type(error).__name__}: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
