"""Saving a run, and taking it up again."""

import json
import os
import shutil
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.embedding import get_embedding_element_for_checkpointing
from mpi4py import MPI

from sbp_firedrake.errors import CheckpointError
from sbp_firedrake.meshes.boundaries import boundary_names, name_boundaries
from sbp_firedrake.meshes.layout import cell_nodes, owned_cells, tensor_grid
from sbp_firedrake.output import seal
from sbp_firedrake.output.fields import cell_values
from sbp_firedrake.output.files import PathLike, output_path, require_writable, unfinished
from sbp_firedrake.output.watchdog import watching
from sbp_firedrake.parallel import failing_together
from sbp_firedrake.schemes.scheme import Scheme
from sbp_firedrake.solvers.schedule import Output
from sbp_firedrake.solvers.stepper import TimeStepper

_STATE = "sbp_state"


def _literal(path: Path) -> Path:
    if "${" in str(path):
        raise CheckpointError(
            f"PETSc would take the '${{' in {str(path)!r} for a variable. Choose another name."
        )
    return path


def _as_stored(q: fd.Function) -> fd.Function:
    """`q` in the space that `CheckpointFile` stores, which on an extruded mesh is another."""
    space = q.function_space()
    element = get_embedding_element_for_checkpointing(space.ufl_element(), space.value_shape)
    if element == space.ufl_element():
        return q
    return fd.Function(fd.FunctionSpace(space.mesh(), element)).interpolate(q)


def _bit_sum(values: np.ndarray) -> int:
    """A checksum that does not depend on the order of the values."""
    return int(values.view(np.uint64).sum())


def _stored_bit_sum(path: Path) -> int:
    with h5py.File(path, "r", locking=False) as file:
        state = file[file.visit(lambda name: name if name.endswith(f"{_STATE}/{_STATE}") else None)]
        return sum(_bit_sum(state[start : start + 2**20]) for start in range(0, len(state), 2**20))


class Checkpoint(Output):
    """Saves the mesh, the state, the time and the step size, for `load_checkpoint`.

    The file is replaced only by one that is whole. It is not written at the start of a `solve`, so
    running a script again by mistake does not at once destroy it.

    Parameters
    ----------
    path
        The ``.h5`` file.
    every, every_steps
        The interval in time or in steps. With neither, only the end of a `solve`.
    """

    at_start = False

    def __init__(
        self, path: PathLike, *, every: float | None = None, every_steps: int | None = None
    ) -> None:
        super().__init__(every=every, every_steps=every_steps)
        self.path = _literal(output_path(path, ".h5", ".hdf5"))

    def prepare(self, stepper: TimeStepper) -> None:
        comm = stepper.scheme.comm
        require_writable(comm, self.path)
        with failing_together(comm):
            if comm.rank == 0 and self.path.exists():
                seal.refuse_foreign_or_newer(self.path)

    def write(self, stepper: TimeStepper) -> None:
        comm, target = stepper.scheme.comm, unfinished(self.path)
        self.prepare(stepper)
        state = _as_stored(stepper.q)
        try:
            self._claim_room(stepper, target)
            watch = watching(target, f"CheckpointError: {self._failure('the disk is full')}")
            with (
                watch if comm.size > 1 and comm.rank == 0 else nullcontext(),
                failing_together(comm),
            ):
                self._save(stepper, state, target)
            expected = comm.allreduce(_bit_sum(state.dat.data_ro))
            with failing_together(comm):
                if comm.rank == 0:
                    # MPI's writes can fail without a word.
                    if (_stored_bit_sum(target) - expected) % 2**64:
                        raise OSError("the state did not reach the disk")
                    seal.append_seal(target)
                    target.replace(self.path)
        except Exception as error:
            raise CheckpointError(self._failure(error)) from error
        finally:
            if comm.rank == 0:
                target.unlink(missing_ok=True)

    def _failure(self, cause: object) -> str:
        return f"Cannot write {str(self.path)!r}: {cause}. Any earlier checkpoint there is whole."

    @staticmethod
    def _claim_room(stepper: TimeStepper, target: Path) -> None:
        """Find a full disk now: parallel HDF5 does not recover from one."""
        mesh, comm = stepper.scheme.mesh, stepper.scheme.comm
        own = stepper.q.dat.data_ro.nbytes + mesh.coordinates.dat.data_ro.nbytes
        size = comm.allreduce(own + 2048 * owned_cells(mesh)) + 2**18
        with failing_together(comm):
            if comm.rank == 0:
                if shutil.disk_usage(target.parent).free < size:
                    raise OSError(f"the disk has no room for {size / 1e6:.3g} MB")
                with target.open("wb") as file:
                    # Quotas and size limits show only when space is asked for.
                    if hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(file.fileno(), 0, size)
                target.unlink()

    @staticmethod
    def _save(stepper: TimeStepper, state: fd.Function, target: Path) -> None:
        scheme = stepper.scheme
        run = {
            "t": stepper.t,
            "dt": stepper.dt,
            "steps": stepper.steps,
            "degree": scheme.degree,
            "variables": scheme.equations.conserved_names,
            "mesh": scheme.mesh.name,
            "boundaries": boundary_names(scheme.mesh),
        }
        with fd.CheckpointFile(str(target), "w", comm=scheme.comm) as file:
            file.save_mesh(scheme.mesh)
            file.save_function(state, name=_STATE)
            file.require_group(seal.GROUP)
            file.set_attr(seal.GROUP, "format_version", seal.VERSION)
            file.set_attr(seal.GROUP, "run", json.dumps(run))


