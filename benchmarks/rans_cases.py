"""Cases of NASA's Turbulence Modeling Resource, and a few more. The speed of sound is 1."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

import sbp_firedrake as sbp

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from meshing import mesh_from_geo

ROOT = Path(__file__).parents[1]
TEMPERATURE = PRESSURE = 1 / 1.4


class Case(NamedTuple):
    scheme: sbp.Discretization
    stream: tuple[float, ...]
    wall: str
    area: float

    def loads(self, q: fd.Function) -> Any:
        up = (0, 1, 0) if self.scheme.mesh.geometric_dimension == 3 else None
        reference = sbp.Reference(self.stream, area=self.area, up=up)
        return self.scheme.loads(q, self.wall, reference)


def flow(
    mach: float, reynolds: float, turbulent: bool, angle: float = 0, dimension: int = 2
) -> tuple[sbp.NavierStokes, tuple[float, ...]]:
    law = sbp.Sutherland(mach / reynolds, TEMPERATURE, 198.6 / 540 * TEMPERATURE)
    gas = sbp.NavierStokes(viscosity=law, turbulence=sbp.SpalartAllmaras() if turbulent else None)
    velocity = mach * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0])
    return gas, (1, *velocity[:dimension], TEMPERATURE, *[3 * mach / reynolds] * turbulent)


def duct_conditions(direction: Any = None) -> dict[str, Any]:
    return {
        "inlet": sbp.TotalInlet(1.02828 * PRESSURE, 1.008 * TEMPERATURE, direction=direction),
        "outlet": sbp.PressureOutlet(PRESSURE),
        "symmetry": sbp.SlipWall(),
        "wall": sbp.NoSlipWall(),
    }


def named(mesh: fd.MeshGeometry, ends: Any, length: float) -> fd.MeshGeometry:
    """Name the `ends` along x, and a wall of this `length` from the origin, at y = 0."""
    names = {
        "inlet": lambda x: x[:, 0] < ends[0] + 1e-9,
        "outlet": lambda x: x[:, 0] > ends[-1] - 1e-9,
        "symmetry": lambda x: (x[:, 1] < 1e-12) & ((x[:, 0] < 0) | (x[:, 0] > length)),
        "wall": lambda x: (x[:, 1] < 1e-12) & (x[:, 0] > 0) & (x[:, 0] < length),
    }
    return sbp.name_boundaries(mesh, names)


def graded(mesh: fd.MeshGeometry, *lines: Any) -> fd.MeshGeometry:
    for values, line in zip(mesh.coordinates.dat.data.T, lines, strict=True):
        values[:] = np.interp(values, np.linspace(0, 1, len(line)), line)
    return mesh


def plate(degree: int, along: int, across: int, turbulent: bool = True) -> Case:
    """Return the flat plate on cells with the grading of NASA's grid, which has 34 by 24."""
    text = (ROOT / "meshes" / "flatplate_35x25.p2dfmt").read_text()
    x, y = np.array(text.split()[3:], float).reshape(2, 25, 35)
    mesh = named(
        graded(fd.UnitSquareMesh(along, across, quadrilateral=True), x[0], y[:, 0]), x[0], 2
    )
    gas, stream = flow(0.2, 5e6 if turbulent else 1e5, turbulent)
    conditions = duct_conditions() | {"on_boundary": sbp.FarField(stream)}
    scheme = sbp.Discretization(mesh, gas, degree=degree, boundary_conditions=conditions)
    return Case(scheme, stream, "wall", 2)


def swept_bump(degree: int) -> Case:
    """Return half a period of the bump in three dimensions, whose crest bends downstream."""
    x = [-25, -3, -0.5, -0.08, -0.01, 0, 0.01, 0.08, 0.3, 0.43, 0.55, 0.66, 0.75]
    x += [1.5 - each for each in x[-2::-1]]
    y = [0, *np.geomspace(4e-5, 5, 10)]
    box = graded(fd.UnitCubeMesh(len(x) - 1, 10, 2, hexahedral=True), x, y, [0, 0.5])
    x0, y0, z0 = fd.SpatialCoordinate(box := named(box, x, 1.5))
    floor = fd.conditional(abs(x0 - 0.75) < 0.45, 0.05 * fd.sin(fd.pi * (x0 - 0.3) / 0.9) ** 4, 0)
    moved = [x0 + 0.3 * fd.sin(fd.pi * z0) ** 4, y0 + floor * (1 - y0 / 5), z0]
    space = fd.VectorFunctionSpace(box, "Q", degree, variant="gll")
    mesh = fd.Mesh(fd.Function(space).interpolate(fd.as_vector(moved)))
    gas, stream = flow(0.2, 3e6, True, dimension=3)
    conditions = duct_conditions((1, 0, 0)) | {"on_boundary": sbp.SlipWall()}
    scheme = sbp.Discretization(mesh, gas, degree=degree, boundary_conditions=conditions)
    return Case(scheme, stream, "wall", 0.75)


def bump(degree: int) -> Case:
    (gas, stream), mesh = flow(0.2, 3e6, True), sbp.read_mesh(ROOT / "meshes" / "bump.msh")
    scheme = sbp.Discretization(mesh, gas, degree=degree, boundary_conditions=duct_conditions())
    return Case(scheme, stream, "wall", 1.5)


def aerofoil(degree: int, around: int, radial: int, kind: str = "turbulent") -> Case:
    """Return the NACA 0012 in a flow that is "turbulent", "transonic" or "laminar"."""
    flows = {"turbulent": (0.15, 6e6, 10), "transonic": (0.75, 9e6, 2.26), "laminar": (0.5, 5e3, 2)}
    mach, reynolds, angle = flows[kind]
    gas, stream = flow(mach, reynolds, kind != "laminar", angle)
    sizes = {} if kind == "laminar" else {"first": 4e-5, "far_radius": 500}
    scheme = sbp.Discretization(
        mesh_from_geo("naca0012", around=around, radial=radial, **sizes),
        gas,
        degree=degree,
        shock_capturing=kind == "transonic",
        boundary_conditions={"aerofoil": sbp.NoSlipWall(), "far field": sbp.FarField(stream)},
    )
    return Case(scheme, stream, "aerofoil", 1)
