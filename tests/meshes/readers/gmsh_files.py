"""Small mesh files for the tests, made with Gmsh."""

from contextlib import contextmanager

import gmsh
import numpy as np

# The surfaces of Gmsh's box, in the order of their tags.
BOX_SIDES = ("left", "right", "front", "back", "bottom", "top")


@contextmanager
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def save(path, *, version=4.1, binary=False):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(path))
    return path


def generate(cells, order=1, *, incomplete=False):
    """Fill the model's volumes with cells³ hexahedra each.

    Gmsh lists no pairs of nodes for these surfaces if they are periodic; see `list_pairs`.
    """
    gmsh.model.occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, cells + 1)
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.mesh.setTransfiniteSurface(surface)
        gmsh.model.mesh.setRecombine(2, surface)
    for _, volume in gmsh.model.getEntities(3):
        gmsh.model.mesh.setTransfiniteVolume(volume)
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.setOrder(order)


def move_nodes(mapping):
    tags, points, _ = gmsh.model.mesh.getNodes()
    for tag, point in zip(tags, mapping(points.reshape(-1, 3)), strict=True):
        gmsh.model.mesh.setNode(tag, point, [])


def bend(order, incomplete=False):
    """A map of the unit cube that hexahedra of this order hold exactly, on points (..., 3)."""

    def mapping(points):
        x, y, z = np.moveaxis(points, -1, 0)
        # Not symmetric in the axes, so a cell that is turned wrongly shows.
        twist = 0 if incomplete else 0.1 * (x * y) ** order
        return np.stack([x, y + 0.1 * x**order, z + 0.2 * y**order * x + twist], axis=-1)

    return mapping


def wave(points):
    """A map that commutes with translations of the unit cube, and curves all its sides."""
    return points + 0.04 * np.sin(2 * np.pi * points[..., [1, 2, 0]] + 0.3)


def cube(
    path,
    *,
    cells=2,
    order=1,
    incomplete=False,
    mapping=None,
    groups=None,
    periodic=(),
    edit=None,
    **file_format,
):
    """The unit cube, with its nodes moved by `mapping`.

    `groups` maps (id, name) to sides; `periodic` lists axes; `edit` is called before saving.
    """
    if groups is None:
        groups = {(tag, side): [side] for tag, side in enumerate(BOX_SIDES, 1)}
    with session():
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        for axis in periodic:
            translation = np.eye(4)
            translation[axis, 3] = 1
            gmsh.model.mesh.setPeriodic(2, [2 * axis + 2], [2 * axis + 1], translation.ravel())
        for (tag, name), sides in groups.items():
            gmsh.model.addPhysicalGroup(2, [BOX_SIDES.index(side) + 1 for side in sides], tag, name)
        gmsh.model.addPhysicalGroup(3, [1], 100, "fluid")
        generate(cells, order, incomplete=incomplete)
        if mapping:
            move_nodes(mapping)
        if edit:
            edit()
        return save(path, **file_format)


def list_pairs(path):
    """Give an ASCII MSH 2.2 cube's links node pairs and no matrix, as other programs write them."""
    head, _, links = path.read_text().partition("$Periodic\n")
    nodes = np.loadtxt(head.partition("$Nodes\n")[2].partition("$EndNodes")[0].splitlines()[1:])
    count, *lines = links.splitlines()
    text = f"{head}$Periodic\n{count}\n"
    for header, matrix in zip(lines[:-1:3], lines[1::3], strict=True):
        images = nodes[:, 1:] + np.array(matrix.split()[4:13:4], dtype=float)
        pairs = np.argwhere(np.linalg.norm(nodes[:, None, 1:] - images, axis=2) < 1e-6)
        text += f"{header}\n{len(pairs)}\n"
        text += "".join(f"{copy:.0f} {original:.0f}\n" for copy, original in nodes[pairs, 0])
    path.write_text(text + "$EndPeriodic\n")
    return path


def scatter_node_numbers():
    tags = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(tags, 1000 * np.random.default_rng(0).permutation(tags) + 7)


