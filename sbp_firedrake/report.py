"""The report of the `check` command: a mesh's description, and the quality of its metric terms."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from sbp_firedrake.equations.boundary_conditions import FarField
from sbp_firedrake.equations.convection_diffusion import ConvectionDiffusion
from sbp_firedrake.errors import format_point
from sbp_firedrake.geometry.metrics import (
    checked_metrics,
    inverse_cell_widths,
    unchecked_metrics,
    worst_cell,
)
from sbp_firedrake.geometry.zones import Zones
from sbp_firedrake.inputs.boundaries import Boundaries
from sbp_firedrake.kernels.metrics import KINDS
from sbp_firedrake.meshes.boundaries import periodic_pairs
from sbp_firedrake.meshes.faces import mesh_faces
from sbp_firedrake.meshes.grid import MeshGrid
from sbp_firedrake.meshes.layout import owned_cells, reference_cell
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.schemes.dgsem.discretization import Discretization


def _free_stream_defect(mesh: fd.MeshGeometry, cell: ReferenceCell, kind: str) -> float:
    """Return the largest dq/dt of a uniform state of 1, times the time to cross the cell."""
    # The stream has no symmetry, so the sides of a sector are given data and not joined.
    periodic = [(*pair.first, *pair.second) for pair in periodic_pairs(mesh)]
    direction = np.array([2, 3, 6][: cell.dimension])
    scheme = Discretization(
        mesh,
        ConvectionDiffusion(velocity=direction / np.linalg.norm(direction)),
        degree=cell.degree,
        metrics=kind,
        boundary_conditions=dict.fromkeys(["on_boundary", *periodic], FarField(1.0)),
    )
    rhs = scheme.rhs(scheme.interpolate(1.0)).dat.data_ro.reshape(-1, cell.node_count)
    zones = scheme.system.zones
    widths = inverse_cell_widths(checked_metrics(zones.grid, zones.parts[0], kind), cell)
    defects = np.abs(rhs).max(axis=1) / widths.sum(axis=2).max(axis=1)
    return max(mesh.comm.allgather(defects.max(initial=0)))


def mesh_report(mesh: fd.MeshGeometry, degree: int | None = None) -> Iterator[str]:
    """Yield the lines of the report. A folded cell is described, and then raises `MeshError`."""
    comm, order = mesh.comm, mesh.coordinates.ufl_element().embedded_subdegree
    reference = reference_cell(mesh, degree or order)
    degree = reference.degree
    yield f"cells       {comm.allreduce(owned_cells(mesh))} {reference.plural_name}"
    yield f"order       {order}"
    parts = Boundaries(grid := MeshGrid(mesh))
    counts = {parts.label(part): comm.allreduce(len(rows)) for part, rows in parts.marked.items()}
    counts["untagged"] = parts.count(parts.unmarked)
    lines = [f"{label}: {count} faces" for label, count in counts.items() if count]
    yield "boundaries  " + ("\n            ".join(lines) or "none")
    if hanging := comm.allreduce(len(mesh_faces(mesh).hanging)):
        yield f"hanging     {hanging} faces, large and small"
    for pair in periodic_pairs(mesh):
        sides = (", ".join(map(parts.label, ids)) for ids in (pair.first, pair.second))
        yield f"periodic    {' with '.join(sides)}"

    (zone,) = Zones(grid, degree).parts
    analytic = unchecked_metrics(grid, zone, "analytic")
    quality, cell, place, _ = worst_cell(grid, zone, analytic)
    yield f"degree      {degree}"
    yield f"worst cell  {cell} near {format_point(place)}: min J / max J = {quality:.3g}"
    exact = analytic.volume_terms
    distances = {}
    for kind in KINDS:
        gap = checked_metrics(grid, zone, kind).volume_terms - exact
        distances[kind] = np.sqrt(comm.allreduce(np.sum(gap**2)) / comm.allreduce(np.sum(exact**2)))
    yield f"\n{'metrics':16}{'free-stream defect':>20}{'distance from analytic':>25}"
    for kind, distance in distances.items():
        yield f"{kind:16}{_free_stream_defect(mesh, reference, kind):20.2e}{distance:25.2e}"
