"""The curved sides and the boundary names that HOHQMesh adds to an Abaqus file, as comments.

For each cell it writes the corners, a flag for each side, and the points of each flagged side at
Chebyshev–Gauss–Lobatto nodes. A row of names for each cell follows. The cell's map is the
transfinite interpolation of its sides.
"""

import itertools
import re

import numpy as np

from sbp_firedrake.errors import MeshError
from sbp_firedrake.meshes.description import MAX_ORDER, CellBlock, MeshDescription, near
from sbp_firedrake.meshes.numbering import number_sets
from sbp_firedrake.meshes.readers.text import Table, decode_name, word_counts
from sbp_firedrake.meshes.shapes import BOXES, shape_functions

_MARK = re.compile(rb"File created by HOHQMesh|HOHQMesh boundary information")
_DEGREE = re.compile(rb"mesh\s+polynomial\s+degree[ \t]*=[ \t]*(\d{1,9})\s*?\n")
# The axis and the end of each side, in the order of the flags. The names go axis by axis.
_SIDES = {2: [(1, 0), (0, 1), (1, 1), (0, 0)], 3: [(1, 0), (1, 1), (2, 0), (0, 1), (2, 1), (0, 0)]}
_NO_NAME = b"---"


def recognises(text: bytes) -> bool:
    return _MARK.search(text) is not None


def read(text: bytes, mesh: MeshDescription, node_labels: np.ndarray) -> MeshDescription:
    """Add to the straight-sided `mesh` what the comments say."""
    box, block = BOXES[mesh.dimension], mesh.blocks[0]
    if len(mesh.blocks) > 1 or block.shape is not box or block.order > 1 or box.dimension < 2:
        raise MeshError(f"it has {mesh.census()}, which is not what HOHQMesh writes.")
    if not (match := _DEGREE.search(text)):
        raise MeshError("it is truncated: HOHQMesh's boundary information is missing.")
    if not 1 <= (order := int(match[1])) <= MAX_ORDER:
        raise MeshError(f"its polynomial degree is {order}, and not from 1 to {MAX_ORDER}.")
    comments = re.sub(rb"\n[ \t]*\*\*", b"\n", text[match.end() - 1 :])
    line = text.count(b"\n", 0, match.end())

    words = word_counts(comments)
    rows, count, sides = np.flatnonzero(words), len(block.nodes), len(box.faces)
    if len(rows) < 3 * count or (words[rows[-count:]] != sides).any():
        raise MeshError(
            f"it is truncated or damaged: it should end with {count} rows of {sides} names."
        )
    start = np.flatnonzero(np.frombuffer(comments, np.uint8) == ord("\n"))[rows[-count] - 1]
    flags, curves = _curves(Table.parse(comments[:start], line), node_labels[block.corners], order)

    words_in_turn = comments[start:].split()
    names = sorted(set(words_in_turn) - {_NO_NAME})
    numbers = {_NO_NAME: 0} | {name: tag for tag, name in enumerate(names, 1)}
    tags = np.fromiter(map(numbers.__getitem__, words_in_turn), int).reshape(count, sides)
    faces = block.faces(
        next(face for face in box.faces if (box.corners[list(face), axis] == end).all())
        for axis, end in itertools.product(range(box.dimension), (0, 1))
    )
    points, cells = mesh.points, block
    if flags.any() and order > 1:
        points, cells = _curved(mesh.points, block, flags, curves, order)
    return MeshDescription(
        points,
        [cells],
        boundaries={tag: faces[tags == tag] for tag in range(1, len(names) + 1)},
        names={tag: decode_name(name) for tag, name in enumerate(names, 1)},
    )


