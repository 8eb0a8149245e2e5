"""Local time steps, in which each cell takes about its own stable step."""

import math

import numpy as np
from mpi4py import MPI

from sbp_firedrake.codegen.batch import batch_library
from sbp_firedrake.parallel import on_any_rank
from sbp_firedrake.schemes.system import System
from sbp_firedrake.solvers.stepping.adams import Past, Substeps
from sbp_firedrake.solvers.stepping.levels import Levels, assign_levels
from sbp_firedrake.solvers.stepping.packed_state import PackedState
from sbp_firedrake.solvers.stepping.stability import longest_step, real_stability_interval
from sbp_firedrake.solvers.stepping.substeps import SubstepRunner
from sbp_firedrake.solvers.stepping.tableaux import METHODS

# A cell's limit is this fraction of rdpk35's stable step there. Runs turn unstable from about 0.18
# on a flat plate's stretched cells, and from 0.24 on most other meshes.
_FRACTION = 0.16
# The formula is stable to 1.2 on the real axis, and a sponge may take this much of that.
_SPONGE_STEP = 0.5
# All steps are scaled together once the tightest cell's leaves this range of its limit.
_LOWEST_RATIO, _HIGHEST_RATIO = 0.9, 1.03
# New levels cost a new layout and a new start, so they must save this fraction of the work.
_LEAST_SAVING = 0.1
_STEPS_BETWEEN_REVIEWS = 200


class LocalSteps:
    """This takes long steps, each of which is one step of the highest level. It is collective.

    Attributes
    ----------
    levels
        The current `Levels`.
    """

    def __init__(self, system: System, state: PackedState, cfl: float) -> None:
        if obstacle := system.obstacle_to_local_steps:
            raise ValueError(f"local_steps cannot go with {obstacle}.")
        assert system.level_builder is not None
        self._system, self._state, self._comm, self._cfl = system, state, system.comm, cfl
        self._build, self._library = system.level_builder(), batch_library(system.comm)
        tableau, model, fraction = METHODS["rdpk35"].tableau, system.model, _FRACTION * cfl
        self._factors = (
            1 / (fraction * longest_step(tableau, model.wave_eigenvalues([(1, 1)]))),
            model.fastest_decay() / (fraction * real_stability_interval(tableau)),
        )
        self._operator = self._build(np.zeros(len(system.groups.slots), int))
        self._state.regroup(self._operator.groups)
        self._runner: SubstepRunner | None = None
        self.assign_levels()

    def _best_levels(self) -> Levels:
        fastest = max(self._comm.allgather(float(self._rates.max(initial=0))))
        # If nothing moves, the steps are one unit of time.
        limits = 1 / np.maximum(self._rates, 1e-9 * fastest or 1.0)
        return assign_levels(limits, self._build.neighbours, self._comm)

    def _measure_rates(self) -> bool:
        """Find the cells' rates, and return whether all ranks have been admissible."""
        self._operator.follow_data(self._system.revision)
        rates, is_admissible = self._operator.cell_rates(self._state.packed(), self._factors)
        self._rates = rates + self._system.damping_rate() / (_SPONGE_STEP * self._cfl)
        return not on_any_rank(self._comm, not is_admissible)

    def assign_levels(self) -> None:
        """Choose the levels from the current state alone, and start afresh."""
        self._measure_rates()
        self._adopt(self._best_levels())

    def notice_new_data(self) -> None:
        self._measure_rates()
        self.follow_flow()

    def _adopt(self, levels: Levels) -> None:
        self.levels, self._steps_since_review = levels, 0
        self._multiples = 2.0**levels.levels
        if on_any_rank(self._comm, (levels.levels != self._operator.levels).any()):
            self._runner = None
            self._operator = self._build(levels.levels)
            self._state.regroup(self._operator.groups)
        self.restart()

    def restart(self) -> None:
        """Forget the earlier rates."""
        self._past = Past.none(len(self.levels.counts))
        self._substeps: Substeps | None = None
        if self._runner:
            self._runner.clear()

    def highest_level_for(self, duration: float) -> int:
        """Return the cap on the levels with which equal long steps cover `duration` fastest."""

        def cost(highest: int) -> float:
            size = self.levels.finest * 2**highest
            # Each long step also copies and checks all cells, at about the cost of evaluating them.
            each = size * self.levels.work(highest) + self.levels.counts.sum()
            return math.ceil(duration / size - 1e-6) * each

        top = len(self.levels.counts) - 1
        return min(range(top, -1, -1), key=cost) if math.isfinite(duration) else top

    def step(self, t: float, size: float, reduction: float) -> bool:
        """Take a long step, with all limits times `reduction`. Return whether it is admissible."""
        system, operator, state = self._system, self._operator, self._state
        if self._runner is None:
            system.release_scratch()
            self._runner = SubstepRunner(operator, state.values, system.weights, self._library)
        arguments = size, self.levels.finest * reduction, self._past
        if self._substeps is None or not self._substeps.serves(*arguments):
            self._substeps = Substeps(*arguments)

        def update_data(elapsed: float) -> None:
            system.update(state.values, t + elapsed)
            operator.follow_data(system.revision)
            operator.set_time(t + elapsed)

        varies = on_any_rank(self._comm, system.inputs.depend_on_time())
        update_data(0.0)
        state.save_start()
        operator.reset()
        self._runner.run(
            self._substeps, update_data if varies or not operator.is_batchable else None
        )
        update_data(size)
        self._past = self._substeps.past
        return self._measure_rates()

    def follow_flow(self) -> None:
        """Keep the steps near their limits after a step, by scaling them all or by new levels."""
        levels, rates = self.levels, self._rates
        ratio = levels.finest * self._comm.allreduce(
            (rates * self._multiples).max(initial=0), MPI.MAX
        )
        self._steps_since_review += 1
        if ratio and not _LOWEST_RATIO < ratio < _HIGHEST_RATIO:
            self.levels = levels._replace(finest=levels.finest / ratio)
        elif self._steps_since_review < _STEPS_BETWEEN_REVIEWS:
            return
        self._steps_since_review = 0
        best = self._best_levels()
        if best.work() < (1 - _LEAST_SAVING) * self.levels.work():
            self._adopt(best)
