"""Metric terms and the Jacobian at the LGL nodes."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import interleave
from sbp_firedrake.codegen.loops import Loop, drop_layout_vector
from sbp_firedrake.errors import MeshError, format_point, require_choice
from sbp_firedrake.kernels.metrics import KINDS, distinct_kind, metrics_kernel
from sbp_firedrake.meshes.coordinates import true_coordinates
from sbp_firedrake.meshes.layout import (
    cell_nodes,
    nodal_space,
    owned_cells,
    owned_nodes,
    reference_cell,
    tensor_grid,
)
from sbp_firedrake.parallel import global_min, on_any_rank
from sbp_firedrake.reference_cell import ReferenceCell

# A Jacobian this small, relative to the cell's largest, is zero up to round-off.
_COLLAPSED = 1e-12


class MetricArrays(NamedTuple):
    """These are the `Metrics` that the kernels read, as arrays with a row for each node."""

    face_terms: np.ndarray
    volume_terms: np.ndarray
    jacobian: np.ndarray


@dataclass(frozen=True)
class Metrics:
    """These Functions hold the geometry at the LGL nodes, for the reference cell [-1, 1]ᵈ.

    `compute_metrics` returns them. Its docstring has an example.

    Attributes
    ----------
    volume
        The metric terms a[l, m] = J ∂ξ_l/∂x_m of the inviscid volume term.
    face
        The metric terms of the faces and the viscous terms. They are the analytic ones if `volume`
        is optimized, and otherwise `volume` itself.
    jacobian
        The Jacobian determinant J. It is positive: in a left-handed cell, J and a are both negated.
    nodes
        The positions of the nodes.
    """

    volume: fd.Function
    face: fd.Function
    jacobian: fd.Function
    nodes: fd.Function

    @property
    def mesh(self) -> fd.MeshGeometry:
        """This is the mesh that the Functions are on."""
        return self.nodes.function_space().mesh()

    @property
    def positions(self) -> np.ndarray:
        """This array holds the positions of the owned nodes, with shape (nodes, d)."""
        return _by_node(self.nodes)

    @property
    def volume_terms(self) -> np.ndarray:
        """This array holds `volume` at the owned nodes, with shape (nodes, d, d)."""
        return _by_node(self.volume)

    @property
    def face_terms(self) -> np.ndarray:
        """This array holds `face` at the owned nodes, with shape (nodes, d, d)."""
        return _by_node(self.face)


def metric_arrays(metrics: Metrics) -> MetricArrays:
    return MetricArrays(metrics.face_terms, metrics.volume_terms, metrics.jacobian.dat.data_ro)


def _by_node(function: fd.Function) -> np.ndarray:
    """Return the values by node, with the axes of length one that Firedrake's array drops."""
    return function.dat.data_ro.reshape(-1, *function.ufl_shape)


def compute_metrics(mesh: fd.MeshGeometry, degree: int, kind: str = "optimized") -> Metrics:
    """Compute the metric terms and the Jacobian of a mesh at the LGL nodes.

    The coordinates are first interpolated at those nodes. A scheme preserves a free stream only if
    its metric terms satisfy the discrete metric identities (the geometric conservation law).

    Parameters
    ----------
    mesh
        A conforming mesh of intervals, quadrilaterals or hexahedra.
    degree
        The polynomial degree.
    kind
        How the metric terms are approximated in 3D:

        - ``"optimized"``: the terms nearest to the analytic ones that satisfy the identities, of
          Reyna Nolasco et al. (arXiv:1911.03682).
        - ``"curl"``: the invariant curl form of Vinokur and Yee (2002) and Kopriva (J. Sci.
          Comput. 26, 2006).
        - ``"thomas_lombard"``: the conservative form of Thomas and Lombard (AIAA J. 17, 1979).
        - ``"analytic"``: the cross-product form, which alone does not satisfy the identities.

        In 1D and 2D all four are the same, and satisfy them.

    Returns
    -------
    Metrics
        The Functions `volume` and `face` (both J ∂ξ_l/∂x_m), `jacobian` and `nodes`.

    Raises
    ------
    MeshError
        If the cells are of another shape, or one is inverted or degenerate.

    Examples
    --------
    >>> mesh = sbp.PerturbedCubeMesh(2, degree=3, eta=1.0)
    >>> metrics = sbp.compute_metrics(mesh, 3, "curl")
    >>> smallest_jacobian = metrics.jacobian.dat.data_ro.min()
    """
    cell = reference_cell(mesh, degree)
    metrics = unchecked_metrics(mesh, cell, kind)
    _refuse_inverted_cells(metrics, cell)
    return metrics


@lru_cache(maxsize=64)
def _kernel(cell: ReferenceCell, kind: str, coordinate_nodes: tuple[float, ...]) -> Kernel:
    return metrics_kernel(cell, kind, np.array(coordinate_nodes))


