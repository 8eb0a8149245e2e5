"""What Firedrake does not keep about a mesh's boundaries: their names, and which are periodic."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import firedrake as fd

from sbp_firedrake.meshes.hierarchy import warn_of_lost_geometry

# These are kept on the topology, so that Mesh(coordinates) has them too.
_NAMES, _PERIODIC_PAIRS = "_sbp_boundary_names", "_sbp_periodic_pairs"


class PeriodicPair(NamedTuple):
    """Two boundaries, by their ids, and any known rotation from the first to the second."""

    first: tuple[int, ...]
    second: tuple[int, ...]
    matrix: tuple[tuple[float, ...], ...] | None = None


def name_boundaries(mesh: fd.MeshGeometry, names: Mapping[str, tuple[int, ...]]) -> None:
    """Give names to groups of boundary ids."""
    setattr(mesh.topology, _NAMES, {name: tuple(map(int, ids)) for name, ids in names.items()})


def stored_names(mesh: fd.MeshGeometry) -> dict[str, tuple[int, ...]]:
    return dict(getattr(mesh.topology, _NAMES, {}))


def boundary_names(mesh: fd.MeshGeometry) -> dict[str, tuple[int, ...]]:
    """The names of a mesh's boundaries, each with its ids for Firedrake's ``ds``."""
    warn_of_lost_geometry(mesh)
    return stored_names(mesh)


def declare_periodic(mesh: fd.MeshGeometry, pairs: Iterable[PeriodicPair]) -> None:
    """Have every scheme on the mesh join these boundaries."""
    plain = [
        PeriodicPair(
            tuple(map(int, first)),
            tuple(map(int, second)),
            None if matrix is None else tuple(tuple(map(float, row)) for row in matrix),
        )
        for first, second, matrix in pairs
    ]
    setattr(mesh.topology, _PERIODIC_PAIRS, plain)


def periodic_pairs(mesh: fd.MeshGeometry) -> list[PeriodicPair]:
    return list(getattr(mesh.topology, _PERIODIC_PAIRS, []))
