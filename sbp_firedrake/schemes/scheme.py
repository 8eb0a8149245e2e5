"""What all schemes share: states on a nodal space, and integrals of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.errors import NonPhysicalStateError, require_number
from sbp_firedrake.geometry.metrics import Metrics
from sbp_firedrake.meshes.layout import nodal_space
from sbp_firedrake.schemes.boundary_data import BoundaryData
from sbp_firedrake.schemes.states import (
    Field,
    Sites,
    conserved_states,
    positive_quantities,
    require_valid,
)
from sbp_firedrake.symbolic import columns, dot, evaluate


def require_equations(equations: object) -> None:
    if not isinstance(equations, Equations):
        raise TypeError(
            f"equations must be, for example, Euler() or case.equations, not {equations!r:.80}."
        )


class Scheme(ABC):
    """A discretization in space. All methods are collective, and give every rank the same numbers.

    Attributes
    ----------
    mesh, equations, degree
        As given.
    function_space
        The space of the conserved variables q.
    nodes, weights
        Functions with the position and the quadrature weight P·J of each node, numbered as q is.
    volume
        Ω, the sum of the weights.
    """

    def __init__(
        self,
        equations: Equations,
        degree: int,
        metrics: Metrics,
        nodes: fd.Function,
        weights: fd.Function,
        source: Any,
        variant: str = "gll",
    ) -> None:
        self.mesh, self.equations, self.degree = nodes.function_space().mesh(), equations, degree
        self.comm = self.mesh.comm
        self._unknowns = len(equations.conserved_names)
        shape = (self._unknowns,) if self._unknowns > 1 else ()
        self.function_space = nodal_space(self.mesh, degree, shape, variant)
        self.nodes, self.weights = nodes, weights
        self.volume: float = self.comm.allreduce(float(weights.dat.data_ro.sum()))
        self._sites = Sites(self.mesh, degree, nodes.dat.data_ro, variant=variant)
        self._data_changes = 0
        self._source, self._source_values = None, np.empty(0)
        if source is not None:
            self._source = Field("The source", source, self._unknowns, self._sites)

        # Σ_l |∇ξ_l| at its largest in each cell, for estimating a stable time step.
        terms = metrics.face.dat.data_ro
        fineness = np.sqrt(np.einsum("nlm,nlm->nl", terms, terms)).sum(axis=1)
        fineness /= metrics.jacobian.dat.data_ro
        self._fineness = fineness.reshape(-1, (degree + 1) ** 3).max(axis=1, keepdims=True)

    @abstractmethod
    def _evaluate(self, states: np.ndarray, rate: np.ndarray) -> bool:
        """Write dq/dt without the source; returns whether this rank's states are physical."""

    @abstractmethod
    def _update_boundaries(self, t: float) -> bool:
        """Bring the boundary data to time `t`; returns whether it changed."""

    def _update(self, t: float) -> None:
        """Bring the boundary data and the source to time `t`, counting each change."""
        self._data_changes += self._update_boundaries(t)
        source = self._source
        if source is not None and source.is_stale(t):
            values = source.evaluate(t)
            try:
                require_valid(
                    source.name, t, self._sites, values, self.equations.conserved_names, {}
                )
            except ValueError:
                source.forget()
                raise
            self._source_values = values.ravel()
            self._data_changes += 1

    def _check_data(self, boundaries: Iterable[BoundaryData]) -> None:
        """Find faults in the data now. Moving data need have no value at t = 0."""
        try:
            self._update(0.0)
        except (NonPhysicalStateError, ArithmeticError):
            moving_source = self._source is not None and self._source.moves
            if not moving_source and not any(data.moves for data in boundaries):
                raise

    def _rate(self, states: np.ndarray, t: float, rate: np.ndarray) -> bool:
        """Write dq/dt for flat arrays; returns whether the states are physical on all ranks."""
        self._update(t)
        physical = self._evaluate(states, rate)
        if self._source is not None:
            rate += self._source_values
        return physical if self.comm.size == 1 else not self.comm.allreduce(int(not physical))

    def _states(self, q: fd.Function, name: str = "q") -> np.ndarray:
        """The values of `q`, of shape (nodes, unknowns)."""
        if not isinstance(q, fd.Function):
            raise TypeError(f"{name} must be a Function, as interpolate returns, not {q!r:.80}.")
        if q.function_space() != self.function_space:
            raise ValueError(
                f"{name} is not in this scheme's function_space: it must be on the same mesh, with "
                f"degree {self.degree} and {self._unknowns} components, not {q.ufl_element()}."
            )
        return q.dat.data_ro.reshape(-1, self._unknowns)

    def _physical_states(self, q: fd.Function, t: float = 0.0) -> np.ndarray:
        states = self._states(q)
        positive = positive_quantities(self.equations, states)
        require_valid("q", t, self._sites, states, self.equations.conserved_names, positive)
        return states

    def _primitives(self, q: fd.Function) -> np.ndarray:
        states = self._states(q)
        return evaluate(self.equations.primitives(columns(states)), states.shape[:1])

    def _integral(self, values: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(self.weights.dat.data_ro @ values)

    def _function(self, values: np.ndarray, name: str) -> fd.Function:
        function = fd.Function(self.function_space, name=name)
        function.dat.data.reshape(values.shape)[...] = values
        return function

    def interpolate(self, state: Any, t: float = 0.0) -> fd.Function:
        """A new Function with the conserved variables of `state`, given in primitive ones."""
        field = Field("The state", state, self._unknowns, self._sites)
        return self._function(conserved_states(self.equations, field, require_number("t", t)), "q")

    def rhs(self, q: fd.Function, t: float = 0.0, out: fd.Function | None = None) -> fd.Function:
        """dq/dt at time `t`, in `out` if that is given."""
        states, t = self._states(q), require_number("t", t)
        if out is None:
            out = fd.Function(self.function_space, name="rate")
        self._states(out, "out")
        if out.dat is q.dat:
            raise ValueError("out must be another Function than q.")
        if not self._rate(states.ravel(), t, out.dat.data.ravel()):
            self._physical_states(q, t)
            rate = self._states(out)
            require_valid("dq/dt", t, self._sites, rate, self.equations.conserved_names, {})
        return out

    def primitives(self, q: fd.Function) -> fd.Function:
        """A new Function with the primitive variables of `q`."""
        return self._function(self._primitives(q), "primitives")

    def errors(self, q: fd.Function, exact: Any, t: float = 0.0) -> dict[str, float]:
        """The error √(ΣPJe²/Ω) of each primitive variable, against `exact` at time `t`."""
        names, t = self.equations.primitive_names, require_number("t", t)
        field = Field("The exact state", exact, self._unknowns, self._sites)
        values = field.evaluate(t)
        require_valid(field.name, t, self._sites, values, names, {})
        norms = np.sqrt(self._integral((self._primitives(q) - values) ** 2) / self.volume)
        return dict(zip(names, norms.tolist(), strict=True))

    def integrate(self, q: fd.Function) -> np.ndarray:
        """The integral of each component of `q`: for a gas, its mass, momentum and energy."""
        return self._integral(self._states(q))

    def entropy(self, q: fd.Function) -> float:
        """The integral of the mathematical entropy, which for a gas is -ρs/R."""
        node = self.equations.node(columns(self._physical_states(q)))
        return float(self._integral(self.equations.entropy(node)))

    def entropy_rate(self, q: fd.Function, t: float = 0.0) -> float:
        """The time derivative of `entropy` under this scheme."""
        rate = columns(self._states(self.rhs(q, t)))
        variables = self.equations.entropy_variables(self.equations.node(columns(self._states(q))))
        return float(self._integral(dot(variables, rate)))
