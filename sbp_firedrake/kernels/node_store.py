"""Storage for the quantities that are computed once per node and read by many two-point fluxes."""

from collections.abc import Callable, Iterable

from pymbolic.primitives import Variable

from sbp_firedrake.codegen.builder import Array, Kernel
from sbp_firedrake.codegen.lanes import LANES
from sbp_firedrake.equations.base import Equations, Node
from sbp_firedrake.equations.nodes import (
    EMPTY,
    coefficient_count,
    flatten,
    make_node,
    placeholder_node,
    shaped_like,
)
from sbp_firedrake.equations.structure import has_added_diffusivity
from sbp_firedrake.expressions import ExpressionGraph
from sbp_firedrake.symbolic import Scalar, Vector, placeholders


def coefficients_at(
    kernel: Kernel, equations: Equations, states: Array, *at: Scalar, name: str = "node_data"
) -> Vector:
    """Return the coefficients that go with ``states.rows(*at)``, from the argument `name`."""
    if not (count := coefficient_count(equations)):
        return EMPTY
    return kernel.local(name, *states.shape[:-2], count, LANES).rows(*at)


def node_at(
    kernel: Kernel, equations: Equations, states: Array, *at: Scalar, name: str = "node_data"
) -> Node:
    """Return the node of ``states.rows(*at)``, with its `coefficients_at`."""
    coefficients = coefficients_at(kernel, equations, states, *at, name=name)
    return make_node(equations, states.rows(*at)[: len(equations.conserved_names)], coefficients)


def diffusivity_at(
    kernel: Kernel, equations: Equations, node: Node, count: int, index: Scalar, lane: Scalar
) -> Scalar:
    """Return the largest diffusivity at one of `count` nodes, with any ``added_diffusivity``."""
    if not has_added_diffusivity(equations):
        return equations.largest_diffusivity(node)
    return (
        equations.largest_diffusivity(node)
        + kernel.local("added_diffusivity", count, LANES)[index, lane]
    )


class NodeStore:
    """This work array holds those fields of each node that `use(a, b)` reads of two nodes."""

    def __init__(
        self,
        kernel: Kernel,
        equations: Equations,
        count: int,
        use: Callable[[Node, Node], Iterable[Scalar]],
    ) -> None:
        self._model = placeholder_node(equations)
        self._width = len(flatten(self._model))
        a, b = (placeholders(name, self._width) for name in "ab")
        results = use(shaped_like(self._model, a), shaped_like(self._model, b))
        read = ExpressionGraph(list(results)).leaves
        self._kept = [k for k in range(self._width) if a[k] in read or b[k] in read] or [0]
        self._array = kernel.work(count, len(self._kept), LANES)

    def targets(self, index: Scalar, lane: Scalar) -> Vector:
        return self._array.rows(index, lane)

    def values(self, node: Node) -> list[Scalar]:
        scalars = flatten(node)
        return [scalars[k] for k in self._kept]

    def load(self, index: Scalar, lane: Scalar) -> Node:
        kept = dict(zip(self._kept, self._array.rows(index, lane), strict=True))
        return shaped_like(
            self._model, (kept.get(k, Variable("unused")) for k in range(self._width))
        )
