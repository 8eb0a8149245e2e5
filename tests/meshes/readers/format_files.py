"""Small files of the other formats, written from their specifications.

Each describes the unit square or cube, moved by a map, with its sides named as Gmsh's box's.
"""

import itertools
import struct

import h5py
import numpy as np
from gmsh_files import BOX_SIDES
from scipy.io import netcdf_file

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
CUBE = np.array([(*corner, z) for z in (0, 1) for corner in SQUARE])
# In the order of CGNS and HOPR.
CUBE_FACES = [(0, 3, 2, 1), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (4, 5, 6, 7)]


def turned_cells(counts):
    """The corners of a grid's cells, (cells, corners, d), turned at random but right-handed."""
    corners, random, cells = SQUARE if len(counts) == 2 else CUBE, np.random.default_rng(2), []
    for origin in itertools.product(*map(range, counts)):
        turned = corners[:, random.permutation(len(counts))] ^ random.integers(2, size=len(counts))
        if np.linalg.det(turned[[1, 3, 4][: len(counts)]] - turned[0]) < 0:
            turned[:, 0] ^= 1
        cells.append((origin + turned) / counts)
    return np.array(cells)


def inside(cells, reference):
    """The points of straight cells at reference points in the unit square or cube."""
    axes = cells[:, [1, 3, 4][: cells.shape[2]]] - cells[:, :1]
    return cells[:, :1] + np.asarray(reference) @ axes


