"""The integrals that a gas in a closed region conserves only to truncation error.

They are its total plus potential energy, and its momentum in a rigid motion that slides along the
walls. Every method here is collective.
"""

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import eigh

from sbp_firedrake.analysis.potential import fit_potential
from sbp_firedrake.equations.gas.potential import InPotential
from sbp_firedrake.equations.gas.walls import NoSlipWall, SlipWall
from sbp_firedrake.equations.hooks import parts_of
from sbp_firedrake.solvers.steady.invariants import CONSTANT_RATE, Invariant, Probe, RHSFunction
from sbp_firedrake.solvers.steady.regions import Region

# A motion slides along a wall if it crosses it at less than this angle. Polynomial faces only
# approximate a circle: at degree 2, eight of them miss its normal by 0.015.
_SLIDING_ANGLE = 0.05
# A force is conservative if at most these fractions of its power are not that of its potential, in
# a flow along the force and in a rigid motion. The first has the larger truncation error.
_CONSERVATIVE_ALONG, _CONSERVATIVE_RIGID = 1e-2, 1e-3
# This is the Mach number of the slow motions whose linear response is measured.
_PROBE_MACH = 1e-4
# Smaller relative differences between two rates are put down to round-off.
_ROUND_OFF = 1e-13


class ClosedGas:
    """This class probes dq/dt around a gas at rest, with the region's mean density and pressure."""

    def __init__(self, region: Region, states: np.ndarray, rhs_of: RHSFunction) -> None:
        self._region, self._states, self._rhs_of = region, states, rhs_of
        system, own = region.system, states[region.nodes]
        parts = parts_of(system.equations)
        self._momentum, self._energy = parts.momentum, parts.energy
        self._rest = region.mean(own)
        self._rest[self._energy] -= (
            region.mean((own[:, self._momentum] ** 2).sum(1) / own[:, 0]) / 2
        )
        self._rest[self._momentum] = 0
        self._density = self._rest[0]
        self._speed = np.sqrt(self._rest[self._energy] / self._density)
        self._inverse_steps = system.scales.inverse_steps(states)

    def _rhs(self, unknowns: int | slice = 0, change: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the region's dq/dt after a `change` of the gas at rest; NaN if there is none."""
        nodes, states = self._region.nodes, self._states.copy()
        states[nodes] = self._rest
        states[nodes, unknowns] += change
        rhs = self._rhs_of(states)
        return np.full(states[nodes].shape, np.nan) if rhs is None else rhs[nodes]

    def _response(self, velocity: np.ndarray) -> np.ndarray:
        """Return the derivative of dq/dt by the momentum, in the direction of `velocity`."""
        step = _PROBE_MACH * self._density * self._speed / self._region.largest(velocity)
        forward, backward = (self._rhs(self._momentum, x * velocity) for x in (step, -step))
        return (forward - backward) / (2 * step)

    @cached_property
    def _at_rest(self) -> np.ndarray:
        return self._rhs()

    @cached_property
    def _gravity(self) -> np.ndarray | None:
        """This is the body force per unit mass, or None if there is none."""
        added = 0.1 * self._density
        gravity = (self._rhs(0, added) - self._at_rest)[:, self._momentum] / added
        noise = _ROUND_OFF * self._speed * self._region.largest(self._inverse_steps)
        return gravity if self._region.largest(gravity) > noise else None

    def _energy_noise(self) -> float:
        region = self._region
        stiffness = region.integral(self._inverse_steps[region.nodes])
        return _ROUND_OFF * self._rest[self._energy] * stiffness

    def is_insulated(self) -> bool:
        """Return whether a warmer gas loses no more heat, so that nothing sets its temperature."""
        warmer = self._rhs(self._energy, 0.01 * self._rest[self._energy]) - self._at_rest
        return bool(self._region.integral(warmer[:, self._energy]) > -0.01 * self._energy_noise())

    def _total_energy(self, potential: np.ndarray) -> np.ndarray:
        """Return the coefficients of the unknowns in ρE + ρΦ."""
        coefficients = np.zeros(self._at_rest.shape)
        coefficients[:, 0], coefficients[:, self._energy] = (
            potential - self._region.mean(potential),
            1,
        )
        return coefficients

    def potential_energy(self, probes: list[Probe]) -> list[Invariant]:
        """Return ∫(ρE + ρΦ), if the energy changes only by a conservative gravity's work."""
        region, nodes, gravity = self._region, self._region.nodes, self._gravity
        if gravity is None:
            return []
        if isinstance(region.system.equations, InPotential):
            total = self._total_energy(np.array(region.system.node(self._states).potential)[nodes])
            gross = max(region.integral(abs(total * x.rhs[nodes])).sum() for x in probes)
            exact = Invariant("total plus potential energy", region, total)
            if np.ptp([exact.of(x.rhs) for x in probes]) <= CONSTANT_RATE * gross:
                return [exact]
        rates = np.column_stack([x.rhs[nodes, self._energy] for x in probes])
        work = np.column_stack([(gravity * x.states[nodes, self._momentum]).sum(1) for x in probes])
        heating, noise = region.integral(rates - work), self._energy_noise()
        if np.ptp(heating) > CONSTANT_RATE * region.integral(abs(rates)).max() + noise:
            return []
        field = np.zeros((len(self._states), gravity.shape[1]))
        field[nodes] = gravity
        coefficients = self._total_energy(
            fit_potential(region.system.evaluation_points, field)[nodes]
        )
        # If gravity has a curl or a mean along a period, then some flow gains energy from it.
        motions = self._rigid_motions(region.system.evaluation_points.positions[nodes])
        rigid = [(each, _CONSERVATIVE_RIGID) for each in motions.transpose(2, 0, 1)]
        for velocity, tolerance in [(gravity, _CONSERVATIVE_ALONG), *rigid]:
            gain = region.integral(coefficients * self._response(velocity)).sum()
            most = np.sqrt(region.integral(gravity**2).sum() * region.integral(velocity**2).sum())
            if not abs(gain) <= tolerance * most:
                return []
        is_heated = abs(heating.mean()) > noise
        return [Invariant("total plus potential energy", region, coefficients, not is_heated)]

    def rigid_momenta(self) -> list[Invariant]:
        """Return ∫ρu·v for each rigid motion v that no wall, period or source resists."""
        region, system = self._region, self._region.system
        if (walls := self._slip_walls()) is None:
            return []
        positions, normals, areas, cells = walls
        motions = self._rigid_motions(system.evaluation_points.positions[region.nodes])
        crossing = np.einsum("nm,nma->na", normals, self._rigid_motions(positions))
        # The misfit measures how far each motion crosses the walls and gravity's level surfaces.
        area = system.comm.allreduce(areas.sum()) or 1.0
        misfit = system.comm.allreduce(crossing.T * areas @ crossing) / area
        lifting = np.zeros((0, motions.shape[2]))
        if self._gravity is not None:
            lifting = np.einsum("nm,nma->na", self._gravity, motions) / region.largest(
                self._gravity
            )
            misfit += region.mean(np.einsum("na,nb->nab", lifting, lifting))
        squares = np.einsum("nma,nmb->nab", motions, motions)
        values, sliding = eigh(misfit, region.mean(squares))
        if not (sliding := sliding[:, values < _SLIDING_ANGLE**2]).size:
            return []

        # A sliding motion is damped by the walls' error, which is quadratic in the crossing. More
        # damping than that comes from a source, or from a period that does not fit the motion.
        responses = [self._response(motions @ each)[:, self._momentum] for each in sliding.T]
        damping = -region.integral(np.einsum("nma,bnm->nab", motions @ sliding, responses))
        if not np.isfinite(damping).all():
            return []
        speeds = self._inverse_steps[system.zones.starts[:-1]] / system.scales.inverse_spacing
        allowed = 10 * system.comm.allreduce(crossing.T * (areas * speeds[cells]) @ crossing)
        allowed += 1e-9 * region.integral(self._inverse_steps[region.nodes, None, None] * squares)
        values, free = eigh((damping + damping.T) / 2, sliding.T @ allowed @ sliding)
        return [
            self._momentum_of(
                motions @ each, is_rotation=abs(each[system.dimension :]).sum() > 0.01
            )
            for each in (sliding @ x / np.linalg.norm(x) for x in free.T[abs(values) < 1])
            if max(region.largest(crossing @ each), region.largest(lifting @ each))
            <= _SLIDING_ANGLE * region.largest(motions @ each)
        ]

    def _momentum_of(self, motion: np.ndarray, is_rotation: bool) -> Invariant:
        region, coefficients = self._region, np.zeros(self._at_rest.shape)
        coefficients[:, self._momentum] = motion
        power = (motion * self._at_rest[:, self._momentum]).sum(axis=1)
        noise = self._energy_noise() / self._speed
        is_driven = abs(region.integral(power)) > 0.5 * region.integral(abs(power)) + noise
        name = "angular momentum" if is_rotation else "momentum along the walls"
        return Invariant(name, region, coefficients, not is_driven)

    def _rigid_motions(self, points: np.ndarray) -> np.ndarray:
        """Return the translations and rotations at `points`: (points, dimension, motions)."""
        region, dimension = self._region, points.shape[1]
        nodes = region.system.evaluation_points.positions[region.nodes]
        centre = region.mean(nodes)
        arms = (points - centre) / region.largest(nodes - centre)
        planes = list(combinations(range(dimension), 2))
        motions = np.zeros((len(points), dimension, dimension + len(planes)))
        motions[:, :, :dimension] = np.eye(dimension)
        for number, (i, j) in enumerate(planes, dimension):
            motions[:, i, number], motions[:, j, number] = -arms[:, j], arms[:, i]
        return motions

    def _slip_walls(self) -> list[np.ndarray] | None:
        """Return the positions, unit normals, areas and cells of the walls, if all slip."""
        region, system = self._region, self._region.system
        points = np.empty((0, system.dimension))
        parts = [(points, points, np.empty(0), np.empty(0, int))]
        for data in system.boundaries:
            own = np.isin(data.nodes, region.nodes)
            slips = isinstance(data.condition, SlipWall)
            if region.largest(own) and (not slips or isinstance(data.condition, NoSlipWall)):
                return None
            normals = data.normals / np.linalg.norm(data.normals, axis=1, keepdims=True)
            parts.append((data.positions[own], normals[own], data.areas[own], data.cells[own]))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]
