"""The coordinates that a mesh is meant to have.

With two cells across a period, Firedrake's ``PeriodicBoxMesh`` puts the second cell's far face at
the start of the period instead of at its end, so that cell lies mirrored on top of the first.
"""

import firedrake as fd
import numpy as np

from sbp_firedrake.meshes.layout import cell_nodes, nodal_space, tensor_grid
from sbp_firedrake.meshes.plex import cell_faces
from sbp_firedrake.reference_cell import ReferenceCell

_LOWER_FACES = (5, 2, 0)  # of a box mesh's cell, along x, y and z


def cell_corners(coordinates: fd.Function) -> np.ndarray:
    """The corners of straight cells, halo included, in lexicographic order."""
    return coordinates.dat.data_ro_with_halos[cell_nodes(coordinates.function_space())]


def true_coordinates(mesh: fd.MeshGeometry) -> fd.Function:
    """``mesh.coordinates``, or a copy with such mirrored cells put in their places."""
    grid, comm = tensor_grid(mesh.coordinates.function_space()), mesh.comm
    if mesh.extruded or mesh.topological_dimension < 3 or grid is None or len(grid[0]) != 2:
        return mesh.coordinates
    corners = cell_corners(mesh.coordinates)
    low = np.min(comm.allgather(corners.min(axis=(0, 1), initial=np.inf)), axis=0)
    high = np.max(comm.allgather(corners.max(axis=(0, 1), initial=-np.inf)), axis=0)
    centred = np.abs(corners.mean(axis=1) - (low + high) / 2) < 1e-9 * (high - low)
    one_layer = np.all(comm.allgather(centred.all(axis=0)), axis=0)
    if not one_layer.any():
        return mesh.coordinates

    # A cell's closure lists 8 vertices, 12 edges, 6 faces and the cell.
    faces, cones = (
        mesh.cell_closure[:, 20:26],
        cell_faces(mesh.topology_dm)[mesh.cell_closure[:, 26]],
    )
    centres = corners[:, ReferenceCell(3, 1).face_nodes].mean(axis=2)
    outside = mesh.exterior_facets.facets
    unfolded = False
    for axis in np.flatnonzero(one_layer):
        lower = cones[:, [_LOWER_FACES[axis]]]
        place = (centres[faces == lower, axis] - low[axis]) / (high - low)[axis]
        if all(
            comm.allgather(not np.isin(lower, outside).any() and np.allclose(place, place.round()))
        ):
            corners[place > 0.5, :, axis] = 2 * high[axis] - corners[place > 0.5, :, axis]
            unfolded = True
    if not unfolded:
        return mesh.coordinates
    coordinates = fd.Function(nodal_space(mesh, 1, (3,)))
    coordinates.dat.data_with_halos[cell_nodes(coordinates.function_space())] = corners
    return coordinates
