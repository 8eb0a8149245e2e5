"""The right-hand side with its cells sorted by time level, so that the fast ones come first."""

from dataclasses import replace

import numpy as np

from sbp_firedrake.codegen.batch import NEVER, Batch
from sbp_firedrake.codegen.lanes import LANES, aligned_zeros, interleave
from sbp_firedrake.codegen.loops import Loop
from sbp_firedrake.codegen.passes import ExchangePass, LoopPass, Pass, add_to_batch
from sbp_firedrake.geometry.blocks import Lattice, grouped_cells
from sbp_firedrake.geometry.exchange import LaneExchange
from sbp_firedrake.geometry.face_points import FaceLinks
from sbp_firedrake.geometry.groups import CellGroups
from sbp_firedrake.geometry.migration import MigratedGroups, Migration
from sbp_firedrake.geometry.neighbours import Neighbours
from sbp_firedrake.geometry.nodal_copies import NodalCopies
from sbp_firedrake.kernels.local_steps import cell_rate_kernel
from sbp_firedrake.kernels.stages import REGISTERS
from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.schemes.dgsem.balancing import MigratedTerms, balanced_ranks
from sbp_firedrake.schemes.dgsem.layout import Geometry, RhsLayout, Terms
from sbp_firedrake.schemes.dgsem.rhs import RightHandSide
from sbp_firedrake.schemes.dgsem.sparsity import Stencil


