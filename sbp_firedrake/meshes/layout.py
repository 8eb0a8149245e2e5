"""Firedrake's numbering of the nodes of each cell."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np

from sbp_firedrake.errors import MeshError
from sbp_firedrake.meshes.numbering import has_repeats
from sbp_firedrake.operators import interpolation_matrix, require_degree
from sbp_firedrake.parallel import on_any_rank, require_agreement
from sbp_firedrake.reference_cell import ReferenceCell


def reference_cell(mesh: Any, degree: object) -> ReferenceCell:
    """Return the reference cell of a mesh, or raise if the mesh is not supported."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"Expected a Firedrake mesh, not {mesh!r}. For a file, use read_mesh.")
    cell, dimension = mesh.ufl_cell(), mesh.topological_dimension
    factors = [each.cellname for each in getattr(cell, "sub_cells", [cell])]
    if not set(factors) <= {"interval", "quadrilateral", "hexahedron"} or dimension > 3:
        raise MeshError(
            f"The mesh's cells are of type {' × '.join(factors)}, but intervals, quadrilaterals or "
            "hexahedra are needed. Pass quadrilateral=True or hexahedral=True to Firedrake's "
            "rectangle and box meshes."
        )
    if mesh.geometric_dimension != dimension:
        raise MeshError(
            f"The mesh has cells of {dimension} dimensions in a space of "
            f"{mesh.geometric_dimension}. Flow on a curve or a surface is not supported."
        )
    if getattr(mesh, "variable_layers", False):
        raise MeshError("An extruded mesh must have the same layers in every column.")
    # A cell's closure begins with its vertices.
    vertices = mesh.cell_closure[:, : 2 ** mesh.topology_dm.getDimension()]
    if on_any_rank(mesh.comm, has_repeats(vertices).any()):
        raise MeshError(
            "The mesh has too few cells across a period: with only one, Firedrake cannot tell the "
            "cell's two ends apart. Use two or more, or make the mesh without that period and "
            "join its sides with Periodic, for which one cell is enough."
        )
    require_agreement(mesh.comm, "the degree", str(degree))
    return ReferenceCell(dimension, require_degree(degree))


def nodal_space(
    mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...] = (), variant: str = "gll"
) -> Any:
    """Return the discontinuous space on LGL nodes, or on the nodes of another `variant`."""
    spaces = vars(mesh).setdefault("_sbp_spaces", {})
    if (degree, shape, variant) not in spaces:
        family = "DG" if mesh.ufl_cell().topological_dimension == 1 else "DQ"
        if len(shape) == 2:
            space = fd.TensorFunctionSpace(mesh, family, degree, variant=variant, shape=shape)
        elif shape:
            space = fd.VectorFunctionSpace(mesh, family, degree, variant=variant, dim=shape[0])
        else:
            space = fd.FunctionSpace(mesh, family, degree, variant=variant)
        spaces[degree, shape, variant] = space
    return spaces[degree, shape, variant]


def continuous_family(mesh: fd.MeshGeometry) -> str:
    return "CG" if mesh.ufl_cell().topological_dimension == 1 else "Q"


@cache
def _element_grid(element: Any) -> tuple[np.ndarray, np.ndarray] | None:
    scalar = getattr(element, "base_element", element)
    try:
        points = np.asarray(scalar.dual_basis[1].points)
    except NotImplementedError:
        return None
    lines = [np.unique(column.round(13), return_index=True) for column in points.T]
    if len(points) != scalar.space_dimension() or len(points) != len(lines[0][0]) ** len(lines):
        return None
    if not all(np.array_equal(line[0], lines[0][0]) for line in lines):
        return None
    return 2 * points[lines[0][1], 0] - 1, np.lexsort(points.round(13).T[::-1])


def tensor_grid(space: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a space's 1D nodes on [-1, 1], and its element's nodes in lexicographic order.

    Return None if the nodes are not the same along all axes.
    """
    return _element_grid(space.finat_element)


def line_nodes(function: fd.Function) -> np.ndarray:
    """Return the 1D nodes of a Function whose nodes are the same along all axes."""
    grid = tensor_grid(function.function_space())
    assert grid is not None
    return grid[0]


def owned_cells(mesh: fd.MeshGeometry) -> int:
    return mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded else 1)


def cell_nodes(space: Any, cells: slice = slice(None)) -> np.ndarray:
    """Return each cell's node numbers in lexicographic order, owned cells before halo cells."""
    mesh, node_map, grid = space.mesh(), space.cell_node_map(), tensor_grid(space)
    assert grid is not None
    nodes = node_map.values_with_halo
    if mesh.cell_set._extruded:
        count = mesh.layers - 1
        layer = np.arange(count, dtype=nodes.dtype)[:, None]
        if mesh.extruded_periodic and node_map.offset_quotient is not None:
            layer = (layer + node_map.offset_quotient) % count - node_map.offset_quotient % count
        nodes = (nodes[:, None] + layer * node_map.offset).reshape(-1, nodes.shape[1])
    return nodes[cells][:, grid[1]]


def global_cell_nodes(mesh: fd.MeshGeometry, degree: int) -> np.ndarray:
    """Return the global numbers of the owned cells' nodes in the continuous space."""
    space = fd.FunctionSpace(mesh, continuous_family(mesh), degree)
    nodes = cell_nodes(space, slice(owned_cells(mesh)))
    return space.dof_dset.lgmap.apply(nodes.ravel()).reshape(nodes.shape)


def values_on(function: fd.Function, points: np.ndarray, cells: Any = slice(None)) -> np.ndarray:
    """Evaluate a Function on a grid of 1D `points` in owned `cells`: (cells, points, values)."""
    space = function.function_space()
    grid, dimension, width = (
        tensor_grid(space),
        space.mesh().topological_dimension,
        space.value_size,
    )
    assert grid is not None
    nodes = cell_nodes(space, slice(owned_cells(space.mesh())))[cells]
    values = function.dat.data_ro_with_halos.reshape(-1, width)[nodes]
    if len(grid[0]) != len(points) or not np.allclose(grid[0], points, rtol=0, atol=1e-14):
        values = values.reshape(-1, *[len(grid[0])] * dimension, width)
        for axis in range(1, dimension + 1):
            matrix = interpolation_matrix(grid[0], points)
            values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values.reshape(len(nodes), len(points) ** dimension, width)


def owned_nodes(mesh: fd.MeshGeometry, degree: int) -> np.ndarray:
    """Return the owned cells' LGL node numbers. Each cell's are contiguous, in any order."""
    known = vars(mesh.topology).setdefault("_sbp_owned_nodes", {})
    if degree not in known:
        nodes = cell_nodes(nodal_space(mesh, degree), slice(owned_cells(mesh)))
        if mesh.comm.allreduce(int((nodes.T // nodes.shape[1] != np.arange(len(nodes))).any())):
            raise MeshError("Firedrake does not number this mesh's DQ nodes cell by cell.")
        known[degree] = nodes
    return known[degree]
