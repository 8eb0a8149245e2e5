"""One zone of a CGNS file, with its nodes numbered after those of the zones before it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sbp_firedrake.errors import MeshError
from sbp_firedrake.meshes.description import CellBlock, as_faces
from sbp_firedrake.meshes.numbering import look_up
from sbp_firedrake.meshes.readers.cgns.elements import read_section
from sbp_firedrake.meshes.readers.containers.tree import Node
from sbp_firedrake.meshes.readers.faces import covered, exterior_faces, faces_of_node_set
from sbp_firedrake.meshes.shapes import BOXES

_COORDINATES = ("CoordinateX", "CoordinateY", "CoordinateZ")


def labelled(node: Node, label: str) -> list[Node]:
    return [child for child in node.children.values() if child.attribute("label") == label]


class Zone:
    """Unstructured, or structured.

    Attributes
    ----------
    sections
        The faces of each section of elements that has any, by its name.
    """

    def __init__(self, node: Node, dimension: int, start: int, version: float) -> None:
        self.node, self.start = node, start
        self.structured = "ZoneType" not in node or node["ZoneType"].text() != "Unstructured"
        sizes = node.integers(3 * (dimension if self.structured else 1)).reshape(3, -1)
        self.grid = sizes[0]
        if (self.grid < 2).any():
            raise MeshError(
                f"its zone {node} has too few nodes for a cell of {dimension} dimensions."
            )
        self.points = _points(node["GridCoordinates"], int(np.prod(self.grid.astype(object))))
        self.blocks: list[CellBlock] = []
        self.sections: dict[str, np.ndarray] = {}
        numbers, faces = [np.empty(0, int)], []
        if self.structured:
            box = BOXES[dimension]
            origins = np.indices(self.grid - 1).reshape(dimension, -1).T + 1
            self.blocks.append(
                CellBlock(box, self.nodes(origins[:, None] + box.corners), box.corners)
            )
        for section in [] if self.structured else labelled(node, "Elements_t"):
            for elements, block in read_section(section, version):
                if block.shape.dimension == dimension:
                    self.blocks.append(replace(block, nodes=self.nodes(block.nodes[..., None] + 1)))
                elif block.shape.dimension == dimension - 1:
                    numbers.append(elements)
                    faces.append(as_faces(self.nodes(block.corners[..., None] + 1)))
                    earlier = self.sections.get(section.name, as_faces())
                    self.sections[section.name] = as_faces(earlier, faces[-1])
        self._face_numbers, self._faces = np.concatenate(numbers), as_faces(*faces)
        self.cells = sum(len(block.nodes) for block in self.blocks)
        # Some writers count the faces too.
        if not self.structured and self.cells < sizes[1, 0] != self.cells + len(self._faces):
            raise MeshError(
                f"its zone {node} claims {sizes[1, 0]} cells of {dimension} dimensions, "
                f"but holds {self.cells}."
            )

    @cached_property
    def exterior(self) -> np.ndarray:
        return exterior_faces(self.blocks)[0] if self.blocks else as_faces()

    def nodes(self, indices: np.ndarray) -> np.ndarray:
        """The nodes with these indices, which count from 1 along each axis of the zone."""
        if ((indices < 1) | (indices > self.grid)).any():
            raise MeshError(f"its zone {self.node} uses a node that it does not define.")
        return self.start + (indices - 1) @ np.cumprod([1, *self.grid[:-1]])

    def indices(self, patch: Node, suffix: str = "") -> np.ndarray:
        """The nodes or elements that a boundary condition or a connection lists."""
        for kind in ("Point", "Element"):
            if f"{kind}List{suffix}" in patch:
                listed = patch[f"{kind}List{suffix}"].integers()
                return listed[: len(listed) - len(listed) % len(self.grid)].reshape(
                    -1, len(self.grid)
                )
            if f"{kind}Range{suffix}" in patch:
                first, last = (
                    patch[f"{kind}Range{suffix}"].integers(2 * len(self.grid)).reshape(2, -1)
                )
                if ((first == 0) & (last == -1)).any():  # As ICEM writes an empty range.
                    return np.empty((0, len(self.grid)), int)
                counts = np.abs(last - first) + 1
                limit = (
                    self.grid if self.structured else 8 * self.cells + len(self._faces) + self.grid
                )
                if ((counts < 1) | (counts > limit)).any():
                    raise MeshError(f"the range of {patch} is larger than its zone.")
                return first + np.sign(last - first) * np.indices(counts).reshape(len(counts), -1).T
        raise MeshError(f"{patch} has no PointList{suffix} or PointRange{suffix}.")

    def lists_nodes(self, patch: Node) -> bool:
        location = patch["GridLocation"].text() if "GridLocation" in patch else "Vertex"
        if location != "Vertex" and self.structured:
            raise MeshError(
                f"{patch} is not given by vertices, as it must be in a structured zone."
            )
        return location == "Vertex" and "ElementList" not in patch and "ElementRange" not in patch

    def faces(self, patch: Node, suffix: str = "") -> np.ndarray:
        """The faces that a boundary condition or a connection lists, or whose nodes it lists."""
        indices = self.indices(patch, suffix)
        if not self.lists_nodes(patch):
            rows = look_up(self._face_numbers, indices[:, 0])
            return self._faces[rows[rows >= 0]]
        if self.structured or not self.blocks:
            return self.exterior[covered(self.exterior, self.nodes(indices))]
        return faces_of_node_set(self.blocks, self.exterior, self.nodes(indices))


def _points(grid: Node, count: int) -> np.ndarray:
    columns = {
        axis: grid[name].reals(count) for axis, name in enumerate(_COORDINATES) if name in grid
    }
    if not columns or {"CoordinateR", "CoordinateTheta"} & grid.children.keys():
        raise MeshError("its nodes are not given by CoordinateX, CoordinateY and CoordinateZ.")
    return np.column_stack([columns.get(axis, np.zeros(count)) for axis in range(3)])
