"""A time series of high-order VTK files."""

import copy
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np

from sbp_firedrake.output.earlier_runs import (
    announce_backup,
    backup_path,
    entries_to_keep,
    is_before,
)
from sbp_firedrake.output.fields import Fields, field_names, resample
from sbp_firedrake.output.files import PathLike, output_path, replacing, require_writable
from sbp_firedrake.parallel import failing_together
from sbp_firedrake.solvers.schedule import Output, Run

_FRAME = re.compile(r"(\d{5,})(_\d+)?\.p?vtu")


def _time(entry: xml.Element) -> float:
    return float(entry.attrib["timestep"])


def _write_xml(path: Path, root: xml.Element) -> None:
    xml.indent(root)
    with replacing(path) as target:
        xml.ElementTree(root).write(target, encoding="utf-8", xml_declaration=True)


def _write_collection(path: Path, entries: list[xml.Element]) -> None:
    root = xml.Element("VTKFile", type="Collection", version="0.1")
    xml.SubElement(root, "Collection").extend(entries)
    _write_xml(path, root)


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
    _write_xml(path, root)


class VTKSeries(Output):
    """Writes the flow at its full degree, for ParaView or VisIt.

    A gas has the fields density, velocity, temperature, pressure, mach, schlieren, and above one
    dimension vorticity and q_criterion. Shock capturing adds alpha. Frames of an existing series
    that lead up to this run are kept, and any others are moved aside.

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

    def prepare(self, run: Run) -> None:
        comm = run.scheme.comm
        require_writable(comm, self.path)
        require_writable(comm, self.path.with_suffix("") / "0.vtu")
        with failing_together(comm):
            if comm.rank == 0:
                self._entries()

    def begin(self, run: Run) -> None:
        with failing_together(run.scheme.comm):
            if run.scheme.comm.rank == 0:
                self._put_aside(run)
        run.record.files.add(self.path)

    def _frames(self) -> list[tuple[int, Path]]:
        """The files that a series has written in the folder, each with its frame's number."""
        matches = (
            (_FRAME.fullmatch(each.name), each) for each in self.path.with_suffix("").iterdir()
        )
        return [(int(match[1]), each) for match, each in matches if match]

    def _put_aside(self, run: Run) -> None:
        entries = self._entries()
        count = entries_to_keep(run, self.path, [_time(entry) for entry in entries])
        if count == len(entries) and all(number < count for number, _ in self._frames()):
            return
        backup = backup_path(run, self.path)
        folder, old = backup.with_suffix(""), self.path.with_suffix("")
        folder.mkdir(exist_ok=True)
        # The last frame that is kept may be written again, so the backup needs its own.
        for number, file in self._frames():
            if number >= count:
                file.rename(folder / file.name)
            elif number == count - 1:
                shutil.copy2(file, folder)
        moved = copy.deepcopy(entries)
        for entry in moved[max(count - 1, 0) :]:
            parent, _, name = entry.get("file", "").rpartition("/")
            if parent == old.name and (folder / name).exists():
                entry.set("file", f"{folder.name}/{name}")
        _write_collection(backup, moved)
        _write_collection(self.path, entries[:count])
        announce_backup(run, self.path, backup)

    def _entries(self) -> list[xml.Element]:
        if not self.path.exists() or not self.path.stat().st_size:
            return []
        try:
            return sorted(xml.parse(self.path).iter("DataSet"), key=_time)
        except (xml.ParseError, KeyError, ValueError) as error:
            raise ValueError(
                f"{str(self.path)!r} is not a VTK series ({error}). Move it away."
            ) from None

    def write(self, run: Run) -> None:
        from sbp_firedrake.output.grids import write_cells

        scheme, comm, folder = run.scheme, run.scheme.comm, self.path.with_suffix("")
        with failing_together(comm):
            entries = self._entries() if comm.rank == 0 else []
            earlier = [entry for entry in entries if is_before(_time(entry), run.t)]
            for frame, file in self._frames() if len(earlier) < len(entries) else ():
                if frame >= len(earlier):
                    file.unlink()  # It may have been written by another number of ranks.
        number = f"{comm.bcast(len(earlier)):05d}"
        fields, even = Fields(scheme, run.q), np.linspace(-1, 1, scheme.degree + 1)
        values = {name: fields.values(name, even) for name in field_names(scheme)}
        name = f"{number}.vtu" if comm.size == 1 else f"{number}_{comm.rank}.vtu"
        pieces = comm.gather(name if len(fields.positions) else None)
        with failing_together(comm):
            if len(fields.positions):
                with replacing(folder / name) as target:
                    positions = resample(
                        fields.positions, fields.nodes, even, scheme.cell.dimension
                    )
                    write_cells(target, positions, values, fields.left_handed)
        with failing_together(comm):
            if pieces is not None:
                if comm.size > 1:
                    name = f"{number}.pvtu"
                    vectors = {
                        key: each.ndim == fields.positions.ndim for key, each in values.items()
                    }
                    _write_index(folder / name, [piece for piece in pieces if piece], vectors)
                latest = xml.Element("DataSet", timestep=repr(run.t), file=f"{folder.name}/{name}")
                _write_collection(self.path, [*earlier, latest])
