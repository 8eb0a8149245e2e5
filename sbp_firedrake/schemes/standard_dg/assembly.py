"""The right-hand side and its Jacobian, from a weak form with a diagonal mass matrix."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from tsfc.ufl_utils import extract_firedrake_constants

from sbp_firedrake.constants import is_constant
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.inputs.validity import positive_quantities
from sbp_firedrake.parallel import require_agreement
from sbp_firedrake.schemes.standard_dg.weak_form import WeakForm

# Loopy overflows harmlessly when it first compiles the faces of hexahedra.
_ignore_overflow = np.errstate(over="ignore")


class _Vector:
    """This assembles a linear form, and applies the inverse mass matrix to it."""

    def __init__(self, terms: WeakForm, form: Any, inverse_mass: np.ndarray) -> None:
        self._terms, self._inverse_mass = terms, inverse_mass
        self._assembler = get_assembler(form)
        self._assembled = fd.Cofunction(terms.state.function_space().dual())

    @_ignore_overflow
    def __call__(self, states: np.ndarray, t: float, result: np.ndarray) -> None:
        self._terms.set_state(states, t)
        self._assembler.assemble(tensor=self._assembled)
        np.multiply(self._assembled.dat.data_ro.ravel(), self._inverse_mass, out=result)


class _FormLinearization:
    """This is the `Linearization` of an `Assembly`, by UFL's symbolic derivative."""

    def __init__(self, terms: WeakForm, form: Any, inverse_mass: np.ndarray) -> None:
        self._terms, self._inverse_mass = terms, inverse_mass
        self._direction = fd.Function(terms.state.function_space())
        action = fd.derivative(form, terms.state, self._direction)
        self._action = _Vector(terms, action, inverse_mass)
        self._assembler = get_assembler(fd.derivative(form, terms.state), mat_type="baij")

    def multiply(
        self, states: np.ndarray, t: float, direction: np.ndarray, product: np.ndarray
    ) -> None:
        self._direction.dat.data_wo.ravel()[:] = direction
        self._action(states, t, product)

    @cached_property
    def _assembled(self) -> Any:
        return self._assembler.allocate()

    def new_matrix(self, omits_cells: bool = False) -> PETSc.Mat:
        # With one unknown Firedrake makes an AIJ matrix, and the preconditioner needs BAIJ.
        return self._assembled.petscmat.convert("baij", PETSc.Mat())

    @_ignore_overflow
    def assemble(
        self, states: np.ndarray, t: float, matrix: PETSc.Mat, cells: np.ndarray | None = None
    ) -> None:
        self._terms.set_state(states, t)
        self._assembler.assemble(tensor=self._assembled)
        self._assembled.petscmat.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.diagonalScale(L=PETSc.Vec().createWithArray(self._inverse_mass, comm=matrix.comm))


class Assembly:
    """This is the `Operator` of a weak form, which Firedrake assembles."""

    subcells = None
    added_diffusivity: Any = None

    def __init__(self, terms: WeakForm, form: Any, weights: np.ndarray, groups: CellGroups) -> None:
        require_agreement(terms.mesh.comm, "the weak form", form.signature())
        self._terms, self._form, self._weights, self.groups = terms, form, weights, groups
        self._shape = (len(weights), len(terms.equations.conserved_names))
        self._inverse_mass = np.repeat(1 / weights, self._shape[1])
        self._rhs = _Vector(terms, form, self._inverse_mass)
        found = [*extract_firedrake_constants(form), *filter(is_constant, form.coefficients())]
        self.constants = [each for each in found if each is not terms.time]

    @cached_property
    def linearization(self) -> _FormLinearization:
        return _FormLinearization(self._terms, self._form, self._inverse_mass)

    def __call__(self, states: np.ndarray, t: float, rhs: np.ndarray) -> bool:
        states, packed, rhs = self.groups.unpack(states), rhs, np.empty(self._inverse_mass.size)
        self._rhs(states, t, rhs)
        self.groups.pack(rhs, packed)
        positive = positive_quantities(self._terms.equations, states.reshape(self._shape))
        return bool(np.isfinite(rhs.sum())) and all((each > 0).all() for each in positive.values())

    def totals(self, states: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        return np.array(
            [self._weights @ self.groups.unpack(x).reshape(self._shape) for x in (states, rhs)]
        )
