"""The registers of a Runge–Kutta step, and the loops that combine them into its stages.

They work on packed arrays, and build each stage in the `states` themselves. TSRK instead copies and
then updates a vector for each, and takes its norm with three scalar divisions per entry.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.codegen.batch import Sweep, over_groups
from sbp_firedrake.codegen.builder import Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.kernels.stages import (
    UPDATE_SHAPE,
    Shape,
    error_kernel,
    first_stage_kernel,
    stage_kernel,
    update_kernel,
)
from sbp_firedrake.reuse import reused
from sbp_firedrake.solvers.stepping.tableaux import Tableau

# Published coefficients have their structure to the last few bits.
_ROUND_OFF = 1e-13


class Registers(Protocol):
    """Registers hold what a step needs of its stage derivatives.

    Attributes
    ----------
    derivatives
        The array to which each stage's dq/dt is written. The last also takes that of the new state.
    """

    derivatives: list[np.ndarray]

    def begin(self, h: float, reuses_last: bool) -> None:
        """Prepare a step of size `h`."""

    def update(self, stage: int) -> None:
        """Form the next stage, or the new state, once the derivative of `stage` is written.

        The first update saves the states in ``start``.
        """

    def add_error(self) -> None:
        """Add the weighted squares of the error estimate to the norm's ``total``."""

    def clear(self) -> None:
        """Reset the registers after a step that may have left values that are not finite."""


@reused
def low_storage_form(tableau: Tableau) -> np.ndarray | None:
    """Return the coefficients of each update for a unit step, or None with no low-storage form.

    A method has that form if all that later stages need of the derivatives so far is spanned by the
    next stage and one `second` register. This includes the 2N methods of Williamson (J. Comput.
    Phys. 35, 1980) and the 3S* methods of Ketcheson (J. Comput. Phys. 229, 2010). The first update
    stores nothing, since its derivative can be recovered from the next stage.
    """
    rows = tableau.rows
    form = np.zeros((len(rows), *UPDATE_SHAPE))
    stage, second = np.zeros((2, len(rows)))
    for i, row in enumerate(rows):
        if not row[i]:  # A cell kernel takes a zero here to mean that it makes no update.
            return None
        needed = rows[i:] * (np.arange(len(rows)) <= i)
        _, singular_values, directions = np.linalg.svd(
            needed - np.outer(needed @ row, row) / (row @ row)
        )
        if (singular_values[1:] > _ROUND_OFF).any():
            return None
        new = np.array([row, directions[0] * (singular_values[0] > _ROUND_OFF)])
        old = np.array([stage, second, np.arange(len(rows)) == i])
        present = old.any(axis=1)
        form[i][:2, present] = np.linalg.lstsq(old[present].T, new.T, rcond=None)[0].T
        if abs(form[i, :2] @ old - new).max() > _ROUND_OFF:
            return None
        stage, second = new
    form[1:, 2, 2], form[2:, 2, 1] = tableau.error[1 : len(rows)], 1.0
    form[1:2, 2, 0] = tableau.error[0] / rows[0, 0]
    return form


def _shape(groups: CellGroups) -> Shape:
    return groups.cell.node_count, groups.unknowns, LANES


class _FirstUpdate:
    """This saves the states in ``start``, and adds a multiple of the first derivative to them."""

    def __init__(self, groups: CellGroups, arrays: dict[str, np.ndarray]) -> None:
        self._factor, kernel = np.zeros(1), first_stage_kernel(math.prod(_shape(groups)))
        self._loop = Loop(kernel, groups.comm, factors=self._factor, **arrays)

    def __call__(self, factor: float, rhs: int) -> None:
        self._factor[0] = factor
        self._loop(rhs=rhs)


