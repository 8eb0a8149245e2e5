"""The messages that say what went wrong in a run, and where. These functions are collective."""

import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.errors import ConvergenceError, NonPhysicalStateError, format_point
from sbp_firedrake.inputs.validity import Violation
from sbp_firedrake.schemes.system import System


def _advice(system: System, position: tuple[float, ...]) -> str:
    on, beside = system.conditions_at(position)
    if on or beside:
        where = "on the boundary" if on else "in a cell at the boundary"
        return (
            f"That is {where}, at {' and '.join(on or beside)}. Check that the condition and its "
            "data suit the flow there."
        )
    return (
        "That is away from any boundary. Check the sources; where a flow is under-resolved, refine "
        "the mesh."
    )


def _shock_advice(system: System) -> str:
    if not system.captures_shocks:
        return "\nIf the flow has shocks, use a Discretization with shock_capturing=True."
    return ""


def failure(
    system: System,
    cause: Violation | NonPhysicalStateError | ConvergenceError | None,
    t: float,
    attempt: str,
    good_t: float,
) -> NonPhysicalStateError | ConvergenceError:
    """Return the error for a step that failed at `t`, in spite of the `attempt` described."""
    kept = f"q holds the last good state, of t = {good_t:.6g}."
    if isinstance(cause, ConvergenceError):
        return ConvergenceError(f"At t = {t:.6g}, {cause}, {attempt}. {kept}")
    if isinstance(cause, NonPhysicalStateError):
        message = f"{cause} That is so {attempt}. {kept}"
        return NonPhysicalStateError(message, cause.quantity, cause.position, t)
    message = f"At t = {t:.6g}, {cause or 'the solution blows up'}, {attempt}. {kept}"
    message += "" if cause is None else "\n" + _advice(system, cause.position)
    message += _shock_advice(system)
    if cause is None:
        return NonPhysicalStateError(message, time=t)
    return NonPhysicalStateError(message, cause.quantity, cause.position, t)


def reason_name(solver: PETSc.SNES | PETSc.KSP) -> str:
    """Return the name of the solver's converged reason, such as DIVERGED_MAX_IT."""
    names = {value: name for name, value in vars(solver.ConvergedReason).items() if name.isupper()}
    return names[solver.getConvergedReason()]


def why_not_steady(
    system: System,
    states: np.ndarray,
    residual: np.ndarray,
    cfl_has_vanished: bool,
    history: list[float],
    linear_failures: list[str],
) -> str:
    """Return the likely cause of a steady solve's failure, and advice.

    `states` is the last iterate and `residual` its scaled residual. `linear_failures` holds the
    reason for which each linear solve diverged, or an empty string.
    """
    recent, least = linear_failures[-10:], int(np.argmin(history))
    if 2 * len(failed := [each for each in recent if each]) > len(recent):
        return (
            f"The linear solver fell short in {len(failed)} of its last {len(recent)} solves "
            f"({failed[-1]}). Raise ksp_max_it, or take pc_type lu."
        )
    if not cfl_has_vanished and least == len(history) - 1 and history[-1] < 0.9 * history[-11:][0]:
        return "The residual was still falling. Raise snes_max_it."
    position = system.where_largest(residual)
    cause = f"The residual was least after {least}"
    if cfl_has_vanished:
        cause = "Even the shortest pseudo-step fails"
        if nearest := system.nearest_violation(states):
            cause += f", and {nearest}"
    cause += f". It is now largest at {format_point(position)}. {_advice(system, position)} "
    cause += "If the flow is not steady, use a TimeStepper."
    return cause + _shock_advice(system)
