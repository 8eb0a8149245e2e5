"""A block ILU(0) preconditioner with one block per cell, whose memory is linear in the cells.

Persson and Peraire (SIAM J. Sci. Comput. 30, 2008) describe it for discontinuous Galerkin methods.
Here only the diagonal blocks are modified.
"""

import ctypes
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sbp_firedrake.codegen.loops import compile_with_petsc

NODES_PER_CELL = "sbp_nodes_per_cell"
_ARRAYS = ("starts", "columns", "sides", "order", "inverses")


class _Factors(ctypes.Structure):
    _fields_ = (
        ("cells", ctypes.c_int),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
    )


@cache
def _library(nodes: int, unknowns: int) -> ctypes.CDLL:
    code = files(__package__).joinpath("cell_ilu.c").read_text()
    sizes = f"#define NODES {nodes}\n#define UNKNOWNS {unknowns}\n"
    return compile_with_petsc(sizes + code, MPI.COMM_SELF)


class CellFactors:
    """These are the factors of one rank's diagonal block of a BAIJ matrix.

    Attributes
    ----------
    blocks
        The inverse of each cell's pivot, by columns. Before `factor` it may hold further entries
        of the cells' own blocks, which the matrix then need not store.
    """

    def __init__(self, matrix: PETSc.Mat, nodes: int) -> None:
        self._matrix, self._nodes, unknowns = matrix, nodes, matrix.getBlockSize()
        self._starts, self._columns = matrix.getRowIJ(compressed=True)
        cells = (len(self._starts) - 1) // nodes
        self.blocks: np.ndarray = np.zeros((cells, nodes, unknowns, nodes, unknowns), np.float32)
        self._library = _library(nodes, unknowns)
        self._order, self._sides = self._elimination_order(cells)
        arrays = self._starts, self._columns, self._sides, self._order, self.blocks
        self._factors = _Factors(cells, *(x.ctypes.data for x in arrays))

    def _elimination_order(self, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' order, and whether each block lies in L, D or U, as −1, 0 or 1."""
        starts, others = self._starts[:: self._nodes], self._columns // self._nodes
        graph = csr_array((np.ones(len(others), bool), others.copy(), starts.copy()), (cells,) * 2)
        graph.sum_duplicates()
        # In the mesh's own order, the thin cells of a C-grid's wake take ten times the iterations.
        order = reverse_cuthill_mckee(graph, symmetric_mode=True) if cells else np.empty(0)
        turns = np.argsort(order).astype(np.intc)
        sides = np.sign(turns[others] - np.repeat(turns, np.diff(starts)))
        return np.ascontiguousarray(order, np.intc), sides.astype(np.int8)

    def _call(self, name: str, matrix: PETSc.Mat, *arguments: Any) -> None:
        given = [
            ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else x for x in arguments
        ]
        function = getattr(self._library, name)
        if error := function(ctypes.c_void_p(matrix.handle), ctypes.byref(self._factors), *given):
            raise PETSc.Error(error)

    def restrict(
        self, whole: PETSc.Mat, scale: np.ndarray, weights: np.ndarray, coarse: PETSc.Mat
    ) -> None:
        """Add to `coarse` the sums over each pair of cells, with `weights` for the rows."""
        self._call("Restrict", whole, scale, weights, ctypes.c_void_p(coarse.handle))

    def factor(self, scale: np.ndarray | None = None) -> bool:
        """Factor the matrix plus any `scale` times the rows of `blocks`. False means singular."""
        self._call("Factor", self._matrix, scale, ctypes.byref(is_singular := ctypes.c_int()))
        return not is_singular

    def solve(self, right: np.ndarray, result: np.ndarray) -> None:
        self._call("Solve", self._matrix, right, result)


class CellILU:
    """This Python PC factors one rank's diagonal block of a `NewtonSystem`'s whole matrix."""

    _factors: CellFactors | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        if self._factors is None:
            matrix = pc.getOperators()[1]
            self._factors = CellFactors(matrix, matrix.getAttr(NODES_PER_CELL))
        if not self._factors.factor():
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._factors is not None
        self._factors.solve(b.array_r, x.array)
