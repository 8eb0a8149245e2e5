"""The data that equations, boundary conditions and sources ask a scheme to evaluate."""

from typing import Any, NamedTuple


class Parameter(NamedTuple):
    """A parameter is data that a scheme evaluates at its points, and checks.

    Attributes
    ----------
    value
        Numbers, a UFL expression or a function ``f(x, t)``.
    size
        The number of components.
    kind
        ``"any"``, ``"positive"``, ``"not negative"``, ``"fraction"`` (from 0 to 1), or ``"state"``,
        which is given in primitive variables and passed on in conserved ones. On a boundary it may
        also be ``"inward"`` or ``"tangential"`` (a vector), or ``"total"``, which is not negative
        and is divided by the boundary's area, ``"covariance"`` (the upper triangle of one), or
        ``"convected"``, a function that moves with the mean velocity of the parameter ``"state"``.

        With the other kinds there is no value, and the scheme sets one. A coefficient may be the
        ``"wall_distance"`` or the ``"filter_width"``. A boundary has ``"ambient"`` (a temperature),
        ``"memory"``, and ``"depth"``, the distance to the far side of the cell, with which a
        `BoundaryPoint` also has the state there.

    Examples
    --------
    >>> data = {"temperature": sbp.Parameter(300.0, kind="positive")}
    """

    value: Any
    size: int = 1
    kind: str = "any"
