"""A CSV history of integrals and forces."""

import csv
import shutil
from collections.abc import Iterable
from typing import Any

import numpy as np

from sbp_firedrake.equations.euler import Euler
from sbp_firedrake.output.earlier_runs import (
    announce_backup,
    backup_path,
    entries_to_keep,
    is_before,
)
from sbp_firedrake.output.fields import Fields, field_names
from sbp_firedrake.output.files import PathLike, output_path, replacing, require_writable
from sbp_firedrake.parallel import failing_together
from sbp_firedrake.schemes.discretization import Discretization
from sbp_firedrake.schemes.validity import positive_quantities
from sbp_firedrake.solvers.schedule import Output, Run


class History(Output):
    """Appends a row of integrals to a CSV file.

    The columns are t, step, dt, each conserved variable, entropy, and for a gas kinetic_energy and
    (above one dimension) enstrophy. Rows of an existing file that lead up to this run are kept.
    If there are others, the whole file is first copied aside. Shock capturing adds
    min_density, min_pressure and blended_share.

    Parameters
    ----------
    path
        The ``.csv`` file.
    forces
        A list of boundaries. Each adds the columns ``pressure_force1_<boundary>`` and
        ``viscous_force1_<boundary>``, and the same for each other dimension.
    every, every_steps
        The interval in time or in steps. With neither, only the start and the end of a `solve`.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        forces: Iterable[Any] = (),
        every: float | None = None,
        every_steps: int | None = None,
    ) -> None:
        super().__init__(every=every, every_steps=every_steps)
        self.path = output_path(path, ".csv")
        self.forces = [forces] if isinstance(forces, str | int) else list(forces)
        self._latest: float | None = None

    def prepare(self, run: Run) -> None:
        scheme = run.scheme
        require_writable(scheme.comm, self.path)
        if self.forces and not isinstance(scheme, Discretization):
            raise TypeError(f"{type(scheme).__name__} does not give forces.")
        if not self._is_continuing(run):
            self._names = list(self._row(run))
            with failing_together(scheme.comm):
                if scheme.comm.rank == 0:
                    self._rows_before(run)

    def begin(self, run: Run) -> None:
        if not self._is_continuing(run):
            with failing_together(run.scheme.comm):
                if run.scheme.comm.rank == 0:
                    times = [float(row[0]) for row in self._read()[1]]
                    if entries_to_keep(run, self.path, times) < len(times):
                        shutil.copy2(self.path, backup := backup_path(run, self.path))
                        announce_backup(run, self.path, backup)
                    self._rewrite(self._rows_before(run))
            run.record.files.add(self.path)
            self._latest = self._done_at = None

    def _is_continuing(self, run: Run) -> bool:
        return self._done_at is not None and self._done_at[0] is run.record

    def _row(self, run: Run) -> dict[str, float]:
        scheme: Any = run.scheme
        q = run.q
        row = {"t": run.t, "step": run.steps, "dt": run.dt}
        row |= zip(scheme.equations.conserved_names, scheme.integrate(q).tolist(), strict=True)
        row["entropy"] = scheme.entropy(q)
        if isinstance(scheme.equations, Euler):
            fields = Fields(scheme, q)
            for name, vector in [("kinetic_energy", "velocity"), ("enstrophy", "vorticity")]:
                if vector in field_names(scheme):
                    density = 0.5 * fields.values("density") * fields.magnitude(vector) ** 2
                    row[name] = scheme.comm.allreduce(fields.integral(density))
        if scheme.system.captures_shocks:
            for name, values in positive_quantities(scheme.equations, scheme.states(q)).items():
                row[f"min_{name}"] = min(scheme.comm.allgather(float(values.min(initial=np.inf))))
            alpha = scheme.cell_blending(q)
            blended, cells = scheme.comm.allreduce(np.array([np.count_nonzero(alpha), len(alpha)]))
            row["blended_share"] = float(blended / cells)
        for boundary in self.forces:
            label = "+".join(map(str, boundary)) if isinstance(boundary, tuple) else boundary
            for part, force in scheme.force(q, boundary, run.t)._asdict().items():
                row |= {f"{part}_force{m}_{label}": x for m, x in enumerate(force.tolist(), 1)}
        return row

    def _refusal(self, reason: object) -> ValueError:
        return ValueError(
            f"{str(self.path)!r} is not a history that this run can continue: {reason}. "
            "Move it away, or choose another name."
        )

    def _read(self) -> tuple[list[str], list[list[str]]]:
        try:
            text = self.path.read_text(encoding="utf-8-sig") if self.path.exists() else ""
            # A kill may have cut the last line short.
            whole = text[: text.rfind("\n") + 1].splitlines(keepends=True)
            names, *rows = [row for row in csv.reader(whole) if any(row)] or [self._names]
            if names[0] != "t":
                raise ValueError("its first column is not t")
            for row in rows:
                float(row[0])
        except (ValueError, csv.Error) as error:
            raise self._refusal(error) from None
        return names, rows

    def _rows_before(self, run: Run) -> list[list[str]]:
        names, rows = self._read()
        rows = rows[: entries_to_keep(run, self.path, [float(row[0]) for row in rows])]
        rows = [row for row in rows if is_before(float(row[0]), run.t)]
        if rows and names != self._names:
            raise self._refusal(f"its columns are {', '.join(names)}")
        return rows

    def _rewrite(self, rows: list[list[str]]) -> None:
        with replacing(self.path) as target, target.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([self._names, *rows])

    def write(self, run: Run) -> None:
        row, comm = self._row(run), run.scheme.comm
        with failing_together(comm):
            if comm.rank == 0:
                if (self._latest is not None and run.t <= self._latest) or not self.path.exists():
                    self._rewrite(self._rows_before(run))
                with self.path.open("a", newline="", encoding="utf-8") as file:
                    csv.writer(file).writerow(row.values())
        self._latest = run.t
