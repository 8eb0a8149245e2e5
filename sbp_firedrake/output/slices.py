"""Pictures of a field: the whole domain, or in three dimensions a plane."""

import re
import shutil
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sbp_firedrake.errors import require_choice, require_number
from sbp_firedrake.output import pictures
from sbp_firedrake.output.earlier_runs import announce_backup, backup_path
from sbp_firedrake.output.fields import Fields, field_names, resample, vector_names
from sbp_firedrake.output.files import PathLike, output_path, replacing, require_writable
from sbp_firedrake.output.own_fields import OwnField, as_definitions
from sbp_firedrake.parallel import failing_together
from sbp_firedrake.solvers.run.claims import Claim
from sbp_firedrake.solvers.run.schedule import Output, Run, present_moment

_AXES = ("x", "y", "z")
_STEP_NUMBER = r"_(\d{7,})"


def _range(name: str, pair: Sequence[float]) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"{name} must be a pair (low, high), not {pair!r}.")
    low = require_number(name, pair[0])
    return low, require_number(f"The upper end of {name}", pair[1], above=low)


def _outlines(run: Run) -> list[np.ndarray]:
    """Return the closed outline of each cell of a 2D mesh, as (points, 2)."""
    x = Fields(run.scheme, run.q).positions
    return list(np.concatenate([x[:, :, 0], x[:, -1], x[:, ::-1, -1], x[:, 0, ::-1]], axis=1))


