"""A user's program that calls all of the public interface of the first release.

It is never edited: later releases must run it as it is. Run as a script under that release, it
wrote data/released_results.json.
"""

import csv
import json
import sys
from pathlib import Path
from typing import ClassVar, NamedTuple
from xml.etree import ElementTree

import firedrake as fd
import numpy as np

import sbp_firedrake as sbp
from sbp_firedrake import symbolic as sym

HERE = Path(__file__).parent
VORTEX = sbp.cases.IsentropicVortex(speed=0.0, direction=(1, 1, 0), mach=0.5, strength=5, gamma=1.4)
SHOCK = sbp.cases.ViscousShock(speed=0.0, direction=(1, 1, 1), mach=2.5, viscosity=0.1, gamma=1.4)
STREAM = (1.2, 0.5, -0.3, 0.2, 0.9)
FIXED = {"ts_adapt_type": "none", "ts_dt": 0.002}


def wave(x, t):
    ripple = np.sin(np.pi * x + 0.3 - t)
    return np.array(STREAM) + 0.1 * np.column_stack([ripple.prod(axis=1), ripple, ripple[:, 0]])


def moments(scheme, function):
    """Numbers that do not depend on how the nodes are numbered."""
    probes = np.cos(scheme.nodes.dat.data_ro @ [[3, -1, 5], [2, 7, -4], [-6, 1, 2]] + 1)
    values = function.dat.data_ro.reshape(len(probes), -1)
    return scheme.comm.allreduce((probes.T * scheme.weights.dat.data_ro) @ values)


class Node(NamedTuple):
    state: sym.Vector


def burgers_flux(burgers, a, b, normal):
    (u,), (v,) = a.state, b.state
    return sym.Vector([(u * u + u * v + v * v) / 6 * sym.dot((1, 1, 0), normal)])


class Burgers(sbp.Equations):
    primitive_names = conserved_names = ("u",)
    volume_fluxes: ClassVar = {"conservative": burgers_flux}
    viscous = True

    def node(self, state):
        return Node(state)

    def flux(self, node, normal):
        return burgers_flux(self, node, node, normal)

    def wave_speed(self, node, normal):
        return sym.absolute(node.state[0] * (normal[0] + normal[1]))

    def entropy(self, node):
        return sym.dot(node.state, node.state) / 2

    def entropy_variables(self, node):
        return node.state

    def viscous_flux(self, node, gradient, normal):
        return sym.Vector([0.01 * sym.dot(gradient[0], normal)])

    def largest_diffusivity(self, node):
        return 0.01


def own_flux(gas, a, b, normal):
    velocity = sym.mean(a.velocity, b.velocity)
    density = sym.log_mean(a.density, b.density, sym.log_jump(a.log_density, b.log_density))
    mass = density * sym.dot(velocity, normal)
    momentum = velocity * mass + normal * sym.mean(a.pressure, b.pressure)
    return sym.Vector([mass, *momentum, mass * sym.mean(gas.enthalpy(a), gas.enthalpy(b))])


def own_dissipation(gas, a, b, normal):
    speed = sym.maximum(sym.sqrt(a.temperature + a.beta), sym.sqrt(b.energy + b.log_beta**2))
    return (b.state - a.state) * speed


def formulas():
    x, gas = np.array([[0.1, -0.4, 0.7], [0.9, 0.2, -0.3]]), sbp.Euler(1.3, 0.7)
    a, b = sym.Vector([1.0, 2.0, 3.0]), sym.Vector([0.5, -1.0, 2.0])
    green = sbp.cases.TaylorGreen(reynolds=1600.0, mach=0.1, prandtl=0.71, gamma=1.4)
    moving = sbp.cases.ViscousShock(speed=2.0, direction=(1, -2, 3))
    node = gas.node(gas.conserved(sym.Vector(STREAM)))
    return {
        "symbolic": [
            *sym.cross(a, b),
            *(a - b / 2),
            sym.exp(0.3) + sym.log(2.0) + sym.minimum(1.0, 2.0) + sym.if_less(1, 2, 3.0, 4.0),
            *sym.log_mean_fraction(1.0, 2.0, np.log(2)),
        ],
        "cases": [each.solution(x, 0.3) for each in (VORTEX, SHOCK, green, moving)],
        "final times": [VORTEX.final_time, SHOCK.final_time, green.final_time],
        "gas": [*gas.flux(node, b), gas.entropy(node), gas.heat_capacity, gas.gas_constant],
        "names": [*gas.primitive_names, *gas.conserved_names],
        "sutherland": [sbp.Sutherland()(300.0), sbp.Sutherland(0.1, 1.0, constant=0.4)(2.0)],
    }


