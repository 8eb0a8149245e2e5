"""A time series of high-order VTK files."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np
from mpi4py import MPI

from sbp_firedrake.output.collection import Collection, write_xml
from sbp_firedrake.output.fields import Fields, field_names, resample
from sbp_firedrake.output.files import PathLike, output_path, replacing
from sbp_firedrake.output.own_fields import OwnField, as_definitions, refuse_taken
from sbp_firedrake.parallel import failing_together
from sbp_firedrake.solvers.run.schedule import Output, Run


def _write_index(path: Path, pieces: list[str], vectors: Mapping[str, bool]) -> None:
    root = xml.Element("VTKFile", type="PUnstructuredGrid", version="2.2", header_type="UInt64")
    grid = xml.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    data = xml.SubElement(grid, "PPointData")
    for name, is_vector in vectors.items():
        width = "3" if is_vector else "1"
        xml.SubElement(data, "PDataArray", type="Float64", Name=name, NumberOfComponents=width)
    xml.SubElement(
        xml.SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3"
    )
    for piece in pieces:
        xml.SubElement(grid, "Piece", Source=piece)
    write_xml(path, root)


def equispaced_points(degree: int) -> np.ndarray:
    """Return the 1D reference nodes of VTK's Lagrange cells."""
    return np.linspace(-1, 1, degree + 1)


def write_frame(
    comm: MPI.Comm, cells: Fields, values: Mapping[str, np.ndarray], stem: Path
) -> Path:
    """Write each rank's `cells` with `values` at equispaced points, and return the main file."""
    from sbp_firedrake.output.grids import write_cells

    equispaced = equispaced_points(len(cells.nodes) - 1)
    name = f"{stem.name}.vtu" if comm.size == 1 else f"{stem.name}_{comm.rank}.vtu"
    pieces = comm.gather(name if len(cells.positions) else None)
    with failing_together(comm):
        if len(cells.positions):
            with replacing(stem.with_name(name)) as target:
                positions = resample(cells.positions, cells.nodes, equispaced)
                write_cells(target, positions, values, cells.left_handed)
    if comm.size == 1:
        return stem.with_name(name)
    with failing_together(comm):
        if pieces is not None:
            vectors = {key: each.ndim == cells.positions.ndim for key, each in values.items()}
            _write_index(stem.with_suffix(".pvtu"), [piece for piece in pieces if piece], vectors)
    return stem.with_suffix(".pvtu")


class VTKSeries(Output):
    """This output writes the solution as high-order VTK Lagrange cells, for ParaView or VisIt.

    For a gas the fields are density, velocity, temperature, pressure, mach and schlieren, and in 2D
    and 3D also vorticity and q_criterion. Shock capturing adds alpha. If the series exists, the
    frames that precede this run are kept, and the others are moved to ``name.earlier-N.pvd``.

    Parameters
    ----------
    path
        The ``.pvd`` file. The frames go in a folder of the same name beside it.
    fields
        A dict of additional fields by name. Each is a UFL scalar or vector, or a function that
        builds one from the dict that `Scheme.fields` returns.
    every, every_steps
        The interval between frames, in time or in steps. With neither, frames are written only at
        the start and the end of each `solve`.

    Examples
    --------
    >>> fields = {"momentum": lambda f: f["density"] * f["velocity"]}
    >>> stepper.solve(1.0, outputs=sbp.VTKSeries("run/flow.pvd", fields=fields, every=0.5))
    """

    def __init__(
        self,
        path: PathLike,
        *,
        fields: Mapping[str, Any] | None = None,
        every: float | None = None,
        every_steps: int | None = None,
    ) -> None:
        super().__init__(every=every, every_steps=every_steps)
        self.path = output_path(path, ".pvd")
        self._definitions = as_definitions("fields", fields)
        self._collection = Collection(self.path)

    def prepare(self, run: Run) -> None:
        """Compile the additional fields, and check that the series can be written."""
        super().prepare(run)
        refuse_taken(self._definitions, field_names(run.scheme))
        self.follow_mesh(run)
        self._collection.prepare(run)

    def follow_mesh(self, run: Run) -> None:
        self._own = {name: OwnField(name, each, run) for name, each in self._definitions.items()}

    def begin(self, run: Run) -> None:
        """Back up the frames of an earlier run that this one does not continue."""
        self._collection.begin(run)

    def write(self, run: Run) -> None:
        """Append a frame with the current state of `run`."""
        scheme = run.scheme
        fields = Fields(scheme, run.q)
        grid = fields.on_grid(equispaced_points(scheme.degree))
        values = {name: grid.values(name) for name in field_names(scheme)}
        values |= {name: field.values(grid) for name, field in self._own.items()}
        self._collection.append(run, partial(write_frame, scheme.comm, fields, values))