class Slice(Output):
    """This output draws a field as a PNG: on a plane in 3D, whole in 2D, and as a line in 1D.

    Parameters
    ----------
    path
        The ``.png`` file for the latest picture. With `every` or `every_steps`, each picture is
        also kept under a name with its step number.
    field
        The name of a field of `VTKSeries`. The default is the first, which for a gas is the
        density. A vector is drawn by its magnitude, or by one component, as in ``"vorticity_z"``.
        You may also give your own field as `VTKSeries` accepts it, either alone or as ``{title:
        field}``.
    normal
        In 3D, the axis normal to the plane: ``"x"``, ``"y"`` or ``"z"``.
    at
        In 3D, the plane's coordinate along that axis. The default is the middle of the mesh.
    window
        The region to show, as ``((left, right), (bottom, top))``, or in 1D ``(left, right)``.
    limits
        The range ``(low, high)`` of the colour scale, or in 1D of the vertical axis.
    mesh
        If true, the cells' edges are drawn over the field. This needs a 2D mesh.
    every, every_steps
        The interval between pictures, in time or in steps. With neither, a picture is drawn only at
        the end of each `solve`.

    Examples
    --------
    >>> stepper.solve(1.0, outputs=sbp.Slice("run/mach.png", "mach", limits=(0, 1)))
    """

    def __init__(
        self,
        path: PathLike,
        field: Any = None,
        *,
        normal: str = "z",
        at: float | None = None,
        window: Sequence | None = None,
        limits: Sequence[float] | None = None,
        mesh: bool = False,
        every: float | None = None,
        every_steps: int | None = None,
    ) -> None:
        super().__init__(every=every, every_steps=every_steps)
        self.at_start = self.is_scheduled
        self.path, self._field = output_path(path, ".png"), field
        self._definitions = {}
        if field is not None and not isinstance(field, str):
            named = field if isinstance(field, Mapping) else {self.path.stem: field}
            self._definitions = as_definitions("field", named)
            if len(named) != 1:
                raise ValueError(f"A Slice draws one field, and is given {len(named)}.")
            (self._field,) = named
        self._axis = _AXES.index(require_choice("normal", normal, _AXES))
        self._at = None if at is None else require_number("at", at)
        if window is not None and np.shape(window) not in [(2,), (1, 2), (2, 2)]:
            raise ValueError(f"window must be ((left, right), (bottom, top)), not {window!r}.")
        pairs = [] if window is None else np.reshape(window, (-1, 2)).tolist()
        self._window = [_range("window", pair) for pair in pairs]
        if not isinstance(mesh, bool | np.bool_):
            raise TypeError(f"mesh must be True or False, not {mesh!r:.80}.")
        self._draws_mesh = bool(mesh)
        self._limits = (None, None) if limits is None else _range("limits", limits)

    def claim(self) -> Claim:
        """Return the name of the picture, and the pattern of its numbered copies."""
        return Claim("Slice", self.path, numbering=_STEP_NUMBER if self.is_scheduled else None)

    def prepare(self, run: Run) -> None:
        """Check the field, the plane and the window against the scheme of `run`."""
        super().prepare(run)
        scheme, dimension = run.scheme, run.scheme.cell.dimension
        require_writable(scheme.comm, self.path)
        names = field_names(scheme)
        self._choices: dict[str, tuple[str, int | None]] = {name: (name, None) for name in names}
        for vector in vector_names(scheme):
            self._choices |= {f"{vector}_{x}": (vector, m) for m, x in enumerate(_AXES[:dimension])}
        if dimension == 2 and "vorticity" in names:
            self._choices["vorticity_z"] = ("vorticity", None)
        if "alpha" in names:
            self._choices["blending"] = ("alpha", None)
        elif self._field in ("alpha", "blending") and not self._definitions:
            raise ValueError("There is no alpha to draw: the scheme has no shock_capturing.")
        self.follow_mesh(run)
        self._choices |= {name: (name, None) for name in self._own}
        self._name = require_choice("field", self._field or names[0], self._choices)
        if dimension > 1 and len(self._window) == 1:
            raise ValueError("Above one dimension, window must be ((left, right), (bottom, top)).")
        if self._draws_mesh and dimension != 2:
            raise ValueError("A Slice draws only a 2D mesh. For any other, use VTKSeries.")
        if dimension == 3:
            self._place_plane(run)
        elif self._axis != 2 or self._at:
            raise ValueError(
                f"On a {dimension}D mesh a Slice draws the whole field, and takes no normal or at."
            )

    def _place_plane(self, run: Run) -> None:
        comm, heights = run.scheme.comm, Fields(run.scheme, run.q).positions[..., self._axis]
        low = min(comm.allgather(heights.min(initial=np.inf)))
        high = max(comm.allgather(heights.max(initial=-np.inf)))
        self._plane = (low + high) / 2 if self._at is None else self._at
        margin = 1e-7 * (high - low)
        if not low - margin <= self._plane <= high + margin:
            raise ValueError(
                f"The plane {_AXES[self._axis]} = {self._plane:g} misses the mesh, "
                f"which reaches from {low:g} to {high:g}."
            )
        # A plane exactly through faces would be cut twice, or by round-off not at all.
        self._cut_at = np.clip(self._plane + margin, low + margin, high - margin)

    def follow_mesh(self, run: Run) -> None:
        self._own = {name: OwnField(name, each, run) for name, each in self._definitions.items()}

    def begin(self, run: Run) -> None:
        """Back up the numbered pictures of an earlier run that this one would overwrite."""
        with failing_together(run.scheme.comm):
            if run.scheme.comm.rank == 0 and self.at_start and self.path not in run.record.files:
                self._back_up(run)
        run.record.files.add(self.path)

    def _back_up(self, run: Run) -> None:
        """Move the pictures that an earlier run made of steps that this one has yet to take."""
        pattern = re.compile(re.escape(self.path.stem) + _STEP_NUMBER + re.escape(self.path.suffix))
        first = run.record.start_steps + run.record.is_resumed
        matches = ((pattern.fullmatch(each.name), each) for each in self.path.parent.iterdir())
        if stale := [each for match, each in matches if match and int(match[1]) >= first]:
            folder = backup_path(run, self.path).with_suffix("")
            folder.mkdir(exist_ok=True)
            for picture in stale:
                picture.rename(folder / picture.name)
            announce_backup(run, self.path.with_stem(f"{self.path.stem}_*"), folder)

    def _sample(self, run: Run) -> np.ndarray:
        """Return this rank's segments or triangles, as (pieces, points, position and value)."""
        scheme, (name, component) = run.scheme, self._choices[self._name]
        fields, dimension = Fields(scheme, run.q), scheme.cell.dimension
        near = np.ones(len(fields.positions), bool)
        if dimension == 3:
            heights = fields.positions[..., self._axis] - self._cut_at
            low, high = heights.min(axis=(1, 2, 3)), heights.max(axis=(1, 2, 3))
            near = np.maximum(low, -high) <= 0.25 * (high - low)
        # A large mesh already has a node for each pixel.
        is_large = scheme.comm.allreduce(int(near.sum())) * scheme.cell.size**2 > 2e5
        fine = np.linspace(-1, 1, scheme.degree + 1 if is_large else 2 * scheme.degree + 3)
        positions = resample(fields.positions[near], fields.nodes, fine)
        grid = fields.on_grid(fine, near)
        values = self._own[name].values(grid) if self._own else grid.values(name)
        if values.ndim == positions.ndim:
            whole = component is None and dimension > 1
            values = np.linalg.norm(values, axis=-1) if whole else values[..., component or 0]
        if dimension < 3:
            points = np.concatenate([positions, values[..., None]], axis=-1)
            return points if dimension == 1 else pictures.triangles_of(points)
        if not near.any():
            return np.empty((0, 3, 3))
        from sbp_firedrake.output.grids import cut

        triangles = cut(positions, values, positions[..., self._axis] - self._cut_at)
        return np.delete(triangles, self._axis, axis=2)

    def write(self, run: Run) -> None:
        """Draw the current state of `run`."""
        comm, dimension = run.scheme.comm, run.scheme.cell.dimension
        pieces = comm.gather(self._sample(run))
        outlines = comm.gather(_outlines(run) if self._draws_mesh else []) or []
        with failing_together(comm):
            if pieces is not None:
                edges = [outline for of_rank in outlines for outline in of_rank]
                self._draw(np.concatenate(pieces), edges, dimension, present_moment(run))
                if self.at_start:
                    shutil.copy(self.path, self.path.with_stem(f"{self.path.stem}_{run.steps:07d}"))

    def _draw(
        self, pieces: np.ndarray, edges: list[np.ndarray], dimension: int, moment: str
    ) -> None:
        for m, (low, high) in enumerate(self._window[: pieces.shape[2] - 1]):
            pieces = pieces[
                (pieces[..., m].max(axis=1) >= low) & (pieces[..., m].min(axis=1) <= high)
            ]
        if not len(pieces):
            raise ValueError(f"The slice for {str(self.path)!r} holds no part of the mesh.")
        title = self._name
        if dimension == 3:
            title += f" on {_AXES[self._axis]} = {round(self._plane, 12) + 0:.4g}"
        title += f" at {moment}"
        if dimension == 1:
            figure = pictures.line(pieces, title, self._window, self._limits)
        else:
            labels = [axis for m, axis in enumerate(_AXES) if m != self._axis]
            figure = pictures.colour_map(
                pieces,
                title,
                labels,
                self._window,
                self._limits,
                is_schlieren=self._name == "schlieren",
            )
            pictures.add_edges(figure, edges)
        with replacing(self.path) as target:
            figure.savefig(target, format="png", dpi=120, bbox_inches="tight")
