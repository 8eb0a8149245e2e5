"""The Python side of hooks.c."""

import ctypes
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from sbp_firedrake.codegen.loops import compile_with_petsc
from sbp_firedrake.solvers.stepping.tableaux import METHODS, Tableau

_Attempt = ctypes.CFUNCTYPE(
    None, *[ctypes.c_double] * 2, *[ctypes.c_int] * 2, ctypes.POINTER(ctypes.c_double)
)
_Finish = ctypes.CFUNCTYPE(None, ctypes.c_int)
_PreStage = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_double)


class _Stages(ctypes.Structure):
    _fields_ = (("attempt", _Attempt), ("finish", _Finish), ("error", ctypes.c_double))


# PETSc keeps one list of methods for the whole process.
_registered: set[str] = set()
_NO_VALUES = np.empty(0)


class Hooks:
    """These hooks reach the parts of a TS that petsc4py does not expose."""

    def __init__(self, ts: PETSc.TS, comm: MPI.Comm) -> None:
        self._ts, self._handle = ts, ctypes.c_void_p(ts.handle)
        self._library = compile_with_petsc(files(__package__).joinpath("hooks.c").read_text(), comm)
        self._start: tuple[int, np.ndarray] | None = None
        self._library.Checksum.restype = ctypes.c_uint64
        for name in METHODS.keys() - _registered:
            self._register(name)

    def _register(self, name: str) -> None:
        method = METHODS[name]
        a, _, b, c = method.tableau
        embedded = np.array(method.embedded)
        arrays = [each.ctypes if each.size else None for each in (a, b, c, embedded)]
        self._call("Register", name.encode(), method.order, len(b), *arrays)
        _registered.add(name)

    def checksum(self, values: np.ndarray) -> int:
        """Return a checksum that changes with any bit, unlike that of `checksums`."""
        return self._library.Checksum(values.ctypes, ctypes.c_size_t(values.size))

    def _call(self, name: str, *arguments: Any) -> None:
        if error := getattr(self._library, name)(self._handle, *arguments):
            raise PETSc.Error(error)

    def take_over_stages(
        self,
        attempt: Callable[[float, float, bool, bool, Any], None],
        finish: Callable[[bool], None],
    ) -> None:
        """Have TSRK call these for each step, instead of computing the stages itself."""
        stages = _Stages(_Attempt(attempt), _Finish(finish), 0.0)
        self._ts.setAttr("sbp_stages", stages)  # to live as long as the TS does
        self._call("TakeOverStages", ctypes.byref(stages))

    def skip_copy_if_ours(self) -> bool:
        """Return whether the stages are still taken over. If so, TS keeps no `start_of_step`."""
        self._call("SkipCopyIfOurs", ctypes.byref(is_ours := ctypes.c_int()))
        return bool(is_ours)

    @property
    def has_monitors(self) -> bool:
        return bool(self._library.CountMonitors(self._handle))

    def call_before_stages(self, function: Callable[[float], None]) -> None:
        """Have the TS call `function` with the time of each stage, before it solves for that."""

        @_PreStage
        def callback(ts: int, t: float) -> int:
            function(t)
            return 0

        self._ts.setAttr("sbp_pre_stage", callback)  # to live as long as the TS does
        self._call("SetPreStage", callback)

    def renew_jacobian(self) -> None:
        """Have the next Newton iteration compute the Jacobian, even if the options freeze it."""
        self._call("RenewJacobian")

    def tableau(self) -> Tableau:
        count = ctypes.c_int()
        self._call("GetTableau", ctypes.byref(count), None)
        rows = np.empty((count.value + 3, count.value))
        self._call("GetTableau", ctypes.byref(count), ctypes.c_void_p(rows.ctypes.data))
        return Tableau(rows[:-3], *rows[-3:])

    def start_of_step(self) -> np.ndarray | None:
        """Return the state from which the last step began, as a view of PETSc's own memory."""
        values, count = ctypes.POINTER(ctypes.c_double)(), ctypes.c_int64(-1)
        self._call("GetStartOfStep", ctypes.byref(values), ctypes.byref(count))
        if count.value <= 0:
            return None if count.value else _NO_VALUES
        if self._start is None or self._start[0] != ctypes.addressof(values.contents):
            array = np.ctypeslib.as_array(values, (count.value,))
            self._start = ctypes.addressof(values.contents), array
        return self._start[1]

    def scalar_tolerances(self) -> tuple[float, float]:
        """Return rtol and atol, even if the TS also has vectors of tolerances."""
        rtol, atol = ctypes.c_double(), ctypes.c_double()
        self._call("GetScalarTolerances", ctypes.byref(rtol), ctypes.byref(atol))
        return rtol.value, atol.value
