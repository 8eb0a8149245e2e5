"""A picture of a field on a plane."""

import shutil
from collections.abc import Sequence

import numpy as np

from sbp_firedrake.errors import require_choice, require_number
from sbp_firedrake.output.fields import Fields, field_names, resample
from sbp_firedrake.output.files import PathLike, output_path, replacing, require_writable
from sbp_firedrake.parallel import failing_together
from sbp_firedrake.solvers.schedule import Output
from sbp_firedrake.solvers.stepper import TimeStepper

_AXES = ("x", "y", "z")


def _range(name: str, pair: Sequence[float]) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"{name} must be a pair (low, high), not {pair!r}.")
    low = require_number(name, pair[0])
    return low, require_number(f"The upper end of {name}", pair[1], above=low)


class Slice(Output):
    """Draws a field on a plane as a PNG.

    Parameters
    ----------
    path
        The ``.png`` file for the latest picture. On a schedule each picture is also kept, with its
        step number added to the name.
    field
        One of the fields of `VTKSeries`; by default the first. A vector is drawn by its length, or
        by one component as in ``"vorticity_z"``.
    normal, at
        The plane's normal, ``"x"``, ``"y"`` or ``"z"``, and its place; by default the middle.
    window
        The part to show, as ``((left, right), (bottom, top))``.
    limits
        The ends of the colour scale.
    every, every_steps
        The interval in time or in steps. With neither, only the end of a `solve`.
    """

    def __init__(
        self,
        path: PathLike,
        field: str | None = None,
        *,
        normal: str = "z",
        at: float | None = None,
        window: Sequence[Sequence[float]] | None = None,
        limits: Sequence[float] | None = None,
        every: float | None = None,
        every_steps: int | None = None,
    ) -> None:
        super().__init__(every=every, every_steps=every_steps)
        self.at_start = every is not None or every_steps is not None
        self.path, self._field = output_path(path, ".png"), field
        self._axis = _AXES.index(require_choice("normal", normal, _AXES))
        self._at = None if at is None else require_number("at", at)
        if window is not None and np.shape(window) != (2, 2):
            raise ValueError(f"window must be ((left, right), (bottom, top)), not {window!r}.")
        self._window = None if window is None else [_range("window", pair) for pair in window]
        self._limits = (None, None) if limits is None else _range("limits", limits)

    def prepare(self, stepper: TimeStepper) -> None:
        scheme = stepper.scheme
        require_writable(scheme.comm, self.path)
        names = field_names(scheme)
        self._choices: dict[str, tuple[str, int | None]] = {name: (name, None) for name in names}
        for vector in {"velocity", "vorticity"}.intersection(names):
            self._choices |= {f"{vector}_{axis}": (vector, m) for m, axis in enumerate(_AXES)}
        self._name = require_choice("field", self._field or names[0], self._choices)

        heights = Fields(scheme, stepper.q).positions[..., self._axis]
        low = min(scheme.comm.allgather(heights.min(initial=np.inf)))
        high = max(scheme.comm.allgather(heights.max(initial=-np.inf)))
        self._plane = (low + high) / 2 if self._at is None else self._at
        margin = 1e-7 * (high - low)
        if not low - margin <= self._plane <= high + margin:
            raise ValueError(
                f"The plane {_AXES[self._axis]} = {self._plane:g} misses the mesh, "
                f"which reaches from {low:g} to {high:g}."
            )
        # A plane exactly through faces would be cut twice, or by round-off not at all.
        self._cut_at = np.clip(self._plane + margin, low + margin, high - margin)

    def write(self, stepper: TimeStepper) -> None:
        from sbp_firedrake.output.grids import cut

        scheme, (name, component) = stepper.scheme, self._choices[self._name]
        fields = Fields(scheme, stepper.q)
        heights = fields.positions[..., self._axis] - self._cut_at
        low, high = heights.min(axis=(1, 2, 3)), heights.max(axis=(1, 2, 3))
        near = np.maximum(low, -high) <= 0.25 * (high - low)
        fine = np.linspace(-1, 1, 2 * scheme.degree + 3)
        positions = resample(fields.positions[near], fields.nodes, fine)
        values = fields.values(name, fine, near)
        if values.ndim == 5:
            values = (
                np.linalg.norm(values, axis=-1) if component is None else values[..., component]
            )
        triangles = np.empty((0, 3, 4))
        if near.any():
            triangles = cut(positions, values, positions[..., self._axis] - self._cut_at)
        pieces = scheme.comm.gather(triangles)
        with failing_together(scheme.comm):
            if pieces is not None:
                self._draw(np.concatenate(pieces), stepper.t)
                if self.at_start:
                    shutil.copy(
                        self.path, self.path.with_stem(f"{self.path.stem}_{stepper.steps:07d}")
                    )

    def _draw(self, triangles: np.ndarray, t: float) -> None:
        from matplotlib.figure import Figure
        from matplotlib.tri import Triangulation

        across = [m for m in range(3) if m != self._axis]
        for m, (low, high) in zip(across, self._window or [], strict=False):
            sides = triangles[:, :, m]
            triangles = triangles[(sides.max(axis=1) >= low) & (sides.min(axis=1) <= high)]
        if not len(triangles):
            raise ValueError(f"The slice for {str(self.path)!r} holds no part of the mesh.")
        corners = triangles.reshape(-1, 4)
        x, y = corners[:, across].T
        figure = Figure(figsize=(7, 5.5), layout="compressed")
        axes = figure.subplots()
        picture = axes.tripcolor(
            Triangulation(x, y, np.arange(len(corners)).reshape(-1, 3)),
            corners[:, 3],
            shading="gouraud",
            vmin=self._limits[0],
            vmax=self._limits[1],
        )
        axes.set(aspect="equal", xlabel=_AXES[across[0]], ylabel=_AXES[across[1]])
        axes.margins(0)
        if self._window:
            axes.set(xlim=self._window[0], ylim=self._window[1])
        plane = f"{_AXES[self._axis]} = {round(self._plane, 12) + 0:.4g}"
        axes.set_title(f"{self._name} on {plane} at t = {t:.6g}", parse_math=False)
        figure.colorbar(picture)
        with replacing(self.path) as target:
            figure.savefig(target, format="png", dpi=120, bbox_inches="tight")
