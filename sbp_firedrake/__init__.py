"""Entropy-stable, high-order compressible flow on curved hexahedra, for Firedrake."""

from sbp_firedrake import cases, symbolic
from sbp_firedrake.equations.base import Equations
from sbp_firedrake.equations.boundary_conditions import (
    FarField,
    NoSlipWall,
    PressureOutlet,
    SlipWall,
    TotalInlet,
)
from sbp_firedrake.equations.convection_diffusion import ConvectionDiffusion
from sbp_firedrake.equations.euler import Euler
from sbp_firedrake.equations.navier_stokes import NavierStokes, Sutherland
from sbp_firedrake.errors import CheckpointError, MeshError, NonPhysicalStateError
from sbp_firedrake.geometry.metrics import compute_metrics
from sbp_firedrake.meshes.boundaries import boundary_names
from sbp_firedrake.meshes.cubes import CubeWithSphereMesh, PerturbedCubeMesh
from sbp_firedrake.meshes.read import read_mesh
from sbp_firedrake.output.checkpoint import Checkpoint, load_checkpoint
from sbp_firedrake.output.history import History
from sbp_firedrake.output.series import VTKSeries
from sbp_firedrake.output.slices import Slice
from sbp_firedrake.schemes.discretization import Discretization
from sbp_firedrake.schemes.standard_dg import StandardDG
from sbp_firedrake.schemes.states import Time
from sbp_firedrake.solvers.schedule import Callback
from sbp_firedrake.solvers.stepper import TimeStepper

__all__ = [
    "Callback",
    "Checkpoint",
    "CheckpointError",
    "ConvectionDiffusion",
    "CubeWithSphereMesh",
    "Discretization",
    "Equations",
    "Euler",
    "FarField",
    "History",
    "MeshError",
    "NavierStokes",
    "NoSlipWall",
    "NonPhysicalStateError",
    "PerturbedCubeMesh",
    "PressureOutlet",
    "Slice",
    "SlipWall",
    "StandardDG",
    "Sutherland",
    "Time",
    "TimeStepper",
    "TotalInlet",
    "VTKSeries",
    "boundary_names",
    "cases",
    "compute_metrics",
    "load_checkpoint",
    "read_mesh",
    "symbolic",
]
