"""Validation of a scheme's argument `source`, and its conversion to a list of terms."""

from typing import Any

import numpy as np

from sbp_firedrake.constants import is_ufl
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.hooks import call_hook
from sbp_firedrake.equations.nodes import EMPTY, placeholder_node
from sbp_firedrake.equations.sources import GivenSource, Source, SourcePoint
from sbp_firedrake.equations.structure import placeholder_gradient, require_vector_of
from sbp_firedrake.expressions import ExpressionGraph
from sbp_firedrake.symbolic import is_zero, placeholders, trace_symbolically


def _is_whole_term(value: Any) -> bool:
    """Return whether an entry of a list is a whole source term, and not one component of one."""
    if is_ufl(value):
        return bool(value.ufl_shape)
    return isinstance(value, Source | list | tuple) or callable(value) or np.ndim(value) > 0


def source_terms(source: Any, equations: Equations, dimension: int) -> list[Source]:
    """Validate `source`, and return the terms of its sum."""
    if source is None:
        return []
    if isinstance(source, list | tuple) and (not source or any(map(_is_whole_term, source))):
        return [term for each in source for term in source_terms(each, equations, dimension)]
    if not isinstance(source, Source):
        return [GivenSource(source)]
    source.check_equations(equations)
    if hasattr(source, "function"):
        rate = trace_symbolically(
            "Source", source.rate, _placeholder_point(source, equations, dimension)
        )
        subject = f"On this {dimension}D mesh, the function of a Source"
        require_vector_of(len(equations.conserved_names), subject, rate)
        ExpressionGraph(list(rate))
    return [source]


def all_sources(source: Any, equations: Equations, dimension: int) -> list[Source]:
    """Return the terms of a scheme's argument `source`, and then the equations' own."""
    own = call_hook(equations, "own_sources")
    return source_terms(source, equations, dimension) + source_terms(own, equations, dimension)


def _placeholder_point(source: Source, equations: Equations, dimension: int) -> SourcePoint:
    node, x, (t,) = placeholder_node(equations), placeholders("x", dimension), placeholders("t", 1)
    gradient = placeholder_gradient(equations, dimension) if source.needs_gradients else EMPTY
    parameters = enumerate(source.data(equations).items())
    data = {name: placeholders(f"d{k}_", each.size) for k, (name, each) in parameters}
    return SourcePoint(equations, node, x, t, data, gradient)


def sourced_unknowns(sources: list[Source], equations: Equations, dimension: int) -> np.ndarray:
    """Return for each unknown whether any of the `sources` may change it."""
    rates = [each.rate(_placeholder_point(each, equations, dimension)) for each in sources]
    rows = range(len(equations.conserved_names))
    return np.array([not all(is_zero(rate[k]) for rate in rates) for k in rows])
