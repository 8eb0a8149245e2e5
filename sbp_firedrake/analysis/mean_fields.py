"""The results of an `Average`, in the form in which a scheme's measurements accept them."""

from typing import Any

import firedrake as fd


class MeanField(fd.Function):
    """This Function holds one of the statistics of an `Average`."""


class MeanFields(dict[str, MeanField]):
    """This dict of an `Average`'s fields also holds its scheme, and its means on the boundary."""

    scheme: Any = None
    tractions: Any = None
    caveat = ""


def as_mean_fields(given: Any, scheme: Any) -> MeanFields | None:
    """Return the fields of an `Average`, or these fields themselves, or else None."""
    means = given.fields() if getattr(given, "is_average", False) else given
    if not isinstance(means, MeanFields):
        return None
    if means.scheme is not scheme:
        raise ValueError("These means are from an Average of another scheme.")
    return means
