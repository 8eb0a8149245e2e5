"""A time series of high-order VTK files."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np

from sbp_firedrake.output.fields import Fields, field_names, resample
from sbp_firedrake.output.files import PathLike, is_before, output_path, replacing, require_writable
from sbp_firedrake.parallel import failing_together
from sbp_firedrake.solvers.schedule import Output
from sbp_firedrake.solvers.stepper import TimeStepper


def _write_xml(path: Path, root: xml.Element) -> None:
    xml.indent(root)
    with replacing(path) as target:
        xml.ElementTree(root).write(target, encoding="utf-8", xml_declaration=True)


def _write_index(path: Path, pieces: list[str], fields: Mapping[str, np.ndarray]) -> None:
    root = xml.Element("VTKFile", type="PUnstructuredGrid", version="2.2", header_type="UInt64")
    grid = xml.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    data = xml.SubElement(grid, "PPointData")
    for name, values in fields.items():
        width = str(int(np.prod(values.shape[4:])))
        xml.SubElement(data, "PDataArray", type="Float64", Name=name, NumberOfComponents=width)
    xml.SubElement(
        xml.SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3"
    )
    for piece in pieces:
        xml.SubElement(grid, "Piece", Source=piece)
    _write_xml(path, root)


class VTKSeries(Output):
    """Writes the flow at its full degree, for ParaView or VisIt.

    A gas has the fields density, velocity, temperature, pressure, mach, vorticity and q_criterion.
    Entries of an existing series from before the stepper's time are kept.

    Parameters
    ----------
    path
        The series' ``.pvd`` file. The data goes in a folder of the same name beside it.
    every, every_steps
        The interval in time or in steps. With neither, only the start and the end of a `solve`.
    """

    def __init__(
        self, path: PathLike, *, every: float | None = None, every_steps: int | None = None
    ) -> None:
        super().__init__(every=every, every_steps=every_steps)
        self.path = output_path(path, ".pvd")

    def prepare(self, stepper: TimeStepper) -> None:
        require_writable(stepper.scheme.comm, self.path)
        require_writable(stepper.scheme.comm, self.path.with_suffix("") / "0.vtu")

    def _entries_before(self, t: float) -> list[xml.Element]:
        if not self.path.exists() or not self.path.stat().st_size:
            return []
        try:
            entries = xml.parse(self.path).iter("DataSet")
            return [entry for entry in entries if is_before(float(entry.attrib["timestep"]), t)]
        except (xml.ParseError, KeyError, ValueError) as error:
            raise ValueError(
                f"{str(self.path)!r} is not a VTK series ({error}). Move it away."
            ) from None

    def write(self, stepper: TimeStepper) -> None:
        from sbp_firedrake.output.grids import write_cells

        scheme, comm, folder = stepper.scheme, stepper.scheme.comm, self.path.with_suffix("")
        with failing_together(comm):
            entries = self._entries_before(stepper.t) if comm.rank == 0 else []
        number = f"{comm.bcast(len(entries)):05d}"
        fields, even = Fields(scheme, stepper.q), np.linspace(-1, 1, scheme.degree + 1)
        values = {name: fields.values(name, even) for name in field_names(scheme)}
        name = f"{number}.vtu" if comm.size == 1 else f"{number}_{comm.rank}.vtu"
        pieces = comm.gather(name if len(fields.positions) else None)
        with failing_together(comm):
            if len(fields.positions):
                with replacing(folder / name) as target:
                    positions = resample(fields.positions, fields.nodes, even)
                    write_cells(target, positions, values, fields.jacobian[:, 0, 0, 0] < 0)
        with failing_together(comm):
            if pieces is not None:
                if comm.size > 1:
                    name = f"{number}.pvtu"
                    _write_index(folder / name, [piece for piece in pieces if piece], values)
                root = xml.Element("VTKFile", type="Collection", version="0.1")
                latest = xml.Element(
                    "DataSet", timestep=repr(stepper.t), file=f"{folder.name}/{name}"
                )
                xml.SubElement(root, "Collection").extend([*entries, latest])
                _write_xml(self.path, root)