class LevelledRhs(RightHandSide):
    """This right-hand side can be evaluated for the cells up to some level alone.

    Neighbours' `levels` differ by at most one. Within a level, the first layer of cells touches the
    level below, and the second touches the first. If the levels are unevenly spread over the ranks,
    then cells migrate, and the packed arrays hold other cells than those that a rank owns.

    Attributes
    ----------
    count
        The number of levels on all ranks.
    starts
        The first group of each level, and of three more that are empty.
    layer_ends
        For each level, where the groups end that hold its first layer, and its first two.
    inflow, inflow_loop
        The flux into each cell from its faster neighbours, and the loop that finds it.
    """

    def __init__(
        self,
        terms: Terms,
        geometry: Geometry,
        stencil: Stencil,
        neighbours: Neighbours,
        levels: np.ndarray,
    ) -> None:
        self.levels, comm = levels, geometry.points.comm
        is_faster = -neighbours.maximum(-levels) < levels[:, None]
        is_first = is_faster.sum(axis=1) > 0
        is_second = (neighbours.maximum(is_first) > 0).any(axis=1)
        layers = np.where(is_first, 0, np.where(is_second, 1, 2))
        # Copies of its own go when this layout does.
        terms, self._revision = (
            terms._replace(coefficients=NodalCopies(terms.coefficients.values)),
            -1,
        )
        self._migration: Migration | None = None
        if (ranks := balanced_ranks(geometry.points, levels)) is not None:
            self._migration = Migration(geometry.points, ranks)
            self._migrated = MigratedTerms(self._migration, terms, geometry)
            terms, geometry = self._migrated.terms, self._migrated.geometry
            levels, layers, is_faster = map(self._migration.route.send, (levels, layers, is_faster))
        unknowns = len(terms.numerical_fluxes.equations.conserved_names)
        groups = self._grouped(geometry.points, unknowns, levels, layers)
        super().__init__(layout := RhsLayout(terms, geometry, groups), stencil)

        self.count = 1 + max(comm.allgather(int(levels.max(initial=0))))
        keys = (3 * levels + layers)[groups.cells].reshape(-1, LANES).min(axis=1)
        bounds = np.searchsorted(keys, np.arange(3 * (self.count + 3))).reshape(-1, 3)
        self.starts, self.layer_ends = bounds[:, 0].tolist(), bounds[:, 1:].tolist()
        self.is_viscous = terms.numerical_fluxes.equations.viscous
        self.inflow, self._rates = (
            aligned_zeros((groups.count, unknowns, LANES)),
            aligned_zeros(len(groups.cells)),
        )
        self._factors, self._coefficients = np.zeros(2), terms.coefficients
        self.inflow_loop = self._inflow_loop(
            self.inflow, interleave(is_faster.ravel()[groups.faces] * 1.0)
        )
        kernel = cell_rate_kernel(terms.numerical_fluxes, layout.cell)
        self._rate_loop = Loop(
            kernel, comm, **self._arrays, rates=self._rates, factors=self._factors
        )

    def _grouped(
        self, links: FaceLinks, unknowns: int, levels: np.ndarray, layers: np.ndarray
    ) -> CellGroups:
        lattice = Lattice(len(levels), links.cell.dimension, links.interior)
        cells = grouped_cells(lattice, layers, levels)
        arguments = links.comm, links.cell, unknowns, links.nodes, cells, lattice.symmetry
        if self._migration is None:
            return CellGroups(*arguments)
        groups = MigratedGroups(*arguments)
        groups.route = self._migration.route
        return groups

    def volumes(self, weights: np.ndarray) -> np.ndarray:
        """Return each slot's volume as (groups, LANES), from the owned nodes' `weights`."""
        weights = self._migration.nodal(weights) if self._migration else weights
        return weights[self.groups.node_index].sum(axis=1)

    def follow_data(self, revision: int) -> None:
        """Bring this layout's copies of the data up to date, if its `revision` has changed."""
        has_copies = self._migration or self._coefficients.values.shape[1]
        if has_copies and on_any_rank(self.groups.comm, revision != self._revision):
            if self._migration:
                self._migrated.send_data()
            self._coefficients.update()
            self._revision = revision

    def cell_rates(
        self, states: np.ndarray, factors: tuple[float, float]
    ) -> tuple[np.ndarray, bool]:
        """Return the `cell_rate_kernel` of each owned cell, and whether the states are admissible.

        Those of all evaluations since the last `reset` count too.
        """
        self._factors[:] = factors
        if self.added_diffusivity:
            self.added_diffusivity(states=states.ctypes.data)
        self._rate_loop(states=states.ctypes.data)
        rates = self._rates[self.groups.slots]
        if self._migration:
            rates = self._migration.route.reply(rates)
        return rates, self.admissibility.holds()

    def reset(self) -> None:
        self.admissibility.reset()

    def add_level(self, batch: Batch, level: int, states: np.ndarray, rhs: np.ndarray) -> None:
        """Record an evaluation of the cells up to `level`, and of the next layer's face fluxes.

        Their states must be up to date, and with viscosity also those of that layer's neighbours.
        """
        due, with_layer = self.starts[level + 1], self.layer_ends[level + 1][0]
        # The layer's viscous traces come from its cell kernel. Without viscosity, only its linked
        # faces are not among those of the due cells.
        stop, passes = with_layer if self.is_viscous else due, list[Pass]()
        for each in self.passes:
            if isinstance(each, ExchangePass):
                assert isinstance(each.exchange, LaneExchange)
                begun = (
                    x
                    for x in passes
                    if isinstance(x, ExchangePass) and x.exchange.target is each.exchange.target
                )
                exchange = next(begun).exchange if each.is_end else each.exchange.up_to(with_layer)
                passes.append(replace(each, exchange=exchange))
                stop = with_layer if each.is_end else stop
                continue
            assert isinstance(each, LoopPass)
            is_needed = each.turns < (due if each is self.passes[-1] else stop)
            passes.append(replace(each, delays=np.where(is_needed, each.schedule, NEVER)))
        arrays = {"states": states} | dict.fromkeys(("rhs", *REGISTERS), rhs)
        add_to_batch(batch, passes, arrays, [], self.block)


class LevelBuilder:
    """This keeps what is needed to lay out the right-hand side anew when the levels change."""

    def __init__(self, terms: Terms, geometry: Geometry, stencil: Stencil) -> None:
        self._arguments = (terms, geometry, stencil)
        self.neighbours = stencil.connectivity.neighbours()

    def __call__(self, levels: np.ndarray) -> LevelledRhs:
        return LevelledRhs(*self._arguments, self.neighbours, levels)
