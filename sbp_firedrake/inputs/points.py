"""The points at which users' data is evaluated."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from sbp_firedrake.geometry.zones import Zones
from sbp_firedrake.reference_cell import ReferenceCell


@dataclass(frozen=True)
class EvaluationPoints:
    """Data is evaluated at these points: all nodes of the `zones`, or only those in `nodes`.

    On a boundary, `face_starts` has the first point of each face.
    """

    zones: Zones
    positions: np.ndarray
    nodes: np.ndarray | None = None
    face_starts: np.ndarray | None = None

    @property
    def comm(self) -> MPI.Comm:
        return self.zones.comm

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.zones.grid.mesh

    @property
    def cell(self) -> ReferenceCell:
        """This is the reference cell of the highest degree."""
        return self.zones.top

    @property
    def variant(self) -> str:
        return self.zones.variant
