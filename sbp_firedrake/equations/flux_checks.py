"""Checks of a user's two-point function, on random states, for what the kernels rely on."""

from typing import Any

import numpy as np
from mpi4py import MPI

from sbp_firedrake.equations.base import Equations, Node, TwoPointFunction
from sbp_firedrake.equations.nodes import coefficient_count, make_node, placeholder_node
from sbp_firedrake.parallel import failing_together, on_any_rank, warn
from sbp_firedrake.symbolic import Vector, columns, evaluate, placeholders, trace_symbolically

_SAMPLES = 64
# Relative to a component's largest value, and far above the round-off of a logarithmic mean.
_TOLERANCE = 1e-8
_ONE_SIDED = (
    "is not symmetric: f(a, b, normal) must equal -f(b, a, -normal), since either cell of a face "
    "may be a."
)


def _random_nodes(equations: Equations, random: np.random.Generator) -> tuple[Node, np.ndarray]:
    """Return nodes with primitive variables from 0.1 to 3, and whether each is admissible."""
    primitives = 10 ** random.uniform(-1, 0.5, (_SAMPLES, len(equations.primitive_names)))
    state = columns(evaluate(equations.conserved(columns(primitives)), (_SAMPLES,)))
    positive = evaluate([1.0, *equations.positive_quantities(state).values()], (_SAMPLES,))
    coefficients = 10 ** random.uniform(-1, 0.5, (_SAMPLES, coefficient_count(equations)))
    return make_node(equations, state, columns(coefficients)), np.asarray(
        (positive > 0).all(axis=1)
    )


class _Samples:
    """Samples are pairs of admissible states `a` and `b`, with two unit normals for each pair."""

    def __init__(self, equations: Equations, dimension: int) -> None:
        random = np.random.default_rng(0)
        (self.a, good_a), (self.b, good_b) = (_random_nodes(equations, random) for _ in range(2))
        self._is_admissible = good_a & good_b
        normals = random.normal(size=(2, _SAMPLES, dimension))
        self.normal, self.other_normal = map(
            columns, normals / np.linalg.norm(normals, axis=2, keepdims=True)
        )

    def differ(self, first: Vector, second: Vector, scale: Vector) -> bool:
        """Return whether two fluxes differ by more than the round-off of `scale` and their own."""
        values = np.array([evaluate(each, (_SAMPLES,)) for each in (first, second, scale)])
        values = values[:, self._is_admissible & np.isfinite(values).all(axis=(0, 2))]
        sizes = abs(values).max(axis=(0, 1), initial=0)
        return bool((abs(values[0] - values[1]) > _TOLERANCE * sizes).any())


def check_two_point_function(
    name: str, function: TwoPointFunction, equations: Equations, dimension: int, comm: MPI.Comm
) -> None:
    """Refuse a `function` that cannot serve as the option `name`, and warn of an inconsistent one.

    `name` is "volume_flux", "surface_flux" or "dissipation". The call is collective.
    """
    if getattr(function, "__module__", "").startswith(f"{__package__}."):
        return  # The built-in ones have their own tests.
    size = len(equations.conserved_names)
    a, b = (placeholder_node(equations, side) for side in "ab")
    symbolic = trace_symbolically(name, function, equations, a, b, placeholders("n", dimension))
    if not isinstance(symbolic, Vector) or len(symbolic) != size:
        raise TypeError(f"{name} must return a symbolic.Vector of {size} components.")

    def flux(*arguments: Any) -> Vector:
        return trace_symbolically(name, function, equations, *arguments)

    with failing_together(comm), np.errstate(all="ignore"):
        samples = _Samples(equations, dimension)
        a, b, normal, other = samples.a, samples.b, samples.normal, samples.other_normal
        value, exact = flux(a, b, normal), equations.flux(a, normal)
        is_one_sided = False
        if name != "volume_flux":
            is_one_sided = samples.differ(value, -flux(b, a, -normal), exact)
            if is_one_sided and name == "surface_flux":
                raise ValueError(f"{name} {_ONE_SIDED}")
        elif samples.differ(value, flux(b, a, normal), exact):
            raise ValueError(
                "volume_flux is not symmetric: f(a, b, normal) must equal f(b, a, normal). It is "
                "found once for each pair of nodes. Put upwinding in dissipation or surface_flux."
            )
        elif samples.differ(flux(a, b, normal * 3 - other), value * 3 - flux(a, b, other), exact):
            raise ValueError(
                "volume_flux is not linear in its normal, which is not a unit vector: it holds the "
                "metric terms."
            )
        expected = exact * 0.0 if name == "dissipation" else exact
        is_inconsistent = samples.differ(flux(a, a, normal), expected, exact)
    if on_any_rank(comm, is_one_sided):
        # A one-sided estimate of the wave speed still gives a consistent scheme.
        effect = "So results depend on the numbering, and are not conservative across ranks."
        warn(comm, f"{name} {_ONE_SIDED} {effect}", RuntimeWarning)
    if on_any_rank(comm, is_inconsistent):
        target = "zero" if name == "dissipation" else f"the flux of {type(equations).__name__}"
        warn(
            comm,
            f"{name} is not consistent: for two equal states it is not {target}, so the scheme "
            "solves other equations.",
        )


def check_nonconservative(equations: Equations, dimension: int) -> None:
    """Refuse non-conservative terms that would not preserve a free stream."""
    with np.errstate(all="ignore"):
        samples, terms = _Samples(equations, dimension), equations.nonconservative
        a, b, normal, other = samples.a, samples.b, samples.normal, samples.other_normal
        value, subject = terms(a, b, normal), f"The nonconservative of {type(equations).__name__}"
        if samples.differ(terms(a, a, normal), value * 0.0, value):
            raise ValueError(
                f"{subject} must be zero for two equal nodes. Write it with the jump from inner to "
                "outer, and not with the outer value."
            )
        if samples.differ(terms(a, b, normal * 3 - other), value * 3 - terms(a, b, other), value):
            raise ValueError(f"{subject} must be linear in its normal, which is not a unit vector.")
