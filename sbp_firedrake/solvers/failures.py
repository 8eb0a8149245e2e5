"""Saying what went wrong in a run, and where. These functions are collective."""

import numpy as np

from sbp_firedrake.errors import NonPhysicalStateError, format_point
from sbp_firedrake.parallel import smallest
from sbp_firedrake.schemes.scheme import Scheme
from sbp_firedrake.schemes.states import Violation, find_violation, positive_quantities


def violation(
    scheme: Scheme, states: np.ndarray, rate: np.ndarray | None = None
) -> Violation | None:
    """What is not physical about `states`, or else not finite about their `rate`."""
    names, positions = scheme.equations.conserved_names, scheme._sites.positions
    states = states.reshape(-1, len(names))
    positive = positive_quantities(scheme.equations, states)
    found = find_violation(scheme.comm, positions, states, names, positive)
    if found or rate is None:
        return found
    rates = [f"the rate of {name}" for name in names]
    return find_violation(scheme.comm, positions, rate.reshape(states.shape), rates, {})


def nearest_violation(scheme: Scheme, states: np.ndarray) -> Violation | None:
    """The positive quantity that has come nearest to zero, for its mean."""
    lowest = []
    states = states.reshape(-1, scheme._unknowns)
    for name, values in positive_quantities(scheme.equations, states).items():
        own = None
        if len(values):
            own = (float(values.min()), tuple(scheme._sites.positions[values.argmin()].tolist()))
        value, position = smallest(scheme.comm, own) or (0.0, ())
        lowest.append((value / scheme._integral(values), Violation(name, value, position)))
    return min(lowest)[1] if lowest else None


def failure(found: Violation | None, t: float, step: float, good_t: float) -> NonPhysicalStateError:
    what = "the solution blows up"
    if found:
        what = f"{found.quantity} is {found.value:.3g} at {format_point(found.position)}"
    return NonPhysicalStateError(
        f"At t = {t:.6g}, {what}, even with a step of {step:.1e}. "
        f"q holds the last good state, of t = {good_t:.6g}.\n"
        "The flow is probably under-resolved there: refine the mesh or add viscosity.",
        found.quantity if found else None,
        found.position if found else None,
        t,
    )
