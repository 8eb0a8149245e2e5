"""Systems written as a user would write them, and meshes with every kind of face."""

from functools import cache

import firedrake as fd
import numpy as np

import sbp_firedrake as sbp
from sbp_firedrake.symbolic import Vector, absolute, dot, mean, sqrt

G = 9.81
WALLS = {"on_boundary": sbp.SlipWall()}


def velocity(node):
    return node.state[1:] / node.state[0]


def wintermeyer(water, a, b, normal):
    mass = dot(mean(a.state[1:], b.state[1:]), normal)
    pressure = 0.5 * G * a.state[0] * b.state[0]
    return Vector([mass, *(mean(velocity(a), velocity(b)) * mass + normal * pressure)])


class BareWater(sbp.Equations):
    """This has only what is required."""

    conserved_names = ("h", "hu1", "hu2")

    def flux(self, node, normal):
        return wintermeyer(self, node, node, normal)

    def wave_speed(self, node, normal):
        return absolute(dot(velocity(node), normal)) + sqrt(G * node.state[0])


class Water(BareWater):
    vectors = (1,)

    def __init__(self, bed):
        self.coefficients, self.volume_fluxes = {"bed": bed}, {"wintermeyer": wintermeyer}

    def nonconservative(self, inner, outer, normal):
        return Vector([0.0, *normal]) * (G * inner.state[0] * (outer.bed - inner.bed))

    def dissipated_state(self, node):
        return node.state + Vector([node.bed, 0.0, 0.0])

    def entropy(self, node):
        depth = node.state[0]
        return depth * (0.5 * dot(velocity(node), velocity(node)) + G * (0.5 * depth + node.bed))

    def positive_quantities(self, state):
        return {"depth": state[0]}


@cache
def hanging(dimension, periodic=True):
    """Curved cells in [-1, 1]ᵈ, some of which are refined."""
    make = sbp.PerturbedSquareMesh if dimension == 2 else sbp.PerturbedCubeMesh
    mesh = make(4 if dimension == 2 else 3, degree=3, eta=0.4, periodic=periodic)
    return sbp.refine(mesh, lambda x: abs(x - 0.1).max(axis=1) < 0.45)


def rough(centre, spread=0.3, seed=0):
    return lambda x, t: (
        centre + np.random.default_rng(seed).uniform(-1, 1, (len(x), len(centre))) * spread
    )


def waves(centre, amplitude=0.1):
    """Smooth, and of period 2."""
    phases = np.arange(len(centre))
    return lambda x, t: (
        centre + amplitude * np.sin(np.pi * x[:, None] + phases[:, None]).prod(axis=2)
    )


def extremes(scheme, values):
    return min(scheme.comm.allgather(values.min(initial=np.inf))), max(
        scheme.comm.allgather(values.max(initial=-np.inf))
    )


def jacobian_error(scheme, q):
    """Compare the assembled Jacobian with a central difference, in a random direction."""
    direction, product, step = q.copy(deepcopy=True), fd.Function(scheme.function_space), 1e-6
    direction.dat.data[:] = np.random.default_rng(1).normal(size=q.dat.data_ro.shape)
    with direction.dat.vec_ro as x, product.dat.vec_wo as y:
        scheme.jacobian(q).mult(x, y)
    ahead, behind = (
        scheme.states(scheme.rhs(q.copy(deepcopy=True).assign(q + h * direction)))
        for h in (step, -step)
    )
    exact = scheme.states(product)
    return scheme.norms((ahead - behind) / (2 * step) - exact).max() / scheme.norms(exact).max()