@dataclass(frozen=True)
class SavedRun:
    """What a checkpoint holds. `q` has the conserved `variables`, at the saved `degree`."""

    mesh: fd.MeshGeometry
    q: fd.Function
    t: float
    dt: float
    steps: int
    degree: int
    variables: tuple[str, ...]

    def state(self, scheme: Scheme) -> fd.Function:
        """A new Function with the saved state, interpolated if `scheme` has another degree."""
        if scheme.mesh is not self.mesh:
            raise ValueError("The scheme must be built on this checkpoint's mesh, its `.mesh`.")
        if tuple(scheme.equations.conserved_names) != self.variables:
            raise ValueError(
                f"The checkpoint holds {', '.join(self.variables)}, "
                f"but the scheme solves for {', '.join(scheme.equations.conserved_names)}."
            )
        q, grid = fd.Function(scheme.function_space, name="q"), tensor_grid(scheme.function_space)
        assert grid is not None
        nodes = cell_nodes(scheme.function_space, slice(owned_cells(self.mesh)))
        q.dat.data[nodes.reshape(-1, *[len(grid[0])] * 3)] = cell_values(self.q, grid[0])
        return q

    def resume(
        self,
        scheme: Scheme,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> TimeStepper:
        """A stepper that goes on from here. Its state is its attribute `q`."""
        stepper = TimeStepper(
            scheme,
            self.state(scheme),
            t=self.t,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        )
        stepper._take_over(self.steps, self.dt, scheme.degree == self.degree)
        return stepper


def load_checkpoint(path: PathLike, *, comm: MPI.Comm = fd.COMM_WORLD) -> SavedRun:
    """Read what `Checkpoint` wrote, on any number of ranks.

    Raises
    ------
    CheckpointError
        If the file is missing, damaged, not a checkpoint, or from a newer release.
    """
    path = _literal(Path(path).expanduser().absolute())
    with failing_together(comm):
        header = seal.read_header(path) if comm.rank == 0 else None
    run = comm.bcast(header)
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(run["mesh"])
        q = file.load_function(mesh, _STATE)
    name_boundaries(mesh, run["boundaries"])
    return SavedRun(mesh, q, run["t"], run["dt"], run["steps"], run["degree"], (*run["variables"],))