def turn_cells():
    """Renumber the nodes of each cell by another of its symmetries, half of them mirrored."""
    mesh, dimension = gmsh.model.mesh, gmsh.model.getDimension()
    (kind,), (tags,), (nodes,) = mesh.getElements(dimension, 1)
    reference = mesh.getElementProperties(kind)[4].reshape(-1, dimension)
    random = np.random.default_rng(1)
    cells = nodes.reshape(len(tags), -1)
    for cell in cells:
        turned = reference[:, random.permutation(dimension)] * random.choice([-1, 1], dimension)
        cell[:] = cell[np.linalg.norm(turned[:, None] - reference, axis=2).argmin(axis=1)]
    mesh.removeElements(dimension, 1)
    mesh.addElementsByType(1, kind, tags, cells.ravel())


def two_blocks(path, **file_format):
    """Two unit cubes along x. The face between them is in "screen" (1) and in "mixed" (2)."""
    with session():
        occ = gmsh.model.occ
        occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addBox(1, 0, 0, 1, 1, 1))])
        occ.synchronize()
        left, middle = (
            gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, 2)[0][1]
            for x in (0, 1)
        )
        gmsh.model.addPhysicalGroup(2, [middle], 1, "screen")
        gmsh.model.addPhysicalGroup(2, [left, middle], 2, "mixed")
        gmsh.model.addPhysicalGroup(3, [1, 2], 3, "fluid")
        gmsh.model.addPhysicalGroup(3, [2], 4, "sponge")
        generate(2)
        return save(path, **file_format)


def split_tetrahedra(path, **file_format):
    """The unit cube, periodic in x, in tetrahedra that are each split into four hexahedra."""
    with session():
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setPeriodic(2, [2], [1], [1, 0, 0, 1, *np.eye(4)[1:].ravel()])
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 2)
        # Gmsh reports that it cannot pair the new nodes; as on its command line, carry on.
        gmsh.option.setNumber("General.AbortOnError", 0)
        gmsh.model.mesh.generate(3)
        return save(path, **file_format)