def geometry():
    found = {}
    mesh = sbp.CubeWithSphereMesh(degree=3, n=1, layers=1, radius=0.5, comm=fd.COMM_WORLD)
    for kind in ("optimized", "curl", "thomas_lombard", "analytic"):
        metrics = sbp.compute_metrics(mesh, 3, kind=kind)
        parts = (metrics.volume, metrics.face, metrics.jacobian, metrics.nodes)
        found[kind] = [np.sum(part.dat.data_ro**2) for part in parts]
    pipe = sbp.read_mesh(HERE.parent / "meshes" / "pipe.msh", comm=fd.COMM_WORLD)
    found["pipe"] = np.abs(pipe.coordinates.dat.data_ro).sum(axis=0)
    found["names"] = [f"{name} {ids}" for name, ids in sbp.boundary_names(pipe).items()]
    return found


def rates():
    box = sbp.PerturbedCubeMesh(2, degree=3, eta=0.5, periodic=True, half_width=1.0)
    euler, viscous = VORTEX.equations, SHOCK.equations
    scalar = sbp.ConvectionDiffusion(velocity=(1.0, -0.5, 0.25), diffusivity=(0.05, 0.02, 0.03))
    law = sbp.NavierStokes(1.4, 1.0, viscosity=sbp.Sutherland(0.1, 1, 0.4), prandtl=0.72)
    x = fd.SpatialCoordinate(box)
    choices = {
        "default": (euler, {}),
        "ranocha": (euler, {"volume_flux": "ranocha", "dissipation": "none", "metrics": "curl"}),
        "ismail_roe": (euler, {"volume_flux": "ismail_roe", "dissipation": "none"}),
        "kennedy_gruber": (euler, {"volume_flux": "kennedy_gruber", "dissipation": "none"}),
        "central": (euler, {"volume_flux": "central", "dissipation": "lax_friedrichs"}),
        "own fluxes": (euler, {"volume_flux": own_flux, "dissipation": own_dissipation}),
        "viscous": (viscous, {"interior_penalty": 2.0}),
        "sutherland": (law, {"dissipation": "none"}),
        "source of numbers": (euler, {"source": (0, 1, 0, 0, 2)}),
        "source in UFL": (euler, {"source": [0, x[0] * sbp.Time(), 0, 0, fd.Constant(2)]}),
        "source function": (euler, {"source": wave}),
        "scalar": (scalar, {}),
        "own equation": (Burgers(), {}),
    }
    found = {}
    for name, (equations, options) in choices.items():
        scheme = sbp.Discretization(box, equations, degree=3, **options)
        size = len(scheme.equations.primitive_names)
        q = scheme.interpolate(lambda x, t, size=size: wave(x + 0.1 * x**2, t)[:, :size], t=0.2)
        rate = scheme.rhs(q, t=0.2, out=fd.Function(scheme.function_space))
        found[name] = [moments(scheme, rate), scheme.entropy(q), scheme.entropy_rate(q, t=0.2)]
        assert scheme.mesh is box and scheme.equations is equations and scheme.degree == 3
    return found


def boundaries():
    conditions = {
        1: sbp.TotalInlet(0.2, 1.1, direction=(1, 0.1, 0)),
        2: sbp.PressureOutlet(0.12),
        3: sbp.NoSlipWall(velocity=(0.1, 0, 0), temperature=1.0),
        4: sbp.NoSlipWall(heat_flux=0.01),
        (5,): sbp.SlipWall(),
        "on_boundary": sbp.FarField(wave),
    }
    mesh = sbp.PerturbedCubeMesh(2, degree=3, eta=0.5)
    scheme = sbp.Discretization(mesh, SHOCK.equations, degree=3, boundary_conditions=conditions)
    q = scheme.interpolate(lambda x, t: wave(x, t) * [1, 0.5, 1, 1, 1])
    force = scheme.force(q, (3, 4), t=0.1)
    return {
        "rate": moments(scheme, scheme.rhs(q)),
        "primitives": moments(scheme, scheme.primitives(q)),
        "force": [force.pressure, force.viscous, force.total],
        "integrals": [*scheme.integrate(q), scheme.volume],
        "errors": [*scheme.errors(q, wave, t=0.1).values()],
        "keys": [*scheme.errors(q, scheme.primitives(q))],
    }


def standard_dg():
    scheme = sbp.StandardDG(
        fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, quadrilateral=True), 2),
        sbp.ConvectionDiffusion(velocity=(1, 2, -3), diffusivity=0.0),
        degree=1,
        quadrature="gauss",
        quadrature_degree=5,
        boundary_conditions={("top", 1): sbp.FarField(2.0), "on_boundary": sbp.FarField(1.0)},
        interior_penalty=1.0,
        source=0.5,
    )
    q = scheme.interpolate(1.0)
    sbp.TimeStepper(scheme, q, solver_parameters=FIXED).solve(0.01)
    return {"state": moments(scheme, q), "entropy": [scheme.entropy(q), scheme.entropy_rate(q)]}


