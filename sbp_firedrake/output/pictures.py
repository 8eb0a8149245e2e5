"""Plots of a field. Matplotlib is slow to import, so it is imported only to draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Window = Sequence[tuple[float, float]]
Limits = tuple[float | None, float | None]
# A field counts as signed if both signs reach this fraction of its largest magnitude.
_SIGNED_FRACTION = 0.15


def triangles_of(points: np.ndarray) -> np.ndarray:
    """Split each square of the cells' grids (cells, n, n, values) into two triangles."""
    a, b, c, d = points[:, :-1, :-1], points[:, 1:, :-1], points[:, 1:, 1:], points[:, :-1, 1:]
    return np.stack([a, b, c, a, c, d], axis=-2).reshape(-1, 3, points.shape[-1])


def _axes(size: tuple[float, float], title: str, window: Window) -> Any:
    from matplotlib.figure import Figure

    axes = Figure(figsize=size, layout="compressed").subplots()
    axes.set_title(title, parse_math=False, usetex=False, pad=14)
    # Small lengths get a common factor, since their digits would run into each other.
    axes.ticklabel_format(scilimits=(-2, 4))
    axes.locator_params(nbins="auto", steps=[1, 2, 5, 10])
    axes.set(**dict(zip(("xlim", "ylim"), window, strict=False)))
    return axes


def line(cells: np.ndarray, title: str, window: Window, limits: Limits) -> Any:
    """Return a line plot of (cells, points, position and value), in any order and orientation."""
    cells = np.where((cells[:, :1, :1] > cells[:, -1:, :1]), cells[:, ::-1], cells)
    axes = _axes((7, 4), title, window)
    axes.plot(*cells[np.argsort(cells[:, 0, 0])].reshape(-1, 2).T)
    axes.margins(x=0)
    axes.set_xlabel("x")
    if limits != (None, None):
        axes.set_ylim(limits)
    axes.grid(alpha=0.3)
    return axes.figure


def colour_scale(values: np.ndarray, limits: Limits, is_schlieren: bool) -> tuple[Any, str | None]:
    """Return Matplotlib's norm and colour map. For a signed field they diverge from zero."""
    from matplotlib.colors import CenteredNorm, Normalize, PowerNorm, TwoSlopeNorm

    # A square-root scale lets weak waves show beside a shock.
    if is_schlieren:
        return PowerNorm(0.5, *limits), "gray_r"
    low, high = limits
    if low is not None and high is not None:
        if low < 0 < high:
            return TwoSlopeNorm(0, low, high), "RdBu_r"
    elif min(-values.min(), values.max()) > _SIGNED_FRACTION * abs(values).max():
        return CenteredNorm(), "RdBu_r"
    return Normalize(*limits), None


def colour_map(
    triangles: np.ndarray,
    title: str,
    labels: Sequence[str],
    window: Window,
    limits: Limits,
    is_schlieren: bool,
) -> Any:
    """Return a pseudocolour plot of (triangles, 3 corners, position and value)."""
    from matplotlib.tri import Triangulation

    x, y, values = triangles.reshape(-1, 3).T
    axes = _axes((7, 5.5), title, window)
    mesh = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    norm, colours = colour_scale(values, limits, is_schlieren)
    picture = axes.tripcolor(mesh, values, shading="gouraud", norm=norm, cmap=colours)
    axes.set(aspect="equal", xlabel=labels[0], ylabel=labels[1])
    axes.margins(0)
    axes.figure.colorbar(picture)
    return axes.figure


def add_edges(figure: Any, outlines: list[np.ndarray]) -> None:
    """Draw the cells' outlines over a `colour_map`."""
    from matplotlib.collections import LineCollection

    axes = figure.axes[0]
    # The default colour map is dark, and the others are white at zero.
    colour = "black" if axes.collections[0].cmap.name in ("gray_r", "RdBu_r") else "white"
    lines = LineCollection(outlines, colors=colour, linewidths=0.25, alpha=0.7)
    axes.add_collection(lines, autolim=False)
