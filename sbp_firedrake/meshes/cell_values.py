"""Piecewise constant (DQ0) Functions, as arrays with one value for each owned cell."""

from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from sbp_firedrake.meshes.layout import cell_nodes, nodal_space, owned_cells


def by_cell(name: str, function: Any, mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the values of a user's DQ0 Function on `mesh`, or raise if it is anything else."""
    if not isinstance(function, fd.Function):
        raise TypeError(f"{name} must be a DQ0 Function, not {function!r:.80}.")
    space, element = function.function_space(), function.ufl_element()
    if space.mesh().topology is not mesh.topology:
        raise ValueError(f"{name} is a Function on another mesh.")
    if element.embedded_superdegree or function.ufl_shape or element.family() == "Real":
        raise ValueError(f"{name} must be in DQ0, and not in {element}.")
    return function.dat.data_ro[cell_nodes(space, slice(owned_cells(mesh)))[:, 0]]


def function_by_cell(name: str, mesh: fd.MeshGeometry, values: np.ndarray) -> fd.Function:
    """Return a new DQ0 Function with these `values`."""
    with stop_annotating():
        function = fd.Function(space := nodal_space(mesh, 0, (), "spectral"), name=name)
    function.dat.data[cell_nodes(space, slice(len(values)))[:, 0]] = values
    return function
