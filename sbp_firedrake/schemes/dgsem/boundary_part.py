"""One boundary condition of the DGSEM, on its faces."""

from typing import Any

import numpy as np

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.boundary_conditions import BoundaryCondition
from sbp_firedrake.geometry.face_points import FacePoints
from sbp_firedrake.geometry.metrics import Metrics
from sbp_firedrake.inputs.boundary_data import BoundaryData
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.schemes.dgsem.buffers import by_chunk
from sbp_firedrake.schemes.dgsem.layout import Patch


class BoundaryPart:
    """A part is the faces in `mask`, with the condition's `data` and the kernels' `patch`."""

    def __init__(
        self,
        key: Any,
        condition: BoundaryCondition,
        mask: np.ndarray,
        equations: Equations,
        cell: ReferenceCell,
        metrics: Metrics,
        all_points: FacePoints,
    ) -> None:
        self.mask = mask
        points = all_points.on(all_points.faces.boundary[mask])
        self.jacobian = metrics.jacobian.dat.data_ro[points.node]
        arrays = {
            name: by_chunk(np.zeros((len(points), parameter.size)))
            for name, parameter in condition.data(equations).items()
        }

        def receive(name: str, values: np.ndarray) -> None:
            arrays[name][...] = by_chunk(values)

        self.data = BoundaryData(
            key,
            condition,
            equations,
            cell,
            metrics,
            points,
            all_points.opposite(points).node,
            receive,
        )
        self.patch = Patch(condition, points, arrays)
