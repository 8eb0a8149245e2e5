"""Degree sequencing: a steady solve starts from the cheaper solution at a lower degree."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from sbp_firedrake.equations.hooks import is_turbulent
from sbp_firedrake.errors import ConvergenceError, MeshError, NonPhysicalStateError
from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.schemes.dgsem.discretization import Discretization
from sbp_firedrake.schemes.scheme import Scheme

# With fewer unknowns, compiling a second scheme's kernels would cost more than it saves.
_LEAST_UNKNOWNS = 40_000
_RTOL = 1e-6
_MOST_STEPS = 60
# Curved cells may fold at a degree below their own, and a user's data may fit only its own nodes.
_DEGREE_FAULTS = (MeshError, NonPhysicalStateError, ValueError, IndexError)


class LowerSolution(NamedTuple):
    """This is the number of `steps` taken at a lower degree, and any steady `states` found."""

    steps: int = 0
    states: np.ndarray | None = None


def obstacle(scheme: Scheme, q: fd.Function) -> str | None:
    """Return what keeps a solve from starting at a lower degree, if anything does."""
    if type(scheme) is not Discretization:
        return f"a {type(scheme).__name__}"
    if not scheme.system.zones.is_uniform:
        return "a degree that varies between the cells"
    return "data that is written in q" if scheme.system.inputs.reads(q) else None


def is_worthwhile(scheme: Scheme, q: fd.Function) -> bool:
    """Return whether the problem is large, and starts from a uniform stream."""
    if (
        obstacle(scheme, q)
        or scheme.system.blending
        or scheme.function_space.dim() < _LEAST_UNKNOWNS
    ):
        return False
    states = scheme.states(q)
    mean = scheme.integrate(q) / scheme.volume
    spread = abs(states - mean) / scheme.system.magnitudes(states)
    return not on_any_rank(scheme.comm, (spread > 1e-10).any())


def _lower_scheme(scheme: Any) -> Discretization | None:
    # Degree 1 is too dissipative for a turbulent boundary layer, whose solve then often stalls.
    lowest = max(scheme.degree // 2, 2 if is_turbulent(scheme.equations) else 1)
    for degree in range(lowest, scheme.degree):
        with suppress(*_DEGREE_FAULTS):
            return scheme.on(degree=degree)
    return None


def solve_at_lower_degree(
    scheme: Scheme, q: fd.Function, make_solver: Callable[..., Any], progress: bool
) -> LowerSolution:
    """Solve from `q` with ``make_solver(scheme, q)``, and raise the result to the `scheme`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The final solve gives those that matter.
        if (lower := _lower_scheme(scheme)) is None:
            return LowerSolution()
        if progress and scheme.comm.rank == 0:
            print(f"at degree {lower.degree}:", flush=True)
        solver, states = None, None
        with suppress(ConvergenceError, *_DEGREE_FAULTS):
            solver = make_solver(lower, lower.transfer(q))
            solver.snes.max_it = _MOST_STEPS
            solver.solve(rtol=_RTOL, progress=progress)
            states = scheme.states(scheme.transfer(solver.q)).copy()
    if progress and scheme.comm.rank == 0:
        print(f"at degree {scheme.degree}{', afresh' * (states is None)}:", flush=True)
    return LowerSolution(solver.lower_steps + solver.steps if solver else 0, states)