def sector(
    path, *, dimension=3, inner=1.0, angle=0.7, order=2, stacked=False, edit=None, **options
):
    """A piece of a ring about the z axis, whose ends "start" and "end" are periodic.

    With `inner` 0 it reaches the axis. If `stacked`, it is also periodic along z.
    """
    with session():
        geo, radii = gmsh.model.geo, (inner, 2.0)
        centre = geo.addPoint(0, 0, 0)
        starts, ends = (
            [geo.addPoint(r * np.cos(a), r * np.sin(a), 0) if r else centre for r in radii]
            for a in (0, angle)
        )
        start, end = geo.addLine(*starts), geo.addLine(*ends)
        arcs = [geo.addCircleArc(a, centre, b) for a, b in zip(starts, ends, strict=True) if a != b]
        loop = [start, arcs[-1], -end, *([-arcs[0]] if inner else [])]
        cells = [geo.addPlaneSurface([geo.addCurveLoop(loop)])]
        for curve in loop:
            geo.mesh.setTransfiniteCurve(abs(curve), 3)
        if inner:
            geo.mesh.setTransfiniteSurface(cells[0])
            geo.mesh.setRecombine(2, cells[0])
        if dimension == 3:
            top, solid, start, _, end, *_ = (
                tag for _, tag in geo.extrude([(2, cells[0])], 0, 0, 1, [2], recombine=True)
            )
            bottom, cells = cells[0], [solid]
        geo.synchronize()
        motion = np.eye(4)
        motion[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        gmsh.model.mesh.setPeriodic(dimension - 1, [end], [start], motion.ravel())
        if stacked:
            gmsh.model.mesh.setPeriodic(
                2, [top], [bottom], [*np.eye(4)[:2].ravel(), 0, 0, 1, 1, 0, 0, 0, 1]
            )
            gmsh.model.addPhysicalGroup(2, [top, bottom], 3)
        gmsh.model.addPhysicalGroup(dimension - 1, [start], 1, "start")
        gmsh.model.addPhysicalGroup(dimension - 1, [end], 2, "end")
        gmsh.model.addPhysicalGroup(dimension, cells, 100)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        if edit:
            edit()
        return save(path, **options)


def block(
    path,
    shape,
    *,
    cells=2,
    order=1,
    incomplete=False,
    mapping=None,
    periodic=(),
    names=BOX_SIDES,
    edit=None,
    **file_format,
):
    """The unit interval, square or cube in cells of a shape, with its sides named in turn.

    "mixed" is triangles and quadrilaterals, and "layers" is those extruded. `mapping` moves points
    with as many coordinates as the cells have dimensions; if it gives three, those are used.
    """
    dimension = {"line": 1, "triangle": 2, "quadrilateral": 2, "mixed": 2}.get(shape, 3)
    with session():
        occ, mesh = gmsh.model.occ, gmsh.model.mesh
        if shape == "line":
            occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0))
        elif shape == "tetrahedron":
            occ.addBox(0, 0, 0, 1, 1, 1)
        elif shape in ("mixed", "layers"):
            occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
        else:
            occ.addRectangle(0, 0, 0, 1, 1)
        bases = occ.getEntities(2)
        if dimension == 3 and shape != "tetrahedron":
            occ.extrude(bases, 0, 0, 1, [cells], recombine=True)
        occ.synchronize()
        for _, curve in gmsh.model.getEntities(1):
            mesh.setTransfiniteCurve(curve, cells + 1)
        if shape in ("quadrilateral", "hexahedron", "mixed", "layers"):
            mesh.setTransfiniteSurface(bases[0][1])
            mesh.setRecombine(*bases[0])
        sides = [_side(dimension, *divmod(side, 2)) for side in range(2 * dimension)]
        for axis in periodic:
            translation = np.eye(4)
            translation[axis, 3] = 1
            mesh.setPeriodic(
                dimension - 1, sides[2 * axis + 1], sides[2 * axis], translation.ravel()
            )
        for tag, (entities, name) in enumerate(zip(sides, names, strict=False), 1):
            gmsh.model.addPhysicalGroup(dimension - 1, entities, tag, name)
        solids = [tag for _, tag in gmsh.model.getEntities(dimension)]
        gmsh.model.addPhysicalGroup(dimension, solids, 100, "fluid")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / cells)
        mesh.generate(dimension)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
        mesh.setOrder(order)
        # Gmsh reports an error about the faces of prisms above order 2, and writes them rightly.
        gmsh.option.setNumber("General.AbortOnError", 0)
        if mapping:
            move_nodes(lambda points: _in_space(mapping(points[:, :dimension])))
        if edit:
            edit()
        return save(path, **file_format)


def _side(dimension, axis, end):
    low, high = np.full(3, -0.1), np.full(3, 1.1)
    low[axis], high[axis] = end - 0.1, end + 0.1
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*low, *high, dimension - 1)]


def _in_space(points):
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def shear(order):
    """A map with no symmetry that cells of this order and of any shape hold, even serendipity ones
    of order 2. It keeps volumes, and commutes with a translation along the last axis."""

    def mapping(points):
        x, y = points[..., 0], points[..., 1]
        shifts = [0 * x, 0.1 * x**order, 0.2 * y**order - 0.15 * x ** (order - 1) * y]
        return points + np.stack(shifts[: points.shape[-1]], axis=-1)

    return mapping


def by_hand(path, cells):
    """An MSH 2.2 file of straight cells, each a list of corners; those in one place are shared."""
    kinds, nodes = {(2, 3): 2, (2, 4): 3, (3, 4): 4, (3, 5): 7, (3, 6): 6, (3, 8): 5}, {}
    rows = [
        [kinds[np.shape(cell)[::-1]], 2, 1, 1]
        + [nodes.setdefault((*corner, 0)[:3], len(nodes) + 1) for corner in cell]
        for cell in cells
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{n} {x} {y} {z}" for (x, y, z), n in nodes.items()] + ["$EndNodes", "$Elements"]
    lines += [len(rows), *(" ".join(map(str, [n, *row])) for n, row in enumerate(rows, 1))]
    path.write_text("\n".join(map(str, lines)) + "\n$EndElements\n")
    return path