def _curves(table: Table, corners: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Which sides of each cell are curved, and the points of all those sides in turn."""
    dimension = corners.shape[1].bit_length() - 1
    is_point, size = table.widths == 3, (order + 1) ** (dimension - 1)
    headers = np.flatnonzero(~is_point)
    widths = np.full(len(table), 3)
    widths[headers[::2]], widths[headers[1::2]] = corners.shape[1], 2 * dimension
    table.require_widths(table.widths == widths, "a cell's corners, its flags, or a point")
    if len(headers) != 2 * len(corners) or headers[0] != 0:
        raise MeshError(f"its boundary information is not that of {len(corners)} cells.")
    first, second = headers[::2], headers[1::2]
    flags = table.columns(second, 0, 2 * dimension)
    following = np.append(first[1:], len(table)) - second - 1
    for wrong, fault in (
        ((table.columns(first, 0, corners.shape[1]) != corners).any(axis=1), "other corners"),
        ((second != first + 1) | ~np.isin(flags, (0, 1)).all(axis=1), "no flags of 0 and 1"),
        (following != size * (flags == 1).sum(axis=1), "the wrong number of points"),
    ):
        if wrong.any():
            table.refuse(
                first[wrong][0], f"begins the boundary information of a cell, with {fault}"
            )
    points = table.columns(is_point, 0, 3)
    if not (finite := (np.abs(points) < 1e50).all(axis=1)).all():
        table.refuse(np.flatnonzero(is_point)[~finite][0], "has a coordinate that is not finite")
    return flags == 1, points.reshape(-1, size, 3)


def _curved(
    points: np.ndarray, block: CellBlock, flags: np.ndarray, curves: np.ndarray, order: int
) -> tuple[np.ndarray, CellBlock]:
    box, lattice = block.shape, block.shape.lattice(order)
    is_corner = box.freedom(lattice) == 0
    corners = block.corners[:, np.lexsort(box.corners.T[::-1])]
    origin = points[corners[:, :1]]
    straight = shape_functions(box, box.lattice(1), lattice / order) @ (points[corners] - origin)
    cells, sides = np.nonzero(flags)
    curves = _equally_spaced(order, box.dimension - 1) @ (curves - origin[cells])

    # What the curves add to the straight cell.
    bulge, given = np.zeros_like(straight), np.zeros(straight.shape[:2], bool)
    for side, (axis, end) in enumerate(_SIDES[box.dimension]):
        places = np.flatnonzero(lattice[:, axis] == end * order)
        # The first coordinate along a side runs fastest.
        entries = cells[sides == side, None], places[np.lexsort(lattice[places].T)]
        curve, chord = curves[sides == side], straight[entries]
        if box.dimension == 2:
            # HOHQMesh lists some edges from the wrong end.
            ends = np.linalg.norm(curve[:, [0, -1]] - chord[:, :1], axis=2)
            curve = np.where((ends[:, 1] < ends[:, 0])[:, None, None], curve[:, ::-1], curve)
        bulge[entries], given[entries] = curve - chord, True
    misses = np.linalg.norm(bulge[:, is_corner], axis=2).max(axis=1)
    if (astray := misses > 1e-3 * np.ptp(straight, axis=1).max(axis=1)).any():
        where = near(points, corners[astray][0])
        raise MeshError(f"a curved side of the cell {where} does not end at its corners.")
    bulge[:, is_corner] = 0
    _share_edges(bulge, given, corners, order)
    curved = bulge.any(axis=(1, 2))
    bulge[curved] = _blended(bulge[curved], given[curved], lattice)

    nodes = np.empty(given.shape, np.int64)
    nodes[:, is_corner] = corners
    inner = (origin + straight + bulge)[:, ~is_corner].reshape(-1, 3)
    nodes[:, ~is_corner] = len(points) + np.arange(len(inner)).reshape(len(nodes), -1)
    return np.concatenate([points, inner]), CellBlock(box, nodes, lattice)


def _equally_spaced(order: int, dimension: int) -> np.ndarray:
    """The matrix from values at Chebyshev–Gauss–Lobatto nodes to values on the lattice."""
    steps = np.arange(order + 1) / order
    vandermonde = np.polynomial.chebyshev.chebvander
    line = vandermonde(2 * steps - 1, order) @ np.linalg.inv(
        vandermonde(-np.cos(np.pi * steps), order)
    )
    return line if dimension == 1 else np.kron(line, line)


def _share_edges(bulge: np.ndarray, given: np.ndarray, corners: np.ndarray, order: int) -> None:
    """Curve an edge in all its cells if any says so: over topography, some leave it unflagged."""
    box = BOXES[corners.shape[1].bit_length() - 1]
    unit = box.lattice(1)
    ends = np.argwhere(np.triu(np.abs(unit[:, None] - unit).sum(axis=2) == 1))
    starts, stops = (unit @ (order + 1) ** np.arange(box.dimension)[::-1])[ends.T]
    places = order * starts[:, None] + (stops - starts)[:, None] * np.arange(1, order)
    # Each edge from its lower node to its higher, whichever cell sees it.
    rising = corners[:, ends[:, 0]] < corners[:, ends[:, 1]]
    places = np.where(rising[..., None], places, places[:, ::-1]).reshape(rising.size, -1)
    cells = np.repeat(np.arange(len(corners)), len(ends))[:, None]
    edges, known = number_sets(corners[:, ends].reshape(-1, 2)), given[cells, places].all(axis=1)
    shared = np.zeros((edges.max() + 1, order - 1, 3))
    shared[edges[known]] = bulge[cells[known], places[known]]
    bulge[cells[~known], places[~known]] = shared[edges[~known]]


def _blended(values: np.ndarray, given: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """Fill in faces from their edges, then the inside from the faces (Gordon and Hall, 1973)."""
    dimension, order = lattice.shape[1], lattice.max()
    inside, ramp = (lattice > 0) & (lattice < order), np.linspace(0, 1, order + 1)
    # Along one axis: a function, less the line between its ends.
    bubble = np.eye(order + 1)
    bubble[:, [0, -1]] -= np.column_stack([1 - ramp, ramp])
    for count in range(2, dimension + 1):
        for axes in itertools.combinations(range(dimension), count):
            rest = values.reshape(-1, *[order + 1] * dimension, 3)
            for axis in axes:
                rest = np.moveaxis(np.tensordot(bubble, rest, (1, axis + 1)), 0, axis + 1)
            unknown = ~given & (inside == np.isin(range(dimension), axes)).all(axis=1)
            values = values - unknown[..., None] * rest.reshape(values.shape)
    return values
