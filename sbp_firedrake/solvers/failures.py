"""Saying what went wrong in a run, and where. These functions are collective."""

from sbp_firedrake.errors import NonPhysicalStateError
from sbp_firedrake.schemes.system import System
from sbp_firedrake.schemes.validity import Violation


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
        "the mesh or add viscosity."
    )


def failure(
    system: System,
    cause: Violation | NonPhysicalStateError | None,
    t: float,
    attempt: str,
    good_t: float,
) -> NonPhysicalStateError:
    """The error for a step that failed at `t`, in spite of the `attempt` that was made."""
    kept = f"q holds the last good state, of t = {good_t:.6g}."
    if isinstance(cause, NonPhysicalStateError):
        message = f"{cause} That is so {attempt}. {kept}"
        return NonPhysicalStateError(message, cause.quantity, cause.position, t)
    message = f"At t = {t:.6g}, {cause or 'the solution blows up'}, {attempt}. {kept}"
    message += "" if cause is None else "\n" + _advice(system, cause.position)
    if system.could_capture_shocks and not system.captures_shocks:
        message += "\nIf the flow has shocks, use a Discretization with shock_capturing=True."
    if cause is None:
        return NonPhysicalStateError(message, time=t)
    return NonPhysicalStateError(message, cause.quantity, cause.position, t)
