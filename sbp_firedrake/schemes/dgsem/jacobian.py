"""The Jacobian of the DGSEM right-hand side, from the tangents of its own passes."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.codegen.differentiation import tangent_name
from sbp_firedrake.codegen.passes import Arrays, Pass, run, tangent
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.schemes.dgsem.colouring import Colouring
from sbp_firedrake.schemes.dgsem.sparsity import Stencil

# The viscous blending weight is frozen like α: its derivative would couple all of a cell's nodes.
_HELD_FIXED = ("admissibility", "totals", "coefficients", "viscous_share")


class KernelLinearization:
    """This is the `Linearization` of a list of passes, whose sources read the array `time`."""

    def __init__(
        self,
        passes: Sequence[Pass],
        time: np.ndarray,
        stencil: Stencil,
        groups: CellGroups,
        split: Callable[[Arrays], Arrays],
    ) -> None:
        """Take the function that adds to a call's arrays any parts of them that passes name."""
        self._time, self._stencil, self._groups = time, stencil, groups
        self._passes = tangent(passes, _HELD_FIXED)
        names = ("states", "rhs", tangent_name("states"), tangent_name("rhs"))
        self._arrays = split({name: groups.zeros() for name in names})

    def multiply(
        self, states: np.ndarray, t: float, direction: np.ndarray, product: np.ndarray
    ) -> None:
        self._groups.pack(states, self._arrays["states"])
        self._multiply(t, direction, product)

    def _multiply(self, t: float, direction: np.ndarray, product: np.ndarray) -> None:
        self._time[0] = t
        self._groups.pack(direction, self._arrays[tangent_name("states")])
        run(self._passes, self._arrays)
        self._groups.unpack(self._arrays[tangent_name("rhs")], product)

    @cached_property
    def _colouring(self) -> Colouring:
        return Colouring(
            self._stencil.graph(), self._groups.unknowns, self._stencil.connectivity.zones.starts
        )

    def new_matrix(self, omits_cells: bool = False) -> PETSc.Mat:
        return self._colouring.new_matrix(omits_cells)

    def assemble(
        self, states: np.ndarray, t: float, matrix: PETSc.Mat, cells: np.ndarray | None = None
    ) -> None:
        self._groups.pack(states, self._arrays["states"])
        self._colouring.fill(matrix, partial(self._multiply, t), cells)
