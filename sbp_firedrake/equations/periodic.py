"""The condition that joins two boundaries."""

from collections.abc import Sequence
from typing import Any

from sbp_firedrake.errors import require_number, require_vector


class Periodic:
    """Joins its boundary to `partner`, which needs no condition of its own.

    By default that is by the translation, or else the smallest rotation, that lays one on the
    other face for face. Vectors turn with the faces.

    Parameters
    ----------
    partner
        A name, an id, or a tuple of them.
    translation
        From this boundary to the partner, if it is to be that or an error.
    angle, axis
        The same for a rotation, in radians and anticlockwise about the direction `axis`.
    """

    def __init__(
        self,
        partner: Any,
        *,
        translation: Sequence[float] | None = None,
        angle: float | None = None,
        axis: Sequence[float] = (0.0, 0.0, 1.0),
    ) -> None:
        if translation is not None and angle is not None:
            raise ValueError("Periodic takes a translation or an angle, not both.")
        self.partner, self.axis = partner, require_vector("axis", axis)
        if len(self.axis) != 3 or not any(self.axis):
            raise ValueError(f"axis must be three numbers that are not all zero, not {axis!r}.")
        self.translation = (
            None if translation is None else require_vector("translation", translation)
        )
        self.angle = None if angle is None else require_number("angle", angle)
