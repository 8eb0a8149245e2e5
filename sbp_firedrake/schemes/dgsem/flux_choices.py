"""The choice of a `Discretization`'s numerical fluxes, by name or as functions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import firedrake as fd

from sbp_firedrake.equations.base import Equations, TwoPointFunction, rusanov
from sbp_firedrake.equations.faces import NumericalFluxes
from sbp_firedrake.equations.flux_checks import check_nonconservative, check_two_point_function
from sbp_firedrake.equations.sources import Source
from sbp_firedrake.equations.structure import is_nonconservative, overrides
from sbp_firedrake.errors import require_choice


class _Default(str):
    """This marks a default choice for a gas. Equations that lack it use their own first choice."""


CHANDRASHEKAR, MATRIX = _Default("chandrashekar"), _Default("matrix")
_TABLES = {
    "volume_flux": "volume_fluxes",
    "dissipation": "dissipations",
    "surface_flux": "surface_fluxes",
}


def _choose(name: str, choice: Any, equations: Equations) -> TwoPointFunction:
    if callable(choice):
        return choice
    own: Mapping[str, TwoPointFunction] = getattr(equations, _TABLES[name])
    choices = {**own, **getattr(Equations, _TABLES[name]), **own}
    if isinstance(choice, _Default) and choice not in choices:
        return next(iter(choices.values()))
    return choices[require_choice(name, choice, choices)]


def _has_balance(equations: Equations, dimension: int) -> bool:
    """Return whether the equations hold a steady balance, which Rusanov's flux would disturb."""
    return overrides(equations, "dissipated_state") and is_nonconservative(equations, dimension)


class FluxChoices(NamedTuple):
    """These are the arguments with which a user chooses the fluxes."""

    volume_flux: str | TwoPointFunction
    dissipation: str | TwoPointFunction
    surface_flux: str | TwoPointFunction | None

    def numerical_fluxes(
        self, equations: Equations, mesh: fd.MeshGeometry, has_shocks: bool, sources: list[Source]
    ) -> NumericalFluxes:
        """Look the choices up and check them. The call is collective."""
        given, dimension = self._asdict(), mesh.topological_dimension
        if self.surface_flux is not None and self.dissipation is not MATRIX:
            raise ValueError("surface_flux is the whole flux. Give it or dissipation, not both.")
        if self.surface_flux is None:
            del given["surface_flux"]
            if has_shocks and self.dissipation is MATRIX and not _has_balance(equations, dimension):
                given["surface_flux"] = rusanov
        fluxes = {name: _choose(name, choice, equations) for name, choice in given.items()}
        for name, function in fluxes.items():
            check_two_point_function(name, function, equations, dimension, mesh.comm)
        if has_terms := is_nonconservative(equations, dimension):
            check_nonconservative(equations, dimension)
        return NumericalFluxes(
            equations,
            fluxes["volume_flux"],
            fluxes["dissipation"],
            fluxes.get("surface_flux"),
            blends_viscous_terms=has_shocks and equations.blends_viscous_terms,
            is_nonconservative=has_terms,
            sources_need_gradients=any(each.needs_gradients for each in sources),
        )
