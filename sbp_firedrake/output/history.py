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
from sbp_firedrake.output.table import Table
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
        self._table = Table(self.path, "a history")

    def prepare(self, run: Run) -> None:
        super().prepare(run)
        if self.forces and not isinstance(run.scheme, Discretization):
            raise TypeError(f"{type(run.scheme).__name__} does not give forces.")
        if not self._table.continues(run):
            self._names = list(self._row(run))
        self._table.prepare(run, self._names)

    def begin(self, run: Run) -> None:
        self._table.begin(run)

    def write(self, run: Run) -> None:
        self._table.append(run, [self._row(run).values()])

    def _row(self, run: Run) -> dict[str, float]:
        scheme: Any = run.scheme
        q = run.q
        row = {"dt": run.dt}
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
