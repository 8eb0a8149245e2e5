"""What adaptation costs and gains: a cycle, a varying degree, time to an answer, and memory."""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from harness import CASES, Run, curved_box, in_turns, parse, ratio

import sbp_firedrake as sbp

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import double_mach

report = PETSc.Sys.Print


def seconds_of(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return max(fd.COMM_WORLD.allgather(time.perf_counter() - start))


def cell_count(stepper: sbp.TimeStepper) -> int:
    return stepper.scheme.comm.allreduce(stepper.scheme.system.zones.grid.count)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def front(x: np.ndarray, t: float) -> np.ndarray:
    """This is a pair of oblique contact fronts in a periodic box, which a stream carries along."""
    density = 2 + np.tanh(100 * np.sin(x[:, 0] + x[:, 1] - 10 * t))
    return np.column_stack([density, np.full(x.shape, 5), 1 / density])


def following_a_front(
    dimension: int, cells: int, levels: int, every: int, shocks: bool = True
) -> sbp.TimeStepper:
    mesh = curved_box(cells, 3, dimension=dimension)
    scheme = sbp.Discretization(mesh, sbp.Euler(), degree=3, shock_capturing=shocks)
    adaptivity = sbp.Adaptivity(
        levels=levels, refine=1e-5, coarsen=1e-5, every_steps=every, buffer=0, initial=front
    )
    # Error control would reject some steps, and so make a step seem dearer than it is.
    q, parameters = scheme.interpolate(front), {} if shocks else {"ts_cfl": 0.9}
    return sbp.TimeStepper(scheme, q, adaptivity=adaptivity, solver_parameters=parameters)


def cycle(options: argparse.Namespace) -> None:
    """Time runs of ten steps, of which every other begins with a cycle."""
    for shocks, dimension, cells, levels in [(True, 2, 44, 2), (True, 3, 12, 1), (False, 2, 44, 2)]:
        stepper, times = following_a_front(dimension, cells, levels, 20, shocks), []
        for _ in range(2 * options.turns + 2):
            stepper.ts.setMaxSteps(stepper.steps + 10)
            before, seconds = stepper.scheme, seconds_of(partial(stepper.solve, 1e9))
            times.append(
                seconds if stepper.scheme is not before or stepper.steps % 20 == 0 else np.nan
            )
        first, second = np.reshape(times, (-1, 2))[1:].T
        steps = 10 * np.nanmedian(first / second - 1)
        report(
            f"{dimension}D, {cell_count(stepper)} cells, shock capturing {shocks}: a step takes "
            f"{100 * median(second):.1f} ms, and a cycle {steps:.1f} steps"
        )


def degrees(options: argparse.Namespace) -> None:
    """Time a stage with degree 4 in half of the box and 3 in the rest."""
    mesh = curved_box(8, 3)
    halves = fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0, 4, 3)
    mixed = fd.Function(fd.FunctionSpace(mesh, "DQ", 0)).interpolate(halves)
    for name, case in CASES.items():
        runs = {
            key: Run(sbp.Discretization(mesh, case.equations, degree=degree))
            for key, degree in {"low": 3, "high": 4, "mixed": mixed}.items()
        }
        times = {
            key: np.multiply(each, runs[key].nodes)
            for key, each in in_turns(runs, options.turns).items()
        }
        cost = ratio(list(times["mixed"]), list((times["low"] + times["high"]) / 2))
        report(f"{name}: a stage costs {cost:.2f} times the sum of its cells' own costs")


def vortex(options: argparse.Namespace) -> None:
    """Carry a vortex over 20 of its radii. The times include making the scheme and the stepper."""
    case, end = sbp.cases.IsentropicVortex(speed=1.0), 20.0

    def run(cells: int, end: float, **arguments: Any) -> str:
        start = time.perf_counter()
        mesh = fd.RectangleMesh(cells, cells, 32, 32, -16, -16, quadrilateral=True)
        conditions = {"on_boundary": sbp.FarField((1, 0.5**0.5, 0.5**0.5, 1))}
        scheme = sbp.Discretization(mesh, case.equations, degree=3, boundary_conditions=conditions)
        q = scheme.interpolate(case.solution)
        stepper = sbp.TimeStepper(
            scheme, q, solver_parameters={"ts_rtol": 1e-7, "ts_atol": 1e-7}, **arguments
        )
        stepper.solve(end, progress=False)
        seconds = time.perf_counter() - start
        error = stepper.scheme.errors(stepper.q, case.solution)
        return f"error {error['rho']:.2e} in {seconds:.1f} s, on {cell_count(stepper)} cells"

    adaptivity = sbp.Adaptivity(
        levels=options.levels, refine=1e-10, coarsen=1e-12, every_steps=20, initial=case.solution
    )
    run(8, 0.5, adaptivity=adaptivity)  # This compiles the kernels.
    report("adaptive:", run(8, end, adaptivity=adaptivity))
    report("uniform: ", run(8 * 2**options.levels, end))


def shocks(options: argparse.Namespace) -> None:
    """Time the double Mach reflection, and compare densities with the finest uniform mesh's."""
    points = np.random.default_rng(0).uniform((0, 0), (4, 1), (100_000, 2))
    rows = 6 * 2**options.levels

    def uniform(rows: int) -> sbp.TimeStepper:
        scheme = double_mach.scheme_on(rows)
        return sbp.TimeStepper(scheme, scheme.interpolate(double_mach.incident_shock))

    double_mach.adaptive_stepper(1).solve(0.01)  # This compiles the kernels.
    finest = None
    for name, make in {
        "finest uniform": lambda: uniform(rows),
        "adaptive": lambda: double_mach.adaptive_stepper(options.levels),
        "half as fine": lambda: uniform(rows // 2),
    }.items():
        start = time.perf_counter()
        (stepper := make()).solve(double_mach.END, progress=False)
        seconds = time.perf_counter() - start
        density = stepper.scheme.sample(stepper.q, points)[:, 0]
        finest = density if finest is None else finest
        report(
            f"{name}: {seconds:.0f} s, {stepper.steps} steps, {cell_count(stepper)} cells; the "
            f"mean difference in density from the finest is {abs(density - finest).mean():.4f}"
        )


def cycles(options: argparse.Namespace) -> None:
    """Report the peak memory over 1,000 cycles that each change the mesh."""
    stepper, count = following_a_front(2, 10, 2, 1), 0
    while count < 1000 and stepper.steps < 5000:
        before = stepper.scheme
        stepper.advance()
        if stepper.scheme is not before and (count := count + 1) % 200 == 0:
            report(f"{count} cycles: {peak_megabytes():.0f} MB, {cell_count(stepper)} cells")


def share(options: argparse.Namespace) -> None:
    """Report by how much refining 64 hexahedra uniformly raises the largest rank's peak memory."""
    mesh = sbp.refine(sbp.PerturbedCubeMesh(4, degree=3, eta=0.5))
    before = peak_megabytes()
    for _ in range(options.levels - 1):
        mesh = sbp.refine(mesh)
    added = mesh.comm.allgather(peak_megabytes() - before)
    report(f"{64 * 8**options.levels} cells on {len(added)} ranks: at most {max(added):.0f} MB")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (cycle, degrees, vortex, shocks, cycles, share)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--levels", type=int, default=4)
    options = parse(parser)
    parts[options.part](options)
