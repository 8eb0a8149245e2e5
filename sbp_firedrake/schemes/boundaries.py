"""Matching conditions to the parts of a mesh's boundary."""

import numbers
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.boundary_conditions import BoundaryCondition
from sbp_firedrake.geometry.faces import mesh_faces
from sbp_firedrake.meshes.boundaries import stored_names

REST = "on_boundary"


class Boundaries:
    """The parts of a mesh's boundary, as masks over this rank's boundary faces."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._comm, faces = mesh.comm, mesh_faces(mesh)
        self.faces, self.marked = faces.boundary, faces.marked
        self._names = {
            name: present
            for name, ids in stored_names(mesh).items()
            if (present := [each for each in ids if each in self.marked])
        }
        self.unmarked = ~self._union(list(self.marked))

    def _union(self, ids: list) -> np.ndarray:
        return np.any(
            [np.zeros(len(self.faces), bool), *(self.marked[each] for each in ids)], axis=0
        )

    def count(self, mask: np.ndarray) -> int:
        return self._comm.allreduce(int(mask.sum()))

    def label(self, part: int | str) -> str:
        names = [repr(name) for name, ids in self._names.items() if part in ids]
        return f"{' or '.join(names)} (id {part})" if names else repr(part)

    def describe(self) -> str:
        parts = [*map(self.label, self.marked)]
        if untagged := self.count(self.unmarked):
            parts.append(f"{untagged} untagged faces")
        return (
            f"The mesh's boundaries are: {', '.join(parts)}."
            if parts
            else "The mesh has no boundary."
        )

    def ids(self, key: Any) -> list:
        """The boundary ids that a name, an id or a tuple of them stands for."""
        if isinstance(key, tuple | list) and key:
            return list(dict.fromkeys(each for part in key for each in self.ids(part)))
        if isinstance(key, str) and key in self._names:
            return self._names[key]
        if (
            isinstance(key, str | numbers.Integral)
            and not isinstance(key, bool)
            and key in self.marked
        ):
            return [key]
        raise ValueError(f"There is no boundary {key!r}. {self.describe()}")

    def mask(self, key: Any) -> np.ndarray:
        """The faces of a boundary; "on_boundary" is all of them."""
        everywhere = isinstance(key, str) and key == REST
        return np.ones(len(self.faces), bool) if everywhere else self._union(self.ids(key))

    def assign(self, conditions: Mapping | None, equations: Equations) -> dict[Any, np.ndarray]:
        """Each key's faces, checking that every face has exactly one condition."""
        if conditions is not None and not isinstance(conditions, Mapping):
            raise TypeError(
                f'boundary_conditions must be a dict such as {{"{REST}": FarField(state)}}.'
            )
        conditions = conditions or {}
        masks: dict[Any, np.ndarray] = {}
        rest = np.ones(len(self.faces), bool)
        for key, condition in conditions.items():
            if not isinstance(condition, BoundaryCondition):
                raise TypeError(
                    f"The condition for {key!r} must be one such as FarField(state) or SlipWall(), "
                    f"not {condition!r:.80}."
                )
            condition.check(equations)
            if key == REST:
                continue
            mask = self.mask(key)
            for other, taken in masks.items():
                if self.count(mask & taken):
                    raise ValueError(
                        f"The conditions for {other!r} and {key!r} cover the same faces."
                    )
            masks[key] = mask
            rest &= ~mask
        if REST in conditions:
            # "All the rest" may be nothing, so that one script serves periodic meshes too.
            return masks | ({REST: rest} if self.count(rest) else {})
        if self.count(rest):
            missing = [
                self.label(part) for part, mask in self.marked.items() if self.count(mask & rest)
            ]
            missing += ["the untagged faces"] * bool(self.count(self.unmarked))
            raise ValueError(
                f"There is no boundary condition for {', '.join(missing)}. {self.describe()} "
                f'The key "{REST}" covers all that have no other.'
            )
        return masks