def unchecked_metrics(mesh: fd.MeshGeometry, cell: ReferenceCell, kind: str) -> Metrics:
    """Compute the metric terms without checking for inverted cells."""
    kind = distinct_kind(require_choice("metrics", kind, KINDS), cell)
    degree, vector = cell.degree, (cell.dimension,)
    coordinates = true_coordinates(mesh)
    if tensor_grid(coordinates.function_space()) is None:
        coordinates = fd.Function(nodal_space(mesh, degree, vector)).interpolate(coordinates)
    grid, cells = tensor_grid(coordinates.function_space()), owned_cells(mesh)
    assert grid is not None

    shapes = {"positions": vector, "jacobian": (), "metrics": vector * 2}
    if kind == "optimized":
        shapes["analytic"] = vector * 2
    results = {
        name: fd.Function(nodal_space(mesh, degree, shape), name=name)
        for name, shape in shapes.items()
    }
    Loop(
        _kernel(cell, kind, tuple(grid[0])),
        mesh.comm,
        coordinate_index=interleave(cell_nodes(coordinates.function_space(), slice(cells))),
        node_index=interleave(owned_nodes(mesh, degree)),
        coordinates=coordinates.dat.data_ro_with_halos,
        **{name: function.dat.data for name, function in results.items()},
    )()
    for function in results.values():
        drop_layout_vector(function)
    PETSc.garbage_cleanup(mesh.comm)
    volume = results["metrics"]
    return Metrics(
        volume, results.get("analytic", volume), results["jacobian"], results["positions"]
    )


def is_affine(metrics: MetricArrays, cell: ReferenceCell, comm: MPI.Comm) -> bool:
    """Return whether the metric terms are constant in every cell of every rank, to round-off."""
    tolerance, varies = 4 * np.finfo(float).eps * cell.size**2, False
    for terms in (metrics.face_terms, metrics.volume_terms):
        by_cell = terms.reshape(-1, cell.node_count, cell.dimension, cell.dimension)
        for part in np.array_split(by_cell, 16):  # A whole copy would raise the peak memory.
            sizes = abs(part[:, :1]).max(axis=3, keepdims=True)
            varies = varies or (abs(part - part[:, :1]) > tolerance * sizes).any()
    jacobian = metrics.jacobian.reshape(-1, cell.node_count)
    varies = varies or (np.ptp(jacobian, axis=1) > tolerance * jacobian[:, 0]).any()
    return not on_any_rank(comm, varies)


def inverse_cell_widths(metrics: Metrics, cell: ReferenceCell) -> np.ndarray:
    """Return the norm of ∇ξ_l by owned cell, node and axis. It is 2/h in a cube of width h."""
    terms, jacobian = metrics.face_terms, metrics.jacobian.dat.data_ro
    norms = np.einsum("nlm,nlm->nl", terms, terms)
    np.divide(np.sqrt(norms, out=norms), jacobian[:, None], out=norms)
    return norms.reshape(-1, cell.node_count, cell.dimension)


def worst_cell(metrics: Metrics, reference: ReferenceCell) -> tuple[float, int, np.ndarray, float]:
    """Return the lowest min J / max J of any cell, that cell, the position of min J, and min J."""
    comm, count = metrics.jacobian.comm, reference.node_count
    jacobian = metrics.jacobian.dat.data_ro.reshape(-1, count)
    cells_before = comm.scan(len(jacobian)) - len(jacobian)
    worst, positions = None, metrics.positions
    if len(jacobian):
        lowest, highest = jacobian.min(axis=1), jacobian.max(axis=1)
        # The kernel took a cell's handedness from one corner, which may be the inverted one.
        is_flipped = -lowest > highest
        with np.errstate(all="ignore"):
            quality = np.where(is_flipped, highest / lowest, lowest / highest)
        cell = int(np.argmin(np.nan_to_num(quality, nan=-np.inf)))
        values = -jacobian[cell] if is_flipped[cell] else jacobian[cell]
        node = int(np.argmin(values))
        position = positions[cell * count + node]
        worst = (
            float(np.nan_to_num(quality[cell], nan=-np.inf)),
            cells_before + cell,
            position,
            float(values[node]),
        )
    found = global_min(comm, worst)
    assert found is not None
    return found


def _refuse_inverted_cells(metrics: Metrics, reference: ReferenceCell) -> None:
    quality, cell, position, jacobian = worst_cell(metrics, reference)
    if not np.isfinite(jacobian):
        raise MeshError(f"cell {cell} has coordinates that are not finite.")
    if quality <= _COLLAPSED:
        fault = "folds over" if quality < -_COLLAPSED and jacobian else "is collapsed"
        raise MeshError(
            f"cell {cell} near {format_point(position)} {fault} at degree {reference.degree} "
            f"(smallest J = {jacobian:.2g}).\n"
            "Untangle the mesh, for example with Gmsh's high-order optimiser."
        )
