"""The names of a gas's passive tracers, and the arithmetic of a list of them that may be empty."""

import re
from collections.abc import Iterable

from sbp_firedrake.symbolic import Scalar, Vector, dot

# These name other columns and fields of the outputs.
_TAKEN = re.compile(
    r"[tTpxyz]|[ux][123]|rho|step|alpha|density|temperature|pressure|mach|schlieren|q_criterion"
    r"|nu_tilde|eddy_viscosity|wall_distance"
    r"|(velocity|vorticity|favre|reynolds_stress)(_.*)?|.*_variance"
)


def tracer_names(given: object) -> tuple[str, ...]:
    """Validate the argument `tracers`. One string is one name."""
    if not isinstance(given, Iterable) or isinstance(given, set | frozenset):
        raise TypeError(f'tracers must be names in order, such as ("dye",), not {given!r:.80}.')
    names = (given,) if isinstance(given, str) else tuple(given)
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f'tracers must be names, such as ("dye",), not {name!r:.80}.')
        if not name.isidentifier():
            raise ValueError(
                f"{name!r:.80} cannot name a tracer. Start with a letter, and use only letters, "
                "digits and underscores."
            )
        if _TAKEN.fullmatch(name) or names.count(name) > 1:
            raise ValueError(f"{name!r} cannot name a tracer, since it names another variable.")
    return names


def plus_dot(start: Scalar, a: Vector, b: Vector) -> Scalar:
    """Return `start` + a·b, which with no tracers is `start` itself."""
    return start + dot(a, b) if len(a) else start
