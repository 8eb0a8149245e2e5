"""Boundaries whose names say that they are periodic, as in PyFR's and HORSES3D's meshes."""

import re

from sbp_firedrake.meshes.description import BoundaryLink

# The ends of the names of a first and a second boundary, which begin alike.
_CONVENTIONS = [
    (re.compile(r"(periodic[ _-][a-z0-9]+)[ _-]([lr])"), "lr"),
    (re.compile(r"(periodic)([+-])"), "-+"),
]


def links_by_name(names: dict[int, str]) -> list[BoundaryLink]:
    links = []
    for pattern, ends in _CONVENTIONS:
        ids: dict[str, dict[str, list[int]]] = {}
        for tag, name in sorted(names.items()):
            if match := pattern.fullmatch(name.lower()):
                ids.setdefault(match[1], {end: [] for end in ends})[match[2]].append(tag)
        for first, second in (sides.values() for sides in ids.values()):
            if first and second:
                links.append(BoundaryLink(tuple(first), tuple(second), by_name=True))
    return links
