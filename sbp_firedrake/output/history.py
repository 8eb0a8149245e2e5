"""A CSV history of integrals and forces."""

import csv
from collections.abc import Iterable
from typing import Any

from sbp_firedrake.equations.euler import Euler
from sbp_firedrake.output.fields import Fields
from sbp_firedrake.output.files import PathLike, is_before, output_path, replacing, require_writable
from sbp_firedrake.parallel import failing_together
from sbp_firedrake.schemes.discretization import Discretization
from sbp_firedrake.solvers.schedule import Output
from sbp_firedrake.solvers.stepper import TimeStepper


class History(Output):
    """Appends a row of integrals to a CSV file.

    The columns are t, step, dt, each conserved variable, entropy, and for a gas kinetic_energy and
    enstrophy. Rows of an existing file from before the stepper's time are kept.

    Parameters
    ----------
    path
        The ``.csv`` file.
    forces
        A list of boundaries. Each adds the columns ``pressure_force1_<boundary>`` to
        ``viscous_force3_<boundary>``.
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

    def prepare(self, stepper: TimeStepper) -> None:
        require_writable(stepper.scheme.comm, self.path)
        if self.forces and not isinstance(stepper.scheme, Discretization):
            raise TypeError(f"{type(stepper.scheme).__name__} does not give forces.")

    def _row(self, stepper: TimeStepper) -> dict[str, float]:
        scheme: Any = stepper.scheme
        q = stepper.q
        row = {"t": stepper.t, "step": stepper.steps, "dt": stepper.dt}
        row |= zip(scheme.equations.conserved_names, scheme.integrate(q).tolist(), strict=True)
        row["entropy"] = scheme.entropy(q)
        if isinstance(scheme.equations, Euler):
            fields = Fields(scheme, q)
            for name, vector in [("kinetic_energy", "velocity"), ("enstrophy", "vorticity")]:
                density = 0.5 * fields.values("density") * (fields.values(vector) ** 2).sum(axis=-1)
                row[name] = scheme.comm.allreduce(fields.integral(density))
        for boundary in self.forces:
            label = "+".join(map(str, boundary)) if isinstance(boundary, tuple) else boundary
            for part, force in scheme.force(q, boundary, stepper.t)._asdict().items():
                row |= {f"{part}_force{m}_{label}": float(force[m - 1]) for m in (1, 2, 3)}
        return row

    def _rows_before(self, t: float, header: list[str]) -> list[list[str]]:
        if not self.path.exists():
            return []
        try:
            text = self.path.read_text(encoding="utf-8-sig")
            # A kill may have cut the last line short.
            whole = text[: text.rfind("\n") + 1].splitlines(keepends=True)
            names, *rows = [row for row in csv.reader(whole) if any(row)] or [header]
            if names[0] != "t":
                raise ValueError("its first column is not t")
            rows = [row for row in rows if is_before(float(row[0]), t)]
            if rows and names != header:
                raise ValueError(f"its columns are {', '.join(names)}")
        except (ValueError, csv.Error) as error:
            raise ValueError(
                f"{str(self.path)!r} is not a history that this run can continue: {error}. "
                "Move it away, or choose another name."
            ) from None
        return rows

    def write(self, stepper: TimeStepper) -> None:
        row, comm = self._row(stepper), stepper.scheme.comm
        with failing_together(comm):
            if comm.rank == 0:
                if self._latest is None or stepper.t <= self._latest or not self.path.exists():
                    rows = self._rows_before(stepper.t, list(row))
                    with (
                        replacing(self.path) as target,
                        target.open("w", newline="", encoding="utf-8") as file,
                    ):
                        csv.writer(file).writerows([list(row), *rows])
                with self.path.open("a", newline="", encoding="utf-8") as file:
                    csv.writer(file).writerow(row.values())
        self._latest = stepper.t
