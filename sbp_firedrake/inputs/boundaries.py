"""The assignment of boundary conditions to the parts of a mesh's boundary."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.boundary_conditions import BoundaryCondition
from sbp_firedrake.equations.periodic import Periodic
from sbp_firedrake.meshes.boundaries import Names
from sbp_firedrake.meshes.grid import Grid

REST = "on_boundary"


class Join(NamedTuple):
    """A join is a periodic pair of boundaries, from a condition or else declared by the mesh."""

    subject: str
    first: np.ndarray
    second: np.ndarray
    condition: Periodic | None
    matrix: Any
    ids: tuple[tuple, tuple]


class Boundaries:
    """This holds the parts of a mesh's boundary, as masks over this rank's boundary faces."""

    def __init__(self, grid: Grid) -> None:
        self._comm, self._declared = grid.comm, grid.pairs
        self.faces, self.marked = grid.boundary
        self._names = Names(
            (name, present)
            for name, ids in grid.names.items()
            if (present := tuple(each for each in ids if each in self.marked))
        )
        self.unmarked = ~self._union(list(self.marked))

    def _union(self, ids: list) -> np.ndarray:
        mask = np.zeros(len(self.faces), bool)
        for each in ids:
            mask[self.marked[each]] = True
        return mask

    def count(self, mask: np.ndarray) -> int:
        """Return the number of faces in `mask` over all ranks."""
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
        """Return the boundary ids that a name, an id or a tuple of them refers to."""
        if isinstance(key, tuple | list) and key:
            return list(dict.fromkeys(each for part in key for each in self.ids(part)))
        if isinstance(key, str) and key in self._names:
            return list(self._names[key])
        if (
            isinstance(key, str | numbers.Integral)
            and not isinstance(key, bool)
            and key in self.marked
        ):
            return [key]
        raise ValueError(f"There is no boundary {key!r}. {self.describe()}")

    def mask(self, key: Any) -> np.ndarray:
        """Return the mask of a boundary's faces. "on_boundary" selects all of them."""
        everywhere = isinstance(key, str) and key == REST
        return np.ones(len(self.faces), bool) if everywhere else self._union(self.ids(key))

    def key(self, part: int | str) -> int | str:
        """Return the name of a boundary id if it has one to itself, or else the id."""
        return next((name for name, ids in self._names.items() if ids == (part,)), part)

    def _declared_rotation(self, first: set, second: set) -> Any:
        for pair in self._declared:
            sides = set(pair.first), set(pair.second)
            if pair.matrix is not None and sides in [(first, second), (second, first)]:
                return pair.matrix if sides[0] == first else np.transpose(pair.matrix)
        return None

    def _joins(self, conditions: Mapping, claim: Callable[[Any, np.ndarray], None]) -> list[Join]:
        joins: list[Join] = []
        named: list[set] = []
        periodic = [item for item in conditions.items() if isinstance(item[1], Periodic)]
        # Each side may name the other, and then the one that states the motion is used.
        for key, condition in sorted(periodic, key=lambda item: not item[1].states_motion):
            if REST in (key, condition.partner):
                raise ValueError(f'Periodic needs a boundary\'s name or id, and not "{REST}".')
            sides = [set(self.ids(each)) for each in (key, condition.partner)]
            if sides[0] & sides[1]:
                raise ValueError(f"Periodic cannot join {key!r} to itself.")
            if not any(sides == [named[k + 1], named[k]] for k in range(0, len(named), 2)):
                named += sides
                masks = self.mask(key), self.mask(condition.partner)
                subject = f"{key!r} and {condition.partner!r}"
                ids = tuple(self.ids(key)), tuple(self.ids(condition.partner))
                joins.append(Join(subject, *masks, condition, self._declared_rotation(*sides), ids))
                claim(key, masks[0])
                claim(condition.partner, masks[1])
        given = {part for key in conditions if key != REST for part in self.ids(key)}.union(*named)
        for pair in self._declared:
            if not given & {*pair.first, *pair.second}:
                masks = self.mask(pair.first), self.mask(pair.second)
                labels = [", ".join(map(self.label, ids)) for ids in (pair.first, pair.second)]
                joins.append(
                    Join(" and ".join(labels), *masks, None, pair.matrix, (pair.first, pair.second))
                )
                claim(pair.first, masks[0])
                claim(pair.second, masks[1])
        return joins

    def assign(
        self, conditions: Mapping | None, equations: Equations, hint: Callable[[list], str]
    ) -> tuple[dict[Any, np.ndarray], list[Join]]:
        """Return each condition's faces, and the periodic pairs. Each face must be in just one.

        A pair that the mesh declares is joined unless either side is given a condition. `hint`
        returns more text for the error about the boundary ids that have no condition.
        """
        if conditions is not None and not isinstance(conditions, Mapping):
            raise TypeError(
                f'boundary_conditions must be a dict such as {{"{REST}": FarField(state)}}.'
            )
        conditions = conditions or {}
        claimed: list[tuple[Any, np.ndarray]] = []
        rest = np.ones(len(self.faces), bool)

        def claim(key: Any, mask: np.ndarray) -> None:
            if self.count(mask & ~rest):
                other = next(other for other, taken in claimed if self.count(mask & taken))
                raise ValueError(f"The conditions for {other!r} and {key!r} cover the same faces.")
            claimed.append((key, mask))
            rest[mask] = False

        for key, condition in conditions.items():
            if isinstance(condition, Periodic):
                continue
            if not isinstance(condition, BoundaryCondition):
                raise TypeError(
                    f"The condition for {key!r} must be one such as FarField(state) or SlipWall(), "
                    f"not {condition!r:.80}."
                )
            condition.check(equations)
            if key != REST:
                claim(key, self.mask(key))
        masks = dict(claimed)
        joins = self._joins(conditions, claim)
        if REST in conditions:
            # "All the rest" may be nothing, so that one script serves periodic meshes too.
            return masks | ({REST: rest} if self.count(rest) else {}), joins
        if self.count(rest):
            ids = [part for part, rows in self.marked.items() if self.count(rest[rows])]
            missing = [self.label(part) for part in ids]
            if self.count(self.unmarked):
                missing.append("the untagged faces")
            raise ValueError(
                f"There is no boundary condition for {', '.join(missing)}. {self.describe()} "
                f'The key "{REST}" covers all that have no other.{hint(ids)}'
            )
        return masks, joins
