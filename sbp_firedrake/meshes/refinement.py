"""Uniform and local isotropic refinement and coarsening, with 2:1 balance."""

from collections.abc import Callable
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from sbp_firedrake.errors import MeshError
from sbp_firedrake.meshes.cell_values import by_cell
from sbp_firedrake.meshes.coordinates import positions_at
from sbp_firedrake.meshes.forest.balance import Balance
from sbp_firedrake.meshes.forest.family import in_forest, periodic_boundaries
from sbp_firedrake.meshes.forest.grid import ForestGrid, grid_of
from sbp_firedrake.meshes.forest.leaves import MAX_LEVEL
from sbp_firedrake.meshes.layout import owned_cells, reference_cell
from sbp_firedrake.parallel import failing_together, on_any_rank

Marks: TypeAlias = fd.Function | Callable[[np.ndarray], np.ndarray] | None


def _marks(name: str, mesh: fd.MeshGeometry, marked: Any) -> np.ndarray:
    count = owned_cells(mesh)
    if isinstance(marked, fd.Function):
        values = by_cell(name, marked, mesh)
        if on_any_rank(mesh.comm, not np.isin(values, (0, 1)).all()):
            action = "coarsen" if name == "coarsen" else "refine"
            raise ValueError(f"{name} must be 1 in the cells to {action}, and 0 in the others.")
        return values != 0
    if not callable(marked):
        raise TypeError(
            f"{name} must be a DQ0 Function or a function of centres, not {marked!r:.80}."
        )
    centres = positions_at(mesh, np.zeros(1))[:, 0]
    with failing_together(mesh.comm, users_code=True):
        values = np.asarray(marked(centres)) if count else np.zeros(0, bool)
        if values.shape != (count,) or values.dtype != bool:
            raise ValueError(
                f"For centres of shape {centres.shape}, {name} must give {count} booleans, and not "
                f"{values.dtype} of shape {values.shape}."
            )
    return values


def refine(
    mesh: fd.MeshGeometry, marked: Marks = None, *, coarsen: Marks = None
) -> fd.MeshGeometry:
    """Refine all the cells of a mesh, or the marked ones, and return the new mesh.

    Each refined cell is split into 2ᵈ children. Curvature, boundary names and periodicity are kept.
    Local refinement leaves hanging nodes, at which `Discretization` couples the cells by mortars.
    The call is collective. Each rank builds only its own equal share of the new mesh.

    Parameters
    ----------
    mesh
        A mesh of intervals, quadrilaterals or hexahedra, which may itself come from `refine`. It is
        not changed.
    marked
        The cells to refine: a DQ0 Function of 0 and 1, or a function from the cell centres (N, d)
        to N booleans. The default is all cells, or none if `coarsen` is given. Further cells are
        refined as needed to keep a 2:1 balance across faces, and to keep periodic boundaries alike.
    coarsen
        The cells to merge, in the same form. The children of one cell are merged if all of them are
        marked so, and if that keeps the balance. The cells of the first mesh are never merged.

    Returns
    -------
    firedrake.MeshGeometry
        The new mesh.

    Examples
    --------
    >>> mesh = sbp.PerturbedSquareMesh(4, degree=3, eta=0.5)
    >>> uniform = sbp.refine(mesh)
    >>> local = sbp.refine(mesh, lambda x: np.linalg.norm(x, axis=1) < 0.5)
    >>> right_half = sbp.refine(uniform, coarsen=lambda x: x[:, 0] < 0)
    """
    reference_cell(mesh, 1)
    change = np.full(owned_cells(mesh), int(marked is None and coarsen is None))
    for value, name, given in [(-1, "coarsen", coarsen), (1, "marked", marked)]:
        if given is not None:
            change[_marks(name, mesh, given)] = value
    grid = in_forest(grid_of(mesh))
    change = Balance(grid, periodic_boundaries(grid)).balanced(change)
    leaves = grid.leaves.changed(change[grid.cell_of_leaf])[0]
    if leaves.depth > MAX_LEVEL:
        raise MeshError(
            f"A cell cannot be refined more than {MAX_LEVEL} times in double precision."
        )
    return ForestGrid.with_mesh(leaves.sent(leaves.equal_shares()), grid.has_exact_volumes).mesh