def vortex_scheme(mesh, state=wave):
    conditions = {"on_boundary": sbp.FarField(state)}
    return sbp.Discretization(mesh, VORTEX.equations, degree=3, boundary_conditions=conditions)


def steps():
    mesh, found = sbp.PerturbedCubeMesh(2, degree=3, eta=0.5), {}
    clock = fd.Constant(0.1)
    scheme = vortex_scheme(mesh, [1.2 + 0.1 * fd.sin(clock), *STREAM[1:]])
    for name, parameters in {
        "adaptive: default": None,
        "adaptive: basic": {"ts_rk_type": "5bs", "ts_adapt_type": "basic", "ts_rk_fused": False},
        "adaptive: tight": {"ts_rtol": 1e-9, "ts_atol": 1e-9, "ts_exact_final_time": "matchstep"},
        # The step that the release chose for itself. The choice now follows the flow.
        "rk4 at its own step": {"ts_rk_type": "4", "ts_dt": 0.005406727665950315},
        "ssp": {"ts_type": "ssp", "ts_ssp_type": "rk104", "ts_dt": 0.002},
        "euler": {"ts_type": "euler", "ts_dt": 0.002, "ts_max_steps": 4},
        "glee": {"ts_type": "glee", "ts_dt": 0.002},
    }.items():
        clock.assign(0.1)
        q = scheme.interpolate(wave, t=0.1)
        stepper = sbp.TimeStepper(
            scheme, q, t=clock, solver_parameters=parameters, options_prefix="released_"
        )
        stepper.advance()
        stepper.solve(0.12, progress=False)
        found[name] = [moments(scheme, stepper.q), stepper.t, float(clock)]
        if not name.startswith("adaptive"):
            found[name] += [stepper.steps, stepper.dt, stepper.ts.getTime()]
    return found


def outputs(folder):
    scheme, times = vortex_scheme(sbp.PerturbedCubeMesh(2, degree=3, eta=0.5)), []
    written = [
        sbp.History(folder / "history.csv", forces=[1], every=0.004),
        sbp.VTKSeries(folder / "flow.pvd", every_steps=4),
        sbp.Slice(
            folder / "u.png",
            "velocity_x",
            normal="y",
            at=0.1,
            window=((0, 1), (0, 1)),
            limits=(0, 1),
        ),
        sbp.Checkpoint(folder / "run.h5", every=0.004),
        sbp.Callback(lambda stepper: times.append(stepper.t), every_steps=3),
    ]
    stepper = sbp.TimeStepper(scheme, scheme.interpolate(wave), solver_parameters=FIXED)
    stepper.solve(0.008, outputs=written)
    saved = sbp.load_checkpoint(written[3].path, comm=fd.COMM_WORLD)
    again = vortex_scheme(saved.mesh)
    resumed = saved.resume(again, solver_parameters=FIXED, options_prefix=None)
    resumed.solve(0.016, outputs=written)
    with (folder / "history.csv").open() as file:
        header, *rows = csv.reader(file)
    frames = ElementTree.parse(folder / "flow.pvd").iter("DataSet")
    stored = sbp.load_checkpoint(HERE / "data" / "version_1.h5")
    return {
        "header": header,
        "history": np.array(rows, dtype=float),
        "frames": [f"{frame.get('timestep')} {frame.get('file')}" for frame in frames],
        "files": sorted(path.name for path in folder.iterdir()),
        "callbacks": times,
        "saved": [saved.t, saved.dt, saved.steps, saved.degree, len(saved.variables)],
        "states": [moments(again, each) for each in (saved.q, saved.state(again), resumed.q)],
        "stored": [stored.t, np.abs(stored.q.dat.data_ro).sum()],
    }


def errors():
    scheme, found = vortex_scheme(sbp.PerturbedCubeMesh(2, degree=3, eta=0.5)), {}
    for name, kind, fail in [
        ("mesh", sbp.MeshError, lambda: vortex_scheme(fd.UnitCubeMesh(1, 1, 1))),
        ("checkpoint", sbp.CheckpointError, lambda: sbp.load_checkpoint(HERE / "none.h5")),
        ("state", sbp.NonPhysicalStateError, lambda: scheme.interpolate((-1, 0, 0, 0, 1), t=2)),
    ]:
        try:
            fail()
        except kind as error:
            found[name] = [str(isinstance(error, ValueError))]
            if name == "state":
                found[name] += [f"{error.quantity} {error.time} {len(error.position)}"]
    return found


PARTS = [formulas, geometry, rates, boundaries, standard_dg, steps, outputs, errors]


def results(part, folder):
    """Each of a part's results as a flat list, of numbers or of strings."""
    found = part(folder) if part is outputs else part()
    return {name: np.concatenate(values, axis=None).tolist() for name, values in found.items()}


if __name__ == "__main__":
    everything = {part.__name__: results(part, Path(sys.argv[1])) for part in PARTS}
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in everything.items()]
    (HERE / "data" / "released_results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
