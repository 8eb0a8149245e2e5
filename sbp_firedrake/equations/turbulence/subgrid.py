"""The algebraic subgrid models of large-eddy simulation.

Each gives ν_t from the velocity gradient g, with g[i][j] = ∂u_i/∂x_j, and the filter width Δ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from sbp_firedrake.constants import require_constant
from sbp_firedrake.symbolic import Scalar, Vector, dot, maximum, sqrt

# This makes 0/0 zero in a uniform flow.
_TINY = 1e-150


def _symmetric_square(matrix: Vector) -> Scalar:
    """Return S:S for the symmetric part S of a matrix."""
    diagonal = [row[i] for i, row in enumerate(matrix)]
    sums = [matrix[i][j] + matrix[j][i] for i in range(len(matrix)) for j in range(i)]
    return dot(diagonal, diagonal) + (0.5 * dot(sums, sums) if sums else 0.0)


@dataclass(frozen=True)
class SubgridModel(ABC):
    """This is the base class of the models whose eddy viscosity is algebraic in the gradient."""

    constant: Any

    def __post_init__(self) -> None:
        self._check_constant()

    def _check_constant(self) -> None:
        vars(self)["constant"] = require_constant("constant", self.constant, at_least=0)

    @abstractmethod
    def eddy_viscosity(self, gradient: Vector, width: Scalar) -> Scalar:
        """Return the kinematic eddy viscosity.

        Parameters
        ----------
        gradient
            ``gradient[i][j]`` is the derivative of velocity component i along x_j.
        width
            The filter width Δ: the cell's volume to the power 1/d, over p + 1.

        Returns
        -------
        Scalar
            ν_t, which is not negative.
        """


@dataclass(frozen=True)
class Smagorinsky(SubgridModel):
    """Smagorinsky's model is ν_t = (CΔ)² √(2 S:S). It does not vanish at a wall.

    Parameters
    ----------
    constant
        C, as a number or a Constant.

    Examples
    --------
    >>> gas = sbp.NavierStokes(viscosity=1e-4, turbulence=sbp.Smagorinsky(constant=0.13))
    """

    constant: Any = 0.1

    def eddy_viscosity(self, gradient: Vector, width: Scalar) -> Scalar:
        length = width * self.constant
        return length * length * sqrt(2 * _symmetric_square(gradient))


@dataclass(frozen=True)
class WALE(SubgridModel):
    """The wall-adapting local eddy viscosity vanishes in pure shear, and so at a wall.

    See Nicoud and Ducros, Flow Turbul. Combust. 62, 1999.

    Parameters
    ----------
    constant
        C in the factor (CΔ)², as a number or a Constant.

    Examples
    --------
    >>> gas = sbp.NavierStokes(viscosity=1e-4, turbulence=sbp.WALE())
    """

    constant: Any = 0.325

    def eddy_viscosity(self, gradient: Vector, width: Scalar) -> Scalar:
        axes, length = range(len(gradient)), width * self.constant
        square = [[dot(row, [each[j] for each in gradient]) for j in axes] for row in gradient]
        third = sum(square[i][i] for i in axes) * (1 / 3)
        traceless = Vector(
            Vector(x - third if i == j else x for j, x in enumerate(square[i])) for i in axes
        )
        # Each axis that the mesh lacks has only the trace's part.
        rotation = _symmetric_square(traceless) + (3 - len(axes)) * third * third
        strain, root = _symmetric_square(gradient), sqrt(rotation)
        divisor = strain * strain * sqrt(strain) + rotation * sqrt(root) + _TINY
        return length * length * rotation * root / divisor


@dataclass(frozen=True)
class Vreman(SubgridModel):
    """Vreman's model vanishes in pure shear, and so at a wall.

    See Vreman, Phys. Fluids 16, 2004.

    Parameters
    ----------
    constant
        C in the factor CΔ², as a number or a Constant.

    Examples
    --------
    >>> gas = sbp.NavierStokes(viscosity=1e-4, turbulence=sbp.Vreman())
    """

    constant: Any = 0.07

    def eddy_viscosity(self, gradient: Vector, width: Scalar) -> Scalar:
        squares = [dot(row, row) for row in gradient]
        pairs = [
            (i, j, dot(gradient[i], gradient[j])) for i in range(len(gradient)) for j in range(i)
        ]
        minors = sum(squares[i] * squares[j] - product * product for i, j, product in pairs)
        return width * width * self.constant * sqrt(maximum(minors, 0.0) / (sum(squares) + _TINY))
