"""Assembly of a sparse matrix from a few matrix–vector products, by graph colouring.

The method is that of Curtis, Powell and Reid (J. Inst. Math. Appl. 13, 1974).
"""

import ctypes
from collections.abc import Callable
from importlib.resources import files

import numpy as np
from firedrake.petsc import PETSc

from sbp_firedrake.codegen.loops import compile_with_petsc


class Colouring:
    """This is a distance-2 colouring of `graph`: columns of one colour share no row."""

    def __init__(self, graph: PETSc.Mat, unknowns: int, starts: np.ndarray) -> None:
        """Take the number of `unknowns` at a node, and each cell's first node and then the end."""
        self._comm, self._unknowns, sizes = graph.comm.tompi4py(), unknowns, np.diff(starts)
        # For each node, these are its cell's first node, size and first entry among the blocks.
        entries = unknowns**2 * ((sizes**2).cumsum() - sizes**2)
        self._starts, self._sizes, self._blocks = (
            x.repeat(sizes) for x in (starts[:-1], sizes, entries)
        )
        self._first, (self._count, self._total) = graph.getOwnershipRange()[0], graph.getSizes()[0]
        code = files(__package__).joinpath("colouring.c").read_text()
        self._colours = np.zeros(self._count, np.intc)
        arguments = map(ctypes.c_void_p, (graph.handle, self._colours.ctypes.data))
        if error := compile_with_petsc(code, self._comm).ColourColumns(*arguments):
            raise PETSc.Error(error)
        self.size = 1 + max(self._comm.allgather(int(self._colours.max(initial=0))))

        self._row_starts, self._columns, before = graph.getValuesCSR()
        # Column scaling also communicates the colours of other ranks' columns.
        graph.diagonalScale(R=PETSc.Vec().createWithArray(1.0 * self._colours, comm=self._comm))
        colours = np.rint(graph.getValuesCSR()[2] / before).astype(np.int32)
        order = np.argsort(colours, kind="stable").astype(np.int32)
        self._entries = np.split(order, np.cumsum(np.bincount(colours, minlength=self.size))[:-1])
        self._rows = np.repeat(
            np.arange(self._count, dtype=PETSc.IntType), np.diff(self._row_starts)
        )
        graph.destroy()

    def _is_in_block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return which entries couple two different nodes of one cell."""
        within = columns - self._first - self._starts[rows]
        return (within >= 0) & (within < self._sizes[rows]) & (rows != columns - self._first)

    def new_matrix(self, omits_cells: bool) -> PETSc.Mat:
        sizes = [(self._count * self._unknowns, self._total * self._unknowns)] * 2
        csr = self._row_starts, self._columns
        if omits_cells:
            is_kept = ~self._is_in_block(self._rows, self._columns)
            counts = np.bincount(self._rows[is_kept], minlength=self._count)
            csr = np.r_[0, counts.cumsum()].astype(PETSc.IntType), self._columns[is_kept]
        matrix = PETSc.Mat().createBAIJ(sizes, self._unknowns, csr=csr, comm=self._comm)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return matrix

    def fill(
        self,
        matrix: PETSc.Mat,
        multiply: Callable[[np.ndarray, np.ndarray], None],
        cells: np.ndarray | None,
    ) -> None:
        """Fill `matrix` by calling ``multiply(direction, product)`` for each colour and unknown.

        Any flat array `cells` takes the entries that a matrix which `omits_cells` lacks, as a dense
        block for each cell, by columns.
        """
        unknowns = self._unknowns
        direction = np.zeros((self._count, unknowns))
        products = np.empty((unknowns, self._count, unknowns))
        for colour, entries in enumerate(self._entries):
            nodes = np.flatnonzero(self._colours == colour)
            for k, product in enumerate(products):
                direction[nodes, k] = 1
                multiply(direction.ravel(), product.ravel())
                direction[nodes, k] = 0
            rows, columns = self._rows[entries], self._columns[entries]
            if cells is not None:
                is_dense = self._is_in_block(rows, columns)
                own, each = rows[is_dense], np.arange(unknowns)[:, None]
                row, column = (
                    x - self._starts[own] for x in (own, columns[is_dense] - self._first)
                )
                # The blocks are indexed by the node of a row here, with all its unknowns together.
                places = (
                    self._blocks[own] // unknowns
                    + (column * unknowns + each) * self._sizes[own]
                    + row
                )
                cells.reshape(-1, unknowns)[places] = products[:, own]
                rows, columns = rows[~is_dense], columns[~is_dense]
            if len(rows):
                blocks = products.take(rows, axis=1).transpose(1, 2, 0).reshape(len(rows), -1)
                matrix.setValuesBlockedRCV(self._first + rows[:, None], columns[:, None], blocks)
        matrix.assemble()