class LowStorage:
    """These registers hold one derivative and at most two sums, whatever the number of stages."""

    def __init__(
        self,
        form: np.ndarray,
        last_error_weight: float,
        groups: CellGroups,
        arrays: dict[str, np.ndarray],
        norm: dict[str, np.ndarray] | None,
    ) -> None:
        names = ["second"] * bool(form[:, 1].any()) + ["error"] * (norm is not None)
        self._sums, rhs, self._groups = (
            {name: groups.zeros() for name in names},
            groups.zeros(),
            groups,
        )
        self.derivatives, self._arrays = [rhs] * (len(form) + 1), arrays | self._sums | {"rhs": rhs}
        self._form, self._coefficients = form, form.copy()
        self._addresses, self._rhs = [x.ctypes.data for x in self._coefficients], rhs.ctypes.data
        self._last_error_weight, self._factors = last_error_weight, np.ones(2)
        self._first = _FirstUpdate(groups, arrays)
        self._update = Loop(
            update_kernel(_shape(groups), ("start", *names)), groups.comm, **self._arrays
        )
        if norm is not None:
            terms = {"rate0": self._sums["error"], "rate1": rhs, "factors": self._factors}
            self._error = Loop(
                error_kernel(2, _shape(groups)), groups.comm, **arrays, **terms, **norm
            )

    def begin(self, h: float, reuses_last: bool) -> None:
        np.multiply(self._form[..., 2], h, out=self._coefficients[..., 2])
        self._factors[1] = h * self._last_error_weight

    def update(self, stage: int) -> None:
        if stage:
            self._update(coefficients=self._addresses[stage])
        else:
            self._first(self._coefficients[0, 0, 2], self._rhs)

    def add_error(self) -> None:
        self._error()

    def update_arrays(self, stage: int) -> dict[str, np.ndarray]:
        """Return the arrays with which a cell kernel updates any stage but the first."""
        # One compiled kernel serves all methods, so it needs both sums.
        for name in {"second", "error"} - self._sums.keys():
            self._sums[name] = self._groups.zeros()
        return self._arrays | self._sums | {"coefficients": self._coefficients[stage]}

    def update_sweep(self, stage: int) -> Sweep:
        """Return the `update` of any stage but the first, as a sweep for a batch."""
        return over_groups(self._update, coefficients=self._addresses[stage])

    def error_sweep(self) -> Sweep:
        return over_groups(self._error)

    def clear(self) -> None:
        for values in self._sums.values():
            values.fill(0)


def local_vector(values: np.ndarray) -> PETSc.Vec:
    """Wrap a rank's own `values` in a Vec, for BLAS operations that need no compiled kernel."""
    return PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)


class _Combination:
    """This loop combines the stage derivatives whose weights are not zero."""

    def __init__(
        self,
        kernel: Callable[[int, Shape], Kernel],
        weights: np.ndarray,
        groups: CellGroups,
        **arrays: np.ndarray,
    ) -> None:
        self._terms = {f"rate{k}": j for k, j in enumerate(np.flatnonzero(weights).tolist())}
        self._weights = weights[weights != 0]
        self._factors = np.empty_like(self._weights)
        self._loop = Loop(
            kernel(len(self._terms), _shape(groups)), groups.comm, factors=self._factors, **arrays
        )

    def __call__(self, h: float, derivatives: list[int]) -> None:
        np.multiply(self._weights, h, out=self._factors)
        self._loop(**{name: derivatives[j] for name, j in self._terms.items()})


class FullStorage:
    """These registers hold every stage derivative, for a method with no low-storage form."""

    def __init__(
        self,
        tableau: Tableau,
        groups: CellGroups,
        arrays: dict[str, np.ndarray],
        norm: dict[str, np.ndarray] | None,
    ) -> None:
        self.derivatives = [groups.zeros() for _ in tableau.c]
        self._addresses = [rhs.ctypes.data for rhs in self.derivatives]
        self._first, self._first_weight = _FirstUpdate(groups, arrays), tableau.rows[0, 0]
        self._stages = [_Combination(stage_kernel, x, groups, **arrays) for x in tableau.rows[1:]]
        if norm is not None:
            weights = tableau.error
            self._error = _Combination(error_kernel, weights, groups, **arrays, **norm)

    def begin(self, h: float, reuses_last: bool) -> None:
        self._h = h
        if reuses_last:
            derivatives, addresses = self.derivatives, self._addresses
            derivatives[0], derivatives[-1] = derivatives[-1], derivatives[0]
            addresses[0], addresses[-1] = addresses[-1], addresses[0]

    def update(self, stage: int) -> None:
        if stage:
            self._stages[stage - 1](self._h, self._addresses)
        else:
            self._first(self._h * self._first_weight, self._addresses[0])

    def add_error(self) -> None:
        self._error(self._h, self._addresses)

    def clear(self) -> None:
        """Do nothing, since each derivative is written before it is read."""


def registers_for(
    tableau: Tableau,
    groups: CellGroups,
    arrays: dict[str, np.ndarray],
    norm: dict[str, np.ndarray] | None,
) -> Registers:
    """Return low-storage registers if the method allows them, and full ones otherwise.

    `arrays` holds the ``states`` and their ``start``. `norm` holds the error kernel's other
    arguments, if an estimate is wanted.
    """
    if (form := low_storage_form(tableau)) is None:
        return FullStorage(tableau, groups, arrays, norm)
    last = float(tableau.error[-1]) if tableau.first_same_as_last else 0.0
    return LowStorage(form, last, groups, arrays, norm)
