"""The tests of `Equations.check`, which compare the equations' methods on numbers near a state."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sbp_firedrake.derivatives import gradient
from sbp_firedrake.equations.nodes import (
    Node,
    coefficient_columns,
    coefficient_count,
    find_coefficient_shapes,
    make_node,
    placeholder_node,
)
from sbp_firedrake.equations.structure import is_nonconservative, overrides, require_sound_structure
from sbp_firedrake.errors import require_number
from sbp_firedrake.expressions import ExpressionGraph, substituted
from sbp_firedrake.symbolic import Vector, columns, evaluate, placeholders

_SAMPLES, _SPREAD = 32, 0.2
# This is relative to a component's largest value, and far above round-off.
_TOLERANCE = 1e-7


def _differ(first: np.ndarray, second: np.ndarray | float, *scales: np.ndarray) -> np.ndarray:
    """Return for each component whether any sample differs, or is not finite."""
    sizes = np.max([abs(each).max(axis=0) for each in (first, second + 0 * first, *scales)], axis=0)
    return ~(abs(first - second) <= _TOLERANCE * sizes).all(axis=0)


class _Trial:
    """A trial has three nodes near the state, and two unit normals, for each of its samples."""

    def __init__(
        self, equations: Any, dimension: int, state: np.ndarray, coefficients: np.ndarray
    ) -> None:
        self.equations, self._random = equations, np.random.default_rng(0)
        self.is_nonconservative = is_nonconservative(equations, dimension)
        self.primitives = [self._admissible_near(state) for _ in range(3)]
        self.states = [self.values(equations.conserved(columns(x))) for x in self.primitives]
        # Only non-conservative terms can make up for a jump in the coefficients.
        spreads = [0.0, *[_SPREAD * self.is_nonconservative] * 2]
        self.coefficients = [self._near(coefficients, spread) for spread in spreads]
        self.nodes = list(map(self.node, self.states, self.coefficients))
        normals = self._random.normal(size=(2, _SAMPLES, dimension))
        self.normal, self.other_normal = map(
            columns, normals / np.linalg.norm(normals, axis=2, keepdims=True)
        )
        self.flux = self.values(equations.flux(self.nodes[0], self.normal))

    def _near(self, centre: np.ndarray, spread: float) -> np.ndarray:
        noise = self._random.uniform(-spread, spread, (_SAMPLES, len(centre)))
        return centre + np.where(centre, centre, 1.0) * noise

    def _admissible_near(self, state: np.ndarray) -> np.ndarray:
        for spread in [*(_SPREAD * 0.3 ** np.arange(8)), 0.0]:
            conserved = self.equations.conserved(columns(samples := self._near(state, spread)))
            positive = self.equations.positive_quantities(columns(self.values(conserved)))
            faults = [name for name, x in positive.items() if not (self.values([x]) > 0).all()]
            if not faults and spread:
                return samples
        raise ValueError(
            f"The state {tuple(state.tolist())} is not physical: its {(faults or ['state'])[0]} is "
            "not positive."
        )

    def node(self, states: np.ndarray, coefficients: np.ndarray) -> Node:
        return make_node(self.equations, columns(states), columns(coefficients))

    def values(self, vector: Any) -> np.ndarray:
        return np.asarray(evaluate(vector, (_SAMPLES,)), float)

    def jacobian(self, formula: Callable[[Node, Node, Vector], Any]) -> np.ndarray:
        """Return the derivative of formula(fixed, varying, normal), with both the first node."""
        given = self.states[0], self.states[0], self.coefficients[0], self.values(self.normal)
        fixed, varying, coefficients, normal = variables = [
            placeholders(f"x{k}_", each.shape[1]) for k, each in enumerate(given)
        ]
        a, b = (make_node(self.equations, state, coefficients) for state in (fixed, varying))
        entries = [x for each in formula(a, b, normal) for x in gradient(each, varying)]
        parts = [x for each in variables for x in each]
        found = substituted(entries, parts, list(columns(np.hstack(given))))
        return self.values(found).reshape(_SAMPLES, -1, len(varying))

    def named(self, is_wrong: np.ndarray) -> str:
        return ", ".join(np.array(self.equations.conserved_names)[is_wrong])

    def nonlinear_part(self, function: Callable[[Vector], Vector]) -> str:
        """Name the components in which a function of the normal is not linear."""
        first, second = (self.values(function(x)) for x in (self.normal, self.other_normal))
        combined = self.values(function(self.normal * 3 - self.other_normal))
        return self.named(_differ(combined, 3 * first - second))


def _flux_faults(trial: _Trial) -> Iterator[str]:
    equations, (a, b, _), normal = trial.equations, trial.nodes, trial.normal
    if _differ(trial.values(equations.primitives(a.state)), trial.primitives[0]).any():
        yield "primitives is not the inverse of conserved."
    if wrong := trial.nonlinear_part(lambda n: equations.flux(a, n)):
        yield f"flux is not linear in the normal, in {wrong}."
    matrix = trial.jacobian(lambda _, node, n: equations.flux(node, n))
    if trial.is_nonconservative:
        if wrong := trial.nonlinear_part(lambda n: equations.nonconservative(a, b, n)):
            yield f"nonconservative is not linear in the normal, in {wrong}."
        equal, unequal = (trial.values(equations.nonconservative(a, x, normal)) for x in (a, b))
        if wrong := trial.named(_differ(equal, 0.0, unequal)):
            yield f"nonconservative is not zero for two equal nodes, in {wrong}."
        matrix = matrix + trial.jacobian(equations.nonconservative)
    if not np.isfinite(matrix).all():
        yield "flux has no finite derivative near this state."
        return
    radii = abs(np.linalg.eigvals(matrix)).max(axis=1)
    speeds = trial.values([equations.wave_speed(a, normal)])[:, 0]
    # A repeated eigenvalue is found only to the square root of round-off.
    if not (speeds >= radii - 1e-5 * radii.max()).all():
        worst = np.argmax(radii - speeds)
        yield f"wave_speed is {speeds[worst]:.4g} where a wave has the speed {radii[worst]:.4g}."


def _two_point_faults(trial: _Trial) -> Iterator[str]:
    equations, (a, b, _), normal = trial.equations, trial.nodes, trial.normal
    for kind, functions, expected, sign in [
        ("volume flux", equations.volume_fluxes, trial.flux, 1.0),
        ("surface flux", equations.surface_fluxes, trial.flux, -1.0),
        ("dissipation", equations.dissipations, 0 * trial.flux, -1.0),
    ]:
        for name, function in functions.items():
            subject = f"The {kind} {name!r}"
            equal, value, swapped = (
                trial.values(function(equations, *arguments))
                for arguments in [(a, a, normal), (a, b, normal), (b, a, normal * sign)]
            )
            if value.shape != trial.flux.shape:
                raise ValueError(f"{subject} has {value.shape[1]} components, not {len(a.state)}.")
            if wrong := trial.named(_differ(equal, expected, value)):
                target = "zero" if kind == "dissipation" else "the method flux"
                yield (
                    f"{subject} is not consistent: for equal nodes it differs from {target}, "
                    f"in {wrong}."
                )
            if wrong := trial.named(_differ(value, sign * swapped)):
                yield f"{subject} is not symmetric in its two nodes, in {wrong}."
            if sign > 0 and (wrong := trial.nonlinear_part(partial(function, equations, a, b))):
                yield f"{subject} is not linear in the normal, in {wrong}."


def _entropy_faults(trial: _Trial) -> Iterator[str]:
    equations, a = trial.equations, trial.nodes[0]
    exact = trial.jacobian(lambda _, node, __: [equations.entropy(node)])[:, 0]
    if wrong := trial.named(_differ(trial.values(equations.entropy_variables(a)), exact)):
        yield (
            "entropy_variables are not the derivatives of entropy: the entropy variables "
            f"of {wrong} are wrong."
        )
        return
    hessian = trial.jacobian(lambda _, node, __: equations.entropy_variables(node))
    scales = np.sqrt(abs(np.einsum("nkk->nk", hessian)))
    scales = np.where(scales > 0, scales, 1.0)
    outer = scales[:, None] * scales[..., None]
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian / outer).min() <= 0:
        yield "entropy is not strictly convex. A physical entropy needs a minus sign."
        return
    change = trial.values(equations.entropy_variables(trial.nodes[1])) - exact
    expected = np.linalg.solve(hessian, change[..., None])[..., 0]
    found = trial.values(equations.state_change(a, columns(change)))
    if wrong := trial.named(_differ(found, expected)):
        yield f"state_change is not ∂q/∂w times the change, in {wrong}."
    if not trial.is_nonconservative:
        product = hessian @ trial.jacobian(lambda _, node, n: equations.flux(node, n)) / outer
        if abs(product - product.swapaxes(1, 2)).max() > _TOLERANCE * abs(product).max():
            yield "flux and entropy do not belong together: ∂w/∂q ∂F/∂q is not symmetric."
            return
    yield from _entropy_condition_faults(trial)


def _entropy_condition_faults(trial: _Trial) -> Iterator[str]:
    """Test Tadmor's condition, by which [w]·F is a potential's jump and has no circulation."""
    equations, normal, (a, b, c) = trial.equations, trial.normal, trial.nodes

    def variables(node: Node) -> np.ndarray:
        return trial.values(equations.entropy_variables(node))

    name, flux = next(iter(equations.volume_fluxes.items()))
    if name != "central":
        terms = []
        for left, right in [(a, b), (b, c), (c, a)]:
            for inner, outer, sign in [(left, right, -1), (right, left, 1)]:
                whole = trial.values(flux(equations, left, right, normal))
                if trial.is_nonconservative:
                    whole = (
                        whole + trial.values(equations.nonconservative(inner, outer, normal)) / 2
                    )
                terms.append(sign * variables(inner) * whole)
        if not (abs(np.sum(terms, axis=(0, 2))) <= 1e-11 * np.abs(terms).sum(axis=(0, 2))).all():
            partner = " together with nonconservative" * trial.is_nonconservative
            yield f"The volume flux {name!r}{partner} does not conserve entropy."
    b = trial.node(trial.states[1], trial.coefficients[0])
    for name, dissipation in equations.dissipations.items():
        products = (variables(b) - variables(a)) * trial.values(
            dissipation(equations, a, b, normal)
        )
        if (products.sum(axis=1) < -_TOLERANCE * abs(products).sum(axis=1)).any():
            yield f"The dissipation {name!r} raises the mathematical entropy."


def _own_dimension(equations: Any, size: int) -> tuple[Any, int]:
    """Return the equations in the highest dimension whose every axis their flux uses, and that."""
    errors, sound = list[Exception](), list[tuple[Any, int]]()
    for dimension in (3, 2, 1):
        try:
            bound = equations.in_dimension(dimension)
            if len(names := bound.primitive_names) not in (0, size):
                raise ValueError(
                    f"The state has {size} values, for the variables {', '.join(names)}."
                )
            find_coefficient_shapes(bound, np.full((4, dimension), 0.5))
            require_sound_structure(bound, dimension)
            normal = placeholders("n", dimension)
            flux = bound.flux(placeholder_node(bound), normal)
            if dimension == 1 or normal[-1] in ExpressionGraph(list(flux)).leaves:
                return bound, dimension
            sound.append((bound, dimension))
        except (IndexError, ValueError, TypeError) as error:
            errors.append(error)
    if sound:  # The flux has no part along the last axis, but needs a normal of this size.
        return sound[-1]
    # A wrong size says more than a failure in a dimension that was never meant.
    raise max(errors, key=lambda x: (isinstance(x, TypeError), x.__cause__ is not None))


def _faults(equations: Any, dimension: int, state: np.ndarray, typical: Mapping) -> list[str]:
    coefficients, places = np.ones(coefficient_count(equations)), coefficient_columns(equations)
    for name, value in typical.items():
        if name not in places:
            raise ValueError(f"There is no coefficient {name!r}, only {list(places)}.")
        coefficients[places[name]] = value
    with np.errstate(all="ignore"):
        trial = _Trial(equations, dimension, state, coefficients)
        faults = [*_flux_faults(trial), *_two_point_faults(trial)]
        return faults + (list(_entropy_faults(trial)) if overrides(equations, "entropy") else [])


def check_consistency(equations: Any, state: Sequence[float], typical: Mapping[str, Any]) -> None:
    """Raise a ValueError that lists the faults, in the dimension that the equations are for."""
    centre = np.array([require_number("Each value of the state", x) for x in state])
    if faults := _faults(*_own_dimension(equations, len(centre)), centre, typical):
        lines = "".join(f"\n- {each}" for each in faults)
        raise ValueError(f"{type(equations).__name__} is inconsistent:{lines}")
