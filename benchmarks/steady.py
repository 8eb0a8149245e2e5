"""The steady solver with its defaults, from a uniform stream to a relative residual of 1e-10."""

import argparse
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import sbp_firedrake as sbp

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from meshing import mesh_from_geo

show = PETSc.Sys.Print


def solve(scheme: sbp.Discretization, stream: Any) -> tuple[fd.Function, float]:
    """Return the steady state and the seconds taken, once the kernels are compiled."""
    sbp.SteadySolver(scheme, scheme.interpolate(stream)).solve(rtol=0.5, progress=False)
    start = time.perf_counter()
    solver = sbp.SteadySolver(scheme, q := scheme.interpolate(stream))
    try:
        solver.solve(progress=False)
    except sbp.ConvergenceError as error:
        show(error)
    seconds = time.perf_counter() - start
    show(
        f"  {q.function_space().node_count} nodes: {solver.lower_steps} + {solver.steps} steps and "
        f"{solver.snes.getLinearSolveIterations()} linear iterations reach "
        f"{min(solver.residuals):.0e} in {seconds:.1f} s"
    )
    return q, seconds


def step(scheme: sbp.Discretization, stream: Any, end: float, limit: float | None) -> float:
    """Return the seconds that explicit steps take to the time `end`, if the `limit` allows."""
    stepper = sbp.TimeStepper(scheme, q := scheme.interpolate(stream))
    first, start = np.linalg.norm(scheme.residual(q)), time.perf_counter()
    stepper.solve(end, wall_time=limit, progress=False)
    seconds, left = time.perf_counter() - start, np.linalg.norm(scheme.residual(q)) / first
    show(f"  explicit steps reach t = {stepper.t:.3g} and {left:.0e} in {seconds:.0f} s")
    return seconds


def aerofoil(mach: float, angle: float, gas: sbp.Euler, degree: int, **options: Any) -> tuple:
    stream = (1, mach * np.cos(np.radians(angle)), mach * np.sin(np.radians(angle)), 1 / 1.4)
    wall = sbp.NoSlipWall() if gas.viscous else sbp.SlipWall()
    conditions = {"aerofoil": wall, "far field": sbp.FarField(stream)}
    mesh = mesh_from_geo("naca0012")
    scheme = sbp.Discretization(mesh, gas, degree=degree, boundary_conditions=conditions, **options)
    q, seconds = solve(scheme, stream)
    loads = scheme.loads(q, "aerofoil", sbp.Reference(stream))
    show(f"  Mach {mach}, p = {degree}: lift {loads.cl:.4f}, drag {loads.cd:.5f}")
    return scheme, stream, seconds


def laminar() -> None:
    """NACA0012 at Re = 5000. Published drag: 0.05557 (Swanson and Langer 2016)."""
    law = sbp.Sutherland(0.5 / 5000, temperature=1 / 1.4, constant=110.4 / 288.15 / 1.4)
    aerofoil(0.5, 0, sbp.NavierStokes(viscosity=law), 4)
    scheme, stream, seconds = aerofoil(0.5, 0, sbp.NavierStokes(viscosity=law), 3)
    step(scheme, stream, 1e9, 20 * seconds)


def inviscid() -> None:
    """NACA0012 at 1.25°. Published lift: 0.1798–0.1804; 0.348–0.356, with drag 0.02245–0.02269."""
    for degree in (3, 4):
        aerofoil(0.5, 1.25, sbp.Euler(), degree)
        aerofoil(0.8, 1.25, sbp.Euler(), degree, shock_capturing=True)


def cylinder_scheme(degree: int = 3, **sizes: float) -> tuple[sbp.Discretization, tuple]:
    gas = sbp.NavierStokes(gas_constant=1 / (1.4 * 0.15**2), viscosity=1 / 40)
    stream, mesh = (1, 1, 0, 0, 1), mesh_from_geo("cylinder", **sizes)
    walls = {"cylinder": sbp.NoSlipWall(), "sides": sbp.SlipWall()}
    conditions = {**walls, "far field": sbp.FarField(stream)}
    return sbp.Discretization(mesh, gas, degree=degree, boundary_conditions=conditions), stream


def cylinder() -> None:
    """The 3D cylinder at Re = 40."""
    scheme, stream = cylinder_scheme()
    q, seconds = solve(scheme, stream)
    show(f"  drag {scheme.force(q, 'cylinder').total[0] / 2:.7f}")
    show(f"  {step(scheme, stream, 240, None) / seconds:.1f} times as fast")


def bump() -> None:
    """The entropy error over a smooth bump at Mach 0.5."""
    stream = (1, 0.5, 0, 1 / 1.4)
    conditions = {(1, 2): sbp.FarField(stream), (3, 4): sbp.SlipWall()}
    for degree in (2, 3, 4):
        errors = []
        for n in (4, 8, 16, 32):
            mesh = fd.RectangleMesh(3 * n, n, 1.5, 1, originX=-1.5, quadrilateral=True)
            x, y = fd.SpatialCoordinate(mesh)
            floor = 0.0625 * fd.exp(-25 * x**2)
            curved = fd.Function(fd.VectorFunctionSpace(mesh, "Q", degree, variant="gll"))
            mesh = fd.Mesh(curved.interpolate(fd.as_vector([x, floor + (0.8 - floor) * y])))
            scheme = sbp.Discretization(
                mesh, sbp.Euler(), degree=degree, boundary_conditions=conditions
            )
            density, *_, temperature = scheme.primitives(solve(scheme, stream)[0]).dat.data_ro.T
            squares = scheme.weights.dat.data_ro @ (1.4 * temperature / density**0.4 - 1) ** 2
            errors.append((mesh.comm.allreduce(squares) / scheme.volume) ** 0.5)
        show(
            f"  p = {degree}: last error {errors[-1]:.1e}, orders",
            -np.diff(np.log2(errors)).round(2),
        )


def memory() -> None:
    """Peak bytes for each node beyond the scheme's own, on the 3D cylinder, in new processes."""
    for sizes in [(3, 40, 30), (5, 12, 10)]:
        subprocess.run([sys.executable, __file__, "--footprint", *map(str, sizes)], check=True)


def kilobytes(name: str) -> int:
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def footprint(degree: int, around: int, radial: int) -> None:
    scheme, stream = cylinder_scheme(degree, around=4, radial=3, first=3)
    solver = sbp.SteadySolver(scheme, scheme.interpolate(stream), lower_degrees=True)
    solver.solve(rtol=0.5, progress=False)
    scheme, stream = cylinder_scheme(degree, around=around, radial=radial, first=2.5 / radial)
    before = kilobytes("VmRSS")
    (solver := sbp.SteadySolver(scheme, scheme.interpolate(stream))).solve(progress=False)
    added = 1024 * (kilobytes("VmHWM") - before)
    nodes, iterations = (
        scheme.weights.function_space().dim(),
        solver.snes.getLinearSolveIterations(),
    )
    show(f"  {nodes} nodes: {added / nodes:.0f} bytes a node, {iterations} linear iterations")


CASES = {case.__name__: case for case in (laminar, cylinder, bump, inviscid, memory)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--footprint", nargs=3, type=int, help=argparse.SUPPRESS)
arguments = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # these arguments are not for PETSc
if arguments.footprint:
    footprint(*arguments.footprint)
else:
    for name in arguments.cases:
        show(CASES[name].__doc__)
        CASES[name]()
