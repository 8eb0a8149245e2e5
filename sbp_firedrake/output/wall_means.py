"""Running means of the pressure, shear stress and heat flux on a scheme's walls."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from sbp_firedrake.analysis.forces import SurfaceValues
from sbp_firedrake.equations.hooks import is_gas
from sbp_firedrake.inputs.boundary_data import BoundaryData
from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.schemes.dgsem.discretization import Discretization
from sbp_firedrake.schemes.dgsem.tractions import Tractions
from sbp_firedrake.schemes.scheme import Scheme


def _walls(scheme: Scheme) -> list[BoundaryData]:
    return [each for each in scheme.system.boundaries if each.condition.is_wall]


def has_wall_means(scheme: Scheme) -> bool:
    is_able = isinstance(scheme, Discretization) and is_gas(scheme.equations)
    return is_able and bool(_walls(scheme))


def _columns(values: SurfaceValues) -> np.ndarray:
    y_plus = 0 * values.pressure if values.y_plus is None else values.y_plus
    return np.column_stack([values.pressure, values.heat_flux, y_plus, values.shear_stress])


class WallMeans:
    """These are the means of a scheme's `tractions`, at the points of all its walls.

    Attributes
    ----------
    duration
        The length of time averaged over.
    """

    def __init__(self, scheme: Any) -> None:
        self._scheme, self.duration, boundaries = scheme, 0.0, _walls(scheme)
        self._nodes = np.concatenate([each.nodes for each in boundaries])
        normals = np.concatenate([each.normals for each in boundaries])
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self._means = np.zeros((len(normals), 3 + scheme.cell.dimension))

    def sample(self, q: fd.Function, t: float) -> None:
        self._last: Tractions = self._scheme._tractions(q, t, only_walls=True)
        self._last.rhs = None

    def add_last(self, weight: float) -> None:
        self.duration += weight
        values = np.concatenate([_columns(each) for each in self._last.parts])
        self._means += weight / self.duration * (values - self._means)

    def tractions(self) -> Tractions:
        """Return the means so far, which later steps do not change."""
        parts, ends = [], np.cumsum([len(each.weights) for each in self._last.parts])
        for last, means in zip(self._last.parts, np.split(self._means.copy(), ends), strict=False):
            y_plus = None if last.y_plus is None else means[:, 2]
            parts.append(
                replace(
                    last,
                    pressure=means[:, 0],
                    heat_flux=means[:, 1],
                    y_plus=y_plus,
                    shear_stress=means[:, 3:],
                )
            )
        return self._last.with_parts(parts)

    def at_nodes(self) -> np.ndarray:
        """Return at each node the matrix whose product with a face's normal is that face's means.

        A node on an edge has values for several faces, and this form needs no numbering of them.
        """
        nodes, places = np.unique(self._nodes, return_inverse=True)
        dimension, width = self._normals.shape[1], self._means.shape[1]
        sums = np.zeros((len(nodes), dimension, dimension + width))
        np.add.at(
            sums,
            places,
            self._normals[..., None] * np.hstack([self._normals, self._means])[:, None],
        )
        matrices = np.zeros((len(self._scheme.system.weights), dimension, width))
        matrices[nodes] = np.linalg.pinv(sums[..., :dimension], 1e-8) @ sums[..., dimension:]
        return self._scheme.system.zones.lift(matrices.reshape(len(matrices), dimension * width))

    def restore(self, values: np.ndarray, duration: float) -> None:
        """Continue from the result of `at_nodes`."""
        values = self._scheme.system.zones.lower(values)
        matrices = values[self._nodes].reshape(*self._normals.shape, self._means.shape[1])
        means = np.einsum("nm,nmk->nk", self._normals, matrices)
        # No pressure was saved where the earlier scheme had no wall, and then all start afresh.
        if not on_any_rank(self._scheme.comm, (means[:, 0] == 0).any()):
            self._means, self.duration = means, duration
