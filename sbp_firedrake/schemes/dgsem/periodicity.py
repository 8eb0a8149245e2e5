"""Translational and rotational periodicity between pairs of boundaries."""

import numpy as np

from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.nodes import coefficient_rotation, make_node
from sbp_firedrake.errors import MeshError
from sbp_firedrake.geometry.connectivity import PeriodicContacts
from sbp_firedrake.geometry.periodic import WholeGeometry, periodic_contacts, rotation_matrix
from sbp_firedrake.inputs.boundaries import Boundaries, Join
from sbp_firedrake.meshes.boundaries import PeriodicPair
from sbp_firedrake.meshes.forest.family import remember_join
from sbp_firedrake.symbolic import Vector, columns, evaluate


def _stated_motion(join: Join, dimension: int) -> dict[str, np.ndarray]:
    """Return the rigid motion that the condition or the mesh states, for `periodic_contacts`."""
    stated = join.condition
    if stated is None or not stated.states_motion:
        return {} if join.matrix is None else {"matrix": np.array(join.matrix)}
    if stated.translation is not None:
        if len(stated.translation) != dimension:
            raise ValueError(f"On this mesh the translation of Periodic needs {dimension} numbers.")
        return {"translation": np.array(stated.translation)}
    if stated.angle is None:
        return {"axis": np.array(stated.axis)}
    if dimension == 1 or (dimension == 2 and any(stated.axis[:2])):
        raise ValueError(f"That rotation of Periodic leaves the {dimension}D space of the mesh.")
    return {"matrix": rotation_matrix(stated.angle, np.array(stated.axis), dimension)}


def _require_rotational_invariance(
    equations: Equations, rotation: np.ndarray, subject: str
) -> None:
    """Raise unless the flux commutes with `rotation`, since each side computes its own flux."""
    random, state_rotation = np.random.default_rng(0), equations.rotation(rotation)
    primitives = random.uniform(0.5, 1, (4, len(state_rotation)))
    normals = random.normal(size=(4, len(rotation)))
    states = evaluate(equations.conserved(columns(primitives)), (4,))

    turned_coefficients = coefficient_rotation(equations, rotation)
    coefficients = random.uniform(0.5, 1, (4, len(turned_coefficients)))

    def fluxes(states: np.ndarray, coefficients: np.ndarray, normals: np.ndarray) -> np.ndarray:
        node, normal = (
            make_node(equations, columns(states), columns(coefficients)),
            columns(normals),
        )
        flux = equations.flux(node, normal)
        if equations.viscous:
            gradient = Vector(normal * each for each in equations.gradient_variables(node))
            flux = flux - equations.viscous_flux(node, gradient, normal)
        return evaluate(flux, (4,))

    expected = fluxes(states, coefficients, normals) @ state_rotation.T
    found = fluxes(
        states @ state_rotation.T, coefficients @ turned_coefficients.T, normals @ rotation.T
    )
    if np.abs(found - expected).max() > 1e-8 * np.abs(expected).max():
        raise ValueError(
            f"The boundaries {subject} are joined by a rotation, and the flux of "
            f"{type(equations).__name__} is not the same once it is rotated. Its velocity and "
            "diffusivity must be symmetric about the axis; if its unknowns hold a vector, name it "
            "in the attribute vectors."
        )


def join_boundaries(
    joins: list[Join],
    parts: Boundaries,
    geometry: WholeGeometry,
    equations: Equations,
    known: list[np.ndarray],
) -> list[PeriodicContacts]:
    """Return the contacts of each periodic pair.

    `known` has the rotation of each pair, from an earlier mesh of the forest, or else receives it.
    """
    found, dimension = list[PeriodicContacts](), geometry.grid.dimension
    for number, join in enumerate(joins):
        faces = (parts.faces[join.first], parts.faces[join.second])
        is_new = number == len(known)
        motion = _stated_motion(join, dimension) if is_new else {"matrix": known[number]}
        found += periodic_contacts(geometry, faces, join.subject, **motion)
        if not is_new:
            continue
        if (rotation := found[-1].rotation) is not None:
            _require_rotational_invariance(equations, rotation, join.subject)
        known.append(np.eye(dimension) if rotation is None else rotation)
        remember_join(geometry.grid, PeriodicPair(*join.ids, tuple(map(tuple, known[-1].tolist()))))
    return found


def suggest_joins(parts: Boundaries, ids: list, geometry: WholeGeometry) -> str:
    """Return a hint with the `Periodic` conditions that would fit the boundaries in `ids`."""
    entries, left = [], ids[:12]
    while left:
        first = left.pop(0)
        for second in left:
            faces = (parts.faces[parts.marked[first]], parts.faces[parts.marked[second]])
            try:
                links = periodic_contacts(geometry, faces, "")
            except MeshError:
                continue
            entries.append((links[0].rotation is not None, first, second))
    lines: list[str] = []
    used: set = set()
    # Adjacent sides of a box match by a rotation too, so translations have the first choice.
    for _, first, second in sorted(entries, key=lambda entry: entry[0]):
        if not {first, second} & used:
            used |= {first, second}
            lines.append(f"{parts.key(first)!r}: sbp.Periodic({parts.key(second)!r})")
    return f" If they are meant to be periodic, write {', '.join(lines)}." if lines else ""