def numbered(positions):
    """The distinct points, and the number of each position among them, from 1."""
    rows = positions.reshape(-1, positions.shape[-1])
    _, first, numbers = np.unique(
        rows.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return rows[first], numbers.reshape(positions.shape[:-1]) + 1


def side_of(corners):
    """The number of the side of the unit square or cube that holds these points, or None."""
    for side in range(2 * corners.shape[1]):
        if np.allclose(corners[:, side // 2], side % 2):
            return side
    return None


def hopr_arrays(counts=(2, 2, 2), *, order=1, mapping=lambda x: x, periodic=(), wall_at=None):
    """`wall_at` is the x of a thin wall, whose sides are in the boundary "screen"."""
    cells = turned_cells(counts)
    reference = [(i, j, k) for k, j, i in itertools.product(range(order + 1), repeat=3)]
    faces = cells[:, CUBE_FACES].reshape(-1, 4, 3)
    sides = np.zeros((len(faces), 5), np.int32)
    for index, face in enumerate(faces):
        side, shift = side_of(face), np.zeros(3)
        if side is not None:
            sides[index, 4] = side + 1
            shift[side // 2] = 1 - 2 * (side % 2)
        if np.allclose(face[:, 0], -1 if wall_at is None else wall_at):
            sides[index, 4] = 7
        elif side is None or side // 2 in periodic:
            meeting = np.isclose(faces.mean(axis=1), face.mean(axis=0) + shift).all(axis=1)
            (other,) = set(np.flatnonzero(meeting)) - {index}
            flip = np.linalg.norm(faces[other] - face[0] - shift, axis=1).argmin() + 1
            sides[index, 2:4] = other // 6 + 1, 10 * (other % 6 + 1) + flip
    ranges = np.arange(len(cells))[:, None] + [0, 1]
    kinds = [
        [1, 0, 0, (s // 2 + 1) * (-1) ** s] if s // 2 in periodic else [2, 0, 0, 0]
        for s in range(7)
    ]
    return {
        "ElemInfo": np.hstack([[[208, 1]] * len(cells), 6 * ranges, len(reference) * ranges]),
        "SideInfo": sides,
        "NodeCoords": mapping(inside(cells, np.array(reference) / order)).reshape(-1, 3),
        "BCNames": np.array([name.ljust(255) for name in (*BOX_SIDES, "screen")], "S255"),
        "BCType": np.array(kinds),
    }


def hopr(path, arrays, order=1):
    with h5py.File(path, "w") as file:
        file.attrs["Ngeo"] = [order]
        file.update(arrays)
    return path


def hohqmesh(path, dimension, *, order, mapping, straight=lambda corners: False, backwards=False):
    """The sides for whose corners `straight` is true are not flagged as curved."""
    cells = turned_cells((2,) * dimension)
    points, nodes = numbered(cells)
    along = (1 - np.cos(np.pi * np.arange(order + 1) / order)) / 2
    steps = np.array([step[::-1] for step in itertools.product(along, repeat=dimension - 1)])
    corners = SQUARE if dimension == 2 else CUBE

    def numbers(point):
        return [f"{x:20.13f}" for x in (*point, 0.0)[:3]]

    lines = ["*Heading", " File created by HOHQMesh", "*NODE"]
    lines += [", ".join([str(n), *numbers(x)]) for n, x in enumerate(mapping(points), 1)]
    lines += ["*ELEMENT, type=" + ("CPS4" if dimension == 2 else "C3D8") + ", ELSET=Surface1"]
    lines += [", ".join(map(str, [n, *row])) for n, row in enumerate(nodes, 1)]
    comments = ["***** HOHQMesh boundary information ***** **", f"mesh polynomial degree = {order}"]
    names = []
    for cell, row in zip(cells, nodes, strict=True):
        sides = ["-y", "+x", "+y", "-x"] if dimension == 2 else ["-y", "+y", "-z", "+x", "+z", "-x"]
        flags, curves, named = [], [], {}
        for sign, axis in sides:
            axis, end = "xyz".index(axis), sign == "+"
            own = cell[corners[:, axis] == end]
            named[axis, end] = "---" if side_of(own) is None else BOX_SIDES[side_of(own)]
            flags.append(int(not straight(own)))
            curve = mapping(inside(cell[None], np.insert(steps, axis, end, axis=1))[0])
            curves += [" ".join(numbers(x)) for x in curve[:: -1 if backwards else 1]] * flags[-1]
        comments += [" ".join(map(str, row)), " ".join(map(str, flags)), *curves]
        names.append(" ".join(named[key] for key in sorted(named)))
    path.write_text("\n".join(lines + [f"** {line}" for line in comments + names]) + "\n")
    return path


# Twice the reference positions of a HEX27's nodes, from the Exodus manual's figure.
_EXODUS_HEXAHEDRON = (
    "000 200 220 020 002 202 222 022 100 210 120 010 001 201 221 021 102 212 122 012 "
    "111 110 112 011 211 101 121"
)
_EXODUS_QUADRILATERAL = "00 20 22 02 10 21 12 01 11"


def exodus_arrays(kind, *, mapping=lambda x: x, node_sets=False):
    """Two blocks of a kind such as HEX27, QUAD8 or SHELL4, with side sets 10, 20 and so on."""
    dimension, size = 3 if kind.startswith("HEX") else 2, int(kind.lstrip("ADEHLQSUX"))
    table = _EXODUS_HEXAHEDRON if dimension == 3 else _EXODUS_QUADRILATERAL
    reference = np.array([list(map(int, word)) for word in table.split()[:size]]) / 2
    cells = turned_cells((2,) * dimension)
    points, nodes = numbered(inside(cells, reference))
    moved = np.pad(mapping(points), [(0, 0), (0, kind.startswith("SHELL"))])
    arrays = dict(zip(["coordx", "coordy", "coordz"], moved.T, strict=False))
    arrays |= {"connect1": nodes[:1], "connect2": nodes[1:], "eb_prop1": np.array([5, 3])}
    faces = (
        [CUBE_FACES[i] for i in (1, 2, 3, 4, 0, 5)]
        if dimension == 3
        else [(0, 1), (1, 2), (2, 3), (3, 0)]
    )
    first = 3 if kind.startswith("SHELL") else 1
    for side in range(2 * dimension):
        if node_sets:
            arrays[f"node_ns{side + 1}"] = np.flatnonzero(points[:, side // 2] == side % 2) + 1
            continue
        rows = [
            (number, local)
            for number, cell in enumerate(cells, 1)
            for local, face in enumerate(faces, first)
            if side_of(cell[list(face)]) == side
        ]
        arrays[f"elem_ss{side + 1}"], arrays[f"side_ss{side + 1}"] = np.transpose(rows)
    prefix = "ns" if node_sets else "ss"
    arrays[f"{prefix}_prop1"] = 10 * np.arange(1, 2 * dimension + 1)
    arrays[f"{prefix}_names"] = np.array(BOX_SIDES[: 2 * dimension], "S33")[:, None].view("S1")
    return arrays


def exodus(path, arrays, kind, container="classic"):
    if container == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
            for name in ("connect1", "connect2"):
                file[name].attrs["elem_type"] = np.bytes_(kind)
        return path
    with netcdf_file(path, "w", version=1 if container == "classic" else 2) as file:
        for name, values in arrays.items():
            for size in {f"n{size}": size for size in values.shape}.items():
                if size[0] not in file.dimensions:
                    file.createDimension(*size)
            code = {"f": "d", "i": "i", "S": "c"}[values.dtype.kind]
            variable = file.createVariable(name, code, [f"n{size}" for size in values.shape])
            variable[:] = values
            if name.startswith("connect"):
                variable.elem_type = kind
    return path


def node(name, label, data=None, *children):
    """A node of a CGNS file."""
    if isinstance(data, str):
        data = np.frombuffer(data.encode(), np.int8)
    return name, label, None if data is None else np.asarray(data), list(children)


def section(name, kind, first, nodes, mixed=False):
    numbers = np.insert(nodes, 0, kind, axis=1) if mixed else nodes
    return node(
        name,
        "Elements_t",
        [20 if mixed else kind, 0],
        node("ElementRange", "IndexRange_t", [first, first + len(nodes) - 1]),
        node("ElementConnectivity", "DataArray_t", numbers.ravel()),
    )


def coordinates(points):
    arrays = [
        node(f"Coordinate{a}", "DataArray_t", x) for a, x in zip("XYZ", points.T, strict=False)
    ]
    return node("GridCoordinates", "GridCoordinates_t", None, *arrays)


def unstructured_zone(name, cells, *, by="faces", mixed=False, mapping=lambda x: x, extra=()):
    """Straight hexahedra. Its boundaries are given by "faces", "nodes" or "sections" alone."""
    points, nodes = numbered(cells)
    children, conditions, first = [section("fluid", 17, 1, nodes, mixed)], [], len(nodes) + 1
    for side, title in enumerate(BOX_SIDES):
        faces = nodes[:, CUBE_FACES].reshape(-1, 4)
        faces = faces[[side_of(points[face - 1]) == side for face in faces]]
        if len(faces) and by != "nodes":
            children.append(
                section(title if by == "sections" else f"s{side}", 7, first, faces, mixed)
            )
        if len(faces) and by == "nodes":
            listed = node("PointList", "IndexArray_t", np.unique(faces)[:, None])
            conditions.append(node(title, "BC_t", "BCWall", listed))
        elif len(faces) and by == "faces":
            where = [
                node("PointRange", "IndexRange_t", [[first], [first + len(faces) - 1]]),
                node("GridLocation", "GridLocation_t", "FaceCenter"),
                node("FamilyName", "FamilyName_t", title),
            ]
            conditions.append(node(f"patch {side}", "BC_t", "FamilySpecified", *where))
        first += len(faces)
    return node(
        name,
        "Zone_t",
        [[len(points)], [len(nodes)], [0]],
        node("ZoneType", "ZoneType_t", "Unstructured"),
        coordinates(mapping(points)),
        *children,
        node("ZoneBC", "ZoneBC_t", None, *conditions),
        node("ZoneGridConnectivity", "ZoneGridConnectivity_t", None, *extra),
    )


def cgns_tree(*zones, dimension=3):
    return node(
        "",
        "",
        None,
        node("CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.3])),
        node("Base", "CGNSBase_t", [dimension, dimension], *zones),
    )


def connection(donor, *children, kind="Abutting1to1", angle=None):
    children += (node("GridConnectivityType", "GridConnectivityType_t", kind),)
    if angle is not None:
        vectors = {
            "RotationCenter": [0, 0, 0],
            "RotationAngle": [0, 0, angle],
            "Translation": [0, 0, 0],
        }
        arrays = [node(name, "DataArray_t", np.float32(each)) for name, each in vectors.items()]
        periodic = node("Periodic", "Periodic_t", None, *arrays)
        children += (
            node("GridConnectivityProperty", "GridConnectivityProperty_t", None, periodic),
        )
    return node("joint", "GridConnectivity_t", donor, *children)


def ring_sector(by, angle):
    """0.7 radians of a ring, whose periodic connection lists "nodes" or "faces"."""
    cells = turned_cells((2, 2, 2))

    def ring(points):
        x, y, z = points.T
        return np.column_stack([(1 + x) * np.cos(0.7 * y), (1 + x) * np.sin(0.7 * y), z])

    points = numbered(cells)[0]
    lists = [np.flatnonzero(points[:, 1] == y) + 1 for y in (0, 1)]
    where = []
    if by == "faces":
        lists, where = (
            [17 + np.arange(4), 21 + np.arange(4)],
            [node("GridLocation", "GridLocation_t", "FaceCenter")],
        )
    where += [
        node(name, "IndexArray_t", each[:, None])
        for name, each in zip(["PointList", "PointListDonor"], lists, strict=True)
    ]
    zone = unstructured_zone(
        "ring", cells, mapping=ring, extra=[connection("ring", *where, angle=angle)]
    )
    return cgns_tree(zone)


def o_grid():
    """A structured zone that closes on itself."""
    radius, angle = np.meshgrid([1.0, 2, 3], np.linspace(0, 2 * np.pi, 5))
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1).reshape(-1, 2)
    wall = node("wall", "BC_t", "BCWall", node("PointRange", "IndexRange_t", [[1, 1], [1, 5]]))
    cut = node(
        "cut",
        "GridConnectivity1to1_t",
        "O",
        node("PointRange", "IndexRange_t", [[3, 1], [1, 1]]),
        node("PointRangeDonor", "IndexRange_t", [[3, 5], [1, 5]]),
        node("Transform", "Transform_t", [1, 2]),
    )
    zone = node(
        "O",
        "Zone_t",
        [[3, 5], [2, 4], [0, 0]],
        node("ZoneType", "ZoneType_t", "Structured"),
        coordinates(points),
        node("ZoneBC", "ZoneBC_t", None, wall),
        node("ZoneGridConnectivity", "ZoneGridConnectivity_t", None, cut),
    )
    return cgns_tree(zone, dimension=2)


def _cgns_type(data):
    return (
        "MT"
        if data is None
        else {"i1": "C1", "i8": "I8", "f4": "R4", "f8": "R8"}[data.dtype.str[1:]]
    )


def cgns_hdf5(path, tree):
    def write(group, children):
        for name, label, data, below in children:
            child = group.create_group(name, track_order=True)
            child.attrs.update({"label": np.bytes_(label), "type": np.bytes_(_cgns_type(data))})
            if data is not None:
                child[" data"] = data
            write(child, below)

    with h5py.File(path, "w") as file:
        write(file, tree[3])
    return path


def cgns_adf(path, tree, *, version="B", order="<"):
    """Arrays of more than 64 bytes are written in two chunks, as if they had grown."""
    content = bytearray(186)

    def size(value, width=8):
        return (
            f"{value:0{width}X}".encode()
            if version == "A"
            else struct.pack(order + {8: "Q", 4: "I"}[width], value)
        )

    def pointer(place):
        return size(place // 4096) + size(place % 4096, 4)

    def chunk(opening, body, closing):
        start = len(content)
        content.extend(opening + pointer(start + 16 + len(body)) + body + closing)
        return pointer(start), pointer(len(content) - 4)

    def write(name, label, data, children):
        entries = b"".join(child[0].encode().ljust(32) + write(*child) for child in children)
        table = chunk(b"SNTb", entries, b"snTE")[0]
        raw = b"" if data is None else data.astype(data.dtype.newbyteorder(order)).tobytes()
        parts = [chunk(b"DaTa", part, b"dEnD") for part in (raw[:64], raw[64:]) if part]
        if len(parts) == 2:
            parts[0] = chunk(b"DCtb", b"".join(itertools.chain(*parts)), b"dcTE")
        shape, start = () if data is None else data.shape[::-1], len(content)
        content.extend(
            f"NoDe{name:32}{label:32}{len(children):08X}{len(children):08X}".encode() + table
        )
        content.extend(f"{_cgns_type(data):32}{len(shape):02X}".encode())
        content.extend(b"".join(map(size, (*shape, *[0] * 12)[:12])))
        content.extend(
            f"{len(parts):04X}".encode() + (parts[0][0] if parts else pointer(0)) + b"TaiL"
        )
        return pointer(start)

    root = write(*tree)
    form = "L" if order == "<" else "B"
    header = f"@(#)ADF Database Version {version}02012>AdF0{'':28}AdF1{'':28}AdF2{form}B"
    header += f"AdF3{'04' * 12}AdF4"
    content[:186] = header.encode() + root + pointer(len(content) - 1) + 2 * pointer(0) + b"AdF5"
    path.write_bytes(content)
    return path
