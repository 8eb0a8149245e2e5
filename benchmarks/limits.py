"""How near each kernel comes to this core's limits of arithmetic and of bandwidth."""

import argparse
import math
import time
from collections import defaultdict
from statistics import median
from typing import Any
from unittest import mock

import numpy as np
import pymbolic.primitives as pymbolic
from firedrake.petsc import PETSc
from harness import CASES, Run, flux_differencing, in_turns, parse
from mpi4py import MPI

import sbp_firedrake as sbp
from sbp_firedrake.codegen.batch import Batch, Sweep
from sbp_firedrake.codegen.builder import Kernel, is_gather
from sbp_firedrake.codegen.lanes import LANES, aligned_zeros
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.expressions import ExpressionGraph
from sbp_firedrake.kernels.stages import stage_kernel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--degrees", nargs="+", type=int, default=[3, 7])
options = parse(parser)


def passes(kernel: Kernel, loops: tuple[str, ...]) -> float:
    """Count the iterations. A loop that starts after another's index has half its extent."""
    if any(not kernel.branches[name][1] for name in loops if name in kernel.branches):
        return 0  # Most stages take the other branch.
    return math.prod(kernel.extents.get(loop, 1) / (1 + (loop in kernel.after)) for loop in loops)


def flops(kernel: Kernel) -> float:
    """Count one iteration's flops. A division, root or logarithm is one, and a negation none."""
    total = 0.0
    for loops, target, value in kernel.statements:
        nodes = (
            ExpressionGraph([value]).nodes if target is not None and not is_gather(value) else []
        )
        for node, operands in nodes:
            count = len(operands) - 1 - sum(nodes[each][0] == -1 for each in operands)
            if operands and not isinstance(node, pymbolic.If):
                each = 1 if isinstance(node, pymbolic.Call) else max(count, 0)
                total += each * passes(kernel, loops)
    return total


def rate_of(loop: Loop, amount: float) -> Any:
    def run() -> float:
        start = time.perf_counter()
        for _ in range(20):
            loop()
        return 20e-9 * amount / (time.perf_counter() - start)

    return run


def multiply_adds() -> Any:
    kernel = Kernel("multiply_adds")
    values = kernel.local("values", 12, LANES)
    with kernel.loop(1000), kernel.lanes() as lane:
        chains = list(values.rows(lane))
        for _ in range(8):
            chains = [chain * chain + 0.1 for chain in chains]
        kernel.store(values.rows(lane), chains)
    return rate_of(
        Loop(kernel, MPI.COMM_SELF, values=aligned_zeros((20, 12, LANES))), 20 * flops(kernel)
    )


def streaming(size: int) -> Any:
    """Time the triad a = b + s·c, over `size` bytes in all."""
    arrays = {
        name: aligned_zeros((size // 24 // 512, 512)) for name in ("start", "states", "rate0")
    }
    for array in arrays.values():
        array += 1
    loop = Loop(stage_kernel(1, (64, 1, LANES)), MPI.COMM_SELF, factors=np.ones(1), **arrays)
    return rate_of(loop, size)


def report(equations: str, degree: int) -> None:
    run = Run(flux_differencing(equations, degree))
    work: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    state_bytes, add = run.stepper.q.dat.data_ro.nbytes, Batch.add

    def counting(batch: Batch, calls: list, block: int) -> None:
        for loop, addresses, _ in (each for each in calls if isinstance(each, Sweep)):
            # Each array counts once, as if the cache were perfect within a loop.
            bound = (loop.arrays.get(name) for name in loop.argument_names if name[:4] != "work")
            given = {
                addresses.get(name) for name in loop.argument_names if name != "coefficients"
            } - {None}
            moved = sum(x.nbytes for x in bound if x is not None) + state_bytes * len(given)
            work[loop.kernel.name] += loop.size * flops(loop.kernel), moved * bool(loop.size)
        add(batch, calls, block)

    # A new stepper lists the loops of one step.
    with mock.patch.object(Batch, "add", counting):
        sbp.TimeStepper(run.scheme, run.stepper.q.copy(deepcopy=True)).advance()

    def logged(name: str) -> dict:
        return PETSc.Log.Event(name).getPerfInfo()

    probes = {"flops": multiply_adds(), "bytes": streaming(run.nodes * 500)}
    times, limits = defaultdict(list), defaultdict(list)
    for _ in range(options.turns):
        before = {name: logged(name) for name in work}
        times["all"].append(run())
        for name in work:
            times[name].append(
                1e9 * (logged(name)["time"] - before[name]["time"]) / run.stages_run / run.nodes
            )
        for name, (value,) in in_turns(probes, 1).items():
            limits[name].append(value)
    peak, bandwidth = median(limits["flops"]), median(limits["bytes"])
    print(
        f"\n{equations}, p = {degree}: {median(times['all']):.1f} ns in all; "
        f"limits {peak:.0f} Gflop/s, {bandwidth:.0f} GB/s"
    )
    print(
        f"{'for a node and stage':24}{'ns':>6}{'flops':>8}{'bytes':>8}"
        f"{'arithmetic':>12}{'bandwidth':>11}"
    )
    for name, amounts in work.items():
        (operations, moved), ns = amounts / (run.stages * run.nodes), median(times[name])
        print(
            f"{name:24}{ns:6.1f}{operations:8.0f}{moved:8.0f}"
            f"{operations / ns / peak:12.0%}{moved / ns / bandwidth:11.0%}",
            flush=True,
        )


PETSc.Log.begin()
for name in CASES:
    for degree in options.degrees:
        report(name, degree)
