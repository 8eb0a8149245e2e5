"""Shallow water over a hump, as a system of your own. The manual explains it line by line."""

from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

import sbp_firedrake as sbp
from sbp_firedrake.symbolic import Scalar, Vector, absolute, dot, mean, sqrt

GRAVITY = 9.81


def velocity(node: Any) -> Vector:
    return node.state[1:] / node.state[0]


def wintermeyer(water: sbp.Equations, a: Any, b: Any, normal: Vector) -> Vector:
    mass = dot(mean(a.state[1:], b.state[1:]), normal)
    pressure = 0.5 * GRAVITY * a.state[0] * b.state[0]
    return Vector([mass, *(mean(velocity(a), velocity(b)) * mass + normal * pressure)])


class ShallowWater(sbp.Equations):
    conserved_names = ("h", "hu1", "hu2")
    vectors = (1,)
    volume_fluxes = {"wintermeyer": wintermeyer}

    def __init__(self, bed: Any) -> None:
        self.coefficients = {"bed": bed}

    def flux(self, node: Any, normal: Vector) -> Vector:
        return wintermeyer(self, node, node, normal)

    def wave_speed(self, node: Any, normal: Vector) -> Scalar:
        return absolute(dot(velocity(node), normal)) + sqrt(GRAVITY * node.state[0])

    def nonconservative(self, inner: Any, outer: Any, normal: Vector) -> Vector:
        return Vector([0.0, *normal]) * (GRAVITY * inner.state[0] * (outer.bed - inner.bed))

    def dissipated_state(self, node: Any) -> Vector:
        return node.state + Vector([node.bed, 0.0, 0.0])

    def entropy(self, node: Any) -> Scalar:
        depth, speed_squared = node.state[0], dot(velocity(node), velocity(node))
        return depth * (0.5 * speed_squared + GRAVITY * (0.5 * depth + node.bed))

    def positive_quantities(self, state: Vector) -> dict[str, Scalar]:
        return {"depth": state[0]}


mesh = sbp.PerturbedSquareMesh(32, degree=4, eta=0.25)
x, y = fd.SpatialCoordinate(mesh)
bed = 0.8 * fd.exp(-5 * x**2 - 25 * y**2)
water = ShallowWater(bed)
water.check((1.0, 0.2, 0.1))

walls = {"on_boundary": sbp.SlipWall()}
scheme = sbp.Discretization(mesh, water, degree=4, boundary_conditions=walls)
lake = scheme.interpolate([1 - bed, 0, 0])
PETSc.Sys.Print(f"The lake at rest has a residual of {scheme.residual(lake).max():.1e}")

q = scheme.interpolate([1 - bed + 0.02 * fd.exp(-200 * (x + 1) ** 2), 0, 0])
volume = scheme.integrate(q)[0]
picture = sbp.Slice("results/shallow_water.png", {"surface": q[0] + bed})
sbp.TimeStepper(scheme, q).solve(0.56, outputs=picture)
PETSc.Sys.Print(f"The wave has changed the volume by {scheme.integrate(q)[0] - volume:.1e}")
